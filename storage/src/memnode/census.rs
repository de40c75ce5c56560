//! A memnode's pages at one moment, which can be gone through without its lock.

use std::sync::Arc;

use crate::disk::page_table::PageTable;
use crate::ids::{Lsn, PageAddr};
use crate::page_set::PageSet;

pub(crate) struct Census {
    pub(super) table: Arc<PageTable>,
    pub(super) freed: PageSet,
    /// Those that are not as the table has them, with their last changes.
    pub(super) slots: Vec<(PageAddr, Lsn)>,
}

impl Census {
    pub fn unchanged_since(self, memnode: usize, lsn: Lsn) -> PageSet {
        let filed = self.table.entries().filter(|entry| entry.addr.memnode() == memnode && entry.lsn <= lsn);
        let (mut pages, mut outdated) = (filed.map(|entry| entry.addr).collect::<PageSet>(), self.freed);
        for (addr, changed) in self.slots {
            if changed <= lsn { &mut pages } else { &mut outdated }.insert(addr);
        }
        pages.remove_all(&outdated);
        pages
    }
}
