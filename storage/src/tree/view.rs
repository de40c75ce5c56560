//! Dirty traversals (§3) of one version: a branch's tip, or a snapshot.

use std::sync::Arc;

use super::cache::Image;
use super::proxy::{Pass, Proxy};
use crate::entries::Entries;
use crate::error::{Attempt, Error, Result};
use crate::ids::{BranchId, PageAddr};
use crate::minitransaction::{Stored, Tip};
use crate::page::{Page, Pointer};
use crate::range::{Direction, Span};

#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub proxy: &'a Proxy,
    pub root: Pointer,
    pub(super) tip: Option<(BranchId, Tip)>,
    refresh: bool,
}

/// Which leaf a traversal wants.
#[derive(Clone, Copy)]
pub(crate) enum Seek<'k> {
    At(&'k [u8]),
    /// The one that answers for the keys just below this end of a range.
    Before(Option<&'k [u8]>),
}

impl<'k> Seek<'k> {
    /// Where a scan of `span` begins.
    pub fn first_of(span: Span<'k>, direction: Direction) -> Seek<'k> {
        match direction {
            Direction::Forward => Seek::At(span.start),
            Direction::Backward => Seek::Before(span.end),
        }
    }

    fn child_in(self, page: &Page) -> usize {
        match self {
            Seek::At(key) => page.child_at(key),
            Seek::Before(end) => page.child_before(end),
        }
    }

    fn is_within(self, fences: Span<'_>) -> bool {
        match self {
            Seek::At(key) => fences.contains(key),
            Seek::Before(end) => {
                let below = Span { start: &[], end };
                below.ends_after(fences.start) && fences.outlasts(below)
            }
        }
    }
}

/// A page as its parent describes it.
#[derive(Clone)]
pub(crate) struct Located {
    pub parent: Arc<Page>,
    pub index: usize,
}

impl Located {
    pub fn pointer(&self) -> Pointer {
        self.parent.child(self.index)
    }

    pub fn span(&self) -> Span<'_> {
        self.parent.child_span(self.index)
    }
}

impl<'a> View<'a> {
    pub fn of_snapshot(proxy: &'a Proxy, root: Pointer) -> View<'a> {
        View { proxy, root, tip: None, refresh: false }
    }

    pub fn of_tip(pass: Pass<'a>, branch: BranchId, tip: Tip) -> View<'a> {
        View { proxy: pass.proxy, root: tip.root, tip: Some((branch, tip)), refresh: pass.refresh }
    }

    /// Whether the page can still change in this version.
    pub fn owns(self, pointer: Pointer) -> bool {
        self.tip.is_some_and(|(_, tip)| tip.version == pointer.created)
    }

    /// A dirty read.
    pub fn inner(self, pointer: Pointer) -> Attempt<Arc<Page>> {
        let image = if self.owns(pointer) { Image::Provisional } else { Image::Final };
        if (image == Image::Final || !self.refresh)
            && let Some(page) = self.proxy.cache.page(pointer.addr, image)
        {
            return Ok(page);
        }
        let Stored { page, seq, .. } =
            if self.tip.is_none() { self.current(pointer) } else { self.proxy.fetch(pointer.addr, None) }?;
        if page.height == 0 {
            return Err(Error::corrupt(pointer.addr, "it is a leaf where an inner page belongs").into());
        }
        self.proxy.cache.set_page(pointer.addr, page.clone(), image, seq);
        Ok(page)
    }

    /// A dirty read of an inner page's inner child.
    pub fn descend(self, parent: &Page, index: usize) -> Attempt<Arc<Page>> {
        let pointer = parent.child(index);
        let page = self.inner(pointer)?;
        if page.height != parent.height - 1 {
            return Err(Error::corrupt(pointer.addr, "its height does not follow its parent's").into());
        }
        Ok(page)
    }

    /// Reads a page from its memnode, which checks that it is part of this version right now.
    pub fn current(self, pointer: Pointer) -> Attempt<Stored> {
        match &self.proxy.coordinator.remote {
            Some(remote) if self.tip.is_none() => remote.frozen(pointer.addr),
            _ => self.proxy.fetch(pointer.addr, self.tip),
        }
    }

    /// Like [`current`](Self::current) for each, in few round trips.
    pub fn current_all(self, pointers: impl Iterator<Item = Pointer>) -> Attempt<Vec<Stored>> {
        match &self.proxy.coordinator.remote {
            Some(remote) => remote.fetch_all(&pointers.map(|pointer| pointer.addr).collect::<Vec<_>>(), self.tip),
            None => pointers.map(|pointer| self.current(pointer)).collect(),
        }
    }

    /// Like [`current`](Self::current), for a reader that may go on to the next leaf.
    pub fn leaf_at(self, place: &Located) -> Attempt<Stored> {
        if let (Some(remote), None) = (&self.proxy.coordinator.remote, self.tip) {
            remote.read_ahead(&place.parent, place.index)?;
        }
        self.current(place.pointer())
    }

    /// Finds a leaf without reading it.
    pub fn locate(self, seek: Seek<'_>) -> Attempt<Located> {
        let mut page = self.inner(self.root)?;
        while page.height > 1 {
            page = self.descend(&page, seek.child_in(&page))?;
        }
        Ok(Located { index: seek.child_in(&page), parent: page })
    }

    pub fn leaf(self, seek: Seek<'_>) -> Attempt<Stored> {
        self.addressed_leaf(seek).map(|(_, leaf)| leaf)
    }

    pub fn addressed_leaf(self, seek: Seek<'_>) -> Attempt<(PageAddr, Stored)> {
        let place = self.locate(seek)?;
        let (pointer, leaf) = (place.pointer(), self.leaf_at(&place)?);
        // Fences never move, so unlike in the paper a stale parent cannot explain a mismatch.
        if leaf.page.height != 0 || !seek.is_within(leaf.page.fences.span()) {
            return Err(Error::corrupt(pointer.addr, "it is not the leaf that its parent describes").into());
        }
        Ok((pointer.addr, leaf))
    }

    /// The height-1 pages that overlap `span`, in key order.
    pub fn subtrees(self, span: Span<'_>) -> Attempt<Vec<(Pointer, Arc<Page>)>> {
        let mut found = Vec::new();
        let mut pending = if span.is_empty() { Vec::new() } else { vec![(self.root, self.inner(self.root)?)] };
        while let Some((pointer, page)) = pending.pop() {
            if page.height == 1 {
                found.push((pointer, page));
                continue;
            }
            for index in page.children_within(span).rev() {
                pending.push((page.child(index), self.descend(&page, index)?));
            }
        }
        Ok(found)
    }

    /// Reads leaf after leaf, so the result is consistent only on a snapshot.
    pub fn scan(self, span: Span<'_>, direction: Direction, limit: usize) -> Attempt<Entries> {
        let mut found = Entries::default();
        let mut rest = span.to_range();
        let mut more = !rest.is_empty();
        while more && found.len() < limit {
            let leaf = self.leaf(Seek::first_of(rest.span(), direction))?.page;
            found.extend_in(direction, &leaf.entries, leaf.entries.within(span), limit);
            more = rest.advance_past(leaf.fences.span(), direction);
        }
        Ok(found)
    }
}

impl<'a> Pass<'a> {
    pub fn view(self, branch: BranchId) -> Result<View<'a>> {
        Ok(View::of_tip(self, branch, self.tip(branch)?))
    }
}
