//! A transaction's read set, kept consistent as it grows.
//!
//! All its reads at tips were true together at one point of the log, `as_of`. A leaf that has not changed since then
//! can be added for free. For any other, the whole set is validated in the minitransaction that reads the leaf, and
//! `as_of` moves up. So a transaction never acts on a state that did not exist, and one that only reads has nothing to
//! commit.

use std::sync::Arc;

use super::baseline::Baseline;
use crate::error::{Attempt, Error, Fault, Result};
use crate::ids::{BranchId, Lsn};
use crate::limits::MAX_REVALIDATED_READS;
use crate::minitransaction::{Condition, Outcome, Stored};
use crate::observations::Observations;
use crate::page::Page;
use crate::range::{Direction, KeyRange};
use crate::tree::{Pass, Plan, Proxy, Seek};
use crate::versions::{Snapshot, SnapshotService};

#[derive(Default)]
pub(super) struct ReadSet {
    pub observations: Observations,
    as_of: Lsn,
    /// The state at `as_of`, if the set has grown large.
    baseline: Option<Baseline>,
    /// Ranges that must not have changed since they were read on a snapshot. Checked only on request.
    on_snapshots: Vec<(Snapshot, KeyRange)>,
    /// How many of each were forgotten, so that older marks keep their meaning.
    forgotten: Mark,
    /// How many of the first observations outlived the last forgetting.
    claims: usize,
    /// The last change to any leaf that was read, in the set or not.
    pub newest_seen: Lsn,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Mark {
    observations: usize,
    on_snapshots: usize,
}

impl ReadSet {
    /// Reads a leaf that is consistent with the set. The caller adds what it uses of it to the observations.
    /// `agree` tells whether two images of the leaf are the same to the caller.
    pub fn leaf(
        &mut self,
        service: &SnapshotService,
        branch: BranchId,
        seek: Seek<'_>,
        agree: impl FnOnce(&Page, &Page) -> bool,
    ) -> Result<Arc<Page>> {
        let proxy = &service.proxy;
        if self.observations.is_empty() {
            // An empty set is true at any time, and the latest spares the most validation.
            self.move_to(proxy.coordinator.log.last());
        }
        let latest = proxy.run(|pass| pass.view(branch)?.leaf(seek))?;
        let leaf = if latest.lsn <= self.as_of {
            latest
        } else if self.observations.len() <= MAX_REVALIDATED_READS {
            drop(latest);
            self.validate_and_read(proxy, branch, seek)?
        } else {
            match self.baseline.as_ref().map(|baseline| baseline.leaf(branch, seek)).transpose()?.flatten() {
                Some(earlier) if agree(&earlier.page, &latest.page) => earlier,
                _ => self.rebase_and_read(service, branch, seek)?,
            }
        };
        Ok(self.see(leaf))
    }

    fn validate_and_read(&mut self, proxy: &Proxy, branch: BranchId, seek: Seek<'_>) -> Result<Stored> {
        let (leaf, lsn) = proxy.run(|pass| {
            let mut plan = Plan::new(pass);
            plan.validate(&self.observations, self.as_of)?;
            plan.read_leaf(branch, seek)?;
            let outcome = plan.execute()?;
            Ok((outcome.read.ok_or(Fault::Stale)?, outcome.lsn))
        })?;
        self.move_to(lsn);
        Ok(leaf)
    }

    fn rebase_and_read(&mut self, service: &SnapshotService, branch: BranchId, seek: Seek<'_>) -> Result<Stored> {
        let baseline = Baseline::establish(service, branch, &self.observations, self.as_of)?;
        self.as_of = baseline.lsn();
        self.baseline.insert(baseline).leaf(branch, seek)?.ok_or(Error::BranchGone)
    }

    fn move_to(&mut self, as_of: Lsn) {
        (self.as_of, self.baseline) = (as_of, None);
    }

