//! How many pages a statement has used, and how many of them it had to wait for.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::with_current;

#[derive(Default)]
pub struct PageCounter {
    hit: AtomicU64,
    read: AtomicU64,
}

#[derive(Clone, Copy, Default)]
pub struct PageCounts {
    /// Found in memory.
    pub hit: u64,
    /// Read from the disk.
    pub read: u64,
}

impl PageCounter {
    pub fn get(&self) -> PageCounts {
        PageCounts { hit: self.hit.load(Relaxed), read: self.read.load(Relaxed) }
    }

    pub fn since(&self, earlier: PageCounts) -> PageCounts {
        let now = self.get();
        PageCounts { hit: now.hit - earlier.hit, read: now.read - earlier.read }
    }
}

impl std::ops::AddAssign for PageCounts {
    fn add_assign(&mut self, more: PageCounts) {
        (self.hit, self.read) = (self.hit + more.hit, self.read + more.read);
    }
}

/// Counts a page for the statement that this thread works for.
pub fn count_page(is_in_memory: bool) {
    with_current(|statement| {
        statement.pages().map(|pages| if is_in_memory { &pages.hit } else { &pages.read }.fetch_add(1, Relaxed))
    });
}
