//! Which rows are in a row's frame.

use std::ops::Range;

use minuet_planner::{Frame, FrameBound, FrameExclusion, FrameUnit};
use minuet_types::{Result, bail};

use super::partition::{Partition, Place};
use crate::Executor;

/// The row is in the slots. `edges` has where the last row's frame started and ended, and gets this one's.
pub(super) fn locate(
    executor: &mut Executor,
    partition: &Partition,
    place: &Place,
    frame: &Frame,
    edges: &mut [usize; 2],
) -> Result<Range<usize>> {
    for (is_end, bound) in [(false, &frame.start), (true, &frame.end)] {
        let (edge, past) = (&mut edges[usize::from(is_end)], usize::from(is_end));
        *edge = match (bound, frame.unit) {
            (FrameBound::Unbounded, _) => past * partition.len(),
            (FrameBound::Current, FrameUnit::Rows) => place.row + past,
            (FrameBound::Current, _) if is_end => place.peers.end,
            (FrameBound::Current, _) => place.peers.start,
            (FrameBound::Offset { value, .. }, FrameUnit::Range) => {
                partition.seek_key(*edge, &[value.eval(executor)?], is_end)?
            }
            (FrameBound::Offset { value, preceding }, unit) => {
                let offset = checked_offset(value.eval(executor)?.as_int(), is_end)?;
                let moved =
                    |from: usize| if *preceding { from.saturating_sub(offset) } else { from.saturating_add(offset) };
                match unit {
                    FrameUnit::Groups => partition.seek_group(*edge, moved(place.group + past))?,
                    _ => moved(place.row + past).min(partition.len()),
                }
            }
        };
    }
    Ok(edges[0]..edges[1].max(edges[0]))
}

fn checked_offset(offset: Option<i64>, is_end: bool) -> Result<usize> {
    let side = if is_end { "ending" } else { "starting" };
    match offset {
        None => bail!(NULL_VALUE_NOT_ALLOWED, "frame {side} offset must not be null"),
        Some(..0) => bail!(INVALID_PRECEDING_OR_FOLLOWING_SIZE, "frame {side} offset must not be negative"),
        Some(offset) => Ok(offset as usize),
    }
}

/// The rows of the frame that are not excluded, in order.
pub(super) fn included(
    place: &Place,
    frame: Range<usize>,
    exclusion: FrameExclusion,
) -> impl DoubleEndedIterator<Item = usize> + use<> {
    let [before, own, after] = exclusion.apply(frame, place.row, place.peers.clone());
    before.chain(own).chain(after)
}
