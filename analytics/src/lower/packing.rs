//! Several integer keys of a join as one.
//!
//! Each key is a digit, in the base of its range on the build side. One integer is quicker to hash and to compare than
//! several, and where the result is dense, as a composite primary key often is, DataFusion indexes an array by it.

use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, Int64Array};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::Int64Type;
use minuet_types::Type;

use crate::error::OrSqlError;
use crate::expr::VectorExpr;
use crate::format::ColumnFormat;
use crate::zone_map::ZoneMap;

/// For a row with a key outside its range. No row of the build side has one.
const NO_MATCH: i64 = -1;

#[derive(Clone)]
pub struct Packing {
    /// Each key's least value, and how many values it can have.
    digits: Vec<(i64, i64)>,
}

impl Packing {
    /// None if there is nothing to gain, or if the keys do not fit.
    pub fn new(wanted_ranges: impl Iterator<Item = ZoneMap>) -> Option<Packing> {
        let base =
            |zone_map: ZoneMap| zone_map.greatest.checked_sub(zone_map.least)?.checked_add(1).filter(|base| *base > 0);
        let digits: Vec<_> =
            wanted_ranges.map(|zone_map| Some((zone_map.least, base(zone_map)?))).collect::<Option<_>>()?;
        digits.iter().try_fold(1i64, |product, (_, base)| product.checked_mul(*base))?;
        (digits.len() > 1).then_some(Packing { digits })
    }

    /// Null where any key is.
    pub fn apply(&self, keys: &[VectorExpr]) -> VectorExpr {
        let packing = self.clone();
        VectorExpr::lazy(keys, ColumnFormat::of(Type::INT8), move |keys, batch| {
            let (mut packed, mut nulls) = (vec![0; batch.num_rows()], None);
            for (key, digit) in keys.iter().zip(&packing.digits) {
                let key = key.evaluate(batch).sql()?.into_array(batch.num_rows()).sql()?;
                append_digit(&mut packed, key.as_primitive::<Int64Type>().values(), *digit);
                nulls = NullBuffer::union(nulls.as_ref(), key.nulls());
            }
            Ok(Arc::new(Int64Array::new(packed.into(), nulls)))
        })
    }
}

fn append_digit(packed: &mut [i64], keys: &[i64], (least, base): (i64, i64)) {
    for (packed, key) in packed.iter_mut().zip(keys) {
        let digit = key.wrapping_sub(least);
        let fits = (*packed != NO_MATCH) & (digit.cast_unsigned() < base.cast_unsigned());
        *packed = if fits { packed.wrapping_mul(base).wrapping_add(digit) } else { NO_MATCH };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_outside_its_range_passes_for_no_other() {
        let mut packed = [0; 6];
        append_digit(&mut packed, &[1, 2, 1, 0, 2, i64::MIN], (1, 2));
        append_digit(&mut packed, &[-5, 4, 5, 4, i64::MAX, 0], (-5, 10));
        assert_eq!(packed, [0, 19, NO_MATCH, NO_MATCH, NO_MATCH, NO_MATCH]);
    }

    #[test]
    fn keys_too_wide_or_without_values_are_not_packed() {
        let packs = |wanted_ranges: [(i64, i64); 2]| {
            Packing::new(wanted_ranges.into_iter().map(|(least, greatest)| ZoneMap { least, greatest })).is_some()
        };
        assert!(packs([(0, 1 << 30), (-9, 1 << 30)]));
        assert!(!packs([(0, 1 << 32), (0, 1 << 32)]));
        assert!(!packs([(i64::MIN, i64::MAX), (0, 0)]));
        assert!(!packs([(i64::MAX, i64::MIN), (0, 0)]));
    }
}
