//! The snapshot creation service (§4.3): freezes tips one request at a time, and as seldom as it can.
//!
//! A request *borrows* a cut that began after the request arrived, since that shows every commit acknowledged before
//! it. The paper counts snapshots to know this; a monotonic clock says the same, and covers stale snapshots (§6.3) too.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use minuet_wait::Event;
use parking_lot::{Mutex, MutexGuard};

use super::catalog::Catalog;
use super::pins::Pins;
use super::snapshot::Snapshot;
use crate::error::{Attempt, Error, Fault, Result};
use crate::ids::{BranchId, Lsn, SnapshotId, TreeId};
use crate::limits::SNAPSHOT_REUSE_TIME;
use crate::metadata::Frozen;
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

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Urgency {
    Now,
    WhenDue,
}

pub(crate) struct SnapshotService {
    pub proxy: Arc<Proxy>,
    pub catalog: Catalog,
    pub pins: Pins,
    /// Set in a proxy of a cluster, where the metadata leader takes the snapshots.
    pub member: OnceLock<Weak<dyn SnapshotSource>>,
    state: Mutex<RecentSnapshots>,
}

/// The snapshots that are no longer their branches' last. `None` stands for a branch that is younger than the cut.
pub(super) type Replaced = Mutex<HashMap<BranchId, Option<Snapshot>>>;

/// Takes the snapshots of a service that takes none itself.
pub(crate) trait SnapshotSource: Send + Sync {
    fn snapshot(&self, branches: &[BranchId], freshness: Freshness) -> Result<Cut>;
}

#[derive(Default)]
pub(super) struct RecentSnapshots {
    recent: HashMap<BranchId, Recent>,
    trees: HashMap<TreeId, TreeState>,
}

