//! Automatic snapshots: each branch's recent past, thinned with age.
//!
//! A *moment* says that from its time on, until the next, the branch is best described by its snapshot. A branch's first
//! moment is its origin. Moments are logged, so they survive a restart.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

use super::budget_warning::BudgetWarning;
use super::record::Record;
use super::snapshot::Snapshot;
use crate::error::Result;
use crate::ids::{BranchId, SnapshotId};
use crate::limits::CHANGE_LOG_BUDGET_DIVISOR;
use crate::metadata::Retention;
use crate::minitransaction::Write;
use crate::tree::Proxy;

/// Thinning leaves gaps of at most a moment's age divided by this.
const DENSITY: f64 = 32.0;

/// A branch's state from some time on.
#[derive(Clone, Debug)]
pub struct Moment {
    pub time: SystemTime,
    pub snapshot: Snapshot,
}

pub(super) struct Kept {
    pub record: u64,
    pub moment: Moment,
    /// Whether the change log points to it. Then it is not thinned for standing close to others.
    pub is_bulk: bool,
}

/// What the collector found that a moment's snapshot needs, beyond all younger ones.
pub(super) type Costs = HashMap<SnapshotId, u64>;

pub(crate) struct Timeline {
    proxy: Arc<Proxy>,
    /// Until it is set, no moment is added or thinned.
    retention: Mutex<Option<Retention>>,
    /// Oldest first; never empty.
    moments: Mutex<BTreeMap<BranchId, Vec<Kept>>>,
    /// Held from taking automatic snapshots until they are among the moments.
    pub(super) recording: Mutex<()>,
    bytes: AtomicU64,
    warning: BudgetWarning,
}

impl Timeline {
    pub fn new(proxy: Arc<Proxy>) -> Timeline {
        let (retention, moments, recording, bytes, warning) = Default::default();
        Timeline { proxy, retention, moments, recording, bytes, warning }
    }

    pub fn set_retention(&self, retention: Retention) {
        if self.retention.lock().replace(retention) != Some(retention) {
            self.proxy.has_garbage.store(true, Relaxed);
        }
    }

    pub fn retention(&self) -> Option<Retention> {
        *self.retention.lock()
    }

    pub fn is_on(&self) -> bool {
        self.retention.lock().is_some_and(|retention| !retention.period.is_zero())
    }

    /// As of the last collection.
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// A new moment, and the write that must precede [`insert`](Self::insert).
    pub(super) fn prepare(&self, branch: BranchId, moment: Moment) -> Result<(Kept, Write)> {
        let record = self.proxy.coordinator.next_id();
        let write = Record::Moment { branch, time: moment.time, frozen: moment.snapshot.0.frozen }.put(record)?;
        Ok((Kept { record, moment, is_bulk: false }, write))
    }

    pub(super) fn insert(&self, branch: BranchId, kept: Kept) {
        insert(self.moments.lock().entry(branch).or_default(), kept);
    }

    /// Adds a durable snapshot to its branch's past.
    pub fn keep(&self, snapshot: &Snapshot) -> Result<()> {
        let (branch, mut moments) = (snapshot.branch(), self.moments.lock());
        let is_same = |kept: &Kept| kept.moment.snapshot.view().root == snapshot.view().root;
        if self.is_on() && !moments.get(&branch).is_some_and(|known| known.iter().any(is_same)) {
            let moment = Moment { time: snapshot.created_at(), snapshot: snapshot.clone() };
            let (kept, write) = self.prepare(branch, moment)?;
            self.proxy.write(vec![write])?;
            insert(moments.entry(branch).or_default(), kept);
        }
        Ok(())
    }

    /// The branches that have changed since their last moment.
    pub fn behind(&self) -> Result<Vec<BranchId>> {
        let (tips, moments) = (self.proxy.coordinator.tips()?, self.moments.lock());
        let last_root = |branch: BranchId| Some(moments.get(&branch)?.last()?.moment.snapshot.view().root);
        let behind =
            tips.into_iter().filter(|(branch, tip)| !branch.is_hidden() && last_root(*branch) != Some(tip.root));
        Ok(behind.map(|(branch, _)| branch).collect())
    }

