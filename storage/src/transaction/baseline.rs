//! Keeps a large read set consistent without validating it again and again.
//!
//! Validating the whole set for every changed leaf is quadratic, and a bulk insert beside a busy writer would never
//! end. So a large set is validated against a snapshot instead, which takes no locks, and the snapshot is kept. After
//! that, a changed leaf matters only if it differs from the snapshot in the very keys being read.

use crate::error::{Error, Result};
use crate::ids::{BranchId, Lsn};
use crate::minitransaction::Stored;
use crate::range::Span;
use crate::read_set::ReadSet;
use crate::tree::{Seek, settled};
use crate::versions::{Cut, Freshness, Snapshot, SnapshotService};

/// A cut at which all of a transaction's observations were true.
pub(super) struct Baseline(Cut);

impl Baseline {
    /// Takes a fresh cut that includes the branches `also`. The observations are known to be true at `as_of`.
    pub fn establish(
        service: &SnapshotService,
        also: impl IntoIterator<Item = BranchId>,
        observations: &ReadSet,
        as_of: Lsn,
    ) -> Result<Baseline> {
        let mut branches = Vec::new();
        for read in also.into_iter().chain((0..observations.len()).map(|index| observations.get(index).0)) {
            if !branches.contains(&read) {
                branches.push(read);
            }
        }
        let baseline = Baseline(service.snapshot(&branches, Freshness::Latest)?);
        baseline.validate(observations, as_of)?;
        Ok(baseline)
    }

    pub fn lsn(&self) -> Lsn {
        self.0.lsn
    }

    pub fn snapshot(&self, branch: BranchId) -> Option<&Snapshot> {
        self.0.snapshots.iter().find(|snapshot| snapshot.branch() == branch)
    }

    /// `None` if the cut does not include the branch.
    pub fn leaf(&self, branch: BranchId, seek: Seek<'_>) -> Result<Option<Stored>> {
        self.snapshot(branch).map(|snapshot| settled(snapshot.view().leaf(seek))).transpose()
    }

    fn validate(&self, observations: &ReadSet, as_of: Lsn) -> Result<()> {
        let mut last: Option<(BranchId, Stored)> = None;
        for index in 0..observations.len() {
            let (branch, Span { start, end }) = observations.get(index);
            let mut next = Some(start.to_vec());
            while let Some(key) = next {
                let leaf = match last.take() {
                    Some((same, leaf)) if same == branch && leaf.page.fences.contains(&key) => leaf,
                    _ => self.leaf(branch, Seek::At(&key))?.ok_or(Error::BranchGone)?,
                };
                if leaf.lsn > as_of && !observations.holds_in(index, &leaf.page) {
                    return Err(Error::Conflict);
                }
                next = leaf.page.fences.end.as_ref().filter(|fence| Span { start, end }.ends_after(fence)).cloned();
                last = Some((branch, leaf));
            }
        }
        Ok(())
    }
}
