//! Transaction blocks: BEGIN, COMMIT, savepoints, and the implicit block around other statements.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::SystemTime;

use minuet_catalog::change_log::Author;
use minuet_catalog::{OrSqlError, Savepoint, Transaction};
use minuet_planner::syntax::{TransactionCommand, TransactionMode};
use minuet_storage::Durability;
use minuet_types::{Result, bail, error, heap, timestamp_of};

use super::Session;
use crate::client::{Client, Severity, Status, Tag};
use crate::host::import_snapshot;
use crate::isolation::{Isolation, as_read_committed, name_lost_key};
use crate::session_state::SessionState;
use crate::settings::{Layers, Settings};
use crate::transaction_end::{finish_transaction, has_final_work};

pub(crate) struct TransactionState {
    pub transaction: Transaction,
    /// Whether BEGIN opened it.
    pub is_explicit: bool,
    pub has_failed: bool,
    pub started: Cell<i64>,
    pub isolation: Isolation,
    pub(super) settings_before: RefCell<Layers>,
    savepoints: Vec<(String, Savepoint, Layers)>,
}

impl Session {
    pub fn status(&self) -> Status {
        match &self.block {
            Some(block) if block.has_failed => Status::Failed,
            Some(block) if block.is_explicit => Status::InTransaction,
            _ => Status::Idle,
        }
    }

    /// Whether no transaction has done anything yet, so that the next statement could be a whole one.
    pub fn is_transaction_unused(&self) -> bool {
        let is_unused =
            |block: &TransactionState| block.isolation.is_unused() && !block.has_changed_settings(&self.state);
        self.status() == Status::Idle && self.block.as_deref().is_none_or(is_unused)
    }

    pub(crate) fn open_block(&mut self) -> &mut TransactionState {
        self.block.get_or_insert_with(|| {
            Box::new(TransactionState {
                transaction: self.connection.begin(&self.canceller),
                is_explicit: false,
                has_failed: false,
                started: timestamp_of(SystemTime::now()).into(),
                isolation: Isolation::default(),
                settings_before: self.state.settings.clone(),
                savepoints: Vec::new(),
            })
        })
    }

    pub(crate) fn commit(&mut self) -> Result<()> {
        self.prepare_commit().inspect_err(|_| self.rollback())?;
        let Some(block) = self.block.take() else { return Ok(()) };
        let outcome = self.commit_block(&block);
        self.warm_loaded_tables();
        outcome
    }

    /// Whatever the outcome, the transaction is then over.
    pub(super) fn commit_block(&self, block: &TransactionState) -> Result<()> {
        let (shared, transaction) = (&self.connection.shared, &block.transaction);
        let (rights, layers) = (shared.auth.ending(transaction), self.state.settings.borrow().clone());
        let commit = || self.commit_writes(block, &layers.current);
        let has_signals = !transaction.signals().list().is_empty();
        let outcome = if has_signals {
            shared.notifier.committing(transaction, self.id(), &self.state.mailbox, commit)
        } else {
            commit()
        };
        let outcome = outcome.map_err(|error| {
            if !layers.current.modes().read_committed {
                return error;
            }
            let error = name_lost_key(error, transaction, &shared.catalogs);
            if block.is_explicit { as_read_committed(error) } else { error }
        });
        self.state.settings.replace(if outcome.is_ok() {
            Layers::of(layers.lasting)
        } else {
            block.settings_before.borrow().clone()
        });
        drop(rights);
        // No error may follow a commit, whatever memory that took.
        heap::start_afresh();
        self.portals.borrow_mut().end_transaction(outcome.is_ok());
        let usage = &mut self.connection.activity.usage.lock().database;
        *if outcome.is_ok() { &mut usage.commits } else { &mut usage.rollbacks } += 1;
        outcome
    }

    fn commit_writes(&self, block: &TransactionState, settings: &Settings) -> Result<()> {
        if !block.transaction.storage().has_writes() {
            // Each statement has shown that all reads up to it were of one moment.
            block.isolation.check_late_reads(&block.transaction)?;
            return block.transaction.storage().wait_durable().sql();
        }
        let durability = if settings.is_synchronous { Durability::Synced } else { Durability::Deferred };
        let (role, message) = (&settings.binding.identity.current.name, settings.message.as_deref());
        let author = Author { id: self.connection.shared.counters.next_commit_id(), role, message };
        block
            .transaction
            .commit(durability, &author, self.state.temporary_branch())
            .map(|position| self.state.last_commit.set(position))
    }

    pub(crate) fn rollback(&mut self) {
        if self.block.is_some() {
            self.connection.activity.usage.lock().database.rollbacks += 1;
            self.discard_block();
        }
    }

    /// Like a rollback, for a transaction that starts again unseen.
    pub(crate) fn discard_block(&mut self) {
        if let Some(block) = self.block.take() {
            self.undo_block(&block);
        }
    }

    /// All of a rollback but the end of the storage's transaction.
    pub(super) fn undo_block(&self, block: &TransactionState) {
        drop(self.connection.shared.auth.ending(&block.transaction));
        self.state.settings.replace(block.settings_before.borrow().clone());
        self.portals.borrow_mut().end_transaction(false);
    }

