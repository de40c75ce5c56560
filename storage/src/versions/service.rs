//! The snapshot creation service (§4.3): freezes tips one request at a time, and as seldom as it can.
//!
//! A request *borrows* a cut that began after the request arrived, since that shows every commit acknowledged before
//! it. The paper counts snapshots to know this; a monotonic clock says the same, and covers stale snapshots (§6.3) too.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::catalog::Catalog;
use super::pins::Pins;
use super::snapshot::{Frozen, Snapshot};
use crate::error::{Attempt, Error, Result};
use crate::ids::{BranchId, Lsn, SnapshotId};
use crate::limits::SNAPSHOT_REUSE_TIME;
use crate::minitransaction::{Minitransaction, Tip, Write};
use crate::tree::{Pass, Proxy};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freshness {
    /// Shows every commit made before the request.
    Latest,
    /// May lack the commits of the last `max_age`, but none up to `includes`.
    Stale { max_age: Duration, includes: Lsn },
}

/// Snapshots of the state after one record of the log.
pub(crate) struct Cut {
    pub snapshots: Vec<Snapshot>,
    pub lsn: Lsn,
}

pub(crate) struct SnapshotService {
    pub proxy: Arc<Proxy>,
    pub catalog: Catalog,
    pub pins: Pins,
    recent: Mutex<HashMap<BranchId, Recent>>,
}

/// A branch's last snapshot, and when it was last known to equal the tip.
struct Recent {
    snapshot: Snapshot,
    /// The log up to here holds everything in the snapshot.
    contents: Lsn,
    cut: Lsn,
    cut_began: Instant,
}

impl SnapshotService {
    pub fn new(proxy: Arc<Proxy>) -> SnapshotService {
        SnapshotService { catalog: Catalog::new(proxy.clone()), proxy, pins: Pins::default(), recent: Mutex::default() }
    }

    /// Returns once the cut is durable.
    pub fn snapshot(&self, branches: &[BranchId], freshness: Freshness) -> Result<Cut> {
        let (cut, contents) = self.volatile_cut(branches, freshness)?;
        self.proxy.coordinator.log.wait_durable(contents).map(|()| cut)
    }

    /// Branches off the tip of `parent`. The one wait for the disk covers the snapshot too.
    pub fn fork(&self, name: &str, parent: BranchId) -> Result<BranchId> {
        let (cut, _) = self.volatile_cut(&[parent], Freshness::Latest)?;
        self.catalog.create_branch(name, cut.snapshots.first().ok_or(Error::BranchGone)?)
    }

    /// Takes an automatic snapshot of each branch that has changed since its last.
    pub fn record_moments(&self) -> Result<()> {
        let timeline = &self.catalog.timeline;
        let (mut snapshots, mut newest) = (Vec::new(), Lsn::default());
        for branch in if timeline.is_on() { timeline.behind()? } else { Vec::new() } {
            match self.volatile_cut(&[branch], Freshness::Latest) {
                Ok((cut, contents)) => {
                    snapshots.extend(cut.snapshots);
                    newest = newest.max(contents);
                }
                Err(Error::BranchGone) => {}
                Err(error) => return Err(error),
            }
        }
        self.proxy.coordinator.log.wait_durable(newest)?;
        snapshots.iter().try_for_each(|snapshot| timeline.keep(snapshot))
    }

    /// Also returns how much of the log must be durable before anyone is shown the cut.
    fn volatile_cut(&self, branches: &[BranchId], freshness: Freshness) -> Result<(Cut, Lsn)> {
        let proxy = &self.proxy;
        let arrived = Instant::now();
        let mut recent = self.recent.lock();
        if can_borrow(&recent, branches, freshness, arrived) {
            proxy.counters.snapshots_borrowed.fetch_add(branches.len() as u64, Relaxed);
        } else {
            proxy.run(|pass| self.cut(pass, &mut recent, branches))?;
        }
        let chosen = branches.iter().filter_map(|branch| recent.get(branch));
        let contents = chosen.clone().map(|recent| recent.contents).max().unwrap_or_default();
        let lsn = chosen.clone().next().map(|recent| recent.cut).unwrap_or_default();
        let snapshots = chosen.map(|recent| recent.snapshot.clone()).collect();
        Ok((Cut { snapshots, lsn }, contents))
    }

