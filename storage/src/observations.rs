//! What a transaction has read: ranges of keys, each with the entries that it held.
//!
//! The paper validates a page's sequence number (§2.2), so any write to a leaf aborts all its readers. Here that is
//! only the shortcut. If the leaf has changed, the entries themselves are compared, which also survives splits and
//! copies.

use std::ops::Range;

use crate::entries::Entries;
use crate::ids::BranchId;
use crate::page::Page;
use crate::range::Span;

#[derive(Default)]
pub(crate) struct Observations {
    items: Vec<Item>,
    bounds: Vec<u8>,
    entries: Entries,
}

struct Item {
    branch: BranchId,
    /// In `bounds`.
    start: Range<usize>,
    end: Option<Range<usize>>,
    first_entry: usize,
}

impl Observations {
    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    pub fn push_key(&mut self, branch: BranchId, key: &[u8], value: Option<&[u8]>) {
        let start = self.store_bound(key);
        self.bounds.push(0);
        let end = Some(start.start..start.end + 1);
        self.items.push(Item { branch, start, end, first_entry: self.entries.len() });
        if let Some(value) = value {
            self.entries.push(key, value);
        }
    }

    /// Notes that `span` held just those of `sorted` that lie in it.
    pub fn push_span(&mut self, branch: BranchId, span: Span<'_>, sorted: &Entries) {
        let (start, end) = (self.store_bound(span.start), span.end.map(|end| self.store_bound(end)));
        self.items.push(Item { branch, start, end, first_entry: self.entries.len() });
        self.entries.extend_from(sorted, sorted.within(span));
    }

    fn store_bound(&mut self, key: &[u8]) -> Range<usize> {
        self.bounds.extend_from_slice(key);
        self.bounds.len() - key.len()..self.bounds.len()
    }

    pub fn truncate(&mut self, len: usize) {
        if let Some(first_dropped) = self.items.get(len) {
            self.bounds.truncate(first_dropped.start.start);
            self.entries.truncate(first_dropped.first_entry);
            self.items.truncate(len);
        }
    }

    pub fn get(&self, index: usize) -> (BranchId, Span<'_>) {
        let Item { branch, start, end, .. } = &self.items[index];
        (*branch, Span { start: &self.bounds[start.clone()], end: end.clone().map(|end| &self.bounds[end]) })
    }

    /// The key, if the observation is that one key was absent.
    pub fn free_key(&self, index: usize) -> Option<(BranchId, &[u8])> {
        let (branch, span) = self.get(index);
        let end = self.items.get(index + 1).map_or(self.entries.len(), |next| next.first_entry);
        let is_single = span.end?.strip_suffix(&[0]) == Some(span.start);
        (is_single && end == self.items[index].first_entry).then_some((branch, span.start))
    }

    /// Whether the observation still holds, as far as this leaf answers for it.
    pub fn holds_in(&self, index: usize, leaf: &Page) -> bool {
        let span = self.get(index).1.intersect(leaf.fences.span());
        let end = self.items.get(index + 1).map_or(self.entries.len(), |next| next.first_entry);
        let seen = self.entries.slice(self.items[index].first_entry..end).filter(|(key, _)| span.contains(key));
        seen.eq(leaf.entries.slice(leaf.entries.within(span)))
    }
}
