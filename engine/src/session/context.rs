//! Giving a statement its [`Context`].

use minuet_types::{Error, Result};

use super::Session;
use crate::context::{Context, namespace};
use crate::isolation::{Attempt, Terms};
use crate::ledger::Ledger;
use crate::routine::Activation;

/// What the earlier attempts at a statement have shown.
#[derive(Clone, Copy, Default)]
pub(super) struct Earlier {
    pub conflicts: usize,
    pub has_written: bool,
}

impl Session {
    pub(super) fn with_context<T>(
        &mut self,
        is_autocommit: bool,
        Earlier { conflicts, has_written }: Earlier,
        ledger: &Ledger,
        work: impl FnOnce(&Context) -> Result<T>,
    ) -> Result<T> {
        self.open_block();
        let (settings, env, connection, state) = (self.settings(), self.env(), &self.connection, &self.state);
        let Some(block) = &self.block else { return Err(Error::internal("no transaction is open")) };
        let transaction = &block.transaction;
        transaction.set_lock_timeout(settings.lock_timeout);
        state.advance_epoch();
        let terms = Terms {
            is_read_committed: settings.modes().read_committed,
            is_read_only: settings.modes().read_only,
            is_autocommit,
            conflicts,
            has_written,
            max_staleness: settings.max_staleness,
            last_commit: state.last_commit.get(),
            arrived: state.arrived,
            database: connection.database.id,
            temporary: state.temporary_branch(),
        };
        let (edits, mask_key) = Default::default();
        let outcome = work(&Context {
            connection,
            canceller: &self.canceller,
            state,
            attempt: Attempt::new(transaction, &block.isolation, &connection.shared.catalogs, terms),
            transaction,
            settings: &settings,
            names: namespace(connection, state, transaction, &settings, None),
            env,
            ledger,
            routines: &Activation::outermost(self),
            edits,
            mask_key,
        });
        self.routines.release_snapshots();
        outcome
    }

    /// Like [`Self::inspect`], for work that may fire deferred triggers. Their notices wait for the client.
    pub(crate) fn run_deferred<T>(&mut self, work: impl FnOnce(&Context) -> Result<T>) -> Result<T> {
        let ledger = Ledger::default();
        let outcome =
            self.with_context(false, Earlier::default(), &ledger, |context| context.attempt.inspect(|| work(context)));
        self.connection.activity.usage.lock().add_relations(&ledger.counts.borrow());
        self.notices.extend(ledger.notices.take());
        outcome
    }

    /// For work that reads only the catalog.
    pub(crate) fn inspect<T>(&mut self, work: impl FnOnce(&Context) -> Result<T>) -> Result<T> {
        self.with_context(false, Earlier::default(), &Ledger::default(), |context| {
            context.attempt.inspect(|| work(context))
        })
    }
}
