//! The store: trees, their versions and transactions on them. In a proxy of a cluster, whatever changes names or
//! needs the whole picture is an errand for the steward.

mod clustered;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use foldhash::HashSet;
use parking_lot::Mutex;

use crate::background::Worker;
use crate::cluster::{Change, Errand, Member, Outline};
use crate::coordinator::Coordinator;
use crate::disk::{Log, recover};
use crate::entries::Entries;
use crate::error::{AtPath, Result};
use crate::ids::{BranchId, SnapshotId, TreeId, Unused};
use crate::limits::{
    BACKGROUND_INTERVAL, COLLECTOR_BACKLOG_PAGES, COLLECTOR_ECHO_INTERVAL, COLLECTOR_INTERVAL, COLLECTOR_REST_FACTOR,
    MOMENT_INTERVAL,
};
use crate::memnode::{LocalMemnode, Memnode};
use crate::memory::MemoryPool;
use crate::options::Options;
use crate::range::KeyRange;
use crate::transaction::{LockTable, Transaction};
use crate::tree::{Proxy, View, check};
use crate::versions::{
    BranchInfo, Freshness, Moment, Retention, Snapshot, SnapshotInfo, SnapshotService, TreeCut, TreeInfo, collect,
};

/// A handle that is cheap to clone. Dropping the last one flushes the log and frees the directory;
/// [`close`](Self::close) also spares the next start from redoing the log.
#[derive(Clone)]
pub struct Store {
    /// Declared first, so that the threads are gone before the parts are dropped.
    workers: Arc<Mutex<Vec<Worker>>>,
    parts: Arc<Parts>,
}

struct Parts {
    proxy: Arc<Proxy>,
    snapshots: Arc<SnapshotService>,
    locks: Arc<LockTable>,
    /// Set in a proxy of a cluster.
    member: Option<Arc<Member>>,
    /// When the last collection began, and how many pages had been copied by then.
    collecting: Mutex<(Instant, u64)>,
}

impl Store {
    /// Opens the store in a directory, creating either if need be.
    pub fn open(directory: impl AsRef<Path>, options: Options) -> Result<Store> {
        let directory = directory.as_ref();
        let store = Store::assemble(recover(directory, &options)?, &options, false);
        store.parts.snapshots.catalog.load(&store.parts.snapshots.pins)?;
        if !options.background {
            return Ok(store);
        }
        store.start("minuet-collect", Parts::collect_when_due).at(directory)?;
        store.start("minuet-history", Parts::record_history).at(directory)?;
        store.start("minuet-log", Parts::tend_log).at(directory)?;
        store
            .start("minuet-checkpoint", move |parts| parts.checkpoint_after(options.checkpoint_bytes))
            .at(directory)?;
        Ok(store)
    }

    /// A store that writes no files and ends with the process.
    pub fn in_memory(options: Options) -> Store {
        let memnode = |index| Box::new(LocalMemnode::new(index, options.capacity(), usize::MAX)) as Box<dyn Memnode>;
        let memnodes = (0..options.memnode_count()).map(memnode).collect();
        let store =
            Store::assemble(Coordinator::new(memnodes, Log::default(), Unused::default(), None), &options, false);
        if !options.background {
            return store;
        }
        let collector = store.start("minuet-collect", Parts::collect_when_due);
        if let Err(error) = collector.and_then(|()| store.start("minuet-history", Parts::record_history)) {
            tracing::error!(%error, "could not start the threads that take and collect old versions");
        }
        store
    }

    fn assemble(coordinator: Coordinator, options: &Options, is_member: bool) -> Store {
        let proxy = Arc::new(Proxy::new(coordinator, options));
        let snapshots = Arc::new(SnapshotService::new(proxy.clone()));
        let (locks, collecting) = (Arc::default(), Mutex::new((Instant::now(), 0)));
        let remote = proxy.coordinator.remote.clone().filter(|_| is_member);
        let member = remote.map(|remote| Arc::new(Member::new(remote, snapshots.clone())));
        member.iter().for_each(|member| _ = snapshots.member.set(Arc::downgrade(member)));
        let parts = Arc::new(Parts { proxy, snapshots, locks, member, collecting });
        Store { workers: Arc::default(), parts }
    }