    /// Freezes, in one minitransaction, those of the tips that have changed since their last snapshot.
    fn cut(&self, pass: Pass<'_>, recent: &mut HashMap<BranchId, Recent>, branches: &[BranchId]) -> Attempt<()> {
        let proxy = &self.proxy;
        let (cut_began, created_at) = (Instant::now(), self.catalog.clock.now());
        let mut minitransaction = Minitransaction::default();
        let mut freezing = Vec::new();
        for &branch in branches {
            if minitransaction.tips.iter().any(|(listed, _)| *listed == branch) {
                continue;
            }
            let tip @ Tip { version, root } = pass.tip(branch)?;
            minitransaction.tips.push((branch, tip));
            // The first write after a snapshot copies the root.
            if recent.get(&branch).is_none_or(|recent| recent.snapshot.view().root != root) {
                let tip = Some(Tip { version: SnapshotId(proxy.coordinator.next_id()), root });
                minitransaction.writes.push(Write::SetTip { branch, tip });
                freezing.push(Frozen { id: version, tree: self.catalog.tree_of(branch)?, branch, root, created_at });
            }
        }
        let cut = pass.execute(&minitransaction)?.lsn;
        proxy.counters.snapshots_created.fetch_add(freezing.len() as u64, Relaxed);
        proxy.counters.snapshots_borrowed.fetch_add((branches.len() - freezing.len()) as u64, Relaxed);
        for frozen in freezing {
            // The freeze itself must be durable too, or after a crash the same id could name other contents.
            let snapshot = self.pins.pin(proxy, frozen);
            recent.insert(frozen.branch, Recent { snapshot, contents: cut, cut, cut_began });
        }
        for branch in branches {
            recent.entry(*branch).and_modify(|recent| (recent.cut, recent.cut_began) = (cut, cut_began));
        }
        Ok(())
    }

    /// Runs `inspect` while no version is between being a tip and being pinned.
    pub fn between_cuts<T>(&self, inspect: impl FnOnce() -> T) -> T {
        let _recent = self.recent.lock();
        inspect()
    }

    /// Lets go of old pages: thins automatic snapshots, and drops those kept for reuse but unlikely to find any.
    pub fn expire(&self) -> Result<()> {
        let home = self.proxy.coordinator.home();
        self.recent.lock().retain(|branch, recent| {
            let is_tip = |tip: Option<Tip>| tip.is_some_and(|tip| tip.root == recent.snapshot.view().root);
            recent.cut_began.elapsed() < SNAPSHOT_REUSE_TIME || home.tip(*branch).is_ok_and(is_tip)
        });
        self.catalog.timeline.thin(self.catalog.clock.now())
    }

    /// Every snapshot whose pages must stay. Pins pass only from the first set to the second, so none is missed.
    pub fn all_pinned(&self) -> Vec<Snapshot> {
        let mut all = self.pins.live();
        all.extend(self.catalog.lineage.bases());
        all
    }

    pub fn forget(&self, branch: BranchId) {
        self.recent.lock().remove(&branch);
    }
}

fn can_borrow(
    recent: &HashMap<BranchId, Recent>,
    branches: &[BranchId],
    freshness: Freshness,
    arrived: Instant,
) -> bool {
    let is_fresh = |recent: &Recent| match freshness {
        Freshness::Latest => recent.cut_began > arrived,
        Freshness::Stale { max_age, includes } => {
            recent.cut >= includes && arrived.saturating_duration_since(recent.cut_began) < max_age
        }
    };
    let mut common_cut = None;
    branches.iter().all(|branch| {
        recent.get(branch).is_some_and(|recent| is_fresh(recent) && *common_cut.get_or_insert(recent.cut) == recent.cut)
    })
}
