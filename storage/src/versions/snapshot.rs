//! Reading a frozen version (§4.2). Nothing in it can change, so reads are never validated and never retried.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::SystemTime;

use crate::entries::Entries;
use crate::error::Result;
use crate::ids::{BranchId, ContentId, SnapshotId, TreeId};
use crate::metadata::Frozen;
use crate::page::Page;
use crate::range::{Direction, KeyRange};
use crate::tree::{Located, Proxy, Seek, View, settled};

/// A tree as it was at one instant. Its pages are kept for as long as any clone of it lives.
#[derive(Clone)]
pub struct Snapshot(pub(super) Arc<Pin>);

/// It does not keep the pages.
pub(crate) struct WeakSnapshot(Weak<Pin>);

impl WeakSnapshot {
    pub fn upgrade(&self) -> Option<Snapshot> {
        self.0.upgrade().map(Snapshot)
    }
}

pub(super) struct Pin {
    pub proxy: Arc<Proxy>,
    pub frozen: Frozen,
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.proxy.has_garbage.store(true, Relaxed);
    }
}

impl Snapshot {
    pub fn id(&self) -> SnapshotId {
        self.0.frozen.id
    }

    pub fn tree(&self) -> TreeId {
        self.0.frozen.tree
    }

    /// The branch that it was taken of, which may since have been dropped.
    pub fn branch(&self) -> BranchId {
        self.0.frozen.branch
    }

    pub fn created_at(&self) -> SystemTime {
        self.0.frozen.created_at
    }

    pub(crate) fn frozen(&self) -> Frozen {
        self.0.frozen
    }

    pub(crate) fn downgrade(&self) -> WeakSnapshot {
        WeakSnapshot(Arc::downgrade(&self.0))
    }

    pub(crate) fn view(&self) -> View<'_> {
        View::of_snapshot(&self.0.proxy, self.0.frozen.root)
    }

    pub(crate) fn leaf(&self, seek: Seek<'_>) -> Result<Arc<Page>> {
        Ok(settled(self.view().leaf(seek))?.page)
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.leaf(Seek::At(key))?.entries.value_of(key).map(<[u8]>::to_vec))
    }

    /// The first `limit` entries, in the order of the scan.
    pub fn scan(&self, range: &KeyRange, direction: Direction, limit: usize) -> Result<Entries> {
        settled(self.view().scan(range.span(), direction, limit))
    }

    /// About how many entries the range holds.
    pub fn estimate(&self, range: &KeyRange) -> Result<u64> {
        settled(self.view().estimate(range.span()))
    }

    /// Up to `count` entries from across the range, in key order.
    pub fn sample(&self, range: &KeyRange, count: usize) -> Result<Entries> {
        settled(self.view().sample(range.span(), count))
    }

    /// The subtrees of height 1 that overlap the range, in key order: units of parallel work and of caching.
    pub fn subtrees(&self, range: &KeyRange) -> Result<Vec<Subtree>> {
        let found = settled(self.view().subtrees(range.span()))?.into_iter();
        Ok(found.map(|(pointer, page)| Subtree { id: ContentId(pointer.addr), page, snapshot: self.clone() }).collect())
    }

    /// The subtree's leaves that overlap the range, in key order. None is read yet.
    pub fn leaves(&self, subtree: &Subtree, range: &KeyRange) -> Result<Vec<Leaf>> {
        Ok((0..subtree.leaf_ids(range).len()).map(|index| subtree.leaf(range, index)).collect())
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").field("id", &self.id()).field("branch", &self.branch()).finish()
    }
}

/// The leaves under one parent. It keeps its snapshot alive.
#[derive(Clone)]
pub struct Subtree {
    id: ContentId,
    page: Arc<Page>,
    snapshot: Snapshot,
}

impl Subtree {
    pub fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    pub fn id(&self) -> ContentId {
        self.id
    }

    /// All the keys that it answers for, whatever range it was found by.
    pub fn range(&self) -> &KeyRange {
        &self.page.fences
    }

    /// Those that overlap the range, in key order.
    pub fn leaf_ids(&self, range: &KeyRange) -> impl ExactSizeIterator<Item = ContentId> {
        self.page.children_within(range.span()).map(|index| ContentId(self.page.child(index).addr))
    }

    /// The one at this index among [`Self::leaf_ids`].
    pub fn leaf(&self, range: &KeyRange, index: usize) -> Leaf {
        let index = self.page.children_within(range.span()).start + index;
        Leaf { place: Located { parent: self.page.clone(), index }, snapshot: self.snapshot.clone() }
    }
}

impl fmt::Debug for Subtree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subtree").field("id", &self.id).field("range", self.range()).finish()
    }
}

/// A leaf that is read only on demand. It keeps its snapshot alive.
#[derive(Clone)]
pub struct Leaf {
    place: Located,
    snapshot: Snapshot,
}

impl Leaf {
    pub fn id(&self) -> ContentId {
        ContentId(self.place.pointer().addr)
    }

    /// All the keys that it answers for.
    pub fn range(&self) -> KeyRange {
        self.place.span().to_range()
    }

    pub fn read(&self) -> Result<LeafPage> {
        Ok(LeafPage(settled(self.snapshot.view().leaf_at(&self.place))?.page))
    }

    /// See [`LeafPage::for_each_value`].
    pub fn for_each_value<E>(
        &self,
        range: &KeyRange,
        take: impl FnMut(&[u8]) -> Result<(), E>,
    ) -> Result<Result<usize, E>> {
        Ok(self.read()?.for_each_value(range, take))
    }

    pub fn entries(&self, range: &KeyRange) -> Result<Entries> {
        let page = settled(self.snapshot.view().leaf_at(&self.place))?.page;
        let mut entries = Entries::default();
        entries.extend_from(&page.entries, page.entries.within(range.span()));
        Ok(entries)
    }
}

/// A leaf that has been read.
pub struct LeafPage(pub(crate) Arc<Page>);

impl LeafPage {
    /// Gives each value in the range, without copying any. Returns their number.
    pub fn for_each_value<E>(
        &self,
        range: &KeyRange,
        mut take: impl FnMut(&[u8]) -> Result<(), E>,
    ) -> Result<usize, E> {
        let Page { fences, entries, .. } = &*self.0;
        let indexes = if range.span().covers(fences.span()) { 0..entries.len() } else { entries.within(range.span()) };
        entries.warm_values(indexes.clone());
        entries.slice(indexes.clone()).try_for_each(|(_, value)| take(value)).map(|()| indexes.len())
    }
}

impl fmt::Debug for Leaf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Leaf").field("id", &self.id()).field("range", &self.place.span()).finish()
    }
}