    /// Reads a leaf without regard to the set.
    pub fn dirty_leaf(&mut self, proxy: &Proxy, branch: BranchId, seek: Seek<'_>) -> Result<Arc<Page>> {
        Ok(self.see(proxy.run(|pass| pass.view(branch)?.leaf(seek))?))
    }

    fn see(&mut self, leaf: Stored) -> Arc<Page> {
        self.newest_seen = self.newest_seen.max(leaf.lsn);
        leaf.page
    }

    pub fn note_snapshot_read(&mut self, snapshot: &Snapshot, range: KeyRange) {
        if !range.is_empty() {
            self.on_snapshots.push((snapshot.clone(), range));
        }
    }

    pub fn validate(&mut self, proxy: &Proxy) -> Result<()> {
        if !self.observations.is_empty() || !self.on_snapshots.is_empty() {
            self.move_to(proxy.run(|pass| self.execute_if_valid(pass, |_| Ok(())))?.lsn);
        }
        Ok(())
    }

    /// Runs what `extend` plans, provided that everything read still holds.
    pub fn execute_if_valid(
        &self,
        pass: Pass<'_>,
        extend: impl FnOnce(&mut Plan<'_>) -> Attempt<()>,
    ) -> Attempt<Outcome> {
        let mut suspect = Observations::default();
        let mut plan = Plan::new(pass);
        for (snapshot, range) in &self.on_snapshots {
            plan_snapshot_read(&mut plan, snapshot, range, &mut suspect)?;
        }
        plan.validate(&suspect, Lsn::default())?;
        plan.validate(&self.observations, self.as_of)?;
        extend(&mut plan)?;
        plan.execute()
    }

    pub fn mark(&self) -> Mark {
        Mark {
            observations: self.forgotten.observations + self.observations.len(),
            on_snapshots: self.forgotten.on_snapshots + self.on_snapshots.len(),
        }
    }

    pub fn forget_since(&mut self, mark: Mark) {
        self.observations.truncate(mark.observations.saturating_sub(self.forgotten.observations).max(self.claims));
        self.on_snapshots.truncate(mark.on_snapshots.saturating_sub(self.forgotten.on_snapshots));
    }

    /// After a rollback, some of the keys that were kept may no longer be written.
    pub fn reconsider_claims(&mut self) {
        self.claims = 0;
    }

    /// Forgets all but the keys that were found free and for which `is_claimed` holds.
    pub fn forget(&mut self, is_claimed: impl Fn(BranchId, &[u8]) -> bool) {
        let mark = self.mark();
        let free = (self.claims..self.observations.len()).filter_map(|index| self.observations.free_key(index));
        let claimed: Vec<_> =
            free.filter(|(branch, key)| is_claimed(*branch, key)).map(|(branch, key)| (branch, key.to_vec())).collect();
        self.observations.truncate(self.claims);
        claimed.iter().for_each(|(branch, key)| self.observations.push_key(*branch, key, None));
        self.on_snapshots.clear();
        self.claims = self.observations.len();
        self.forgotten = Mark { observations: mark.observations - self.claims, ..mark };
    }
}

/// A leaf of the tip that the snapshot shares need only stay in the tip. For the others, this adds what the snapshot
/// holds there to `suspect`, to be compared entry by entry.
fn plan_snapshot_read(
    plan: &mut Plan<'_>,
    snapshot: &Snapshot,
    range: &KeyRange,
    suspect: &mut Observations,
) -> Attempt<()> {
    let branch = snapshot.branch();
    for (_, parent) in plan.view(branch)?.subtrees(range.span())? {
        for index in parent.children_within(range.span()) {
            let leaf = parent.child(index);
            if leaf.created <= snapshot.id() {
                plan.require(branch, leaf.addr, Condition::Current);
            } else {
                let span = parent.child_span(index).intersect(range.span());
                suspect.push_span(branch, span, &snapshot.view().scan(span, Direction::Forward, usize::MAX)?);
            }
        }
    }
    Ok(())
}
