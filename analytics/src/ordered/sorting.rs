//! Sorting rows as integers. Each key becomes a number of few bits, and a row's numbers are packed with its index.

use std::ops::Range;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::compute::{SortOptions, sort_to_indices};
use datafusion::arrow::datatypes::{DataType, Decimal128Type, Field, Int64Type, Schema};
use datafusion::logical_expr::EmitTo;
use datafusion::physical_plan::aggregates::group_values::new_group_values;
use datafusion::physical_plan::aggregates::order::GroupOrdering;
use minuet_types::{Result, interrupt};

use crate::error::OrSqlError;

/// A column that Arrow orders as PostgreSQL does its values.
#[derive(Clone, Copy, PartialEq)]
pub struct OrderKey {
    pub column: usize,
    pub options: SortOptions,
}

/// A number for each row, which orders the rows as a key, or a part of one, does.
pub struct Code {
    values: Vec<u64>,
    bits: u32,
}

impl OrderKey {
    /// With nulls last.
    pub fn ascending(column: usize) -> OrderKey {
        OrderKey { column, options: SortOptions { descending: false, nulls_first: false } }
    }
}

impl Code {
    /// Nulls get zero.
    fn of_integers(array: &dyn Array, value: impl Fn(usize) -> i64, descending: bool) -> Code {
        let nulls = array.nulls().filter(|nulls| nulls.null_count() > 0);
        let is_valid = |row: usize| nulls.is_none_or(|nulls| nulls.is_valid(row));
        let valid = (0..array.len()).filter(|row| is_valid(*row)).map(&value);
        let (least, most) =
            valid.fold((i64::MAX, i64::MIN), |(least, most), value| (value.min(least), value.max(most)));
        let origin = if descending { most } else { least };
        let values = (0..array.len()).map(|row| if is_valid(row) { value(row).abs_diff(origin) } else { 0 }).collect();
        Code { values, bits: if least < most { bits_of(most.abs_diff(least)) } else { 0 } }
    }
}

fn bits_of(largest: u64) -> u32 {
    u64::BITS - largest.leading_zeros()
}

/// The most significant first.
pub fn codes(batch: &RecordBatch, keys: &[OrderKey]) -> Result<Vec<Code>> {
    let mut codes = Vec::new();
    for OrderKey { column, options: SortOptions { descending, nulls_first } } in keys {
        interrupt::poll()?;
        let array = batch.column(*column);
        if let Some(nulls) = array.nulls().filter(|nulls| nulls.null_count() > 0) {
            codes.push(Code {
                values: nulls.iter().map(|is_valid| (is_valid == *nulls_first).into()).collect(),
                bits: 1,
            });
        }
        match array.data_type() {
            DataType::Int64 => {
                let values = array.as_primitive::<Int64Type>().values();
                codes.push(Code::of_integers(array, |row| values[row], *descending));
            }
            DataType::Boolean => {
                let values = array.as_boolean();
                codes.push(Code::of_integers(array, |row| values.value(row).into(), *descending));
            }
            DataType::Decimal128(..) => {
                let values = array.as_primitive::<Decimal128Type>().values();
                codes.push(Code::of_integers(array, |row| (values[row] >> u64::BITS) as i64, *descending));
                codes.push(Code::of_integers(array, |row| values[row] as i64 ^ i64::MIN, *descending));
            }
            _ => {
                let (numbers, ranks) = ranked(array)?;
                codes.push(Code::of_integers(array, |row| ranks[numbers[row]].into(), *descending));
            }
        }
    }
    codes.retain(|code| code.bits > 0);
    Ok(codes)
}

/// Each row's number among the distinct values, and each of those's rank.
fn ranked(array: &ArrayRef) -> Result<(Vec<usize>, Vec<u32>)> {
    let schema = Schema::new(vec![Field::new("", array.data_type().clone(), true)]);
    let (mut distinct, mut numbers) = (new_group_values(schema.into(), &GroupOrdering::None).sql()?, Vec::new());
    distinct.intern(std::slice::from_ref(array), &mut numbers).sql()?;
    let order = sort_to_indices(&distinct.emit(EmitTo::All).sql()?[0], None, None).sql()?;
    let mut ranks = vec![0; order.len()];
    order.values().iter().zip(0..).for_each(|(number, rank)| ranks[*number as usize] = rank);
    Ok((numbers, ranks))
}

/// The first 64 bits of each row's codes, and whether those are all.
pub fn leading_bits(codes: &[Code], rows: usize) -> (Vec<u64>, bool) {
    let (mut packed, mut room) = (vec![0_u64; rows], u64::BITS);
    for Code { values, bits } in codes {
        let taken = room.min(*bits);
        for (packed, value) in packed.iter_mut().zip(values) {
            *packed = packed.unbounded_shl(taken) | value.unbounded_shr(bits - taken);
        }
        if taken < *bits {
            return (packed, false);
        }
        room -= taken;
    }
    (packed, true)
}

