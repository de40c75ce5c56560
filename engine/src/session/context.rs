//! Giving a statement its [`Context`].

use minuet_catalog::access::Guard;
use minuet_catalog::{Namespace, SearchPath};
use minuet_types::{Error, Result};

use super::Session;
use crate::context::Context;
use crate::isolation::{Attempt, Terms};

impl Session {
    pub(crate) fn with_context<T>(
        &mut self,
        is_autocommit: bool,
        conflicts: usize,
        work: impl FnOnce(&Context) -> Result<T>,
    ) -> Result<T> {
        self.open_block();
        let (settings, env, connection) = (self.settings(), self.env(), &self.connection);
        let Some(block) = &self.block else { return Err(Error::internal("no transaction is open")) };
        let (transaction, binding) = (&block.transaction, &settings.binding);
        transaction.set_lock_timeout(settings.lock_timeout);
        let (shared, role) = (&connection.shared, binding.identity.current.oid);
        let mut guard =
            Guard::new(shared.auth.records(transaction), role, &connection.database, transaction, &shared.catalogs);
        guard.temporary = self.state.temporary.as_ref().map(|temporary| temporary.tree.main);
        guard.session_role = binding.identity.session.oid;
        let search_path = SearchPath { entries: &binding.search_path, user: &binding.identity.current.name };
        let names = Namespace::new(transaction, &shared.catalogs, guard, binding.home(), search_path);
        let terms = Terms {
            is_read_committed: settings.modes().read_committed,
            is_read_only: settings.modes().read_only,
            is_autocommit,
            conflicts,
            max_staleness: settings.max_staleness,
            last_commit: self.state.last_commit,
            arrived: self.state.arrived,
            database: connection.database.id,
            temporary: names.guard.temporary,
        };
        let attempt = Attempt::new(transaction, &block.isolation, &shared.catalogs, terms);
        let (advisory_taken, notices, edits, mask_key, counts) = Default::default();
        work(&Context {
            connection,
            canceller: &self.canceller,
            state: &self.state,
            attempt,
            transaction,
            settings: &settings,
            names,
            env,
            advisory_taken,
            notices,
            edits,
            mask_key,
            counts,
        })
    }

    /// For work that reads only the catalog.
    pub(crate) fn inspect<T>(&mut self, work: impl FnOnce(&Context) -> Result<T>) -> Result<T> {
        self.with_context(false, 0, |context| context.attempt.inspect(|| work(context)))
    }
}
