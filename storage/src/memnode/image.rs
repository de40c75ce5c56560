//! A page's contents, in memory or not.

use std::sync::Arc;

use crate::disk::Frame;
use crate::error::Result;
use crate::ids::SnapshotId;
use crate::minitransaction::Delta;
use crate::page::Page;

/// What a delta takes in memory beyond its entries, with the slot that the first one calls for.
const DELTA_OVERHEAD_BYTES: usize = 320;

#[derive(Clone)]
pub(crate) enum Image {
    Resident(Arc<Page>),
    Filed(Arc<Filed>),
}

/// A page as a frame in a file and the changes since. So a write to an evicted page reads nothing: it cannot fail after
/// its commit point, and a commit may touch more pages than memory holds.
#[derive(Clone)]
pub(crate) struct Filed {
    frame: Frame,
    /// Set in a copy, whose frame is the original's.
    created: Option<SnapshotId>,
    deltas: Vec<Delta>,
    /// The memory that the deltas take.
    pub delta_bytes: usize,
}

impl Image {
    pub fn read(&self) -> Result<Arc<Page>> {
        match self {
            Image::Resident(page) => Ok(page.clone()),
            Image::Filed(filed) => filed.read().map(Arc::new),
        }
    }

    pub(super) fn copy(&self, created: SnapshotId) -> Image {
        match self {
            Image::Resident(page) => Image::Resident(Arc::new(page.copy_for(created))),
            Image::Filed(filed) => Image::Filed(Arc::new(Filed { created: Some(created), ..Filed::clone(filed) })),
        }
    }
}

impl Filed {
    pub(super) fn new(frame: Frame) -> Filed {
        Filed { frame, created: None, deltas: Vec::new(), delta_bytes: 0 }
    }

    pub(super) fn push(&mut self, delta: &Delta) {
        self.delta_bytes += delta.puts.size_bytes() + delta.deletes.size_bytes() + DELTA_OVERHEAD_BYTES;
        self.deltas.reserve_exact(1);
        self.deltas.push(delta.clone());
    }

    /// About the most that the page can hold.
    pub(super) fn bytes(&self) -> usize {
        self.frame.bytes as usize + self.delta_bytes
    }

    pub(super) fn read(&self) -> Result<Page> {
        let mut page = minuet_wait::blocking(minuet_wait::Event::PageRead, || self.frame.read())?;
        page.created = self.created.unwrap_or(page.created);
        self.deltas.iter().for_each(|delta| delta.apply_to(&mut page));
        Ok(page)
    }
}
