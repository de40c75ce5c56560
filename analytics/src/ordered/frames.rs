//! The partitions, peers and frames of sorted rows.

use std::cmp::Ordering;
use std::ops::Range;

use datafusion::arrow::array::{Array, AsArray, Int64Array, RecordBatch};
use datafusion::arrow::compute::SortOptions;
use datafusion::arrow::datatypes::Int64Type;
use minuet_planner::FrameExclusion;

use super::sorting::OrderKey;

#[derive(Clone, Copy, PartialEq)]
pub struct Framing {
    pub start: Edge,
    pub end: Edge,
    pub exclusion: FrameExclusion,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Edge {
    Unbounded,
    /// So many rows after the current one.
    Rows(isize),
    /// So many groups of peers after the current one.
    Groups(isize),
    /// Where the key, which is of integers, reaches the value in this other column.
    Value(OrderKey, usize),
}

/// Where a row lies among the sorted rows.
pub struct Place<'p> {
    pub row: usize,
    pub partition: Range<usize>,
    /// Its partition's groups of peers, and the number of its own.
    groups: &'p [Range<usize>],
    pub group: usize,
}

impl Place<'_> {
    pub fn peers(&self) -> &Range<usize> {
        &self.groups[self.group]
    }
}

pub struct Layout {
    pub partitions: Vec<Range<usize>>,
    pub peers: Vec<Range<usize>>,
}

impl Layout {
    /// A value for each row, in order.
    pub fn map<T>(&self, mut value: impl FnMut(&Place) -> T) -> Vec<T> {
        let (mut values, mut later) =
            (Vec::with_capacity(self.peers.last().map_or(0, |last| last.end)), &self.peers[..]);
        for partition in &self.partitions {
            let groups;
            (groups, later) = later.split_at(later.iter().take_while(|peers| peers.end <= partition.end).count());
            for (group, peers) in groups.iter().enumerate() {
                values.extend(
                    peers.clone().map(|row| value(&Place { row, partition: partition.clone(), groups, group })),
                );
            }
        }
        values
    }

    pub fn frames(&self, Framing { start, end, exclusion }: Framing, sorted: &RecordBatch) -> Frames {
        let frame = |place: &Place| {
            let first = start.locate(place, false, sorted);
            first..end.locate(place, true, sorted).max(first)
        };
        match exclusion {
            FrameExclusion::None => Frames::Whole(self.map(frame)),
            _ => Frames::Split(self.map(|place| exclusion.apply(frame(place), place.row, place.peers().clone()))),
        }
    }
}

/// Each row's frame.
pub enum Frames {
    Whole(Vec<Range<usize>>),
    /// See [`FrameExclusion::apply`].
    Split(Vec<[Range<usize>; 3]>),
}

impl Edge {
    /// Where a frame starts, or the place just after its end.
    #[inline]
    fn locate(self, place: &Place, is_end: bool, sorted: &RecordBatch) -> usize {
        let Range { start, end } = place.partition;
        match self {
            Edge::Unbounded => {
                if is_end {
                    end
                } else {
                    start
                }
            }
            Edge::Rows(offset) => (place.row + usize::from(is_end)).saturating_add_signed(offset).clamp(start, end),
            Edge::Groups(offset) => {
                let group = (place.group + usize::from(is_end)).saturating_add_signed(offset);
                place.groups.get(group).map_or(end, |peers| peers.start)
            }
            Edge::Value(OrderKey { column, options }, bound) => {
                let [keys, bounds] = [column, bound].map(|column| sorted.column(column).as_primitive::<Int64Type>());
                let is_before = |peers: &Range<usize>| {
                    let order = compare(value_at(keys, peers.start), value_at(bounds, place.row), options);
                    order.is_lt() || is_end && order.is_eq()
                };
                place.groups.get(place.groups.partition_point(is_before)).map_or(end, |peers| peers.start)
            }
        }
    }
}

fn value_at(array: &Int64Array, row: usize) -> Option<i64> {
    array.is_valid(row).then(|| array.value(row))
}

fn compare(left: Option<i64>, right: Option<i64>, options: SortOptions) -> Ordering {
    let is_reversed = if left.is_some() && right.is_some() { options.descending } else { !options.nulls_first };
    if is_reversed { right.cmp(&left) } else { left.cmp(&right) }
}
