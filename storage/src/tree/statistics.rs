//! Row counts and samples for a query planner, from a few evenly spaced leaves.

use std::ops::Range;
use std::sync::Arc;

use super::view::View;
use crate::entries::Entries;
use crate::error::Attempt;
use crate::limits::{ESTIMATE_LEAVES, MAX_REMOTE_SAMPLE_LEAVES};
use crate::page::{Page, Pointer};
use crate::range::Span;
use crate::sampling::{glance, spread};

impl View<'_> {
    /// Exact for a range of few leaves.
    pub fn estimate(self, span: Span<'_>) -> Attempt<u64> {
        let count = |leaves: &mut dyn Iterator<Item = Pointer>| -> Attempt<u64> {
            Ok(self.glance_all(leaves, span, 0)?.iter().map(|(count, _)| count).sum())
        };
        let leaves = self.leaves(span)?;
        // The range may cover only a part of the outer two, so they say nothing about the rest.
        let Some(middle) = leaves.len().checked_sub(2) else {
            return count(&mut (0..leaves.len()).map(|index| leaves.get(index)));
        };
        let picks = spread(middle, ESTIMATE_LEAVES);
        let picked = picks.len().max(1) as u64;
        let rows = count(&mut picks.map(|index| leaves.get(1 + index)))?;
        Ok(count(&mut [leaves.get(0), leaves.get(1 + middle)].into_iter())? + rows * middle as u64 / picked)
    }

    /// Up to `count` entries from across the range, in key order.
    pub fn sample(self, span: Span<'_>, count: usize) -> Attempt<Entries> {
        let leaves = self.leaves(span)?;
        if self.proxy.coordinator.remote.is_some() && leaves.len() > ESTIMATE_LEAVES {
            let picks = spread(leaves.len(), MAX_REMOTE_SAMPLE_LEAVES);
            let rows_each = count.div_ceil(picks.len());
            let samples = self.glance_all(picks.map(|index| leaves.get(index)), span, rows_each)?;
            return Ok(thinned(&samples.iter().flat_map(|(_, sample)| sample.iter()).collect::<Vec<_>>(), count));
        }
        let picks = spread(leaves.len(), count.max(ESTIMATE_LEAVES));
        let pages = self.current_all(picks.map(|index| leaves.get(index)))?;
        let rows: Vec<_> =
            pages.iter().flat_map(|leaf| leaf.page.entries.slice(leaf.page.entries.within(span))).collect();
        Ok(thinned(&rows, count))
    }

    /// In a cluster the leaves stay where they are, or planning a query could move more than running it.
    fn glance_all(
        self,
        leaves: impl Iterator<Item = Pointer>,
        span: Span<'_>,
        rows: usize,
    ) -> Attempt<Vec<(u64, Entries)>> {
        match &self.proxy.coordinator.remote {
            Some(remote) => remote.glance_all(&leaves.map(|leaf| leaf.addr).collect::<Vec<_>>(), self.tip, span, rows),
            None => leaves.map(|leaf| Ok(glance(&self.current(leaf)?.page, span, rows))).collect(),
        }
    }

    fn leaves(self, span: Span<'_>) -> Attempt<Leaves> {
        let mut total = 0;
        let run = |(_, parent): (Pointer, Arc<Page>)| {
            let children = parent.children_within(span);
            total += children.len();
            Run { parent, children, total }
        };
        Ok(Leaves(self.subtrees(span)?.into_iter().map(run).collect()))
    }
}

/// The leaves of a range, in key order. Listing them all would make planning cost as much as a short scan.
struct Leaves(Vec<Run>);

struct Run {
    parent: Arc<Page>,
    children: Range<usize>,
    /// The leaves in this run and those before it.
    total: usize,
}

impl Leaves {
    fn len(&self) -> usize {
        self.0.last().map_or(0, |run| run.total)
    }

    fn get(&self, index: usize) -> Pointer {
        let Run { parent, children, total } = &self.0[self.0.partition_point(|run| run.total <= index)];
        parent.child(children.end - (total - index))
    }
}

fn thinned(rows: &[(&[u8], &[u8])], count: usize) -> Entries {
    Entries::from_rows(&spread(rows.len(), count).map(|index| rows[index]).collect::<Vec<_>>())
}
