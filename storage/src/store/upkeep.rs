//! Keeping a store sound: its log, checkpoints, collection, checks and figures.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use foldhash::HashSet;

use super::{Parts, Store};
use crate::error::Result;
use crate::limits::{
    BACKGROUND_INTERVAL, COLLECTOR_BACKLOG_PAGES, COLLECTOR_ECHO_INTERVAL, COLLECTOR_INTERVAL, COLLECTOR_REST_FACTOR,
    MOMENT_INTERVAL,
};
use crate::remote::call::LeaderRequest;
use crate::tree::{Proxy, View, check};
use crate::versions::{Freshness, Urgency, collect};

impl Store {
    /// Flushes deferred commits and readies the next segment, for a store without [`Options::background`] threads.
    pub fn tend_log(&self) -> Result<()> {
        self.parts.tend_log().map(drop)
    }

    /// Takes a checkpoint now, rather than when the log has grown.
    pub fn checkpoint(&self) -> Result<()> {
        if let Some(member) = &self.parts.member {
            return member.remote.transport.checkpoint();
        }
        minuet_wait::blocking(minuet_wait::Event::Checkpoint, || self.parts.checkpoint_after(0)).map(drop)
    }

    /// Frees unreachable pages now, rather than in the background. Returns how many.
    pub fn collect_garbage(&self) -> Result<u64> {
        if let Some(member) = &self.parts.member {
            return member.renew().and_then(|()| member.call(LeaderRequest::Collect))?.0.number();
        }
        self.parts.snapshots.trim_change_log(Urgency::Now)?;
        self.parts.collect()
    }

    /// Verifies the structure of every tip and snapshot, while writers wait. Returns the number of pages that they use.
    pub fn check(&self) -> Result<u64> {
        if let Some(member) = &self.parts.member {
            return member.call(LeaderRequest::Check)?.0.number();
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
            ("recycle_bin_bytes", self.parts.snapshots.catalog.recycle_bin.bytes()),
            ("change_log_bytes", self.parts.snapshots.catalog.change_log.bytes()),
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

    pub(super) fn collect_when_due(&self) -> Result<Duration> {
        let (began, (last, copied)) = (Instant::now(), *self.collecting.lock());
        let backlog = self.proxy.counters.pages_copied.load(Relaxed) - copied;
        let is_due = last.elapsed() >= COLLECTOR_INTERVAL || backlog >= COLLECTOR_BACKLOG_PAGES;
        let is_echo_due = self.proxy.coordinator.remote.is_some() && last.elapsed() >= COLLECTOR_ECHO_INTERVAL;
        if is_due && self.proxy.has_garbage.load(Relaxed) || is_echo_due {
            self.collect().inspect_err(|_| self.proxy.has_garbage.store(true, Relaxed))?;
        }
        Ok(began.elapsed() * COLLECTOR_REST_FACTOR)
    }

    pub(super) fn record_history(&self) -> Result<Duration> {
        let began = Instant::now();
        self.snapshots.record_moments()?;
        self.snapshots.expire()?;
        self.snapshots.trim_change_log(Urgency::WhenDue)?;
        Ok(MOMENT_INTERVAL.saturating_sub(BACKGROUND_INTERVAL + began.elapsed()))
    }

    pub(super) fn tend_log(&self) -> Result<Duration> {
        self.proxy.coordinator.log.tend().map(|()| Duration::ZERO)
    }

    pub(super) fn checkpoint_after(&self, backlog_bytes: u64) -> Result<Duration> {
        self.proxy.coordinator.checkpoint_after(backlog_bytes).map(|()| Duration::ZERO)
    }
}
