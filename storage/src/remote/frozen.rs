//! A proxy's cache of snapshots' leaves. They never change, so it needs no checks.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::ids::PageAddr;
use crate::page::Page;

pub(super) struct FrozenLeaves {
    budget_bytes: usize,
    halves: Mutex<Halves>,
}

/// When the young half is full it becomes the old one. A leaf that is used moves back.
#[derive(Default)]
struct Halves {
    young: HashMap<PageAddr, Arc<Page>>,
    young_bytes: usize,
    old: HashMap<PageAddr, Arc<Page>>,
}

impl FrozenLeaves {
    pub fn new(budget_bytes: usize) -> FrozenLeaves {
        FrozenLeaves { budget_bytes, halves: Mutex::default() }
    }

    pub fn contains(&self, addr: PageAddr) -> bool {
        let halves = self.halves.lock();
        halves.young.contains_key(&addr) || halves.old.contains_key(&addr)
    }

    pub fn get(&self, addr: PageAddr) -> Option<Arc<Page>> {
        let mut halves = self.halves.lock();
        if let Some(page) = halves.young.get(&addr) {
            return Some(page.clone());
        }
        let page = halves.old.remove(&addr)?;
        drop(halves);
        self.insert(addr, page.clone());
        Some(page)
    }

    pub fn insert(&self, addr: PageAddr, page: Arc<Page>) {
        let mut halves = self.halves.lock();
        if halves.young_bytes > self.budget_bytes / 2 {
            (halves.old, halves.young_bytes) = (std::mem::take(&mut halves.young), 0);
        }
        halves.young_bytes += page.entries.size_bytes() + size_of::<Page>();
        halves.young.insert(addr, page);
    }
}
