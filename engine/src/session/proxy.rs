//! What a session does in a cluster, where another proxy may have changed definitions, names or privileges.
//!
//! Most statements catch up before they start. A query may [presume](crate::isolation::Attempt::presume_definitions).

use minuet_catalog::OrSqlError;
use minuet_planner::syntax::Statement;
use minuet_types::{Result, error};

use super::Session;
use crate::prepared::Prepared;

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
