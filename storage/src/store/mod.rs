//! The store: opening and closing it, and beginning transactions.

mod change_log;
mod clustered;
mod inspection;
mod recycling;
mod upkeep;
mod versions;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::background::Worker;
use crate::coordinator::Coordinator;
use crate::disk::{Log, holds_store};
use crate::entries::Entries;
use crate::error::{AtPath, Result};
use crate::ids::{BranchId, Unused};
use crate::locks::LockTable;
use crate::member::Member;
use crate::memnode::{LocalMemnode, Memnode};
use crate::memory::MemoryPool;
use crate::options::Options;
use crate::range::KeyRange;
use crate::recovery::recover;
use crate::transaction::{Transaction, drop_hidden_branches};
use crate::tree::Proxy;
use crate::versions::SnapshotService;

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
    directory: Option<PathBuf>,
    /// Set in a proxy of a cluster.
    member: Option<Arc<Member>>,
    /// When the last collection began, and how many pages had been copied by then.
    collecting: Mutex<(Instant, u64)>,
}

/// Where a store's pages are kept.
#[derive(Clone, Copy)]
enum Home<'a> {
    Directory(&'a Path),
    /// Or behind a coordinator that needs no membership, as the metadata leader's.
    Memory,
    /// On the memnodes of a cluster, of which the store is a member.
    Cluster,
}

impl Store {
    /// Opens the store in a directory, creating either if need be.
    pub fn open(directory: impl AsRef<Path>, options: Options) -> Result<Store> {
        let directory = directory.as_ref();
        let store = Store::assemble(recover(directory, &options)?, &options, Home::Directory(directory));
        store.parts.snapshots.catalog.load(&store.parts.snapshots.pins)?;
        drop_hidden_branches(&store.parts.proxy)?;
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

    pub fn exists(directory: &Path) -> bool {
        holds_store(directory)
    }

    /// A store that writes no files and ends with the process.
    pub fn in_memory(options: Options) -> Store {
        let memnode = |index| Box::new(LocalMemnode::new(index, options.capacity(), usize::MAX)) as Box<dyn Memnode>;
        let memnodes = (0..options.memnode_count()).map(memnode).collect();
        let store = Store::assemble(
            Coordinator::new(memnodes, Log::default(), Unused::default(), None),
            &options,
            Home::Memory,
        );
        if !options.background {
            return store;
        }
        let collector = store.start("minuet-collect", Parts::collect_when_due);
        if let Err(error) = collector.and_then(|()| store.start("minuet-history", Parts::record_history)) {
            tracing::error!(%error, "could not start the threads that take and collect old versions");
        }
        store
    }

    fn assemble(coordinator: Coordinator, options: &Options, home: Home<'_>) -> Store {
        let proxy = Arc::new(Proxy::new(coordinator, options));
        let snapshots = Arc::new(SnapshotService::new(proxy.clone()));
        let (locks, collecting) = (Arc::default(), Mutex::new((Instant::now(), 0)));
        let remote = proxy.coordinator.remote.clone().filter(|_| matches!(home, Home::Cluster));
        let member = remote.map(|remote| Arc::new(Member::new(remote, snapshots.clone())));
        if let Some(member) = &member {
            snapshots.member.get_or_init(|| Arc::<Member>::downgrade(member));
        }
        let directory = if let Home::Directory(path) = home { Some(path.to_owned()) } else { None };
        let parts = Arc::new(Parts { proxy, snapshots, locks, directory, member, collecting });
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
        coordinator.close(|checkpointer| coordinator.checkpoint(checkpointer))
    }

    pub fn begin(&self) -> Transaction {
        Transaction::new(self.parts.snapshots.clone(), self.parts.locks.clone(), self.parts.member.as_ref())
    }

    /// About how many entries the range holds.
    pub fn estimate(&self, branch: BranchId, range: &KeyRange) -> Result<u64> {
        self.parts.proxy.run(|pass| pass.view(branch)?.estimate(range.span()))
    }

    /// Up to `count` entries from across the range, in key order. They need not be of one instant.
    pub fn sample(&self, branch: BranchId, range: &KeyRange, count: usize) -> Result<Entries> {
        self.parts.proxy.run(|pass| pass.view(branch)?.sample(range.span(), count))
    }

    /// The pool that transactions draw on, for queries to share.
    pub fn work_memory(&self) -> &MemoryPool {
        &self.parts.proxy.work_memory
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
