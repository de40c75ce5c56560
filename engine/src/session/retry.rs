//! Running a statement until an [attempt](crate::isolation::Attempt) at it holds.

use minuet_catalog::Version;
use minuet_types::{Error, Result, error};

use super::Session;
use crate::client::{Client, Severity, Tag};
use crate::context::Context;
use crate::isolation::{CONFLICTS_BEFORE_TABLE_LOCKS, Outcome, as_read_committed, is_conflict, name_lost_key};
use crate::output::Output;

/// Locks make progress long before this.
const MAX_CONFLICTS: usize = 1000;

impl Session {
    /// `text` is the statement's, for the change log.
    pub(crate) fn attempt(
        &mut self,
        text: &str,
        is_last: bool,
        client: &mut dyn Client,
        run: impl Fn(&Context, &mut Output) -> Result<Tag>,
    ) -> Result<Tag> {
        let is_autocommit = is_last && self.is_transaction_unused();
        let memory = self.connection.shared.store.work_memory().clone();
        let mut output = Output::new(client, &memory);
        for conflicts in 0..MAX_CONFLICTS {
            let read_committed = self.settings().modes().read_committed;
            let (outcome, is_final, env, notices, advisory_taken, counts) =
                self.with_context(is_autocommit, conflicts, |context| {
                    let outcome = context.attempt.run(|| {
                        let tag = run(context, &mut output)?;
                        if context.edits.is_empty() { Ok(tag) } else { note_definitions(context, text).map(|()| tag) }
                    });
                    Ok((
                        outcome,
                        context.attempt.is_final(),
                        context.env.clone(),
                        context.notices.take(),
                        context.advisory_taken.take(),
                        context.counts.take(),
                    ))
                })?;
            let outcome = match outcome {
                Outcome::Done(tag) if is_autocommit => {
                    let has_writes = self.block.as_ref().is_some_and(|block| block.transaction.storage().has_writes());
                    let committed = self.commit();
                    if committed.is_ok() && (has_writes || is_final && output.rows() == 0) {
                        self.canceller.note_commit();
                    }
                    committed.map_or_else(Outcome::Failed, |()| Outcome::Done(tag))
                }
                other => other,
            };
            let result = match outcome {
                Outcome::Done(tag) => Ok(tag),
                Outcome::Failed(error) if !(is_autocommit && !is_final && is_conflict(&error)) => {
                    Err(if read_committed { self.as_read_committed(error) } else { error })
                }
                Outcome::Failed(_) | Outcome::Again => {
                    if let Outcome::Failed(error) = &outcome {
                        self.note_incident(error);
                    }
                    // Starting afresh lets it take table locks without holding any that others wait for.
                    if matches!(outcome, Outcome::Failed(_))
                        || is_autocommit && conflicts + 1 == CONFLICTS_BEFORE_TABLE_LOCKS
                    {
                        self.discard_block();
                    }
                    advisory_taken.iter().for_each(|lock| _ = self.state.advisory.get_mut().release(lock));
                    output.discard();
                    continue;
                }
            };
            self.connection.activity.usage.lock().add_relations(&counts);
            self.note_loads(&counts);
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

/// For the end of a statement: tells the privileges and the change log what it has done to definitions.
#[cold]
fn note_definitions(context: &Context, text: &str) -> Result<()> {
    for change in context.edits.take_changes(context.transaction, &context.connection.shared.catalogs)? {
        if !context.guard().is_temporary(&Version::Branch(change.branch)) {
            context.guard().note_retired(&change)?;
            context.transaction.journal().note_statement(context.guard().role, text, &change);
        }
    }
    Ok(())
}
