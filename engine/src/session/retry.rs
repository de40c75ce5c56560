//! Running a statement until an [attempt](crate::isolation::Attempt) at it holds.

use minuet_types::{Error, Result, error};

use super::Session;
use super::context::Earlier;
use crate::client::{Client, Tag};
use crate::context::Context;
use crate::isolation::{
    CONFLICTS_BEFORE_TABLE_LOCKS, MAX_CONFLICTS, Outcome, as_read_committed, is_conflict, name_lost_key,
};
use crate::ledger::{Ledger, LedgerMark};
use crate::output::Output;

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
        let (ledger, mut has_written) = (Ledger::default(), false);
        for conflicts in 0..MAX_CONFLICTS {
            let layers = self.state.settings.get_mut().clone();
            let read_committed = layers.current.modes().read_committed;
            self.undo.get_mut().clear();
            let (outcome, is_final, env) =
                self.with_context(is_autocommit, Earlier { conflicts, has_written }, &ledger, |context| {
                    let outcome = context.attempt.run(|| {
                        let tag = run(context, &mut output)?;
                        if context.edits.is_empty() { Ok(tag) } else { context.note_definitions(text).map(|()| tag) }
                    });
                    has_written |= context.attempt.has_written();
                    Ok((outcome, context.attempt.is_final(), context.env.clone()))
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
                    self.undo_steps_since(0);
                    if matches!(outcome, Outcome::Again) {
                        self.state.restore_settings(layers);
                    }
                    // Starting afresh lets it take table locks without holding any that others wait for.
                    if matches!(outcome, Outcome::Failed(_))
                        || is_autocommit && conflicts + 1 == CONFLICTS_BEFORE_TABLE_LOCKS
                    {
                        self.discard_block();
                    }
                    ledger.undo_since(LedgerMark::default(), &self.state);
                    ledger.counts.take();
                    self.notices.clear();
                    output.discard();
                    continue;
                }
            };
            self.undo.get_mut().clear();
            self.connection.activity.usage.lock().add_relations(&ledger.counts.borrow());
            self.note_loads(&ledger.counts.borrow());
            ledger
                .notices
                .borrow()
                .iter()
                .try_for_each(|(severity, notice)| output.client.notice(*severity, notice))?;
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