    fn start(
        &self,
        name: &'static str,
        task: impl Fn(&Parts) -> Result<Duration> + Send + 'static,
    ) -> std::io::Result<()> {
        let parts = self.parts.clone();
        Worker::spawn(name, move || task(&parts)).map(|worker| self.workers.lock().push(worker))
    }

    /// Takes a last checkpoint and frees the directory. Later writes through any handle fail with `Closed`.
    pub fn close(&self) -> Result<()> {
        self.workers.lock().clear();
        self.parts.member.iter().for_each(|member| member.leave());
        let coordinator = &self.parts.proxy.coordinator;
        coordinator.close(|checkpointer| checkpointer.checkpoint(coordinator))
    }

    pub fn begin(&self) -> Transaction {
        Transaction::new(self.parts.snapshots.clone(), self.parts.locks.clone(), self.parts.member.as_ref())
    }

    /// Creates an empty tree with one branch, `main`. Like every change of names, it is durable on return.
    pub fn create_tree(&self, name: &str) -> Result<TreeInfo> {
        if let Some(member) = &self.parts.member {
            let Outline::Tree(tree) = member.change(Change::CreateTree(name.into()))? else {
                return Err(Outline::unexpected());
            };
            return Ok(tree);
        }
        self.parts.snapshots.catalog.create_tree(name)
    }

    /// Drops a tree with all its branches and named snapshots.
    pub fn drop_tree(&self, tree: TreeId) -> Result<()> {
        if let Some(member) = &self.parts.member {
            return member.change(Change::DropTree(tree)).map(drop);
        }
        self.parts
            .snapshots
            .catalog
            .drop_tree(tree)?
            .into_iter()
            .for_each(|branch| self.parts.snapshots.forget(branch));
        Ok(())
    }

    pub fn tree(&self, name: &str) -> Option<TreeInfo> {
        self.parts.snapshots.catalog.tree(name)
    }

    /// In order of creation.
    pub fn trees(&self) -> Vec<TreeInfo> {
        self.parts.snapshots.catalog.trees()
    }

    /// Takes the same time whatever the size of the tree. Branches and snapshots of a tree share one set of names.
    pub fn create_branch(&self, name: &str, origin: &Snapshot) -> Result<BranchId> {
        if let Some(member) = &self.parts.member {
            return member.change(Change::CreateBranch(name.into(), origin.id()))?.number().map(BranchId);
        }
        self.parts.snapshots.catalog.create_branch(name, origin)
    }

    /// Like [`create_branch`](Self::create_branch) from a fresh snapshot, but it waits for the disk only once.
    pub fn fork(&self, name: &str, parent: BranchId) -> Result<BranchId> {
        if let Some(member) = &self.parts.member {
            return member.change(Change::Fork(name.into(), parent))?.number().map(BranchId);
        }
        self.parts.snapshots.fork(name, parent)
    }

    /// The youngest version that both descend from, through branching, merges and resets: see [`crate::Descent`].
    pub fn merge_base(&self, left: &Snapshot, right: &Snapshot) -> Result<Option<Snapshot>> {
        if let Some(member) = &self.parts.member {
            return Ok(member.call(Errand::MergeBase(left.id(), right.id()))?.1.pop());
        }
        Ok(self.parts.snapshots.catalog.lineage.base(left, right))
    }

    /// From now on, snapshots each branch every second while it changes. Until then the past stays as it was found.
    pub fn set_retention(&self, retention: Retention) {
        self.parts.snapshots.catalog.timeline.set_retention(retention);
        self.parts.member.iter().for_each(|member| member.set_retention(retention));
    }

    pub fn keeps_history(&self) -> bool {
        self.parts.snapshots.catalog.timeline.is_on()
    }

    /// Keeps a snapshot as if it had been taken automatically.
    pub fn keep_automatically(&self, snapshot: &Snapshot) -> Result<()> {
        if let Some(member) = &self.parts.member {
            return member.call(Errand::Keep(snapshot.id())).map(drop);
        }
        self.parts.snapshots.catalog.timeline.keep(snapshot)
    }

