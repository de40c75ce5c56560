//! A hidden branch on which a large commit is built, while others go on writing to the real one.
//!
//! It is written in parts, and what others commit meanwhile is copied over in rounds. One minitransaction then gives the
//! real branch its root. Until then nothing shows, and a crash leaves only a tip to drop.

use std::sync::Arc;

use super::Transaction;
use super::writes::Overlay;
use crate::entries::Entries;
use crate::error::{Attempt, Error, Result};
use crate::ids::{BranchId, SnapshotId};
use crate::limits::{MAX_UNFLUSHED_BYTES, STAGED_BATCH_BYTES, STAGED_BATCH_RANGES};
use crate::metadata::Frozen;
use crate::minitransaction::{KeyWrite, Minitransaction, Tip, Write};
use crate::range::{Direction, KeyRange, Span};
use crate::tree::{Pass, Plan, Proxy, rebalance, settled};
use crate::versions::{Change, Snapshot, SnapshotService};

/// The next state of a branch, which [`Transaction::commit_from`] makes real. Dropping it discards that state.
pub struct Workspace {
    pub(super) service: Arc<SnapshotService>,
    hidden: BranchId,
    /// The state of the real branch that it has caught up with.
    pub(super) base: Snapshot,
    /// Where others' writes are not copied. In order, and without overlap.
    own: Vec<KeyRange>,
}

pub(super) type OwnedWrite = (Vec<u8>, Option<Vec<u8>>);

impl Workspace {
    pub(crate) fn new(
        service: &Arc<SnapshotService>,
        base: Snapshot,
        contents: &Snapshot,
        mut own: Vec<KeyRange>,
    ) -> Result<Workspace> {
        own.sort_by(|left, right| left.start.cmp(&right.start));
        own.dedup();
        if own.windows(2).any(|pair| pair[0].span().overlaps(pair[1].span())) || base.tree() != contents.tree() {
            return Err(Error::Refused("a workspace needs one tree, and ranges that do not overlap".into()));
        }
        let coordinator = &service.proxy.coordinator;
        let hidden = BranchId::hidden(coordinator.next_id());
        let tip = Some(Tip { version: SnapshotId(coordinator.next_id()), root: contents.view().root });
        service.proxy.write(vec![Write::SetTip { branch: hidden, tip }])?;
        Ok(Workspace { service: service.clone(), hidden, base, own })
    }

    /// The real one.
    pub fn branch(&self) -> BranchId {
        self.base.branch()
    }

    /// What it holds now. The snapshot's branch is one that only [`absorb`](Self::absorb) can write to.
    pub fn snapshot(&self) -> Result<Snapshot> {
        let SnapshotService { proxy, catalog, pins, .. } = &*self.service;
        self.service.between_cuts(|| {
            let frozen = proxy.run(|pass| {
                let (branch, mut freeze) = (self.hidden, Minitransaction::default());
                let tip @ Tip { version, root } = pass.tip(branch)?;
                freeze.tips.push((branch, tip));
                let tip = Some(Tip { version: SnapshotId(proxy.coordinator.next_id()), root });
                freeze.writes.push(Write::SetTip { branch, tip });
                pass.execute(&freeze)?;
                Ok(Frozen { id: version, tree: self.base.tree(), branch, root, created_at: catalog.clock.now() })
            })?;
            Ok(pins.pin(proxy, frozen))
        })
    }

    /// Applies the transaction's writes, all of which must be to one branch, and leaves it none. It validates nothing.
    pub fn absorb(&mut self, transaction: &mut Transaction) -> Result<()> {
        if transaction.writes.has_spilled() {
            transaction.spill()?;
        }
        let writes = std::mem::take(&mut transaction.writes);
        writes.overlays().try_for_each(|(_, overlay)| self.write_overlay(overlay, |_| Ok(())))
    }

    /// Copies what others have changed up to this later snapshot of the real branch, but not in its own ranges.
    pub fn catch_up(&mut self, latest: &Snapshot) -> Result<()> {
        self.copy_changes(None, latest.clone(), |_| Ok(true)).map(drop)
    }

