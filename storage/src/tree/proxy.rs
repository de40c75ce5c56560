//! A proxy (§2): the tree's way to the memnodes, and the loop that hides stale caches and lost races from callers.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Instant, SystemTime};

use super::cache::Cache;
use super::view::View;
use crate::coordinator::{Coordinator, Pause};
use crate::error::{Attempt, Error, Fault, Result};
use crate::ids::{BranchId, PageAddr};
use crate::limits::{MAX_OPTIMISTIC_TIME, MAX_OPTIMISTIC_TRIES};
use crate::memory::MemoryPool;
use crate::minitransaction::{Minitransaction, Outcome, Stored, Tip, Write};
use crate::options::Options;
use crate::page::Capacity;

pub(crate) struct Proxy {
    pub coordinator: Coordinator,
    pub capacity: Capacity,
    pub cache: Cache,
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
        let (capacity, cache) = (options.capacity(), Cache::new(options.cached_pages()));
        let (counters, work_memory) = (Counters::default(), options.work_memory.clone());
        Proxy {
            coordinator,
            capacity,
            cache,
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
        for tries in 0..MAX_OPTIMISTIC_TRIES {
            match operation(Pass { proxy: self, refresh: tries > 0, pause: None }) {
                Ok(done) => return Ok(done),
                Err(Fault::Failed(error)) => return Err(error),
                Err(Fault::Stale) => self.counters.retries.fetch_add(1, Relaxed),
            };
            if first_failure.get_or_insert_with(Instant::now).elapsed() > MAX_OPTIMISTIC_TIME {
                break;
            }
        }
        self.run_alone(operation)
    }

    /// Runs `operation` with other writers held back.
    pub fn run_alone<T>(&self, operation: impl FnOnce(Pass<'_>) -> Attempt<T>) -> Result<T> {
        let pause = self.coordinator.pause();
        settled(operation(Pass { proxy: self, refresh: true, pause: Some(&pause) }))
    }

    /// Writes unconditionally.
    pub fn write(&self, writes: Vec<Write>) -> Result<Outcome> {
        let minitransaction = Minitransaction { writes, ..Minitransaction::default() };
        self.run(|pass| pass.execute(&minitransaction))
    }

    pub fn fetch(&self, addr: PageAddr, at: Option<(BranchId, Tip)>) -> Attempt<Stored> {
        self.coordinator.memnode_of(addr)?.fetch(addr, at)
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
    pub fn tip(self, branch: BranchId) -> Result<Tip> {
        if let Some(tip) = self.proxy.cache.tip(branch).filter(|_| !self.refresh) {
            return Ok(tip);
        }
        let tip = self.proxy.coordinator.home().tip(branch)?;
        self.proxy.cache.set_tip(branch, tip);
        tip.ok_or(Error::BranchGone)
    }

    pub fn view(self, branch: BranchId) -> Result<View<'a>> {
        Ok(View::of_tip(self, branch, self.tip(branch)?))
    }

    pub fn execute(self, minitransaction: &Minitransaction<'_>) -> Attempt<Outcome> {
        let outcome = self.proxy.coordinator.execute(minitransaction, self.pause).inspect_err(|fault| {
            if matches!(fault, Fault::Failed(Error::Conflict)) {
                self.proxy.counters.conflicts.fetch_add(1, Relaxed);
            }
        })?;
        let writes = &minitransaction.writes;
        self.proxy.cache.note_writes(writes);
        let copies = writes.iter().filter(|write| matches!(write, Write::Copy { .. })).count();
        if copies > 0 {
            self.proxy.counters.pages_copied.fetch_add(copies as u64, Relaxed);
        }
        if copies > 0 || writes.iter().any(|write| matches!(write, Write::Supersede { .. } | Write::SetTip { .. })) {
            self.proxy.has_garbage.store(true, Relaxed);
        }
        Ok(outcome)
    }
}
