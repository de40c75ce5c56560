//! What a transaction has read: ranges of keys, each with the entries that it held.
//!
//! The paper validates a page's sequence number (§2.2), so any write to a leaf aborts all its readers. Here that is
//! only the shortcut. If the leaf has changed, the entries themselves are compared, which also survives splits and
//! copies.

use std::cell::Cell;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::entries::Entries;
use crate::ids::{BranchId, PageAddr, SnapshotId};
use crate::page::Page;
use crate::range::KeyRange;
use crate::range::Span;

/// Lets the history checker show that it catches a store that does not validate. A release build has no such switch.
#[cfg(debug_assertions)]
static SKIPS_VALIDATION: std::sync::LazyLock<bool> =
    std::sync::LazyLock::new(|| std::env::var_os("MINUET_SKIP_VALIDATION").is_some());

#[derive(Default)]
pub(crate) struct ReadSet {
    items: Vec<Item>,
    bounds: Vec<u8>,
    entries: Entries,
    /// How many marks there have been.
    pub epoch: u64,
}

struct Item {
    branch: BranchId,
    /// In `bounds`.
    start: Range<usize>,
    end: Option<Range<usize>>,
    first_entry: usize,
    epoch: u64,
    /// Whether its entries are keys that were *absent*. It then says nothing about the rest of its range.
    lists_free_keys: bool,
    /// The one leaf that held its whole range when it was last validated, and the tip's version then.
    leaf: Cell<Option<(SnapshotId, PageAddr)>>,
}

impl ReadSet {
    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    pub fn size_bytes(&self) -> usize {
        self.items.len() * size_of::<Item>() + self.bounds.len() + self.entries.size_bytes()
    }

    pub fn push_key(&mut self, branch: BranchId, key: &[u8], value: Option<&[u8]>) {
        self.bounds.reserve(key.len() + 1);
        let start = self.store_bound(key);
        self.bounds.push(0);
        let end = Some(start.start..start.end + 1);
        self.push_item(branch, start, end);
        if let Some(value) = value {
            self.entries.reserve_several(key.len() + value.len());
            self.entries.push(key, value);
        }
    }

    /// Notes that `span` held just those of `sorted` that lie in it.
    pub fn push_span(&mut self, branch: BranchId, span: Span<'_>, sorted: &Entries) {
        let (start, end) = (self.store_bound(span.start), span.end.map(|end| self.store_bound(end)));
        self.push_item(branch, start, end);
        self.entries.extend_from(sorted, sorted.within(span));
    }

    fn push_item(&mut self, branch: BranchId, start: Range<usize>, end: Option<Range<usize>>) {
        let (first_entry, epoch, leaf) = (self.entries.len(), self.epoch, Cell::default());
        self.items.push(Item { branch, start, end, first_entry, epoch, lists_free_keys: false, leaf });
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

    /// A memnode can tell whether the leaf is still in the tip only within the same version.
    pub fn known_leaf(&self, index: usize, version: SnapshotId) -> Option<PageAddr> {
        self.items[index].leaf.get().filter(|(own, _)| *own == version).map(|(_, addr)| addr)
    }

    pub fn note_leaf(&self, index: usize, version: SnapshotId, addr: Option<PageAddr>) {
        self.items[index].leaf.set(addr.map(|addr| (version, addr)));
    }

    /// Notes a key that is about to be inserted. Ascending ones in one leaf share an item.
    pub fn push_free_key(&mut self, branch: BranchId, key: &[u8], leaf: Span<'_>) {
        match self.items.last_mut().filter(|item| item.epoch == self.epoch) {
            Some(Item { branch: own, start, end: Some(end), lists_free_keys: true, leaf: known, .. })
                if *own == branch && self.bounds[end.clone()] <= *key && leaf.contains(&self.bounds[start.clone()]) =>
            {
                self.bounds.truncate(start.end + 1);
                self.bounds.extend(key.iter().chain(&[0]));
                *end = start.end + 1..self.bounds.len();
                known.set(None);
            }
            _ => {
                self.push_key(branch, key, None);
                self.items.last_mut().into_iter().for_each(|item| item.lists_free_keys = true);
            }
        }
        self.entries.push(key, &[]);
    }

    /// Starts a new epoch, and returns it. The items so far stay as they are.
    pub fn mark(&mut self) -> u64 {
        self.epoch += 1;
        self.epoch
    }

    pub fn epoch_of(&self, index: usize) -> u64 {
        self.items[index].epoch
    }

    pub fn len_before(&self, epoch: u64) -> usize {
        self.items.partition_point(|item| item.epoch < epoch)
    }

    /// Leaves out the items from [`Self::push_free_key`], and gives their memory back.
    pub fn drop_free_keys(&mut self) {
        let old = std::mem::take(self);
        for (index, item) in old.items.iter().enumerate().filter(|(_, item)| !item.lists_free_keys) {
            self.epoch = item.epoch;
            self.push_seen(item.branch, &old.seen(index));
        }
        self.epoch = old.epoch;
    }

    /// The keys of an item from [`Self::push_free_key`].
    pub fn free_keys(&self, index: usize) -> impl Iterator<Item = (BranchId, &[u8])> {
        let item = &self.items[index];
        let listed = if item.lists_free_keys { self.entries_of(index) } else { 0..0 };
        self.entries.slice(listed).map(|(key, _)| (item.branch, key))
    }

    fn entries_of(&self, index: usize) -> Range<usize> {
        self.items[index].first_entry..self.items.get(index + 1).map_or(self.entries.len(), |next| next.first_entry)
    }

    /// Whether the observation still holds, as far as this leaf answers for it.
    pub fn holds_in(&self, index: usize, leaf: &Page) -> bool {
        holds_in(self.get(index).1, &self.entries, self.entries_of(index), self.items[index].lists_free_keys, leaf)
    }

    /// A copy to send to a memnode.
    pub fn seen(&self, index: usize) -> Seen {
        let (mut entries, lists_free_keys) = (Entries::default(), self.items[index].lists_free_keys);
        entries.extend_from(&self.entries, self.entries_of(index));
        Seen { range: self.get(index).1.to_range(), entries, lists_free_keys }
    }

    pub fn push_seen(&mut self, branch: BranchId, seen: &Seen) {
        self.push_span(branch, seen.range.span(), &seen.entries);
        self.items.last_mut().into_iter().for_each(|item| item.lists_free_keys = seen.lists_free_keys);
    }
}

/// Whether the leaf has, within the span, just those of `entries` that are its `own`, or else none of their keys.
#[inline]
pub(crate) fn holds_in(
    span: Span<'_>,
    entries: &Entries,
    own: Range<usize>,
    lists_free_keys: bool,
    leaf: &Page,
) -> bool {
    #[cfg(debug_assertions)]
    if *SKIPS_VALIDATION {
        return true;
    }
    let span = span.intersect(leaf.fences.span());
    let mut found = leaf.entries.slice(leaf.entries.within(span));
    if lists_free_keys {
        return found.all(|(key, _)| entries.search_among(own.clone(), key).is_err());
    }
    entries.slice(own).filter(|(key, _)| span.contains(key)).eq(found)
}

/// One of a transaction's [`ReadSet`], for another process.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Seen {
    pub range: KeyRange,
    pub entries: Entries,
    pub lists_free_keys: bool,
}
