//! The end of a transaction: one minitransaction validates its reads, applies its writes and logs it.

use std::sync::atomic::Ordering::Relaxed;

use super::staging::Stage;
use super::{Durability, Transaction, Workspace};
use crate::error::{Attempt, Error, Result};
use crate::ids::{BranchId, Lsn};
use crate::limits::MAX_UNFLUSHED_BYTES;
use crate::minitransaction::Outcome;
use crate::tree::{Pass, Plan, rebalance};
use crate::versions::{Bracket, LogDetail, PendingEntry, Unpublished};

type Committed = (Outcome, Option<Unpublished>);

impl Transaction {
    /// Has the commit add an entry to the branch's [change log](crate::Store::start_change_log), if one is kept and the
    /// transaction writes to that branch. Call it last: savepoints do not undo it.
    pub fn log(&mut self, branch: BranchId, detail: LogDetail, payload: Vec<u8>) -> Result<()> {
        let catalog = &self.service.catalog;
        self.log_entries.retain(|entry| entry.branch != branch);
        if self.service.keeps_change_log() && self.writes.overlays().any(|(written, _)| written == branch) {
            self.log_entries.push(catalog.change_log.prepare(branch, detail, catalog.clock.now(), payload)?);
        }
        Ok(())
    }

    /// Has the commit give the workspace's branch what the workspace holds, under this transaction's writes. The
    /// transaction must write to that branch. Its own reads do not see the workspace.
    pub fn commit_from(&mut self, workspace: Workspace) {
        self.workspace = Some(Box::new(workspace));
    }

    /// Returns the commit's place in the log. Without writes it validates nothing, and returns the last change it saw.
    pub fn commit(mut self, durability: Durability) -> Result<Lsn> {
        self.commit_in_place(durability)
    }

    /// Like [`commit`](Self::commit), but after a conflict the transaction can still be asked about it.
    pub fn commit_in_place(&mut self, durability: Durability) -> Result<Lsn> {
        let entries = std::mem::take(&mut self.log_entries);
        if self.workspace.as_ref().is_some_and(|workspace| self.writes.find_overlay(workspace.branch()).is_none()) {
            return Err(Error::Refused("a commit from a workspace must write to its branch".into()));
        }
        let (lsn, writers, snapshots) = if self.writes.is_empty() {
            self.unlock();
            (self.reads.newest_seen, 0, None)
        } else {
            let committed = if self.writes.has_spilled() || self.workspace.is_some() {
                self.stage_and_execute(&entries)?
            } else {
                minuet_wait::shielded(|| self.execute(&entries, &mut [])).inspect_err(|error| {
                    if let (Error::OutcomeUnknown, Some(leased)) = (error, &mut self.leased) {
                        leased.abandon();
                    }
                })?
            };
            minuet_wait::shielded(|| self.finish(committed))
        };
        (self.reads, self.writes, self.descent, self.announces) = Default::default();
        let log = &self.service.proxy.coordinator.log;
        if durability == Durability::Synced || snapshots.is_some() || log.unflushed_bytes() > MAX_UNFLUSHED_BYTES {
            log.wait_durable_among(lsn, writers)?;
        }
        if let Some(snapshots) = snapshots {
            snapshots.publish(&self.service);
        }
        Ok(lsn)
    }

    /// Also returns how many other transactions hold locks.
    fn finish(&mut self, (outcome, snapshots): Committed) -> (Lsn, usize, Option<Unpublished>) {
        // The next holder's commit follows this one in the log, so it need not wait for the disk to start.
        let (writers, proxy) = (self.unlock(), &self.service.proxy);
        proxy.counters.commits.fetch_add(1, Relaxed);
        for misfit in &outcome.misfits {
            // The commit stands regardless, and the next write to the page will ask again.
            if let Err(error) = rebalance(proxy, misfit) {
                tracing::debug!(%error, "could not rebalance");
            }
        }
        (outcome.lsn, writers, snapshots)
    }

