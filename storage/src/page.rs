//! Pages: the nodes of the B-tree.
//!
//! A page's header never changes. A split or merge makes pages at new addresses, and addresses are never reused, so a
//! pointer, however old, leads either to a page with the fence keys (§3) that its holder expects or to nothing.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::entries::Entries;
use crate::ids::{PageAddr, SnapshotId};
use crate::range::{KeyRange, Span};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Page {
    /// The keys that the page answers for, present or not.
    pub fences: KeyRange,
    /// 0 for a leaf.
    pub height: u8,
    /// The only version that may change the page in place.
    pub created: SnapshotId,
    /// In an inner page, each child's low fence and a [`Pointer`] to it.
    pub entries: Entries,
}

/// It repeats the page's version, so a writer knows without reading the page whether to copy it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Pointer {
    pub addr: PageAddr,
    pub created: SnapshotId,
}

pub(crate) type EncodedPointer = [u8; 16];

impl Pointer {
    pub fn encode(self) -> EncodedPointer {
        (u128::from(self.created.0) << u64::BITS | u128::from(self.addr.0)).to_le_bytes()
    }

    /// Bytes of the wrong length give address 0, where no page ever is.
    fn decode(bytes: &[u8]) -> Pointer {
        let bits = bytes.try_into().map_or(0, u128::from_le_bytes);
        Pointer { addr: PageAddr(bits as u64), created: SnapshotId((bits >> u64::BITS) as u64) }
    }
}

impl Page {
    /// A copy that this version is about to edit.
    pub fn copy_for(&self, created: SnapshotId) -> Page {
        Page { fences: self.fences.clone(), height: self.height, created, entries: self.entries.clone_with_room() }
    }

    pub fn child(&self, index: usize) -> Pointer {
        Pointer::decode(self.entries.get(index).1)
    }

    pub fn children(&self) -> impl Iterator<Item = Pointer> {
        (0..self.entries.len()).map(|index| self.child(index))
    }

    /// The child that answers for `key`.
    pub fn child_at(&self, key: &[u8]) -> usize {
        self.entries.search(key).unwrap_or_else(|index| index.saturating_sub(1))
    }

    /// The child that answers for the keys just below `end`.
    pub fn child_before(&self, end: Option<&[u8]>) -> usize {
        end.map_or(self.entries.len(), |end| self.entries.rank(end)).saturating_sub(1)
    }

    pub fn children_within(&self, span: Span<'_>) -> Range<usize> {
        if !span.overlaps(self.fences.span()) {
            return 0..0;
        } else if span.covers(self.fences.span()) {
            return 0..self.entries.len();
        }
        self.child_at(span.start)..self.child_before(span.end) + 1
    }

    /// The keys that a run of children answers for.
    pub fn span_of(&self, children: Range<usize>) -> Span<'_> {
        let next = (children.end < self.entries.len()).then(|| self.entries.key(children.end));
        Span { start: self.entries.key(children.start), end: next.or(self.fences.end.as_deref()) }
    }

    pub fn child_span(&self, index: usize) -> Span<'_> {
        self.span_of(index..index + 1)
    }

    pub fn is_well_formed(&self) -> bool {
        self.entries.is_well_formed() && (self.height == 0 || !self.entries.is_empty())
    }
}

/// How much a page should hold. A leaf's load is its bytes, an inner page's its children.
///
/// The limit is soft: a write always succeeds, and a split follows. An entry above the limit gets a leaf to itself, so
/// a large value is not copied or rewritten when its neighbours change.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Capacity {
    pub leaf_bytes: usize,
    pub fanout: usize,
}

impl Capacity {
    pub fn limit(self, height: u8) -> usize {
        if height == 0 { self.leaf_bytes } else { self.fanout }
    }

    pub fn entry_load(height: u8, key: &[u8], value: &[u8]) -> usize {
        if height == 0 { key.len() + value.len() + Entries::OVERHEAD_BYTES } else { 1 }
    }

    pub fn load(page: &Page) -> usize {
        if page.height == 0 { page.entries.size_bytes() } else { page.entries.len() }
    }

    /// A load fills leaves to the limit. The slack keeps rows that then grow a little from splitting them all.
    pub fn is_overfull(self, page: &Page) -> bool {
        let slack = if page.height == 0 { self.leaf_bytes / 8 } else { 0 };
        Capacity::load(page) > self.limit(page.height) + slack && page.entries.len() > 1
    }

    pub fn is_underfull(self, page: &Page) -> bool {
        Capacity::load(page) <= self.limit(page.height) / 4
    }

    /// A merge leaves room to spare, or the next insert would undo it. A page that holds nothing needs none.
    pub fn should_merge(self, page: &Page, sibling: &Page) -> bool {
        let limit = self.limit(page.height);
        let room = if Capacity::load(page) <= 1 { limit } else { limit * 3 / 4 };
        Capacity::load(page) + Capacity::load(sibling) <= room
    }
}
