//! Memnodes (§2.1): address spaces of pages. They run minitransactions and never follow a pointer.
//!
//! # Superseded pages in place of descendant sets
//!
//! A dirty traversal can reach a page that the tip has since copied. The paper marks the page with the versions that
//! copied it (§4.2), and bounds that set by limiting the fan-out of branches and making discretionary copies (§5.2).
//! Here the mark is kept the other way round: beside each tip, a memnode keeps the set of its pages that the tip has
//! *superseded*, and empties it when the tip is frozen.
//!
//! That is enough because a traversal uses a cached page that could still change only in the very version that owns it
//! (see `tree::cache`). So whatever it reaches was part of that version at some time, and if it no longer is, it was
//! freed or superseded in that version. Shared pages are thus never written, a snapshot can have any number of
//! branches, and the check is one lookup.

mod census;
mod changes;
mod image;
mod local;
mod pages;
mod slot;
mod state;

pub(crate) use changes::{Changes, Written};
pub(crate) use image::Image;
pub(crate) use local::LocalMemnode;
pub(crate) use state::MemnodeState;

use std::sync::Arc;

use crate::disk::page_table::PageTable;
use crate::error::{Attempt, Result};
use crate::ids::{BranchId, Lsn, PageAddr};
use crate::minitransaction::{Minitransaction, Outcome, Stored, Tip};
use crate::page_set::PageSet;

/// All that the tree asks of a memnode in this process. For those in others, see [`crate::cluster`].
pub(crate) trait Memnode: Send + Sync {
    /// Reads a page. With `at`, the page must be part of that tip, and the tip current.
    fn fetch(&self, addr: PageAddr, at: Option<(BranchId, Tip)>) -> Attempt<Stored>;

    fn tip(&self, branch: BranchId) -> Result<Option<Tip>>;

    /// Phase one: locks what this memnode's items touch, and compares. It waits for a busy lock.
    fn prepare<'a>(&'a self, minitransaction: &'a Minitransaction<'a>) -> Attempt<Box<dyn Prepared + 'a>>;

    /// Both phases at once, for a sole participant. `decide` logs the minitransaction.
    fn execute(
        &self,
        minitransaction: &Minitransaction<'_>,
        decide: &mut dyn FnMut() -> Result<Lsn>,
    ) -> Attempt<Outcome>;

    fn tips(&self) -> Result<Vec<(BranchId, Tip)>>;

    /// The branches whose tips have a new root since they were last frozen. After a restart, all.
    fn moved_tips(&self) -> Result<Vec<BranchId>>;

    fn records(&self) -> Result<Vec<(u64, Vec<u8>)>>;

    /// The pages that have not changed since `lsn`.
    fn pages_through(&self, lsn: Lsn) -> Result<PageSet>;

    /// The pages written since the last call, and those freed that no checkpoint has dropped yet.
    fn take_changes(&self) -> Result<Changes>;

    /// A checkpoint has made this table, which has the `written` pages as they were after those records, and lacks the
    /// `freed`. The pages that have not changed since may now be evicted.
    fn note_filed(&self, table: &Arc<PageTable>, written: &[(PageAddr, Lsn)], freed: &PageSet) -> Result<()>;

    fn usage(&self) -> Usage;
}

/// A vote to commit. Dropping it aborts.
pub(crate) trait Prepared {
    /// Phase two: reads, writes and unlocks. `outcome.lsn` is already set.
    fn commit(self: Box<Self>, outcome: &mut Outcome) -> Result<()>;
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    pub pages: u64,
    /// Of those in memory.
    pub bytes: u64,
    pub evictions: u64,
    /// Whether the pages that only a checkpoint can free take much of the budget.
    pub wants_checkpoint: bool,
    /// Whether they take so much that writers must wait.
    pub is_crowded: bool,
}