    pub fn of(&self, branch: BranchId) -> Vec<Moment> {
        self.moments.lock().get(&branch).into_iter().flatten().map(|kept| kept.moment.clone()).collect()
    }

    /// The snapshots of all moments, youngest first.
    pub fn snapshots(&self) -> Vec<Snapshot> {
        let mut all: Vec<_> = self.moments.lock().values().flatten().map(|kept| kept.moment.snapshot.clone()).collect();
        all.sort_by_key(|snapshot| std::cmp::Reverse((snapshot.created_at(), snapshot.id())));
        all.dedup_by_key(|snapshot| snapshot.id());
        all
    }

    /// Drops the moments that show such a snapshot. Returns whether there were any.
    pub fn discard_where(&self, is_doomed: impl Fn(&Snapshot) -> bool) -> Result<bool> {
        self.remove(|_, moments| records_where(moments, |index| is_doomed(&moments[index].moment.snapshot)))
    }

    /// Drops the moments of dropped branches, those past retention, and those that stand too close for their age.
    pub(super) fn thin(&self, now: SystemTime) -> Result<()> {
        let (retention, coordinator) = (*self.retention.lock(), &self.proxy.coordinator);
        let doomed = |branch, moments: &[Kept]| match retention {
            _ if matches!(coordinator.tip(branch), Ok(None)) => records_where(moments, |_| true),
            Some(Retention { period: Duration::ZERO, .. }) => records_where(moments, |_| true),
            Some(Retention { period, .. }) => {
                let ages = ages(moments, now);
                let spared = survivors(&ages, period.as_secs_f64(), DENSITY);
                let is_needed = |index: usize| moments[index].is_bulk && ages[index] < period.as_secs_f64();
                records_where(moments, |index| !spared[index] && !is_needed(index))
            }
            None => Vec::new(),
        };
        self.remove(doomed).map(drop)
    }

    /// Drops moments if they cost more than what the change log has left of the budget: detail first, down to about one
    /// moment for each doubling of age, and then the oldest.
    /// A branch's last moment stays, and is not counted: it follows the tip.
    pub(super) fn fit(&self, costs: &Costs, change_log_bytes: u64, now: SystemTime) -> Result<()> {
        self.bytes.store(costs.values().sum(), Relaxed);
        let budget = self.retention.lock().map_or(u64::MAX, |retention| retention.budget_bytes);
        let budget = budget - change_log_bytes.min(budget / CHANGE_LOG_BUDGET_DIVISOR);
        let cost = |kept: &Kept| costs.get(&kept.moment.snapshot.id()).copied().unwrap_or_default();
        let (mut doomed, mut candidates) = (HashSet::default(), Vec::new());
        for moments in self.moments.lock().values() {
            // A moment that alone is over the budget must not first cost other branches their past. Older ones go with
            // it, since their pages are counted only once, for the youngest that has them.
            let last = moments.len() - 1;
            let too_large = moments[..last].iter().rposition(|kept| cost(kept) > budget).map_or(0, |index| index + 1);
            doomed.extend(moments[..too_large].iter().map(|kept| kept.record));
            if moments[too_large..last].iter().any(|kept| cost(kept) > 0) {
                let ages = ages(&moments[too_large..], now);
                for ((kept, age), rank) in moments[too_large..].iter().zip(&ages).zip(expendability(&ages)) {
                    // What the change log needs goes after all other detail, the oldest first.
                    let rank = if kept.is_bulk && rank > 0.0 { age / (1.0 + age) } else { rank };
                    candidates.push((rank, kept.record, cost(kept)));
                }
            }
        }
        candidates.sort_by(|left, right| right.0.total_cmp(&left.0));
        let mut total: u64 = candidates.iter().map(|(_, _, cost)| cost).sum();
        // Thinning saves less than it seems to, since older moments share some of the pages, and writes go on meanwhile.
        let goal = if total > budget { budget / 4 * 3 } else { budget };
        for (_, record, cost) in candidates {
            if total > goal {
                doomed.insert(record);
                total -= cost;
            }
        }
        if !doomed.is_empty() {
            self.warning.give("automatic snapshots", budget);
        }
        self.remove(|_, moments| records_where(moments, |index| doomed.contains(&moments[index].record))).map(drop)
    }