    /// Drops an automatic snapshot ahead of its time. Returns false if it is not one.
    pub fn drop_automatic(&self, snapshot: &Snapshot) -> Result<bool> {
        if let Some(member) = &self.parts.member {
            return Ok(member.change(Change::DropAutomatic(snapshot.id()))?.number()? != 0);
        }
        let was_kept = self.parts.snapshots.catalog.timeline.discard(snapshot.id())?;
        self.parts.proxy.coordinator.log.flush().map(|()| was_kept)
    }

    /// The automatic snapshots of all trees, youngest first.
    pub fn automatic_snapshots(&self) -> Result<Vec<Snapshot>> {
        if let Some(member) = &self.parts.member {
            return Ok(member.call(Errand::Automatic)?.1);
        }
        Ok(self.parts.snapshots.catalog.timeline.snapshots())
    }

    /// The branch's automatic and named snapshots, and those of its ancestors that led to it, oldest first.
    pub fn history(&self, branch: BranchId) -> Result<Vec<Moment>> {
        if let Some(member) = &self.parts.member {
            let (Outline::Times(times), snapshots) = member.call(Errand::History(branch))? else {
                return Err(Outline::unexpected());
            };
            return Ok(times.into_iter().zip(snapshots).map(|(time, snapshot)| Moment { time, snapshot }).collect());
        }
        Ok(self.parts.snapshots.catalog.history(branch))
    }

    /// The names of the tree's branches and snapshots, in order.
    pub fn names(&self, tree: TreeId) -> Vec<String> {
        self.parts.snapshots.catalog.names(tree)
    }

    /// Snapshots of the branch, and branches made from them, live on.
    pub fn drop_branch(&self, branch: BranchId) -> Result<()> {
        if let Some(member) = &self.parts.member {
            return member.change(Change::DropBranch(branch)).map(drop);
        }
        self.parts.snapshots.catalog.drop_branch(branch)?;
        self.parts.snapshots.forget(branch);
        Ok(())
    }

    pub fn branch(&self, tree: TreeId, name: &str) -> Option<BranchInfo> {
        self.parts.snapshots.catalog.branch(tree, name)
    }

    /// Unlike the list of branches, which waits for the disk, this knows of a drop at once.
    pub fn has_tip(&self, branch: BranchId) -> Result<bool> {
        Ok(self.parts.proxy.coordinator.tip(branch)?.is_some())
    }

    pub fn branch_by_id(&self, branch: BranchId) -> Option<BranchInfo> {
        self.parts.snapshots.catalog.branch_by_id(branch)
    }

    /// In order of creation.
    pub fn branches(&self, tree: TreeId) -> Vec<BranchInfo> {
        self.parts.snapshots.catalog.branches(tree)
    }

    /// One consistent, durable cut: a snapshot for each branch, in the same order. A branch that has not changed since
    /// its last snapshot gets that one again.
    pub fn snapshot(&self, branches: &[BranchId], freshness: Freshness) -> Result<Vec<Snapshot>> {
        Ok(self.parts.snapshots.snapshot(branches, freshness)?.snapshots)
    }

    /// One consistent, durable cut of all the tree's branches, for a reader that cannot say which it will need.
    pub fn cut(&self, tree: TreeId, freshness: Freshness) -> Result<TreeCut> {
        if let Some(member) = &self.parts.member {
            let (_, all) = member.call(Errand::Cut { tree, max_age: member.max_age(freshness) })?;
            return Ok(TreeCut::of(self.parts.snapshots.clone(), all));
        }
        self.parts.snapshots.tree_cut(tree, freshness)
    }

    /// Keeps the snapshot, across restarts too, until the name is dropped. A snapshot can have several names.
    pub fn name_snapshot(&self, snapshot: &Snapshot, name: &str) -> Result<()> {
        if let Some(member) = &self.parts.member {
            return member.change(Change::NameSnapshot(snapshot.id(), name.into())).map(drop);
        }
        self.parts.snapshots.catalog.name_snapshot(snapshot, name)
    }

    pub fn drop_snapshot(&self, tree: TreeId, name: &str) -> Result<()> {
        if let Some(member) = &self.parts.member {
            return member.change(Change::DropSnapshot(tree, name.into())).map(drop);
        }
        self.parts.snapshots.catalog.drop_snapshot(tree, name)
    }

