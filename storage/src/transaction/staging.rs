//! The commit of writes that have spilled, which no one minitransaction can hold.
//!
//! They are applied in parts to a hidden branch, which starts from a snapshot of the real one. What others commit
//! meanwhile is copied over in rounds, the last while writers pause. One minitransaction then validates the reads and
//! gives the real branch the hidden one's root. Until then nothing shows, and a crash leaves only a tip to drop.

use super::spill::Settled;
use super::writes::Overlay;
use crate::entries::Entries;
use crate::error::{Attempt, Error, Result};
use crate::ids::{BranchId, SnapshotId};
use crate::limits::{MAX_CATCH_UP_ROUNDS, MAX_UNFLUSHED_BYTES, STAGED_BATCH_BYTES, STAGED_BATCH_RANGES};
use crate::minitransaction::{KeyWrite, Tip, Write};
use crate::range::{Direction, KeyRange, Span};
use crate::tree::{Pass, Plan, Proxy, Seek, rebalance, settled};
use crate::versions::{Change, Freshness, Snapshot, SnapshotService};

/// Dropping it drops the hidden branch.
pub(super) struct Stage<'a> {
    service: &'a SnapshotService,
    overlay: Overlay<'a>,
    hidden: BranchId,
    /// The hidden branch holds this state of the real one, under the writes.
    base: Snapshot,
    /// A key that the transaction has inserted, and another has taken.
    pub lost_key: Option<Vec<u8>>,
}

/// Writes on their way to the hidden branch, in key order.
#[derive(Default)]
struct Batch {
    writes: Vec<(Vec<u8>, Option<Vec<u8>>)>,
    bytes: usize,
}