    fn remove(&self, choose: impl Fn(BranchId, &[Kept]) -> Vec<u64>) -> Result<bool> {
        let mut moments = self.moments.lock();
        let doomed: HashSet<u64> = moments.iter().flat_map(|(branch, moments)| choose(*branch, moments)).collect();
        if doomed.is_empty() {
            return Ok(false);
        }
        // The log must lose the records before it can lose their pages.
        self.proxy.write(doomed.iter().copied().map(Record::erase).collect())?;
        moments.retain(|_, moments| {
            moments.retain(|kept| !doomed.contains(&kept.record));
            !moments.is_empty()
        });
        Ok(true)
    }
}

fn insert(moments: &mut Vec<Kept>, kept: Kept) {
    moments.insert(moments.partition_point(|other| other.moment.time <= kept.moment.time), kept);
}

fn records_where(moments: &[Kept], is_chosen: impl Fn(usize) -> bool) -> Vec<u64> {
    (0..moments.len()).filter(|index| is_chosen(*index)).map(|index| moments[index].record).collect()
}

/// In seconds.
fn ages(moments: &[Kept], now: SystemTime) -> Vec<f64> {
    moments.iter().map(|kept| now.duration_since(kept.moment.time).unwrap_or_default().as_secs_f64()).collect()
}

/// Which moments stay, given their ages from the oldest on. One stays for as long as it answers for a time within the
/// period, unless the gap that it would leave is small for its age.
fn survivors(ages: &[f64], period: f64, density: f64) -> Vec<bool> {
    let mut previous = None;
    let stays = |(index, age): (usize, &f64)| {
        let stays = ages
            .get(index + 1)
            .is_none_or(|next| *next < period && previous.is_none_or(|previous: f64| previous - next > next / density));
        previous = if stays { Some(*age) } else { previous };
        stays
    };
    ages.iter().enumerate().map(stays).collect()
}

/// For each moment but the last, a number that is higher the sooner it should go: positive for those that thinning
/// could take, and rising with age for the others.
fn expendability(ages: &[f64]) -> Vec<f64> {
    let mut ranks: Vec<f64> = ages.iter().map(|age| -1.0 / (1.0 + age)).collect();
    let mut left: Vec<usize> = (0..ages.len()).collect();
    for density in std::iter::successors(Some(DENSITY), |density| (*density > 1.0).then_some(density / 2.0)) {
        let remaining: Vec<f64> = left.iter().map(|index| ages[*index]).collect();
        let mut stays = survivors(&remaining, f64::INFINITY, density).into_iter();
        left.extract_if(.., |_| stays.next() == Some(false)).for_each(|index| ranks[index] = density);
    }
    ranks.pop();
    ranks
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The ages that are left after a moment a second, thinned each second.
    fn after(seconds: u32, period: f64) -> Vec<f64> {
        let mut ages: Vec<f64> = Vec::new();
        for _ in 0..seconds {
            ages.iter_mut().for_each(|age| *age += 1.0);
            ages.push(0.0);
            let mut stays = survivors(&ages, period, DENSITY).into_iter();
            ages.retain(|_| stays.next() == Some(true));
        }
        ages
    }

    #[test]
    fn gaps_grow_with_age_and_the_period_stays_covered() {
        let ages = after(10_000, 3600.0);
        assert!(ages[0] >= 3600.0 && ages[1] < 3600.0, "{ages:?}");
        assert!(ages.array_windows().all(|[older, younger]| older - younger <= (younger / DENSITY).max(1.0)));
        assert!(ages.len() < 300, "{}", ages.len());
    }

    #[test]
    fn an_idle_branch_keeps_its_last_moment() {
        assert_eq!(survivors(&[9000.0, 8000.0], 3600.0, DENSITY), [false, true]);
    }

    #[test]
    fn a_budget_takes_detail_before_reach() {
        let ages = after(1000, 3600.0);
        let ranks = expendability(&ages);
        let last_to_go: Vec<f64> = ranks.iter().copied().filter(|rank| *rank < 0.0).collect();
        assert!(ranks[0] < 0.0 && last_to_go.len() < 20, "{ranks:?}");
        assert!(last_to_go.is_sorted_by(|older, younger| older > younger));
    }
}
