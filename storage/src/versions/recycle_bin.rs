//! The last state of what has been dropped, kept whole for the period of the history.
//!
//! Automatic snapshots give way to a budget that is meant for memory, and the pages of a large table exceed that at
//! once. So these have a budget of their own, for the disk.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::budget_warning::BudgetWarning;
use super::record::{Record, Remains};
use super::snapshot::Snapshot;
use super::timeline::Costs;
use crate::error::Result;
use crate::limits::MAX_RECYCLED;
use crate::metadata::{Dropped, Recycled};
use crate::tree::Proxy;

#[derive(Clone)]
pub(super) struct Entry {
    pub remains: Remains,
    /// Of [`Remains::versions`], in that order.
    pub pins: Vec<Snapshot>,
}

pub(crate) struct RecycleBin {
    proxy: Arc<Proxy>,
    /// By their records' ids, so the oldest is first.
    entries: Mutex<BTreeMap<u64, Entry>>,
    /// Until it is set, entries only expire.
    budget_bytes: Mutex<Option<u64>>,
    bytes: AtomicU64,
    warning: BudgetWarning,
}

impl RecycleBin {
    pub fn new(proxy: Arc<Proxy>) -> RecycleBin {
        let (entries, budget_bytes, bytes, warning) = Default::default();
        RecycleBin { proxy, entries, budget_bytes, bytes, warning }
    }

    pub fn set_budget(&self, bytes: u64) {
        self.budget_bytes.lock().replace(bytes);
    }

    pub fn budget_bytes(&self) -> Option<u64> {
        *self.budget_bytes.lock()
    }

    /// As of the last collection.
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// For an entry whose record has been written.
    pub(super) fn insert(&self, record: u64, entry: Entry) {
        self.entries.lock().insert(record, entry);
    }

    /// Runs `restore`, which must erase the record, and then forgets the entry. None if there is no such entry.
    pub(super) fn take<T>(&self, record: u64, restore: impl FnOnce(&Entry) -> Result<T>) -> Result<Option<T>> {
        let Some(entry) = self.entries.lock().get(&record).cloned() else { return Ok(None) };
        restore(&entry).map(Some).inspect(|_| drop(self.entries.lock().remove(&record)))
    }

    /// The youngest first.
    pub fn list(&self) -> Vec<Recycled> {
        let entries = self.entries.lock();
        let describe = |(id, entry): (&u64, &Entry)| {
            let Remains { time, tree, dropped, .. } = entry.remains.clone();
            Recycled { id: *id, time, tree, dropped }
        };
        entries.iter().rev().map(describe).collect()
    }

    /// The youngest first.
    pub fn snapshots(&self) -> Vec<Snapshot> {
        self.entries.lock().values().rev().flat_map(|entry| entry.pins.iter().cloned()).collect()
    }

    /// Those that were taken before keys of a branch were dropped, the oldest first.
    pub fn snapshots_of_keys(&self) -> Vec<Snapshot> {
        let entries = self.entries.lock();
        let of_keys = entries.values().filter(|entry| entry.remains.dropped == Dropped::Keys);
        of_keys.flat_map(|entry| entry.pins.iter().cloned()).collect()
    }

    pub(super) fn expire(&self, period: Duration, now: SystemTime) -> Result<()> {
        self.remove(|_, remains| now.duration_since(remains.time).unwrap_or_default() >= period).map(drop)
    }

    /// Drops the oldest entries while there are too many, or they cost more than the budget.
    pub(super) fn fit(&self, costs: &Costs) -> Result<()> {
        self.bytes.store(costs.values().sum(), Relaxed);
        let Some(budget) = self.budget_bytes() else { return Ok(()) };
        let (mut uncounted, mut total, mut last_doomed) = (costs.clone(), 0, None);
        for (count, (record, entry)) in self.entries.lock().iter().rev().enumerate() {
            total += entry.pins.iter().filter_map(|pin| uncounted.remove(&pin.id())).sum::<u64>();
            if total > budget || count == MAX_RECYCLED || budget == 0 {
                last_doomed = Some(*record);
                break;
            }
        }
        if self.remove(|record, _| Some(record) <= last_doomed)? {
            self.warning.give("what could have been restored", budget);
        }
        Ok(())
    }

    /// Returns whether there were any.
    pub(super) fn remove(&self, is_doomed: impl Fn(u64, &Remains) -> bool) -> Result<bool> {
        let mut entries = self.entries.lock();
        let doomed = entries.iter().filter(|(record, entry)| is_doomed(**record, &entry.remains));
        let doomed: Vec<u64> = doomed.map(|(record, _)| *record).collect();
        if !doomed.is_empty() {
            // The log must lose the records before it can lose their pages.
            self.proxy.write(doomed.iter().copied().map(Record::erase).collect())?;
            doomed.iter().for_each(|record| drop(entries.remove(record)));
        }
        Ok(!doomed.is_empty())
    }
}
