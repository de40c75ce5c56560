//! What a checkpoint takes from the memnodes.

use std::cmp::Reverse;

use super::Image;
use crate::ids::{Lsn, PageAddr};
use crate::page_set::PageSet;

#[derive(Default)]
pub(crate) struct Changes {
    pub written: Vec<Written>,
    pub freed: PageSet,
}

pub(crate) struct Written {
    pub addr: PageAddr,
    pub image: Image,
    /// The record that last changed the page.
    pub lsn: Lsn,
}

impl Changes {
    /// Leaves only the last image of each page that still exists, in address order.
    pub fn settle(&mut self) {
        self.written.retain(|page| !self.freed.contains(page.addr));
        self.written.sort_unstable_by_key(|page| (page.addr, Reverse(page.lsn)));
        self.written.dedup_by_key(|page| page.addr);
    }
}
