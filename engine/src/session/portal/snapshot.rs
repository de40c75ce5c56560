//! A query sees the data as of its Bind, however much later it is executed.
//!
//! Bind leaves the transaction pinned on a snapshot, and Execute reads that. Any other statement in between might move
//! the pin or add writes of its own, so the query then runs ahead of it, and its rows or its error wait for Execute.

use minuet_planner::syntax::{Statement, TransactionCommand};
use minuet_types::{Result, SqlState, Volatility};

use super::Progress;
use crate::client::Client;
use crate::context::Context;
use crate::prepared::Prepared;
use crate::session::Session;

impl Session {
    /// For a new portal that is not executed at once. A statement that writes or locks rows needs the latest data, so
    /// it takes no snapshot here.
    pub fn take_portal_snapshot(&mut self, name: &str, client: &mut dyn Client) -> Result<()> {
        let Some(Progress::Unstarted(statement, _)) = self.portals.get_mut().get(name).map(|portal| &portal.progress)
        else {
            return Ok(());
        };
        let statement = statement.clone();
        if !matches!(statement.statement, Some(Statement::Data(_))) {
            return Ok(());
        }
        let _running = self.canceller.start_statement(self.settings().statement_timeout)?;
        self.note_arrival();
        self.run_portal_ahead(client)?;
        if self.inspect(|context| pin_for_portal(context, &statement))? {
            self.portals.get_mut().snapshot_holder = Some(name.to_owned());
        }
        Ok(())
    }

    /// To be called before any statement runs.
    pub(crate) fn clear_way_for(&mut self, next: &Prepared, client: &mut dyn Client) -> Result<()> {
        match next.statement {
            None | Some(Statement::Transaction(TransactionCommand::Commit | TransactionCommand::Rollback)) => Ok(()),
            _ if self.portals.get_mut().snapshot_holder.is_none() => Ok(()),
            _ => self.run_portal_ahead(client),
        }
    }

    fn run_portal_ahead(&mut self, client: &mut dyn Client) -> Result<()> {
        let Some(name) = self.portals.get_mut().snapshot_holder.take() else { return Ok(()) };
        let outcome = self.fill_portal(&name, client);
        self.drop_portal_snapshot();
        match (outcome, self.portals.get_mut().get(&name)) {
            (Err(error), _) if matches!(error.state, SqlState::QUERY_CANCELED | SqlState::ADMIN_SHUTDOWN) => Err(error),
            (Err(error), Some(portal)) => {
                portal.progress = Progress::Failed(error);
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// Lets go of a snapshot that was pinned for a portal alone.
    pub(crate) fn drop_portal_snapshot(&mut self) {
        self.portals.get_mut().snapshot_holder = None;
        if let Some(block) = &self.block {
            block.isolation.drop_portal_snapshot(&block.transaction);
        }
    }
}

/// Returns false if the statement would read no snapshot.
fn pin_for_portal(context: &Context, prepared: &Prepared) -> Result<bool> {
    context.attempt.catch_up()?;
    let bound = prepared.bound_for_execution(context)?;
    prepared.check_promise(&bound.query)?;
    // A function that may write must not run ahead of its Execute, which may never come.
    let may_write = bound.query.routines().iter().any(|call| call.routine.volatility == Volatility::Volatile);
    if bound.writes || may_write || bound.dependencies.versions().next().is_none() {
        return Ok(false);
    }
    context.attempt.pin_for_portal(&bound.dependencies).map(|()| true)
}