/// The indexes of the rows in order. Equal rows keep theirs.
pub fn sort<'c>(codes: impl IntoIterator<Item = &'c Code>, rows: usize) -> Result<Vec<u32>> {
    let (codes, index_bits): (Vec<&Code>, _) = (codes.into_iter().collect(), bits_of(rows as u64));
    let (mut rest, mut so_far) = (&codes[..], None::<Code>);
    loop {
        interrupt::poll()?;
        let (mut bits, mut taken) = (index_bits + so_far.as_ref().map_or(0, |code| code.bits), Vec::from_iter(&so_far));
        while let [next, later @ ..] = rest
            && bits + next.bits <= u128::BITS
        {
            (bits, rest) = (bits + next.bits, later);
            taken.push(next);
        }
        let order = if bits < u64::BITS {
            sort_packed(&taken, rows, index_bits, |key: u64| key)
        } else {
            sort_packed(&taken, rows, index_bits, |key: u128| key as u64)
        };
        if rest.is_empty() {
            return Ok(order);
        }
        // The codes so far give way to each row's rank by them, which leaves room for more.
        let mut values = vec![0; rows];
        for (rank, run) in runs(taken, &order).into_iter().enumerate() {
            order[run].iter().for_each(|row| values[*row as usize] = rank as u64);
        }
        so_far = Some(Code { values, bits: index_bits });
    }
}

fn sort_packed<K>(codes: &[&Code], rows: usize, index_bits: u32, low_word: fn(K) -> u64) -> Vec<u32>
where
    K: Copy + Ord + From<u64> + std::ops::Shl<u32, Output = K> + std::ops::BitOrAssign,
{
    let (mut keys, mut shift): (Vec<K>, _) = ((0..rows as u64).map(K::from).collect(), index_bits);
    for code in codes.iter().rev() {
        keys.iter_mut().zip(&code.values).for_each(|(key, value)| *key |= K::from(*value) << shift);
        shift += code.bits;
    }
    keys.sort_unstable();
    keys.into_iter().map(|key| (low_word(key) & ((1 << index_bits) - 1)) as u32).collect()
}

/// For each place in the order, whether its row differs from the one before.
pub fn changes<'c>(codes: impl IntoIterator<Item = &'c Code>, order: &[u32]) -> Vec<bool> {
    let mut differs = vec![false; order.len()];
    differs.iter_mut().take(1).for_each(|first| *first = true);
    for Code { values, .. } in codes {
        let mut last = 0;
        for (differs, row) in differs.iter_mut().zip(order) {
            *differs |= std::mem::replace(&mut last, values[*row as usize]) != values[*row as usize];
        }
    }
    differs
}

/// The stretches of the order whose rows are equal.
pub fn runs<'c>(codes: impl IntoIterator<Item = &'c Code>, order: &[u32]) -> Vec<Range<usize>> {
    let mut start = 0;
    let run = |rows: &[bool]| {
        start += rows.len();
        start - rows.len()..start
    };
    changes(codes, order).chunk_by(|_, differs| !differs).map(run).collect()
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use datafusion::arrow::array::{BooleanArray, Decimal128Array, Int64Array, StringViewArray};
    use datafusion::arrow::compute::{LexicographicalComparator, SortColumn};

    use super::*;

    #[test]
    fn rows_come_in_arrows_order_however_wide_their_keys() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (rows, extremes) = (rng.usize(..300), [i64::MIN, -1, 0, 5, i64::MAX]);
            let column = |rng: &mut fastrand::Rng| -> ArrayRef {
                let (kind, has_nulls) = (rng.u8(..4), rng.bool());
                let values = (0..rows).map(|_| rng.choice(extremes).filter(|_| !has_nulls || rng.u8(..5) > 0));
                match kind {
                    0 => Arc::new(values.collect::<Int64Array>()),
                    1 => Arc::new(values.map(|n| n.map(|n| n > 0)).collect::<BooleanArray>()),
                    2 => Arc::new(values.map(|n| n.map(|n| i128::from(n) * 3)).collect::<Decimal128Array>()),
                    _ => Arc::new(values.map(|n| n.map(|n| n.to_string())).collect::<StringViewArray>()),
                }
            };
            let columns: Vec<_> = (0..rng.usize(1..7)).map(|_| ("", column(&mut rng))).collect();
            let batch = RecordBatch::try_from_iter(columns).unwrap();
            let key = |column| OrderKey { column, options: SortOptions::new(rng.bool(), rng.bool()) };
            let keys: Vec<_> = (0..batch.num_columns()).map(key).collect();
            let by =
                |key: &OrderKey| SortColumn { values: batch.column(key.column).clone(), options: Some(key.options) };
            let arrow = LexicographicalComparator::try_new(&keys.iter().map(by).collect::<Vec<_>>()).unwrap();
            let mut expected: Vec<u32> = (0..rows as u32).collect();
            expected.sort_by(|left, right| arrow.compare(*left as usize, *right as usize));
            assert_eq!(sort(&codes(&batch, &keys).unwrap(), rows).unwrap(), expected, "seed {seed}");
        }
    }
}
