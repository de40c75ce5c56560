//! Running a statement until its reads hold.
//!
//! A statement that read something which changed under it runs again, keeping its locks. The client sees a
//! serialization failure only when an *earlier* statement's reads have changed, because it may have acted on those.

use minuet_catalog::OrSqlError;
use minuet_types::{Error, Result, RetryReason, error};

use crate::block::Phase;
use crate::context::Context;
use crate::isolation::{CONFLICTS_BEFORE_TABLE_LOCKS, as_read_committed, name_lost_key};
use crate::output::Output;
use crate::{Client, Session, Severity, Tag};

/// Locks make progress long before this.
const MAX_CONFLICTS: usize = 1000;

enum Outcome {
    Done(Tag),
    Again,
    Failed(Error),
}

impl Session {
    pub(crate) fn attempt(
        &mut self,
        is_last: bool,
        client: &mut dyn Client,
        run: impl Fn(&Context, &mut Output) -> Result<Tag>,
    ) -> Result<Tag> {
        let is_autocommit = is_last && self.is_transaction_unused();
        let memory = self.connection.shared.store.work_memory().clone();
        let mut output = Output::new(client, &memory);
        for conflicts in 0..MAX_CONFLICTS {
            let read_committed = self.settings().modes().read_committed;
            let (outcome, is_final, env, notices, advisory_taken) =
                self.with_context(is_autocommit, conflicts, |context| {
                    let outcome = context.try_once(|| run(context, &mut output));
                    Ok((
                        outcome,
                        context.is_final.get(),
                        context.env.clone(),
                        context.notices.take(),
                        context.advisory_taken.take(),
                    ))
                })?;
            let outcome = match outcome {
                Outcome::Done(tag) if is_autocommit => {
                    self.commit().map_or_else(Outcome::Failed, |()| Outcome::Done(tag))
                }
                other => other,
            };
            let result = match outcome {
                Outcome::Done(tag) => Ok(tag),
                Outcome::Failed(error) if !(is_autocommit && !is_final && is_conflict(&error)) => {
                    Err(if read_committed { self.as_read_committed(error) } else { error })
                }
                Outcome::Failed(_) | Outcome::Again => {
                    // Starting afresh lets it take table locks without holding any that others wait for.
                    if matches!(outcome, Outcome::Failed(_))
                        || is_autocommit && conflicts + 1 == CONFLICTS_BEFORE_TABLE_LOCKS
                    {
                        self.rollback();
                    }
                    advisory_taken.iter().for_each(|lock| _ = self.state.advisory.get_mut().release(lock));
                    output.discard();
                    continue;
                }
            };
            for notice in &notices {
                let severity = if notice.state.code().starts_with("01") { Severity::Warning } else { Severity::Notice };
                self.notify(output.client, severity, notice)?;
            }
            let tag = result?;
            if output.rows() > 0 {
                self.secure_sequence_values()?;
            }
            return output.release(&env).map(|()| tag);
        }
        Err(error!(SERIALIZATION_FAILURE, "could not serialize access after {MAX_CONFLICTS} attempts"))
    }

    fn as_read_committed(&self, error: Error) -> Error {
        as_read_committed(match &self.block {
            Some(block) => name_lost_key(error, &block.transaction, &self.connection.shared.catalogs),
            None => error,
        })
    }
}

fn is_conflict(error: &Error) -> bool {
    error.retry.is_some_and(RetryReason::is_conflict)
}

impl Context<'_> {
    fn try_once(&self, run: impl FnOnce() -> Result<Tag>) -> Outcome {
        let (savepoint, had_open_reads) = (self.transaction.storage().savepoint(), self.block.has_open_reads.get());
        let result = self.transaction.interrupt().check().and_then(|()| run());
        let result = self.transaction.finish_locking(result.and_then(|tag| self.note_retired().map(|()| tag)));
        let is_pinned = self.block.phase.get() == Phase::Pinned;
        if !is_pinned {
            self.transaction.unpin();
        }
        let result = match result {
            Err(error) if is_conflict(&error) || error.state.code().starts_with("57") => Err(error),
            _ if is_pinned || self.is_settled.get() => self.confirm_definitions().and(result),
            // An error too can come from reads of different moments.
            _ => self.check_reads().and(result),
        };
        match result {
            Ok(tag) => {
                if self.settings.modes().read_committed && !self.is_autocommit {
                    self.transaction.storage().forget_reads();
                    self.block.has_open_reads.set(false);
                }
                Outcome::Done(tag)
            }
            // The victim of a deadlock must give up its locks, so only a whole transaction can try again.
            Err(error) if is_conflict(&error) && error.retry != Some(RetryReason::Deadlock) && !self.is_final.get() => {
                self.transaction.storage().retry_from(savepoint);
                self.block.has_open_reads.set(had_open_reads);
                // A new plan reads the same snapshot, so it does not matter whether earlier reads still hold at the tip.
                if is_pinned && error.retry == Some(RetryReason::SchemaChanged) {
                    return Outcome::Again;
                }
                self.transaction.storage().validate().sql().map_or_else(Outcome::Failed, |()| Outcome::Again)
            }
            Err(error) => Outcome::Failed(error),
        }
    }

    fn check_reads(&self) -> Result<()> {
        // Reads at a tip are consistent as they are made; what matters is whether a write can rest on them.
        let only_reads = self.is_autocommit && self.transaction.is_lock_free();
        if self.block.has_open_reads.get() && !only_reads {
            self.transaction.storage().validate().sql()?;
        }
        self.confirm_definitions()?;
        self.dependencies.take().map_or(Ok(()), |dependencies| self.require_definitions(&dependencies))
    }
}
