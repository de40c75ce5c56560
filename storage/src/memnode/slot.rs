//! What a memnode keeps in memory of one page, and what that weighs.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use super::image::{Filed, Image};
use crate::ids::Lsn;
use crate::page::Page;

/// What a page takes in memory beyond its entries.
const PAGE_OVERHEAD_BYTES: usize = 256;

pub(super) struct Slot {
    pub body: Body,
    /// The record that last changed the page.
    pub lsn: Lsn,
    pub last_used: AtomicU32,
}

pub(super) enum Body {
    Dirty(Arc<Page>),
    /// As the table has it.
    Clean(Arc<Page>),
    /// Changed while it was out of memory.
    Evicted(Arc<Filed>),
    /// And then read back.
    Cached(Arc<Page>, Arc<Filed>),
}

#[derive(Clone, Copy, Default)]
pub(super) struct Weight {
    pub all: usize,
    /// The part that only a checkpoint can free.
    pub dirty: usize,
}

impl Weight {
    pub fn replace(&mut self, old: Weight, new: Weight) {
        (self.all, self.dirty) = (self.all + new.all - old.all, self.dirty + new.dirty - old.dirty);
    }
}

impl Body {
    pub fn weight(&self) -> Weight {
        let of = |page: &Page| page.entries.size_bytes() + PAGE_OVERHEAD_BYTES;
        match self {
            Body::Dirty(page) => Weight { all: of(page), dirty: of(page) },
            Body::Clean(page) => Weight { all: of(page), dirty: 0 },
            Body::Cached(page, filed) => Weight { all: of(page) + filed.delta_bytes, dirty: filed.delta_bytes },
            Body::Evicted(filed) => Weight { all: filed.delta_bytes, dirty: filed.delta_bytes },
        }
    }
}

impl Slot {
    pub fn image(&self) -> Image {
        match &self.body {
            Body::Dirty(page) | Body::Clean(page) | Body::Cached(page, _) => Image::Resident(page.clone()),
            Body::Evicted(filed) => Image::Filed(filed.clone()),
        }
    }

    pub fn resident(&self) -> Option<(&Arc<Page>, Lsn)> {
        match &self.body {
            Body::Dirty(page) | Body::Clean(page) | Body::Cached(page, _) => Some((page, self.lsn)),
            Body::Evicted(_) => None,
        }
    }

    pub fn set(&mut self, body: Body, total: &mut Weight) {
        total.replace(self.body.weight(), body.weight());
        self.body = body;
    }
}
