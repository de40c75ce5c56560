//! A commit between two snapshots, so that their difference is exactly that commit.
//!
//! One minitransaction freezes the tip, writes in a version of its own, and freezes that too. Other writers go on
//! meanwhile: they land before the first snapshot or after the second.

use std::time::Instant;

use parking_lot::MutexGuard;

use super::record::Record;
use super::service::{RecentSnapshots, SnapshotService};
use super::snapshot::Snapshot;
use super::timeline::{Kept, Moment};
use crate::error::{Attempt, Error};
use crate::ids::{BranchId, Lsn, SnapshotId};
use crate::metadata::Frozen;
use crate::minitransaction::{Tip, Write};
use crate::tree::{Pass, Plan};

/// No other snapshot is taken while it lives.
pub(crate) struct Bracket<'a> {
    service: &'a SnapshotService,
    recent: MutexGuard<'a, RecentSnapshots>,
    began: Instant,
    branches: Vec<BranchId>,
    /// For each branch, its two snapshots in the last plan, each with the id of its record.
    planned: Vec<[(u64, Frozen); 2]>,
}

/// Snapshots that no one may be shown before their commit is durable.
pub(crate) struct Unpublished(Vec<Kept>);

impl<'a> Bracket<'a> {
    pub fn new(service: &'a SnapshotService, branches: Vec<BranchId>) -> Bracket<'a> {
        Bracket { service, recent: service.hold_cuts(), began: Instant::now(), branches, planned: Vec::new() }
    }

    /// A snapshot for the holder's own use. It may not be durable.
    pub fn freeze(&mut self, pass: Pass<'_>, branch: BranchId) -> Attempt<Snapshot> {
        self.service.cut(pass, &mut self.recent, &[branch])?;
        Ok(self.recent.last(branch).ok_or(Error::BranchGone)?)
    }

    /// Before a plan's writes.
    pub fn open(&self, plan: &mut Plan<'_>) {
        for branch in &self.branches {
            plan.write_in_version(*branch, SnapshotId(self.service.proxy.coordinator.next_id()));
        }
    }

    /// After a plan's writes.
    pub fn close(&mut self, plan: &mut Plan<'_>) -> Attempt<()> {
        let (catalog, coordinator) = (&self.service.catalog, &self.service.proxy.coordinator);
        self.planned.clear();
        for &branch in &self.branches {
            let (tree, before) = (catalog.tree_of(branch)?, plan.tip(branch)?);
            let after = Tip { version: plan.version(branch)?, root: plan.new_root(branch).unwrap_or(before.root) };
            let snapshots = [before, after].map(|Tip { version, root }| {
                (coordinator.next_id(), Frozen { id: version, tree, branch, root, created_at: catalog.clock.now() })
            });
            for (record, frozen) in snapshots {
                plan.also(Record::BulkMoment(frozen).put(record)?);
            }
            let tip = Some(Tip { version: SnapshotId(coordinator.next_id()), ..after });
            plan.also(Write::SetTip { branch, tip });
            self.planned.push(snapshots);
        }
        Ok(())
    }

    /// Once the last plan has committed.
    pub fn finish(mut self, commit: Lsn) -> Unpublished {
        let mut moments = Vec::new();
        for [before, after] in self.planned {
            let earlier = self.service.pins.pin(&self.service.proxy, before.1);
            let later = self.service.adopt(&mut self.recent, after.1, commit, self.began);
            for (record, snapshot) in [(before.0, earlier), (after.0, later)] {
                moments.push(Kept { record, moment: Moment { time: snapshot.created_at(), snapshot }, is_bulk: true });
            }
        }
        Unpublished(moments)
    }
}

impl Unpublished {
    pub fn publish(self, service: &SnapshotService) {
        self.0.into_iter().for_each(|kept| service.catalog.timeline.insert(kept.moment.snapshot.branch(), kept));
    }
}
