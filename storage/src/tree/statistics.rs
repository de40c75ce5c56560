//! Row counts and samples for a query planner, from a few evenly spaced leaves.

use super::view::View;
use crate::entries::Entries;
use crate::error::Attempt;
use crate::limits::ESTIMATE_LEAVES;
use crate::page::Pointer;
use crate::range::Span;

impl View<'_> {
    /// Exact for a range of few leaves.
    pub fn estimate(self, span: Span<'_>) -> Attempt<u64> {
        let count = |leaf: &Pointer| Ok(self.current(*leaf)?.page.entries.within(span).len() as u64);
        let leaves = self.leaves(span)?;
        // The range may cover only a part of the outer two, so they say nothing about the rest.
        let [first, middle @ .., last] = &leaves[..] else { return leaves.iter().map(count).sum() };
        let picks = spread(middle.len(), ESTIMATE_LEAVES);
        let picked = picks.len().max(1) as u64;
        let rows = picks.map(|index| count(&middle[index])).sum::<Attempt<u64>>()?;
        Ok(count(first)? + count(last)? + rows * middle.len() as u64 / picked)
    }

    /// Up to `count` entries from across the range, in key order.
    pub fn sample(self, span: Span<'_>, count: usize) -> Attempt<Entries> {
        let leaves = self.leaves(span)?;
        let picks = spread(leaves.len(), count.max(ESTIMATE_LEAVES));
        let pages = picks.map(|index| self.current(leaves[index])).collect::<Attempt<Vec<_>>>()?;
        let rows: Vec<_> =
            pages.iter().flat_map(|leaf| leaf.page.entries.slice(leaf.page.entries.within(span))).collect();
        Ok(Entries::from_rows(&spread(rows.len(), count).map(|index| rows[index]).collect::<Vec<_>>()))
    }

    fn leaves(self, span: Span<'_>) -> Attempt<Vec<Pointer>> {
        let subtrees = self.subtrees(span)?;
        Ok(subtrees.iter().flat_map(|(_, page)| page.children_within(span).map(|index| page.child(index))).collect())
    }
}

/// Up to `count` indexes below `len`, each from the middle of an equal share.
fn spread(len: usize, count: usize) -> impl ExactSizeIterator<Item = usize> {
    let count = count.min(len);
    (0..count).map(move |pick| (2 * pick + 1) * len / (2 * count))
}
