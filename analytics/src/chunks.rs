//! A cached column as a few arrays, so that a change to one part of a subtree leaves the others uncopied.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::compute::concat;
use datafusion::arrow::datatypes::Int64Type;
use minuet_types::Result;

use crate::builder::Column;
use crate::error::OrSqlError;
use crate::format::ColumnFormat;
use crate::zone_map::ZoneMap;

/// Each chunk becomes a batch, so neighbours with fewer rows than this are joined.
const MIN_CHUNK_ROWS: usize = 4096;
/// A joined text column keeps the buffers of those it was cut from, until it has this many.
const MAX_TEXT_BUFFERS: usize = 64;

/// There is always at least one.
#[derive(Clone)]
pub struct ChunkedColumn(Arc<[Column]>);

/// Rows of a new version of a column: those of the old version, or of what was decoded anew.
pub struct Run {
    pub is_old: bool,
    pub rows: Range<usize>,
}

impl ChunkedColumn {
    pub fn whole(column: Column) -> ChunkedColumn {
        ChunkedColumn([finished(column)].into())
    }

    /// One that shows every chunk.
    pub fn format(&self) -> ColumnFormat {
        merged_format(&self.0)
    }

    /// A chunk counts the whole of the array that it was cut from, which it keeps alive.
    pub fn size_bytes(&self) -> usize {
        self.0.iter().map(|chunk| chunk.array.get_array_memory_size()).sum()
    }

    /// The row at which each chunk ends.
    pub fn ends(&self) -> impl Iterator<Item = usize> {
        self.0.iter().scan(0, |end, chunk| {
            *end += chunk.array.len();
            Some(*end)
        })
    }

    /// The parts of these rows that lie in each chunk.
    pub fn slices(&self, rows: Range<usize>) -> impl Iterator<Item = Column> {
        self.locate(rows).map(|(chunk, rows)| slice(chunk, rows))
    }

    fn locate(&self, rows: Range<usize>) -> impl Iterator<Item = (&Column, Range<usize>)> {
        self.0.iter().zip(self.ends()).filter_map(move |(chunk, end)| {
            let start = end - chunk.array.len();
            let (first, last) = (rows.start.max(start), rows.end.min(end));
            (first < last).then(|| (chunk, first - start..last - start))
        })
    }

    /// The version that the runs make up.
    pub fn patched(&self, decoded: Column, runs: &[Run]) -> Result<ChunkedColumn> {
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
        let is_small = |part: &Column| part.array.len() < MIN_CHUNK_ROWS;
        parts
            .chunk_by(|left, right| is_small(left) && is_small(right))
            .map(joined)
            .collect::<Result<_>>()
            .map(ChunkedColumn)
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
            self.locate(place).all(|(chunk, own)| {
                next += own.len();
                are_equal(chunk, own.clone(), decoded, next - own.len()..next)
            })
        };
        self.ends().last() == Some(runs.iter().map(|run| run.rows.len()).sum()) && runs.iter().all(is_same)
    }
}

fn are_equal(left: &Column, left_rows: Range<usize>, right: &Column, right_rows: Range<usize>) -> bool {
    if (left.format.layout, left.format.scale) != (right.format.layout, right.format.scale) {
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

fn merged_format(parts: &[Column]) -> ColumnFormat {
    parts.iter().fold(parts[0].format, |format, part| format.merge(part.format))
}

fn joined(parts: &[Column]) -> Result<Column> {
    if let [only] = parts {
        return Ok(only.clone());
    }
    let format = merged_format(parts);
    let arrays: Vec<ArrayRef> = parts.iter().map(|part| part.in_format(format)).collect::<Result<_>>()?;
    let mut array = concat(&arrays.iter().map(|array| &**array).collect::<Vec<_>>()).sql()?;
    if let Some(text) = array.as_string_view_opt().filter(|text| text.data_buffers().len() > MAX_TEXT_BUFFERS) {
        array = Arc::new(text.gc());
    }
    Ok(finished(Column { array, format, zone_map: ZoneMap::ALL }))
}

fn finished(mut column: Column) -> Column {
    column.array.shrink_to_fit();
    Column { zone_map: ZoneMap::of(&column.array), ..column }
}

#[cfg(test)]
mod tests {
    use minuet_types::{Type, Value};

    use super::*;
    use crate::builder::ColumnBuilder;

    fn column(values: impl IntoIterator<Item = i64>) -> Column {
        let mut builder = ColumnBuilder::tight(Type::INT8, 0);
        values.into_iter().for_each(|value| builder.push(&Value::Int(value)).unwrap());
        builder.finish()
    }

    /// Puts the values in place of rows 5,000 and 5,001 of 10,000.
    fn replace(old: &ChunkedColumn, values: &[i64]) -> ChunkedColumn {
        let runs = [(true, 0..5000), (false, 0..values.len()), (true, 5002..10_000)];
        old.patched(column(values.to_vec()), &runs.map(|(is_old, rows)| Run { is_old, rows })).unwrap()
    }

    fn values(chunks: &ChunkedColumn, rows: Range<usize>) -> Vec<i64> {
        chunks.slices(rows).flat_map(|part| part.array.as_primitive::<Int64Type>().values().to_vec()).collect()
    }

    #[test]
    fn a_patch_copies_only_what_has_changed() {
        let old = ChunkedColumn::whole(column(0..10_000));
        assert!(Arc::ptr_eq(&replace(&old, &[5000, 5001]).0, &old.0));
        let changed = replace(&old, &[5000, -1]);
        assert_eq!(values(&changed, 4999..5003), [4999, 5000, -1, 5002]);
        let grown = replace(&changed, &[5000, -1, -2]);
        assert_eq!(values(&grown, 4999..5004), [4999, 5000, -1, -2, 5002]);
        assert_eq!(grown.ends().collect::<Vec<_>>(), [5000, 5003, 10_001]);
    }
}
