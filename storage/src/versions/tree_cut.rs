//! One moment of all of a tree's branches, at a cost that does not grow with their number.
//!
//! Taking it freezes only the tips that have moved. Every branch's last snapshot is then its state at that moment, and
//! the service hands the cut each one that it later lets go of.

use std::sync::Arc;

use parking_lot::Mutex;

use super::service::{Freshness, Replaced, SnapshotService};
use super::snapshot::Snapshot;
use crate::error::Result;
use crate::ids::{BranchId, TreeId};

#[derive(Clone)]
pub struct TreeCut {
    service: Arc<SnapshotService>,
    replaced: Arc<Replaced>,
}

impl TreeCut {
    /// Returns once the cut is durable.
    pub(crate) fn take(service: Arc<SnapshotService>, tree: TreeId, freshness: Freshness) -> Result<TreeCut> {
        Ok(TreeCut { replaced: service.cut_tree(tree, freshness)?, service })
    }

    /// For a service that takes no snapshots itself.
    pub(crate) fn of(service: Arc<SnapshotService>, all: Vec<Snapshot>) -> TreeCut {
        let all = all.into_iter().map(|snapshot| (snapshot.branch(), Some(snapshot)));
        TreeCut { service, replaced: Arc::new(Mutex::new(all.collect())) }
    }

    /// For a branch of the cut's tree. `None` if it did not exist yet.
    pub fn snapshot(&self, branch: BranchId) -> Option<Snapshot> {
        // In this order, as a snapshot is handed over before another takes its place.
        let last = self.service.last_snapshot(branch);
        self.replaced.lock().get(&branch).cloned().unwrap_or(last)
    }
}
