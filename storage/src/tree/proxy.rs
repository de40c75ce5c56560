//! A proxy (§2): the tree's way to the memnodes, and the loop that hides stale caches and lost races from callers.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Instant, SystemTime};

use super::announced::Announced;
use super::cache::Cache;
use crate::cluster_config::Notice;
use crate::coordinator::{Coordinator, Pause};
use crate::error::{Attempt, Error, Fault, Result};
use crate::ids::{BranchId, PageAddr};
use crate::limits::{
    MAX_OPTIMISTIC_TIME, MAX_OPTIMISTIC_TRIES, MAX_PAUSED_TRIES, MAX_REMOTE_OPTIMISTIC_TIME,
    MAX_REMOTE_OPTIMISTIC_TRIES,
};
use crate::memory::MemoryPool;
use crate::minitransaction::{Minitransaction, Outcome, Stored, Tip, Write};
use crate::options::Options;
use crate::page::Capacity;

pub(crate) struct Proxy {
    pub coordinator: Coordinator,
    pub capacity: Capacity,
    pub validates_paths: bool,
    pub cache: Cache,
    pub announced: Announced,
    pub counters: Counters,
    pub work_memory: MemoryPool,
    pub clock: fn() -> SystemTime,
    /// Set when a page may have become unreachable.
    pub has_garbage: AtomicBool,
}

#[derive(Default)]
pub(crate) struct Counters {
    pub commits: AtomicU64,
    pub conflicts: AtomicU64,
    pub retries: AtomicU64,
    pub splits: AtomicU64,
    pub merges: AtomicU64,
    pub pages_copied: AtomicU64,
    pub pages_collected: AtomicU64,
    pub snapshots_created: AtomicU64,
    pub snapshots_borrowed: AtomicU64,
}

/// One try at an operation.
#[derive(Clone, Copy)]
pub(crate) struct Pass<'a> {
    pub proxy: &'a Proxy,
    /// Whether to read anew whatever the cache could have wrong.
    pub(super) refresh: bool,
    pause: Option<&'a Pause<'a>>,
}

impl Proxy {
    pub fn new(coordinator: Coordinator, options: &Options) -> Proxy {
        let (capacity, cache) = (options.capacity(), Cache::new(options.cache_bytes()));
        let (counters, work_memory) = (Counters::default(), options.work_memory.clone());
        Proxy {
            coordinator,
            capacity,
            validates_paths: options.validates_paths,
            cache,
            announced: Announced::default(),
            counters,
            work_memory,
            clock: options.clock,
            has_garbage: AtomicBool::new(true),
        }
    }

