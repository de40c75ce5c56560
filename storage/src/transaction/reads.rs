//! A transaction's read set, kept consistent as it grows.
//!
//! All its reads at tips were true together at one point of the log, `as_of`. A leaf that has not changed since then can
//! be added for free. For any other, the whole set is validated in the minitransaction that reads the leaf, and `as_of`
//! moves up. So a transaction never acts on a state that did not exist, and one that only reads has nothing to commit.

use std::sync::Arc;

use crate::error::{Attempt, Fault, Result};
use crate::ids::{BranchId, Lsn};
use crate::minitransaction::{Condition, Outcome, Stored};
use crate::observations::Observations;
use crate::page::Page;
use crate::range::{Direction, KeyRange};
use crate::tree::{Pass, Plan, Proxy, Seek};
use crate::versions::Snapshot;

#[derive(Default)]
pub(super) struct ReadSet {
    pub observations: Observations,
    as_of: Lsn,
    /// Ranges that must not have changed since they were read on a snapshot. Checked only on request.
    on_snapshots: Vec<(Snapshot, KeyRange)>,
    /// How many of each were forgotten, so that older marks keep their meaning.
    forgotten: Mark,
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
    pub fn leaf(&mut self, proxy: &Proxy, branch: BranchId, seek: Seek<'_>) -> Result<Arc<Page>> {
        if self.observations.is_empty() {
            // An empty set is true at any time, and the latest spares the most validation.
            self.as_of = proxy.coordinator.log.last();
        }
        let (leaf, as_of) = proxy.run(|pass| {
            let leaf = pass.view(branch)?.leaf(seek)?;
            if leaf.lsn <= self.as_of {
                return Ok((leaf, self.as_of));
            }
            drop(leaf);
            let mut plan = Plan::new(pass);
            plan.validate(&self.observations, self.as_of)?;
            plan.read_leaf(branch, seek)?;
            let outcome = plan.execute()?;
            Ok((outcome.read.ok_or(Fault::Stale)?, outcome.lsn))
        })?;
        self.as_of = as_of;
        Ok(self.see(leaf))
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
            self.as_of = proxy.run(|pass| self.execute_if_valid(pass, |_| Ok(())))?.lsn;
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
        self.observations.truncate(mark.observations.saturating_sub(self.forgotten.observations));
        self.on_snapshots.truncate(mark.on_snapshots.saturating_sub(self.forgotten.on_snapshots));
    }

    pub fn forget_all(&mut self) {
        self.forgotten = self.mark();
        self.observations.truncate(0);
        self.on_snapshots.clear();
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
