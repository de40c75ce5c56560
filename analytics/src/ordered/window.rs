//! Window functions over the rows of a bucket.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, Float64Array, Int64Array, RecordBatch, UInt32Array};
use datafusion::arrow::compute::kernels::zip::zip;
use datafusion::arrow::compute::take;
use minuet_types::{Env, Result, interrupt};

use super::aggregate::OrderedCall;
use super::frames::{Frames, Framing, Layout, Place};
use super::sorting::{OrderKey, codes, runs, sort};
use crate::error::OrSqlError;
use crate::rows::gather;

pub struct WindowSpec {
    pub partition: Vec<OrderKey>,
    pub order: Vec<OrderKey>,
    /// The columns that are passed on.
    pub kept: Vec<usize>,
    pub calls: Vec<WindowCall>,
    /// Only the rows of at most this rank are wanted, and no call looks past them.
    pub max_rank: Option<usize>,
    pub env: Env,
}

pub struct WindowCall {
    pub function: WindowFunction,
    pub framing: Framing,
}

/// Its arguments are columns.
pub enum WindowFunction {
    RowNumber,
    Rank,
    DenseRank,
    PercentRank,
    CumeDist,
    Ntile(usize),
    /// `lead`, and with a negative offset `lag`.
    Shifted {
        value: usize,
        offset: isize,
        default: Option<usize>,
    },
    /// The frame's row of this index, or with none its last.
    Nth {
        value: usize,
        index: Option<usize>,
    },
    Aggregate(OrderedCall),
}

impl WindowSpec {
    /// The kept columns and each call's, and how many rows they have.
    pub fn run(&self, batch: &RecordBatch) -> Result<(Vec<ArrayRef>, usize)> {
        let (by_partition, by_order) = (codes(batch, &self.partition)?, codes(batch, &self.order)?);
        let by_both = || by_partition.iter().chain(&by_order);
        let layout_of =
            |order: &[u32]| Layout { partitions: runs(&by_partition, order), peers: runs(by_both(), order) };
        let mut order = sort(by_both(), batch.num_rows())?;
        let mut layout = layout_of(&order);
        if let Some(max_rank) = self.max_rank {
            let mut is_kept = layout.map(|place| place.peers().start - place.partition.start < max_rank).into_iter();
            order.retain(|_| is_kept.next() == Some(true));
            layout = layout_of(&order);
        }
        let sorted = gather(batch, &order.into())?;
        let mut columns: Vec<ArrayRef> = self.kept.iter().map(|column| sorted.column(*column).clone()).collect();
        for calls in self.calls.chunk_by(|left, right| left.framing == right.framing) {
            let is_framed =
                |call: &WindowCall| matches!(call.function, WindowFunction::Nth { .. } | WindowFunction::Aggregate(_));
            let frames = if calls.iter().any(is_framed) {
                layout.frames(calls[0].framing, &sorted)
            } else {
                Frames::Whole(Vec::new())
            };
            for call in calls {
                interrupt::poll()?;
                columns.push(call.function.column(&sorted, &layout, &frames, &self.env)?);
            }
        }
        Ok((columns, sorted.num_rows()))
    }
}

impl WindowFunction {
    fn column(&self, sorted: &RecordBatch, layout: &Layout, frames: &Frames, env: &Env) -> Result<ArrayRef> {
        fn numbers(layout: &Layout, before: impl Fn(&Place) -> usize) -> ArrayRef {
            Arc::new(Int64Array::from(layout.map(|place| before(place) as i64 + 1)))
        }
        let shares = |share: fn(&Place) -> f64| Arc::new(Float64Array::from(layout.map(share)));
        Ok(match self {
            WindowFunction::RowNumber => numbers(layout, |place| place.row - place.partition.start),
            WindowFunction::Rank => numbers(layout, |place| place.peers().start - place.partition.start),
            WindowFunction::DenseRank => numbers(layout, |place| place.group),
            WindowFunction::PercentRank => shares(|place| {
                (place.peers().start - place.partition.start) as f64 / (place.partition.len() - 1).max(1) as f64
            }),
            WindowFunction::CumeDist => {
                shares(|place| (place.peers().end - place.partition.start) as f64 / place.partition.len() as f64)
            }
            WindowFunction::Ntile(tiles) => numbers(layout, |place| {
                let (row, size, larger) =
                    (place.row - place.partition.start, place.partition.len() / tiles, place.partition.len() % tiles);
                if row < larger * (size + 1) { row / (size + 1) } else { (row - larger) / size }
            }),
            WindowFunction::Shifted { value, offset, default } => {
                let rows = layout.map(|place| {
                    place
                        .row
                        .checked_add_signed(*offset)
                        .filter(|row| place.partition.contains(row))
                        .map(|row| row as u32)
                });
                let values = take(sorted.column(*value), &rows.iter().collect::<UInt32Array>(), None).sql()?;
                let Some(default) = default else { return Ok(values) };
                let is_found: BooleanArray = rows.iter().map(|row| Some(row.is_some())).collect();
                zip(&is_found, &values, sorted.column(*default)).sql()?
            }
            WindowFunction::Nth { value, index } => {
                fn nth(mut rows: impl DoubleEndedIterator<Item = usize>, index: Option<usize>) -> Option<u32> {
                    match index {
                        Some(index) => rows.nth(index),
                        None => rows.next_back(),
                    }
                    .map(|row| row as u32)
                }
                let rows: UInt32Array = match frames {
                    Frames::Whole(frames) => frames.iter().map(|frame| nth(frame.clone(), *index)).collect(),
                    Frames::Split(frames) => {
                        frames.iter().map(|parts| nth(parts.clone().into_iter().flatten(), *index)).collect()
                    }
                };
                take(sorted.column(*value), &rows, None).sql()?
            }
            WindowFunction::Aggregate(call) => {
                let args: Vec<ArrayRef> = call.args.iter().map(|(column, _)| sorted.column(*column).clone()).collect();
                let filter = call.filter.map(|column| sorted.column(column));
                match frames {
                    Frames::Whole(frames) => call.over(&args, filter, frames, env)?,
                    Frames::Split(frames) => call.over_parts(&args, filter, frames, env)?,
                }
            }
        })
    }
}
