//! Picking entries from across a leaf.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;

use crate::entries::Entries;
use crate::page::Page;
use crate::range::Span;

/// How many of the leaf's entries are in the span, and up to `rows` of them.
pub(crate) fn glance(leaf: &Page, span: Span<'_>, rows: usize) -> (u64, Entries) {
    let within = if span.covers(leaf.fences.span()) { 0..leaf.entries.len() } else { leaf.entries.within(span) };
    let picked: Vec<_> = spread(within.len(), rows).map(|index| leaf.entries.get(within.start + index)).collect();
    (within.len() as u64, Entries::from_rows(&picked))
}

/// Up to `count` indexes below `len`, each from an equal share. Its place there varies, or a column that repeats with
/// the shares' period would seem constant.
pub(crate) fn spread(len: usize, count: usize) -> impl ExactSizeIterator<Item = usize> {
    let count = count.min(len);
    (0..count).map(move |pick| {
        let (start, end) = (pick * len / count, (pick + 1) * len / count);
        start + FixedState::default().hash_one(pick) as usize % (end - start)
    })
}