    /// Records an error that the session did not see itself, such as a bad message: it fails the transaction.
    pub fn fail(&mut self) {
        self.canceller.discard_cancel();
        self.drop_portal_snapshot();
        match &mut self.block {
            Some(block) if block.is_explicit => {
                block.has_failed = true;
                drop(self.connection.shared.auth.ending(&block.transaction));
                // No one should wait for locks that can only be rolled back.
                match block.savepoints.last() {
                    Some((_, savepoint, _)) => block.transaction.rollback_to(*savepoint),
                    None => block.transaction = self.connection.begin(&self.canceller),
                }
            }
            _ => self.rollback(),
        }
    }

    /// Commits the implicit transaction, if one is open.
    pub fn sync(&mut self) -> Result<()> {
        if self.status() == Status::Idle { self.commit() } else { Ok(()) }
    }

    pub(crate) fn transaction_command(&mut self, command: &TransactionCommand, client: &mut dyn Client) -> Result<Tag> {
        use TransactionCommand::*;
        let status = self.status();
        let warning = match (command, status) {
            (Begin { .. }, Status::InTransaction) => {
                Some(error!(ACTIVE_SQL_TRANSACTION, "there is already a transaction in progress"))
            }
            (Commit | Rollback, Status::Idle) => {
                Some(error!(NO_ACTIVE_SQL_TRANSACTION, "there is no transaction in progress"))
            }
            (SetModes(_) | SetSnapshot(_), Status::Idle) => {
                Some(error!(NO_ACTIVE_SQL_TRANSACTION, "SET TRANSACTION can only be used in transaction blocks"))
            }
            (Savepoint(_) | Release(_) | RollbackTo(_), Status::Idle) => {
                bail!(NO_ACTIVE_SQL_TRANSACTION, "savepoints can only be used in transaction blocks");
            }
            (Chain { commits }, Status::Idle) => {
                let command = if *commits { "COMMIT" } else { "ROLLBACK" };
                bail!(NO_ACTIVE_SQL_TRANSACTION, "{command} AND CHAIN can only be used in transaction blocks");
            }
            _ => None,
        };
        warning.iter().try_for_each(|warning| self.notify(client, Severity::Warning, warning))?;
        Ok(Tag::Command(match command {
            Begin { tag, modes } => {
                self.open_block().is_explicit = true;
                self.set_modes(modes, "").map(|()| *tag)?
            }
            Commit if status != Status::Failed => self.commit().map(|()| "COMMIT")?,
            Commit | Rollback => {
                self.rollback();
                "ROLLBACK"
            }
            Chain { commits } => {
                let settings = self.settings();
                let tag = self.transaction_command(if *commits { &Commit } else { &Rollback }, client)?;
                self.open_block().is_explicit = true;
                for mode in ["transaction_isolation", "transaction_read_only", "transaction_deferrable"] {
                    self.set(mode, Some(settings.get(mode)?.1), true)?;
                }
                return Ok(tag);
            }
            Savepoint(name) => {
                let settings = self.state.settings.borrow().clone();
                let block = self.open_block();
                let savepoint = block.transaction.savepoint();
                block.savepoints.push((name.clone(), savepoint, settings));
                "SAVEPOINT"
            }
            Release(name) => {
                let block = self.open_block();
                let position = block.find_savepoint(name)?;
                block.savepoints.truncate(position);
                self.portals.get_mut().release(position);
                "RELEASE"
            }
            RollbackTo(name) => {
                drop(self.block.as_ref().map(|block| self.connection.shared.auth.ending(&block.transaction)));
                let block = self.open_block();
                let position = block.find_savepoint(name)?;
                block.savepoints.truncate(position + 1);
                let (_, savepoint, settings) = block.savepoints[position].clone();
                block.isolation.roll_back_to(&block.transaction, savepoint, settings.current.modes().read_committed);
                block.has_failed = false;
                *self.state.settings.get_mut() = settings;
                self.portals.get_mut().roll_back_to(position);
                "ROLLBACK"
            }
            SetModes(modes) => self.set_modes(modes, "").map(|()| "SET")?,
            SetSnapshot(id) => self.inspect(|context| import_snapshot(context, id)).map(|()| "SET")?,
            SetDefaultModes(modes) => self.set_modes(modes, "default_").map(|()| "SET")?,
        }))
    }

    fn set_modes(&mut self, modes: &[TransactionMode], prefix: &str) -> Result<()> {
        modes.iter().try_for_each(|(name, value)| self.set(&format!("{prefix}{name}"), Some(value), false))
    }
}

impl TransactionState {
    pub fn savepoint_count(&self) -> usize {
        self.savepoints.len()
    }

    fn has_changed_settings(&self, state: &SessionState) -> bool {
        !Arc::ptr_eq(&self.settings_before.borrow().current, &state.settings.borrow().current)
    }

    fn find_savepoint(&self, name: &str) -> Result<usize> {
        let position = self.savepoints.iter().rposition(|(known, ..)| known == name);
        position.ok_or_else(|| error!(INVALID_SAVEPOINT_SPECIFICATION, "savepoint \"{name}\" does not exist"))
    }
}

impl Session {
    pub(crate) fn prepare_commit(&mut self) -> Result<()> {
        match &self.block {
            Some(block) if has_final_work(&block.transaction, &self.state) => self.run_deferred(finish_transaction),
            _ => Ok(()),
        }
    }
}
