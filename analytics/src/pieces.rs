//! A cached column as a few arrays, so that a change to one part of a subtree leaves the others uncopied.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::compute::concat;
use datafusion::arrow::datatypes::Int64Type;
use minuet_types::Result;

use crate::OrSqlError;
use crate::builder::Column;
use crate::form::Form;
use crate::sieve::Extent;

/// Each piece becomes a batch, so neighbours with fewer rows than this are joined.
const MIN_PIECE_ROWS: usize = 4096;
/// A joined text column keeps the buffers of those it was cut from, until it has this many.
const MAX_TEXT_BUFFERS: usize = 64;

/// There is always at least one.
#[derive(Clone)]
pub struct Pieces(Arc<[Column]>);

/// Rows of a new version of a column: those of the old version, or of what was decoded anew.
pub struct Run {
    pub is_old: bool,
    pub rows: Range<usize>,
}

impl Pieces {
    pub fn whole(column: Column) -> Pieces {
        Pieces([finished(column)].into())
    }

    /// One that shows every piece.
    pub fn form(&self) -> Form {
        merged_form(&self.0)
    }

    /// A piece counts the whole of the array that it was cut from, which it keeps alive.
    pub fn size_bytes(&self) -> usize {
        self.0.iter().map(|piece| piece.array.get_array_memory_size()).sum()
    }

    /// The row at which each piece ends.
    pub fn ends(&self) -> impl Iterator<Item = usize> {
        self.0.iter().scan(0, |end, piece| {
            *end += piece.array.len();
            Some(*end)
        })
    }

    /// The parts of these rows that lie in each piece.
    pub fn slices(&self, rows: Range<usize>) -> impl Iterator<Item = Column> {
        self.locate(rows).map(|(piece, rows)| slice(piece, rows))
    }

    fn locate(&self, rows: Range<usize>) -> impl Iterator<Item = (&Column, Range<usize>)> {
        self.0.iter().zip(self.ends()).filter_map(move |(piece, end)| {
            let start = end - piece.array.len();
            let (first, last) = (rows.start.max(start), rows.end.min(end));
            (first < last).then(|| (piece, first - start..last - start))
        })
    }

    /// The version that the runs make up.
    pub fn patched(&self, decoded: Column, runs: &[Run]) -> Result<Pieces> {
        if self.is_unchanged_by(&decoded, runs) {
            return Ok(self.clone());
        }
        let (decoded, mut parts) = (finished(decoded), Vec::new());
        for Run { is_old, rows } in runs {
            if *is_old { parts.extend(self.slices(rows.clone())) } else { parts.push(slice(&decoded, rows.clone())) }
        }
        if parts.is_empty() {
            parts.push(decoded);
        }
        let is_small = |part: &Column| part.array.len() < MIN_PIECE_ROWS;
        parts.chunk_by(|left, right| is_small(left) && is_small(right)).map(joined).collect::<Result<_>>().map(Pieces)
    }

    /// An UPDATE changes whole leaves, but seldom more than a few of their columns.
    fn is_unchanged_by(&self, decoded: &Column, runs: &[Run]) -> bool {
        let mut start = 0;
        let is_same = |Run { is_old, rows }: &Run| {
            let place = start..start + rows.len();
            start = place.end;
            if *is_old {
                return *rows == place;
            }
            let mut next = rows.start;
            self.locate(place).all(|(piece, own)| {
                next += own.len();
                are_equal(piece, own.clone(), decoded, next - own.len()..next)
            })
        };
        self.ends().last() == Some(runs.iter().map(|run| run.rows.len()).sum()) && runs.iter().all(is_same)
    }
}

fn are_equal(left: &Column, left_rows: Range<usize>, right: &Column, right_rows: Range<usize>) -> bool {
    if (left.form.layout, left.form.scale) != (right.form.layout, right.form.scale) {
        return false;
    }
    let (one, other) = (&left.array, &right.array);
    if one.null_count() + other.null_count() == 0 {
        if let (Some(one), Some(other)) = (one.as_primitive_opt::<Int64Type>(), other.as_primitive_opt::<Int64Type>()) {
            return one.values()[left_rows] == other.values()[right_rows];
        }
        if let (Some(one), Some(other)) = (one.as_string_view_opt(), other.as_string_view_opt()) {
            return left_rows.zip(right_rows).all(|(left, right)| one.value(left) == other.value(right));
        }
    }
    // This compares floats by their bits, so the two zeroes differ.
    slice(left, left_rows).array.to_data() == slice(right, right_rows).array.to_data()
}

fn slice(column: &Column, rows: Range<usize>) -> Column {
    if rows.len() == column.array.len() {
        return column.clone();
    }
    Column { array: column.array.slice(rows.start, rows.len()), ..*column }
}

fn merged_form(parts: &[Column]) -> Form {
    parts.iter().fold(parts[0].form, |form, part| form.merge(part.form))
}

fn joined(parts: &[Column]) -> Result<Column> {
    if let [only] = parts {
        return Ok(only.clone());
    }
    let form = merged_form(parts);
    let arrays: Vec<ArrayRef> = parts.iter().map(|part| part.in_form(form)).collect::<Result<_>>()?;
    let mut array = concat(&arrays.iter().map(|array| &**array).collect::<Vec<_>>()).sql()?;
    if let Some(text) = array.as_string_view_opt().filter(|text| text.data_buffers().len() > MAX_TEXT_BUFFERS) {
        array = Arc::new(text.gc());
    }
    Ok(finished(Column { array, form, extent: Extent::ALL }))
}

fn finished(mut column: Column) -> Column {
    column.array.shrink_to_fit();
    Column { extent: Extent::of(&column.array), ..column }
}

#[cfg(test)]
mod tests {
    use minuet_types::{Type, Value};

    use super::*;
    use crate::builder::Builder;

    fn column(values: impl IntoIterator<Item = i64>) -> Column {
        let mut builder = Builder::tight(Type::INT8, 0);
        values.into_iter().for_each(|value| builder.push(&Value::Int(value)).unwrap());
        builder.finish()
    }

    /// Puts the values in place of rows 5,000 and 5,001 of 10,000.
    fn replace(old: &Pieces, values: &[i64]) -> Pieces {
        let runs = [(true, 0..5000), (false, 0..values.len()), (true, 5002..10_000)];
        old.patched(column(values.to_vec()), &runs.map(|(is_old, rows)| Run { is_old, rows })).unwrap()
    }

    fn values(pieces: &Pieces, rows: Range<usize>) -> Vec<i64> {
        pieces.slices(rows).flat_map(|part| part.array.as_primitive::<Int64Type>().values().to_vec()).collect()
    }

    #[test]
    fn a_patch_copies_only_what_has_changed() {
        let old = Pieces::whole(column(0..10_000));
        assert!(Arc::ptr_eq(&replace(&old, &[5000, 5001]).0, &old.0));
        let changed = replace(&old, &[5000, -1]);
        assert_eq!(values(&changed, 4999..5003), [4999, 5000, -1, 5002]);
        let grown = replace(&changed, &[5000, -1, -2]);
        assert_eq!(values(&grown, 4999..5004), [4999, 5000, -1, -2, 5002]);
        assert_eq!(grown.ends().collect::<Vec<_>>(), [5000, 5003, 10_001]);
    }
}
