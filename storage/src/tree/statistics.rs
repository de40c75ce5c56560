//! Row counts and samples for a query planner, from a few evenly spaced leaves.

use super::view::View;
use crate::entries::Entries;
use crate::error::Attempt;
use crate::limits::{ESTIMATE_LEAVES, MAX_REMOTE_SAMPLE_LEAVES};
use crate::page::Pointer;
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
        let [first, middle @ .., last] = &leaves[..] else { return count(&mut leaves.into_iter()) };
        let picks = spread(middle.len(), ESTIMATE_LEAVES);
        let picked = picks.len().max(1) as u64;
        let rows = count(&mut picks.map(|index| middle[index]))?;
        Ok(count(&mut [*first, *last].into_iter())? + rows * middle.len() as u64 / picked)
    }

    /// Up to `count` entries from across the range, in key order.
    pub fn sample(self, span: Span<'_>, count: usize) -> Attempt<Entries> {
        let leaves = self.leaves(span)?;
        if self.proxy.coordinator.remote.is_some() && leaves.len() > ESTIMATE_LEAVES {
            let picks = spread(leaves.len(), MAX_REMOTE_SAMPLE_LEAVES);
            let rows_each = count.div_ceil(picks.len());
            let samples = self.glance_all(picks.map(|index| leaves[index]), span, rows_each)?;
            return Ok(thinned(&samples.iter().flat_map(|(_, sample)| sample.iter()).collect::<Vec<_>>(), count));
        }
        let picks = spread(leaves.len(), count.max(ESTIMATE_LEAVES));
        let pages = self.current_all(picks.map(|index| leaves[index]))?;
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

    fn leaves(self, span: Span<'_>) -> Attempt<Vec<Pointer>> {
        let subtrees = self.subtrees(span)?;
        Ok(subtrees.iter().flat_map(|(_, page)| page.children_within(span).map(|index| page.child(index))).collect())
    }
}

fn thinned(rows: &[(&[u8], &[u8])], count: usize) -> Entries {
    Entries::from_rows(&spread(rows.len(), count).map(|index| rows[index]).collect::<Vec<_>>())
}