    /// The overlay's keys must all have spilled, or none. `on_claimed` is told of the inserted ones that have.
    pub(super) fn write_overlay(
        &self,
        overlay: Overlay<'_>,
        mut on_claimed: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        overlay.cleared.chunks(STAGED_BATCH_RANGES).try_for_each(|cleared| self.apply(None, &[], cleared))?;
        let kept = overlay.within(Span::ALL).map(|(key, value)| Ok((key.to_vec(), value.map(<[u8]>::to_vec))));
        let spilled = overlay.spill.scan(Span::ALL, Direction::Forward)?.map(|write| {
            let write = write?;
            if write.is_claimed { on_claimed(&write.key) } else { Ok(()) }.map(|()| (write.key, write.value))
        });
        self.write(None, kept.chain(spilled)).map(drop)
    }

    /// Returns the size of what it copied. `pause` is the pass of one who holds writers back.
    pub(super) fn copy_changes(
        &mut self,
        pause: Option<Pass<'_>>,
        latest: Snapshot,
        mut is_wanted: impl FnMut(&Change) -> Result<bool>,
    ) -> Result<usize> {
        let mut select = |change: Change| {
            let next = self.own.partition_point(|range| !range.span().ends_after(&change.key));
            let is_own = self.own.get(next).is_some_and(|range| range.contains(&change.key));
            Ok((!is_own && is_wanted(&change)?).then_some((change.key, change.new)))
        };
        let changes = self.base.diff(&latest, &KeyRange::all());
        let bytes = self.write(pause, changes.filter_map(|change| change.and_then(&mut select).transpose()))?;
        self.base = latest;
        Ok(bytes)
    }

    /// For one who has caught up, and still holds writers back.
    pub(super) fn plan_swap(&self, plan: &mut Plan<'_>) -> Attempt<()> {
        let (branch, root) = (self.branch(), plan.tip(self.hidden)?.root);
        plan.tip(branch)?;
        plan.write_in_version(branch, SnapshotId(self.service.proxy.coordinator.next_id()));
        let tip = Some(Tip { version: plan.version(branch)?, root });
        plan.also(Write::SetTip { branch, tip });
        plan.also(Write::SetTip { branch: self.hidden, tip: None });
        plan.also(Write::TouchAll);
        Ok(())
    }

    /// Takes writes in key order, and returns their size.
    fn write(&self, pause: Option<Pass<'_>>, mut writes: impl Iterator<Item = Result<OwnedWrite>>) -> Result<usize> {
        let mut total = 0;
        loop {
            let (mut batch, mut bytes) = (Vec::new(), 0);
            while bytes < STAGED_BATCH_BYTES
                && let Some((key, value)) = writes.next().transpose()?
            {
                bytes += key.len() + value.as_ref().map_or(0, Vec::len) + Entries::OVERHEAD_BYTES;
                batch.push((key, value));
            }
            if !batch.is_empty() {
                let batch: Vec<_> = batch.iter().map(|(key, value)| (&key[..], value.as_deref())).collect();
                self.apply(pause, &batch, &[])?;
            }
            total += bytes;
            if bytes < STAGED_BATCH_BYTES {
                return Ok(total);
            }
        }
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

impl Drop for Workspace {
    fn drop(&mut self) {
        let proxy = &self.service.proxy;
        if !matches!(proxy.coordinator.tip(self.hidden), Ok(None))
            && let Err(error) = proxy.write(vec![Write::SetTip { branch: self.hidden, tip: None }])
        {
            tracing::debug!(%error, "a hidden branch stays until the next start");
        }
    }
}

/// Drops the hidden branches of commits that a crash has cut short.
pub(crate) fn drop_hidden_branches(proxy: &Proxy) -> Result<()> {
    let hidden = proxy.coordinator.tips()?.into_iter().filter(|(branch, _)| branch.is_hidden());
    let writes: Vec<_> = hidden.map(|(branch, _)| Write::SetTip { branch, tip: None }).collect();
    if writes.is_empty() { Ok(()) } else { proxy.write(writes).map(drop) }
}