    pub fn named_snapshot(&self, tree: TreeId, name: &str) -> Option<Snapshot> {
        self.parts.snapshots.catalog.named_snapshot(tree, name)
    }

    /// Finds a snapshot that is named or still held.
    pub fn snapshot_by_id(&self, tree: TreeId, id: SnapshotId) -> Result<Option<Snapshot>> {
        if let Some(member) = &self.parts.member {
            return Ok(member.renew().and_then(|()| member.call(Errand::Find(tree, id)))?.1.pop());
        }
        Ok(self.parts.snapshots.pins.get(id).filter(|snapshot| snapshot.tree() == tree))
    }

    /// In order of name.
    pub fn named_snapshots(&self, tree: TreeId) -> Vec<SnapshotInfo> {
        self.parts.snapshots.catalog.named_snapshots(tree)
    }

    /// Each name of a snapshot, and each snapshot without one that is still held, in order of id.
    pub fn snapshots(&self, tree: TreeId) -> Result<Vec<SnapshotInfo>> {
        if let Some(member) = &self.parts.member {
            let (Outline::Infos(all), _) = member.renew().and_then(|()| member.call(Errand::List(tree)))? else {
                return Err(Outline::unexpected());
            };
            return Ok(all);
        }
        let mut all = self.parts.snapshots.catalog.named_snapshots(tree);
        let named: HashSet<_> = all.iter().map(|info| info.id).collect();
        for held in self.parts.snapshots.pins.live() {
            if held.tree() == tree && !named.contains(&held.id()) {
                all.push(SnapshotInfo {
                    id: held.id(),
                    name: None,
                    branch: held.branch(),
                    created_at: held.created_at(),
                });
            }
        }
        all.sort_by_key(|info| (info.id, info.created_at));
        Ok(all)
    }

    /// Rises whenever a tree, branch or named snapshot comes or goes.
    pub fn names_generation(&self) -> u64 {
        self.parts.snapshots.catalog.generation()
    }

    /// About how many entries the range holds.
    pub fn estimate(&self, branch: BranchId, range: &KeyRange) -> Result<u64> {
        self.parts.proxy.run(|pass| pass.view(branch)?.estimate(range.span()))
    }

    /// Up to `count` entries from across the range, in key order. They need not be of one instant.
    pub fn sample(&self, branch: BranchId, range: &KeyRange, count: usize) -> Result<Entries> {
        self.parts.proxy.run(|pass| pass.view(branch)?.sample(range.span(), count))
    }

    /// Flushes deferred commits and readies the next segment, for a store without [`Options::background`] threads.
    pub fn tend_log(&self) -> Result<()> {
        self.parts.tend_log().map(drop)
    }

    /// The pool that transactions draw on, for queries to share.
    pub fn work_memory(&self) -> &MemoryPool {
        &self.parts.proxy.work_memory
    }

    /// Takes a checkpoint now, rather than when the log has grown.
    pub fn checkpoint(&self) -> Result<()> {
        if let Some(member) = &self.parts.member {
            return member.remote.transport.checkpoint();
        }
        self.parts.checkpoint_after(0).map(drop)
    }

    /// Frees unreachable pages now, rather than in the background. Returns how many.
    pub fn collect_garbage(&self) -> Result<u64> {
        if let Some(member) = &self.parts.member {
            return member.renew().and_then(|()| member.call(Errand::Collect))?.0.number();
        }
        self.parts.collect()
    }

    /// Verifies the structure of every tip and snapshot, while writers wait. Returns the number of pages that they use.
    pub fn check(&self) -> Result<u64> {
        if let Some(member) = &self.parts.member {
            return member.call(Errand::Check)?.0.number();
        }
        let Parts { proxy, snapshots, .. } = &*self.parts;
        let mut frozen = Vec::new();
        if proxy.coordinator.remote.is_some() {
            // A pause does not hold the tips still there, so their snapshots stand in for them.
            for (branch, _) in proxy.coordinator.tips()? {
                frozen.extend(self.snapshot(&[branch], Freshness::Latest)?);
            }
        }
        proxy.run_alone(|pass| {
            let mut seen = HashSet::default();
            for (branch, tip) in if frozen.is_empty() { proxy.coordinator.tips()? } else { Vec::new() } {
                check(View::of_tip(pass, branch, tip), tip.version, &mut seen)?;
            }
            for snapshot in snapshots.all_pinned() {
                check(snapshot.view(), snapshot.id(), &mut seen)?;
            }
            Ok(seen.len() as u64)
        })
    }