impl<'a> Stage<'a> {
    /// All of the overlay's keys must have spilled.
    pub fn new(service: &'a SnapshotService, branch: BranchId, overlay: Overlay<'a>) -> Result<Stage<'a>> {
        let (base, coordinator) = (latest(service, branch)?, &service.proxy.coordinator);
        let hidden = BranchId::hidden(coordinator.next_id());
        let tip = Some(Tip { version: SnapshotId(coordinator.next_id()), root: base.view().root });
        service.proxy.write(vec![Write::SetTip { branch: hidden, tip }])?;
        Ok(Stage { service, overlay, hidden, base, lost_key: None })
    }

    pub fn branch(&self) -> BranchId {
        self.base.branch()
    }

    /// Applies the writes, and catches up until little is left to do.
    pub fn fill(&mut self) -> Result<()> {
        self.overlay.cleared.chunks(STAGED_BATCH_RANGES).try_for_each(|cleared| self.apply(None, &[], cleared))?;
        let (mut batch, mut leaf) = (Batch::default(), self.base.leaf(Seek::At(&[]))?);
        for write in self.overlay.spill.scan(Span::ALL, Direction::Forward)? {
            let Settled { key, value, is_claimed } = write?;
            if is_claimed && !leaf.fences.contains(&key) {
                leaf = self.base.leaf(Seek::At(&key))?;
            }
            if is_claimed && leaf.entries.value_of(&key).is_some() {
                return self.lose(key);
            }
            self.push(None, &mut batch, key, value)?;
        }
        self.flush(None, &mut batch)?;
        for _ in 0..MAX_CATCH_UP_ROUNDS {
            if self.catch_up(None, latest(self.service, self.branch())?)? < STAGED_BATCH_BYTES / 16 {
                break;
            }
        }
        Ok(())
    }

    /// Copies what others have changed, and returns its size. `pause` is the pass of one who holds writers back.
    pub fn catch_up(&mut self, pause: Option<Pass<'_>>, latest: Snapshot) -> Result<usize> {
        let (mut batch, mut bytes) = (Batch::default(), 0);
        for change in self.base.diff(&latest, &KeyRange::all()) {
            let Change { key, new, .. } = change?;
            bytes += Batch::load(&key, new.as_deref());
            // This transaction commits later, so its own writes stand.
            if self.overlay.get(&key)?.is_none() {
                self.push(pause, &mut batch, key, new)?;
            } else if new.is_some() && self.is_claimed(&key)? {
                return self.lose(key);
            }
        }
        self.flush(pause, &mut batch)?;
        self.base = latest;
        Ok(bytes)
    }

    /// For one who has caught up, and still holds writers back.
    pub fn plan_swap(&self, plan: &mut Plan<'_>) -> Attempt<()> {
        let (branch, root) = (self.branch(), plan.tip(self.hidden)?.root);
        plan.tip(branch)?;
        plan.write_in_version(branch, SnapshotId(self.service.proxy.coordinator.next_id()));
        let tip = Some(Tip { version: plan.version(branch)?, root });
        plan.also(Write::SetTip { branch, tip });
        plan.also(Write::SetTip { branch: self.hidden, tip: None });
        plan.also(Write::TouchAll);
        Ok(())
    }

    fn is_claimed(&self, key: &[u8]) -> Result<bool> {
        let range = KeyRange::single(key);
        let found = self.overlay.spill.scan(range.span(), Direction::Forward)?.next().transpose()?;
        Ok(found.is_some_and(|write| write.is_claimed))
    }

    fn lose<T>(&mut self, key: Vec<u8>) -> Result<T> {
        self.lost_key = Some(key);
        Err(Error::Conflict)
    }

    fn push(&self, pause: Option<Pass<'_>>, batch: &mut Batch, key: Vec<u8>, value: Option<Vec<u8>>) -> Result<()> {
        batch.bytes += Batch::load(&key, value.as_deref());
        batch.writes.push((key, value));
        if batch.bytes < STAGED_BATCH_BYTES { Ok(()) } else { self.flush(pause, batch) }
    }

    fn flush(&self, pause: Option<Pass<'_>>, batch: &mut Batch) -> Result<()> {
        let owned = std::mem::take(batch).writes;
        let writes: Vec<_> = owned.iter().map(|(key, value)| (&key[..], value.as_deref())).collect();
        if writes.is_empty() { Ok(()) } else { self.apply(pause, &writes, &[]) }
    }

    fn apply(&self, pause: Option<Pass<'_>>, writes: &[KeyWrite<'_>], cleared: &[KeyRange]) -> Result<()> {
        let proxy = &self.service.proxy;
        let write = |pass: Pass<'_>| {
            let mut plan = Plan::new(pass);
            plan.write(self.hidden, writes, cleared)?;
            plan.execute()
        };
        if let Some(pass) = pause {
            // The next write to a page that does not fit will ask again.
            return settled(write(pass)).map(drop);
        }
        if minuet_wait::is_interrupted() {
            return Err(Error::Interrupted);
        }
        let outcome = proxy.run(write)?;
        outcome.misfits.iter().try_for_each(|misfit| rebalance(proxy, misfit))?;
        let log = &proxy.coordinator.log;
        if log.unflushed_bytes() > MAX_UNFLUSHED_BYTES / 4 { log.wait_durable(outcome.lsn) } else { Ok(()) }
    }
}

impl Drop for Stage<'_> {
    fn drop(&mut self) {
        let proxy = &self.service.proxy;
        if !matches!(proxy.coordinator.tip(self.hidden), Ok(None))
            && let Err(error) = proxy.write(vec![Write::SetTip { branch: self.hidden, tip: None }])
        {
            tracing::debug!(%error, "a hidden branch stays until the next start");
        }
    }
}

impl Batch {
    fn load(key: &[u8], value: Option<&[u8]>) -> usize {
        key.len() + value.map_or(0, <[u8]>::len) + Entries::OVERHEAD_BYTES
    }
}

fn latest(service: &SnapshotService, branch: BranchId) -> Result<Snapshot> {
    service.snapshot(&[branch], Freshness::Latest)?.snapshots.pop().ok_or(Error::BranchGone)
}

/// Drops the hidden branches of commits that a crash has cut short.
pub(crate) fn drop_hidden_branches(proxy: &Proxy) -> Result<()> {
    let hidden = proxy.coordinator.tips()?.into_iter().filter(|(branch, _)| branch.is_hidden());
    let writes: Vec<_> = hidden.map(|(branch, _)| Write::SetTip { branch, tip: None }).collect();
    if writes.is_empty() { Ok(()) } else { proxy.write(writes).map(drop) }
}
