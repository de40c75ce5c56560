//! What a session does in a cluster, where another proxy may have changed definitions, names or privileges.
//!
//! Finding out takes a round trip, but any read of a page tells too. So a kept plan runs first and is confirmed before
//! its result is shown. Everything else catches up before it starts.

use minuet_catalog::OrSqlError;
use minuet_planner::syntax::Statement;
use minuet_storage::Lsn;
use minuet_types::{Result, RetryReason, error};

use crate::context::Context;
use crate::{Prepared, Session};

impl Session {
    pub(crate) fn note_arrival(&mut self) {
        if self.connection.shared.store.is_clustered() {
            self.state.arrived = self.connection.shared.store.now();
        }
    }

    pub(crate) fn catch_up(&mut self, prepared: &Prepared) -> Result<()> {
        if !self.connection.shared.store.is_clustered() {
            return Ok(());
        }
        self.note_arrival();
        if !self.state.advisory.get_mut().are_intact() {
            self.canceller.terminate();
            return Err(error!(ADMIN_SHUTDOWN, "terminating connection because its advisory locks have been lost"));
        }
        match prepared.statement {
            None | Some(Statement::Transaction(_) | Statement::Data(_)) => Ok(()),
            _ => self.connection.shared.store.catch_up(self.state.arrived).sql(),
        }
    }
}

impl Context<'_> {
    pub fn catch_up(&self) -> Result<()> {
        self.names.store().catch_up(self.state.arrived).sql()
    }

    /// For a statement that may have a kept plan. Only its first try goes on what the proxy has heard so far.
    pub fn presume_definitions(&self) -> Result<()> {
        let store = self.names.store();
        if store.is_clustered() && self.conflicts == 0 {
            store.catch_up(Lsn::default()).sql()?;
            self.presumed.set(Some(store.names_generation()));
            return Ok(());
        }
        self.catch_up()
    }

    /// Fails as a conflict if the statement has presumed wrongly.
    pub fn confirm_definitions(&self) -> Result<()> {
        let Some(presumed) = self.presumed.take() else { return Ok(()) };
        self.catch_up()?;
        if self.names.store().names_generation() == presumed { Ok(()) } else { Err(RetryReason::SchemaChanged.into()) }
    }
}
