//! A commit that goes through a [`Workspace`]: one whose writes have spilled, or one that was given a workspace.
//!
//! The last round of catching up runs while writers pause. The minitransaction that swaps the roots validates the reads.

use std::sync::Arc;

use super::workspace::Workspace;
use super::writes::Overlay;
use crate::error::{Error, Result};
use crate::ids::BranchId;
use crate::limits::{MAX_CATCH_UP_ROUNDS, STAGED_BATCH_BYTES};
use crate::range::{Direction, KeyRange};
use crate::tree::{Pass, Seek};
use crate::versions::{Change, Freshness, Snapshot, SnapshotService};

pub(super) struct Stage<'a> {
    pub workspace: Workspace,
    overlay: Overlay<'a>,
    /// A key that the transaction has inserted, and another has taken.
    pub lost_key: Option<Vec<u8>>,
}

impl<'a> Stage<'a> {
    /// The overlay's keys must all have spilled, or none.
    pub fn new(
        service: &Arc<SnapshotService>,
        branch: BranchId,
        overlay: Overlay<'a>,
        given: Option<Workspace>,
    ) -> Result<Stage<'a>> {
        let fresh =
            || latest(service, branch).and_then(|base| Workspace::new(service, base.clone(), &base, Vec::new()));
        Ok(Stage { workspace: given.map_or_else(fresh, Ok)?, overlay, lost_key: None })
    }

    pub fn branch(&self) -> BranchId {
        self.workspace.branch()
    }

    /// Applies the writes, and catches up until little is left to do.
    pub fn fill(&mut self) -> Result<()> {
        let base = &self.workspace.base;
        let mut leaf = base.leaf(Seek::At(&[]))?;
        self.workspace.write_overlay(self.overlay, |key| {
            if !leaf.fences.contains(key) {
                leaf = base.leaf(Seek::At(key))?;
            }
            if leaf.entries.value_of(key).is_some() { lose(&mut self.lost_key, key) } else { Ok(()) }
        })?;
        for _ in 0..MAX_CATCH_UP_ROUNDS {
            if self.catch_up(None, latest(&self.workspace.service, self.branch())?)? < STAGED_BATCH_BYTES / 16 {
                break;
            }
        }
        Ok(())
    }

    /// Copies what others have changed, and returns its size. `pause` is the pass of one who holds writers back.
    pub fn catch_up(&mut self, pause: Option<Pass<'_>>, latest: Snapshot) -> Result<usize> {
        // This transaction commits later, so its own writes stand.
        self.workspace.copy_changes(pause, latest, |Change { key, new, .. }| match self.overlay.get(key)? {
            Some(_) if new.is_some() && is_claimed(self.overlay, key)? => lose(&mut self.lost_key, key),
            own => Ok(own.is_none()),
        })
    }
}

/// An inserted key that has not spilled is among the reads, which the commit validates.
fn is_claimed(overlay: Overlay<'_>, key: &[u8]) -> Result<bool> {
    let range = KeyRange::single(key);
    let found = overlay.spill.scan(range.span(), Direction::Forward)?.next().transpose()?;
    Ok(found.is_some_and(|write| write.is_claimed))
}

fn lose<T>(lost_key: &mut Option<Vec<u8>>, key: &[u8]) -> Result<T> {
    *lost_key = Some(key.to_vec());
    Err(Error::Conflict)
}

fn latest(service: &SnapshotService, branch: BranchId) -> Result<Snapshot> {
    service.snapshot(&[branch], Freshness::Latest)?.snapshots.pop().ok_or(Error::BranchGone)
}
