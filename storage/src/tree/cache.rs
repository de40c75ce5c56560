//! A proxy's incoherent cache of tips and inner pages (§2.3).
//!
//! An image taken while its page could still change serves only the tip that owns the page, whose leaf reads are
//! checked. Everyone else needs the *final* image. So reading a snapshot needs no checks and never retries.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use foldhash::HashMap;
use parking_lot::RwLock;

use crate::ids::{BranchId, Lsn, PageAddr};
use crate::minitransaction::{Tip, Write};
use crate::page::Page;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Image {
    Provisional,
    Final,
}

/// With the page's `seq` when the image was taken.
type Cached = (Arc<Page>, Image, Lsn);

pub(crate) struct Cache {
    max_bytes: usize,
    /// Of `pages`, and changed only under their lock.
    bytes: AtomicUsize,
    tips: RwLock<HashMap<BranchId, Tip>>,
    pages: RwLock<HashMap<PageAddr, Cached>>,
}

impl Cache {
    pub(super) fn new(max_bytes: usize) -> Cache {
        Cache { max_bytes, bytes: AtomicUsize::new(0), tips: RwLock::default(), pages: RwLock::default() }
    }

    pub(super) fn tip(&self, branch: BranchId) -> Option<Tip> {
        self.tips.read().get(&branch).copied()
    }

    pub(super) fn set_tip(&self, branch: BranchId, tip: Option<Tip>) {
        match tip {
            Some(tip) => self.tips.write().insert(branch, tip),
            None => self.tips.write().remove(&branch),
        };
    }

    pub(super) fn page(&self, addr: PageAddr, needed: Image) -> Option<Arc<Page>> {
        self.pages.read().get(&addr).filter(|(_, image, _)| *image >= needed).map(|(page, ..)| page.clone())
    }

    pub(super) fn seq(&self, addr: PageAddr) -> Option<Lsn> {
        self.pages.read().get(&addr).map(|(.., seq)| *seq)
    }

    pub(super) fn set_page(&self, addr: PageAddr, page: Arc<Page>, image: Image, seq: Lsn) {
        let mut pages = self.pages.write();
        // Starting afresh is cheap, as the memnodes keep the pages that are in use.
        if self.bytes.load(Relaxed) > self.max_bytes {
            pages.clear();
            self.bytes.store(0, Relaxed);
        }
        self.bytes.fetch_add(page.entries.size_bytes(), Relaxed);
        self.discount(pages.insert(addr, (page, image, seq)));
    }

    fn discount(&self, removed: impl IntoIterator<Item = Cached>) {
        self.bytes.fetch_sub(removed.into_iter().map(|(page, ..)| page.entries.size_bytes()).sum(), Relaxed);
    }

    /// For just before these writes. A memnode of this process would have to copy a page that the cache still shares.
    pub(super) fn release_edited(&self, writes: &[Write]) {
        for write in writes {
            if let Write::Edit { addr, .. } = write {
                self.remove(*addr);
            }
        }
    }

    fn remove(&self, addr: PageAddr) {
        if self.pages.read().contains_key(&addr) {
            self.discount(self.pages.write().remove(&addr));
        }
    }

    /// Catches up with this proxy's own writes, which spares its next operation a wasted try.
    pub(super) fn note_writes(&self, writes: &[Write]) {
        for write in writes {
            match write {
                Write::SetTip { branch, tip } => self.set_tip(*branch, *tip),
                Write::Edit { addr, .. } | Write::Free { addr } => self.remove(*addr),
                _ => {}
            }
        }
    }

    /// Where reading a page again takes a round trip, a parent is patched if it has only been pointed to copies. A
    /// copy has its original's fences, so the image stays sound however old it is.
    pub(super) fn note_remote_writes(&self, writes: &[Write]) {
        let copy =
            |write: &Write| if let Write::Copy { from, to, .. } = write { Some((*from, to.encode())) } else { None };
        let copies: HashMap<_, _> = writes.iter().filter_map(copy).collect();
        for write in writes {
            if let Write::Edit { addr, delta, .. } = write
                && !copies.is_empty()
                && let Some((page, Image::Provisional, _)) = self.pages.write().get_mut(addr)
                && delta.deletes.is_empty()
                && delta.puts.iter().all(|(key, child)| {
                    let copy = page.entries.search(key).ok().and_then(|index| copies.get(&page.child(index).addr));
                    copy.is_some_and(|copy| copy == child)
                })
            {
                delta.apply_to(Arc::make_mut(page));
                continue;
            }
            self.note_writes(std::slice::from_ref(write));
        }
    }

    pub fn retain_pages(&self, keep: impl Fn(PageAddr) -> bool) {
        self.discount(self.pages.write().extract_if(|addr, _| !keep(*addr)).map(|(_, cached)| cached));
    }
}
