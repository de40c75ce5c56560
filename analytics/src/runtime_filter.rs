//! The keys on a join's build side, by which the scans on its probe side drop rows early.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Int64Array};
use datafusion::arrow::buffer::BooleanBuffer;
use serde::{Deserialize, Serialize};

use crate::bitmap::pack;
use crate::expr::VectorExpr;
use crate::format::ColumnFormat;
use crate::zone_map::{ZoneMap, for_each_value};

/// A set is exact if its range fits in this many bits, or in [`BITS_PER_KEY`] for each key.
const SMALL_SET_BITS: u64 = 1 << 23;
const BITS_PER_KEY: u64 = 64;
/// A set that passes more than half of this many rows is not worth testing.
const TRIAL_ROWS: usize = 30_000;

/// A bitmap of integers. Unless it is exact, it may take some others for members.
#[derive(Serialize, Deserialize)]
pub struct RuntimeFilter {
    pub zone_map: ZoneMap,
    pub is_exact: bool,
    /// The share of the bitmap that is set.
    pub density: f64,
    /// Its length in bits is a power of two.
    words: Vec<u64>,
}

impl RuntimeFilter {
    pub fn new(arrays: &[ArrayRef]) -> RuntimeFilter {
        let zone_map = arrays.iter().map(ZoneMap::of).fold(ZoneMap::EMPTY, ZoneMap::widened);
        let keys = arrays.iter().map(|array| array.len() as u64).sum::<u64>();
        let span = if zone_map.overlaps(zone_map) { zone_map.greatest.abs_diff(zone_map.least) } else { 0 };
        let is_exact = span < SMALL_SET_BITS.max(keys * BITS_PER_KEY);
        let bits = if is_exact { span + 1 } else { keys * BITS_PER_KEY / 4 }.max(64);
        let mut set =
            RuntimeFilter { zone_map, is_exact, density: 0.0, words: vec![0; bits.next_power_of_two() as usize / 64] };
        let mut previous = None;
        for array in arrays {
            for_each_value(array.as_primitive(), |key| {
                // The leading columns of a key repeat, and each write to a word would wait for the last.
                if previous.replace(key) != Some(key) {
                    let bit = if is_exact { set.offset(key) } else { set.hash(key) } as usize;
                    set.words[bit / 64] |= 1 << (bit % 64);
                }
            });
        }
        set.density = set.words.iter().map(|word| f64::from(word.count_ones())).sum::<f64>() / bits as f64;
        set
    }

    fn offset(&self, key: i64) -> u64 {
        key.wrapping_sub(self.zone_map.least) as u64
    }

    fn hash(&self, key: i64) -> u64 {
        (key as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (58 - self.words.len().trailing_zeros())
    }

    /// False for nulls.
    pub fn test(&self, keys: &Int64Array) -> BooleanArray {
        let is_set = |bit: u64| self.words.get((bit / 64) as usize).is_some_and(|word| word >> (bit % 64) & 1 == 1);
        let values = keys.values();
        let found = if self.is_exact {
            pack(values, |key| is_set(self.offset(key)))
        } else {
            pack(values, |key| is_set(self.hash(key)))
        };
        BooleanArray::new(keys.nulls().map_or(found.clone(), |nulls| &found & nulls.inner()), None)
    }

    /// A condition that passes every member, and gives up if it stops too few other rows.
    pub fn condition_on(self: Arc<Self>, column: &VectorExpr) -> VectorExpr {
        let (tested, passed) = (AtomicUsize::new(0), AtomicUsize::new(0));
        column.map(ColumnFormat::of(minuet_types::Type::BOOL), move |keys| {
            let so_far = tested.load(Relaxed);
            if so_far > TRIAL_ROWS && passed.load(Relaxed) > so_far / 2 {
                return Ok(Arc::new(BooleanArray::new(BooleanBuffer::new_set(keys.len()), None)));
            }
            let found = self.test(keys.as_primitive());
            tested.fetch_add(found.len(), Relaxed);
            passed.fetch_add(found.true_count(), Relaxed);
            Ok(Arc::new(found))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn members(keys: &[Option<i64>], candidates: &[Option<i64>]) -> (bool, Vec<bool>) {
        let set = RuntimeFilter::new(&[Arc::new(Int64Array::from(keys.to_vec()))]);
        (set.is_exact, set.test(&Int64Array::from(candidates.to_vec())).values().iter().collect())
    }

    #[test]
    fn a_narrow_set_is_exact_and_holds_no_null() {
        let candidates = [Some(-3), Some(-2), Some(70), Some(71), Some(i64::MIN), Some(i64::MAX), None];
        let found = members(&[Some(-3), None, Some(70), Some(0)], &candidates);
        assert_eq!(found, (true, vec![true, false, true, false, false, false, false]));
        assert_eq!(members(&[None], &candidates), (true, vec![false; 7]));
    }

    #[test]
    fn a_wide_set_still_holds_its_members() {
        let keys = [Some(i64::MIN), Some(0), Some(i64::MAX)];
        assert_eq!(members(&keys, &keys), (false, vec![true; 3]));
    }
}