    /// Sizes, and counts of events since the store was opened.
    pub fn stats(&self) -> Vec<(&'static str, u64)> {
        self.parts.member.as_ref().map_or_else(|| self.own_stats(), |member| self.cluster_stats(member))
    }

    pub(crate) fn own_stats(&self) -> Vec<(&'static str, u64)> {
        let Proxy { coordinator, counters, .. } = &*self.parts.proxy;
        let usage: Vec<_> = coordinator.memnodes().iter().map(|memnode| memnode.usage()).collect();
        vec![
            ("memnodes", usage.len() as u64),
            ("pages_live", usage.iter().map(|usage| usage.pages).sum()),
            ("page_bytes", usage.iter().map(|usage| usage.bytes).sum()),
            ("pages_evicted", usage.iter().map(|usage| usage.evictions).sum()),
            ("work_memory_bytes", self.work_memory().used() as u64),
            ("commits", counters.commits.load(Relaxed)),
            ("conflicts", counters.conflicts.load(Relaxed)),
            ("stale_retries", counters.retries.load(Relaxed)),
            ("lock_waits", self.parts.locks.waits()),
            ("splits", counters.splits.load(Relaxed)),
            ("merges", counters.merges.load(Relaxed)),
            ("pages_copied", counters.pages_copied.load(Relaxed)),
            ("pages_collected", counters.pages_collected.load(Relaxed)),
            ("snapshots_created", counters.snapshots_created.load(Relaxed)),
            ("snapshots_borrowed", counters.snapshots_borrowed.load(Relaxed)),
            ("history_bytes", self.parts.snapshots.catalog.timeline.bytes()),
            ("log_bytes", coordinator.log.appended_bytes()),
            ("log_flushes", coordinator.log.flushes()),
            ("checkpoints", coordinator.checkpoints()),
        ]
    }
}

impl Parts {
    fn collect(&self) -> Result<u64> {
        let mut collecting = self.collecting.lock();
        *collecting = (Instant::now(), self.proxy.counters.pages_copied.load(Relaxed));
        collect(&self.snapshots)
    }

    fn collect_when_due(&self) -> Result<Duration> {
        let (began, (last, copied)) = (Instant::now(), *self.collecting.lock());
        let backlog = self.proxy.counters.pages_copied.load(Relaxed) - copied;
        let is_due = last.elapsed() >= COLLECTOR_INTERVAL || backlog >= COLLECTOR_BACKLOG_PAGES;
        let is_echo_due = self.proxy.coordinator.remote.is_some() && last.elapsed() >= COLLECTOR_ECHO_INTERVAL;
        if is_due && self.proxy.has_garbage.load(Relaxed) || is_echo_due {
            self.collect().inspect_err(|_| self.proxy.has_garbage.store(true, Relaxed))?;
        }
        Ok(began.elapsed() * COLLECTOR_REST_FACTOR)
    }

    fn record_history(&self) -> Result<Duration> {
        let began = Instant::now();
        self.snapshots.record_moments()?;
        self.snapshots.expire()?;
        Ok(MOMENT_INTERVAL.saturating_sub(BACKGROUND_INTERVAL + began.elapsed()))
    }

    fn tend_log(&self) -> Result<Duration> {
        self.proxy.coordinator.log.tend().map(|()| Duration::ZERO)
    }

    fn checkpoint_after(&self, backlog_bytes: u64) -> Result<Duration> {
        self.proxy.coordinator.checkpoint_after(backlog_bytes).map(|()| Duration::ZERO)
    }
}

impl Drop for Parts {
    /// A transaction may outlive the store, and must not write to a directory that is no longer locked.
    fn drop(&mut self) {
        if let Err(error) = self.proxy.coordinator.close(|_| Ok(())) {
            tracing::error!(%error, "could not flush the log");
        }
    }
}