    /// Tries `operation` on the cache, then on fresh pages, and at last with other writers held back, so that a long
    /// operation cannot be starved by short ones.
    pub fn run<T>(&self, mut operation: impl FnMut(Pass<'_>) -> Attempt<T>) -> Result<T> {
        let mut first_failure = None;
        let (max_tries, max_time) = match self.coordinator.remote {
            None => (MAX_OPTIMISTIC_TRIES, MAX_OPTIMISTIC_TIME),
            Some(_) => (MAX_REMOTE_OPTIMISTIC_TRIES, MAX_REMOTE_OPTIMISTIC_TIME),
        };
        for tries in 0..max_tries {
            match operation(Pass { proxy: self, refresh: tries > 0, pause: None }) {
                Ok(done) => return Ok(done),
                Err(Fault::Failed(error)) => return Err(error),
                Err(Fault::Stale) => self.counters.retries.fetch_add(1, Relaxed),
            };
            if first_failure.get_or_insert_with(Instant::now).elapsed() > max_time {
                break;
            }
        }
        self.run_alone(operation)
    }

    /// Runs `operation` with other writers held back.
    pub fn run_alone<T>(&self, mut operation: impl FnMut(Pass<'_>) -> Attempt<T>) -> Result<T> {
        let pause = self.coordinator.pause();
        let pass = Pass { proxy: self, refresh: true, pause: Some(&pause) };
        if self.coordinator.remote.is_none() {
            return settled(operation(pass));
        }
        let mut tries = (0..MAX_PAUSED_TRIES).map(|_| operation(pass));
        let starved = || Error::Unavailable("the pages that are needed keep changing".into()).into();
        settled(tries.find(|tried| !matches!(tried, Err(Fault::Stale))).unwrap_or_else(|| Err(starved())))
    }

    /// Like [`write`](Self::write), for a change of names, which all proxies of a cluster must notice.
    pub fn announce(&self, writes: Vec<Write>) -> Result<Outcome> {
        let minitransaction = Minitransaction { writes, notice: Some(Notice::Announce), ..Minitransaction::default() };
        self.run(|pass| pass.execute(&minitransaction))
    }

    /// Writes unconditionally.
    pub fn write(&self, writes: Vec<Write>) -> Result<Outcome> {
        let minitransaction = Minitransaction { writes, ..Minitransaction::default() };
        self.run(|pass| pass.execute(&minitransaction))
    }

    pub fn fetch(&self, addr: PageAddr, at: Option<(BranchId, Tip)>) -> Attempt<Stored> {
        self.coordinator.fetch(addr, at)
    }
}

/// The result of an operation that nothing could have raced with.
pub(crate) fn settled<T>(attempt: Attempt<T>) -> Result<T> {
    attempt.map_err(|fault| match fault {
        Fault::Stale => Error::corrupt("the tree", "it points to a page that is missing"),
        Fault::Failed(error) => error,
    })
}

impl<'a> Pass<'a> {
    /// What lets a write through a cluster's pause.
    pub fn ticket(self) -> Option<u64> {
        self.pause.and_then(Pause::ticket)
    }

    pub fn tip(self, branch: BranchId) -> Result<Tip> {
        if let Some(tip) = self.proxy.cache.tip(branch).filter(|_| !self.refresh) {
            return Ok(tip);
        }
        let tip = self.proxy.coordinator.tip(branch)?;
        self.proxy.cache.set_tip(branch, tip);
        tip.ok_or(Error::BranchGone)
    }

    pub fn is_first(self) -> bool {
        !self.refresh
    }

    /// Unlike [`execute`](Self::execute), it counts nothing and gives the collector no cause to run.
    pub fn execute_unnoticed(self, minitransaction: &Minitransaction<'_>) -> Attempt<()> {
        self.proxy
            .coordinator
            .execute(minitransaction, self.pause)
            .map(|_| self.proxy.cache.note_writes(&minitransaction.writes))
    }

    pub fn execute(self, minitransaction: &Minitransaction<'_>) -> Attempt<Outcome> {
        let writes = &minitransaction.writes;
        let copies = writes.iter().filter(|write| matches!(write, Write::Copy { .. })).count();
        if copies > 0 && self.proxy.coordinator.remote.is_none() {
            self.proxy.cache.release_edited(writes);
        }
        let execute = || self.proxy.coordinator.execute(minitransaction, self.pause);
        let outcome = if minitransaction.notice.is_some() { self.proxy.announced.during(execute) } else { execute() };
        let outcome = outcome.inspect_err(|fault| {
            if matches!(fault, Fault::Failed(Error::Conflict)) {
                self.proxy.counters.conflicts.fetch_add(1, Relaxed);
            }
        })?;
        match self.proxy.coordinator.remote {
            None => self.proxy.cache.note_writes(writes),
            Some(_) => self.proxy.cache.note_remote_writes(writes),
        }
        if copies > 0 {
            self.proxy.counters.pages_copied.fetch_add(copies as u64, Relaxed);
        }
        if copies > 0 || writes.iter().any(|write| matches!(write, Write::Supersede { .. } | Write::SetTip { .. })) {
            self.proxy.has_garbage.store(true, Relaxed);
        }
        Ok(outcome)
    }
}