#[derive(Default)]
struct TreeState {
    /// When the last snapshots of all its branches were last known to equal their tips. A freeze undoes that.
    whole: Option<(Lsn, Instant)>,
    /// The log up to here holds everything in those snapshots.
    contents: Lsn,
    cuts: Vec<Weak<Replaced>>,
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
        let (pins, member, state) = Default::default();
        SnapshotService { catalog: Catalog::new(proxy.clone()), proxy, pins, member, state }
    }

    /// Returns once the cut is durable.
    pub fn snapshot(&self, branches: &[BranchId], freshness: Freshness) -> Result<Cut> {
        if let Some(member) = self.member.get() {
            return member.upgrade().ok_or(Error::Closed)?.snapshot(branches, freshness);
        }
        let (cut, contents) = self.volatile_cut(branches, freshness)?;
        self.proxy.coordinator.log.wait_durable(contents).map(|()| cut)
    }

    /// Returns once the cut is durable.
    pub(super) fn cut_tree(&self, tree: TreeId, freshness: Freshness) -> Result<Arc<Replaced>> {
        let arrived = Instant::now();
        let mut state = self.await_cuts()?;
        let whole = state.trees.get(&tree).and_then(|tree| tree.whole);
        if whole.is_some_and(|(cut, began)| freshness.admits(cut, began, arrived)) {
            self.proxy.counters.snapshots_borrowed.fetch_add(1, Relaxed);
        } else {
            let whole = self.cut_moved_tips(&mut state, tree)?;
            state.trees.entry(tree).or_default().whole = Some(whole);
        }
        let (tree, replaced) = (state.trees.entry(tree).or_default(), Arc::default());
        tree.cuts.retain(|cut| cut.strong_count() > 0);
        tree.cuts.push(Arc::downgrade(&replaced));
        let contents = tree.contents;
        drop(state);
        self.proxy.coordinator.log.wait_durable(contents)?;
        Ok(replaced)
    }

    /// Only a snapshot clears a tip's moved flag, so a tip that has not moved after the cut needed no new snapshot.
    fn cut_moved_tips(&self, state: &mut RecentSnapshots, tree: TreeId) -> Result<(Lsn, Instant)> {
        let (began, coordinator) = (Instant::now(), &self.proxy.coordinator);
        let (mut branches, mut cut) = (Vec::new(), coordinator.now());
        loop {
            let known: HashSet<BranchId> = branches.iter().copied().collect();
            let is_new = |branch: &BranchId| {
                !known.contains(branch) && self.catalog.tree_of(*branch).is_ok_and(|own| own == tree)
            };
            branches.extend(coordinator.moved_tips()?.into_iter().filter(is_new));
            if branches.len() == known.len() {
                self.proxy.counters.snapshots_borrowed.fetch_add(branches.is_empty().into(), Relaxed);
                return Ok((cut, began));
            }
            cut = self.proxy.run(|pass| {
                branches.retain(|branch| !matches!(pass.tip(*branch), Err(Error::BranchGone)));
                self.cut(pass, state, &branches).map_err(|fault| match fault {
                    Fault::Failed(Error::BranchGone) => Fault::Stale,
                    other => other,
                })
            })?;
        }
    }

    pub(super) fn last_snapshot(&self, branch: BranchId) -> Option<Snapshot> {
        self.hold_cuts().last(branch)
    }

    /// Branches off the tip of `parent`. The one wait for the disk covers the snapshot too.
    pub fn fork(&self, name: &str, parent: BranchId) -> Result<BranchId> {
        let (cut, _) = self.volatile_cut(&[parent], Freshness::Latest)?;
        self.catalog.create_branch(name, cut.snapshots.first().ok_or(Error::BranchGone)?, None)
    }

    /// Drops a branch into the recycle bin. Like a fork, it waits for the disk only once.
    pub fn recycle(&self, branch: BranchId) -> Result<()> {
        let (cut, _) = self.volatile_cut(&[branch], Freshness::Latest)?;
        self.catalog.drop_branch(branch, cut.snapshots.first()).map(|()| self.forget(branch))
    }

    /// Takes an automatic snapshot of each branch that has changed since its last.
    pub fn record_moments(&self) -> Result<()> {
        let timeline = &self.catalog.timeline;
        let _recording = timeline.recording.lock();
        let (mut snapshots, mut newest) = (Vec::new(), Lsn::default());
        let behind = if timeline.is_on() { timeline.behind()? } else { Vec::new() };
        for branch in behind.into_iter().filter(|branch| Some(*branch) != self.catalog.change_log.home()) {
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
        let mut state = self.await_cuts()?;
        if can_borrow(&state.recent, branches, freshness, arrived) {
            proxy.counters.snapshots_borrowed.fetch_add(branches.len() as u64, Relaxed);
        } else {
            proxy.run(|pass| self.cut(pass, &mut state, branches))?;
        }
        let chosen = branches.iter().filter_map(|branch| state.recent.get(branch));
        let contents = chosen.clone().map(|recent| recent.contents).max().unwrap_or_default();
        let lsn = chosen.clone().next().map(|recent| recent.cut).unwrap_or_default();
        let snapshots = chosen.map(|recent| recent.snapshot.clone()).collect();
        Ok((Cut { snapshots, lsn }, contents))
    }

    /// Freezes, in one minitransaction, those of the tips that have changed since their last snapshot.
    pub(super) fn cut(&self, pass: Pass<'_>, state: &mut RecentSnapshots, branches: &[BranchId]) -> Attempt<Lsn> {
        let proxy = &self.proxy;
        let (cut_began, created_at) = (Instant::now(), self.catalog.clock.now());
        let mut minitransaction = Minitransaction::default();
        let (mut freezing, mut listed) = (Vec::new(), HashSet::default());
        for &branch in branches.iter().filter(|branch| listed.insert(**branch)) {
            if self.catalog.change_log.home() == Some(branch) && proxy.coordinator.remote.is_none() {
                return Err(Error::Refused("the change log's own tree has no snapshots".into()).into());
            }
            let tip @ Tip { version, root } = pass.tip(branch)?;
            minitransaction.tips.push((branch, tip));
            // The first write after a snapshot copies the root.
            if state.recent.get(&branch).is_none_or(|recent| recent.snapshot.view().root != root) {
                let tip = Some(Tip { version: SnapshotId(proxy.coordinator.next_id()), root });
                minitransaction.writes.push(Write::SetTip { branch, tip });
                freezing.push(Frozen { id: version, tree: self.catalog.tree_of(branch)?, branch, root, created_at });
            }
        }
        let cut = pass.execute(&minitransaction)?.lsn;
        proxy.counters.snapshots_borrowed.fetch_add((branches.len() - freezing.len()) as u64, Relaxed);
        for frozen in freezing {
            self.adopt(state, frozen, cut, cut_began);
        }
        for branch in branches {
            state.recent.entry(*branch).and_modify(|recent| (recent.cut, recent.cut_began) = (cut, cut_began));
        }
        Ok(cut)
    }

    /// Makes a version that the record `cut` has frozen its branch's last snapshot.
    pub(super) fn adopt(&self, state: &mut RecentSnapshots, frozen: Frozen, cut: Lsn, cut_began: Instant) -> Snapshot {
        self.proxy.counters.snapshots_created.fetch_add(1, Relaxed);
        let snapshot = self.pins.pin(&self.proxy, frozen);
        // The freeze itself must be durable too, or after a crash the same id could name other contents.
        let old =
            state.recent.insert(frozen.branch, Recent { snapshot: snapshot.clone(), contents: cut, cut, cut_began });
        let tree = state.trees.entry(frozen.tree).or_default();
        tree.let_go(frozen.branch, old.map(|old| old.snapshot));
        tree.contents = cut;
        snapshot
    }

    pub(super) fn hold_cuts(&self) -> MutexGuard<'_, RecentSnapshots> {
        self.state.try_lock().unwrap_or_else(|| minuet_wait::blocking(Event::Snapshot, || self.state.lock()))
    }

    /// Like [`Self::hold_cuts`], but gives up if the statement is interrupted.
    fn await_cuts(&self) -> Result<MutexGuard<'_, RecentSnapshots>> {
        let wait = || minuet_wait::until(Event::Snapshot, |slice| self.state.try_lock_for(slice));
        self.state.try_lock().map_or_else(wait, Ok).map_err(|_| Error::Interrupted)
    }

    pub fn keeps_change_log(&self) -> bool {
        self.catalog.change_log.home().is_some()
            && self.proxy.coordinator.remote.is_none()
            && self.catalog.timeline.is_on()
    }

    pub fn trim_change_log(&self, urgency: Urgency) -> Result<()> {
        let Catalog { change_log, clock, timeline, .. } = &self.catalog;
        match timeline.retention() {
            Some(retention) if urgency == Urgency::Now || change_log.is_trimming_due(retention) => {
                change_log.trim(retention, clock.now())
            }
            _ => Ok(()),
        }
    }

    /// Runs `inspect` while no version is between being a tip and being pinned.
    pub fn between_cuts<T>(&self, inspect: impl FnOnce() -> T) -> T {
        let _state = self.state.lock();
        inspect()
    }

    /// Lets go of old pages: thins automatic snapshots, and drops those kept for reuse but unlikely to find any.
    pub fn expire(&self) -> Result<()> {
        let coordinator = &self.proxy.coordinator;
        self.state.lock().retain(|branch, recent| {
            let is_tip = |tip: Option<Tip>| tip.is_some_and(|tip| tip.root == recent.snapshot.view().root);
            recent.cut_began.elapsed() < SNAPSHOT_REUSE_TIME || coordinator.tip(branch).is_ok_and(is_tip)
        });
        let Catalog { clock, recycle_bin, timeline, .. } = &self.catalog;
        timeline.retention().map_or(Ok(()), |retention| recycle_bin.expire(retention.period, clock.now()))?;
        timeline.thin(clock.now())
    }

    /// Every snapshot whose pages must stay. Pins pass only from the first set to the second, so none is missed.
    pub fn all_pinned(&self) -> Vec<Snapshot> {
        let mut all = self.pins.live();
        all.extend(self.catalog.lineage.bases());
        all
    }

    pub fn forget(&self, branch: BranchId) {
        let mut state = self.state.lock();
        if let Some(old) = state.recent.remove(&branch) {
            state.let_go(old.snapshot);
        }
    }
}