    /// It can be interrupted until the writes have been staged.
    fn stage_and_execute(&mut self, entries: &[PendingEntry]) -> Result<Committed> {
        if self.writes.has_spilled() {
            self.spill()?;
        }
        let mut given = self.workspace.take().map(|workspace| *workspace);
        let stages = self.writes.overlays().map(|(branch, overlay)| {
            Stage::new(&self.service, branch, overlay, given.take_if(|given| given.branch() == branch))
        });
        let mut stages = stages.collect::<Result<Vec<_>>>()?;
        let filled = stages.iter_mut().try_for_each(Stage::fill);
        let committed = filled.and_then(|()| minuet_wait::shielded(|| self.execute(entries, &mut stages)));
        self.reads.lost = stages.into_iter().find_map(|mut stage| Some((stage.branch(), stage.lost_key.take()?)));
        committed
    }

    /// With stages, these hold all the writes.
    fn execute(&self, entries: &[PendingEntry], stages: &mut [Stage<'_>]) -> Result<Committed> {
        match (self.descent.as_deref(), &self.leased) {
            (None, _) => self.run_plans(entries, stages, &mut |_| Ok(())),
            (Some(descent), Some(leased)) => Ok((self.forward(&leased.member, descent, leased.fence())?, None)),
            (Some(descent), None) => self
                .service
                .catalog
                .lineage
                .commit(descent, |plan_descent| self.run_plans(entries, stages, plan_descent)),
        }
    }

    /// Plans the commit until a plan holds. `extend` adds to each, after the writes.
    fn run_plans(
        &self,
        entries: &[PendingEntry],
        stages: &mut [Stage<'_>],
        extend: &mut dyn FnMut(&mut Plan<'_>) -> Attempt<()>,
    ) -> Result<Committed> {
        let Transaction { service, reads, writes, leased, .. } = self;
        let fence = leased.as_ref().map_or(self.fence, |leased| leased.fence());
        let bulk = entries.iter().filter(|entry| entry.detail == LogDetail::Snapshots);
        let bulk: Vec<BranchId> = bulk.map(|entry| entry.branch).collect();
        let is_staged = !stages.is_empty();
        let mut bracket = (!bulk.is_empty() || is_staged).then(|| Bracket::new(service, bulk));
        if let Some(bracket) = &mut bracket {
            // No other large commit can come now, so the round in the pause will be short.
            for stage in stages.iter_mut() {
                stage.catch_up(None, service.proxy.run(|pass| bracket.freeze(pass, stage.branch()))?)?;
            }
        }
        let attempt = |pass: Pass<'_>| {
            if let Some(bracket) = &mut bracket {
                for stage in stages.iter_mut() {
                    stage.catch_up(Some(pass), bracket.freeze(pass, stage.branch())?)?;
                }
            }
            reads.execute_if_valid(pass, |plan| {
                plan.declare(fence, self.announces);
                bracket.iter().for_each(|bracket| bracket.open(plan));
                stages.iter().try_for_each(|stage| stage.workspace.plan_swap(plan))?;
                for (branch, overlay) in writes.overlays().filter(|_| !is_staged) {
                    plan.write(branch, &overlay.all(), overlay.cleared)?;
                }
                extend(plan)?;
                entries.iter().try_for_each(|entry| service.catalog.change_log.plan(plan, entry))?;
                bracket.iter_mut().try_for_each(|bracket| bracket.close(plan))
            })
        };
        let outcome = if is_staged { service.proxy.run_alone(attempt) } else { service.proxy.run(attempt) }?;
        let snapshots = bracket.map(|bracket| bracket.finish(outcome.lsn));
        Ok((outcome, snapshots))
    }

    /// Returns how many other transactions hold locks here.
    fn unlock(&mut self) -> usize {
        self.leased.iter_mut().for_each(|leased| leased.truncate(0));
        self.locks.truncate(0)
    }
}
