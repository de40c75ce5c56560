//! For a join on `low <= point AND point < high`: finding each range's points by binary search.

use std::ops::Range;

use datafusion::arrow::array::{Array, AsArray, RecordBatch};
use datafusion::arrow::datatypes::Int64Type;

/// Integer columns: one of one side, and its bounds on the other. At least one is given.
#[derive(Clone, Copy)]
pub struct Band {
    /// The side that has the points, as an index into a pair of batches.
    pub side: usize,
    pub point: usize,
    pub low: Option<Bound>,
    pub high: Option<Bound>,
}

#[derive(Clone, Copy)]
pub struct Bound {
    pub column: usize,
    pub is_inclusive: bool,
}

impl Band {
    /// Each point that is not null, with its row, in order.
    pub fn points(self, batch: &RecordBatch) -> Vec<(i64, u32)> {
        let values = batch.column(self.point).as_primitive::<Int64Type>().iter().zip(0..);
        let mut points: Vec<_> = values.filter_map(|(value, row)| Some((value?, row))).collect();
        points.sort_unstable();
        points
    }

    /// Those of the points that lie within the bounds in this row.
    pub fn within(self, points: &[(i64, u32)], ranges: &RecordBatch, row: usize) -> Range<usize> {
        let count_below = |Bound { column, is_inclusive }, is_high: bool| {
            let bounds = ranges.column(column).as_primitive::<Int64Type>();
            let is_below = |(point, _): &(i64, u32)| {
                *point < bounds.value(row) || *point == bounds.value(row) && is_inclusive == is_high
            };
            bounds.is_valid(row).then(|| points.partition_point(is_below))
        };
        let start = self.low.map_or(Some(0), |low| count_below(low, false));
        let end = self.high.map_or(Some(points.len()), |high| count_below(high, true));
        start.zip(end).map_or(0..0, |(start, end)| start..end.max(start))
    }
}