impl RecentSnapshots {
    pub(super) fn last(&self, branch: BranchId) -> Option<Snapshot> {
        self.recent.get(&branch).map(|recent| recent.snapshot.clone())
    }

    fn retain(&mut self, keep: impl Fn(BranchId, &Recent) -> bool) {
        let dropped: Vec<_> = self.recent.extract_if(|branch, recent| !keep(*branch, recent)).collect();
        dropped.into_iter().for_each(|(_, old)| self.let_go(old.snapshot));
    }

    fn let_go(&mut self, snapshot: Snapshot) {
        self.trees.entry(snapshot.tree()).or_default().let_go(snapshot.branch(), Some(snapshot));
    }
}

impl TreeState {
    /// Hands what was a branch's last snapshot to the cuts that rely on it.
    fn let_go(&mut self, branch: BranchId, snapshot: Option<Snapshot>) {
        self.whole = None;
        self.cuts.retain(|cut| {
            cut.upgrade().inspect(|cut| _ = cut.lock().entry(branch).or_insert_with(|| snapshot.clone())).is_some()
        });
    }
}

impl Freshness {
    /// Whether a request that arrived then may borrow this cut.
    fn admits(self, cut: Lsn, cut_began: Instant, arrived: Instant) -> bool {
        match self {
            Freshness::Latest => cut_began > arrived,
            Freshness::Stale { max_age, includes } => {
                cut >= includes && arrived.saturating_duration_since(cut_began) < max_age
            }
        }
    }
}

fn can_borrow(
    recent: &HashMap<BranchId, Recent>,
    branches: &[BranchId],
    freshness: Freshness,
    arrived: Instant,
) -> bool {
    let is_fresh = |recent: &Recent| freshness.admits(recent.cut, recent.cut_began, arrived);
    let mut common_cut = None;
    branches.iter().all(|branch| {
        recent.get(branch).is_some_and(|recent| is_fresh(recent) && *common_cut.get_or_insert(recent.cut) == recent.cut)
    })
}
