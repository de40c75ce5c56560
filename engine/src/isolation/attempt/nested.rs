//! The statements of functions and triggers, which run within an attempt at another.
//!
//! | Its function is | Under SERIALIZABLE it reads | Under READ COMMITTED it reads |
//! |---|---|---|
//! | STABLE or IMMUTABLE | As its caller does | As its caller does |
//! | VOLATILE | As its caller does until something is written, and then the tip | The latest data |
//!
//! What it reads joins the reads of the outermost statement, and is judged with those. Only under READ COMMITTED are
//! the reads of a volatile function's statement forgotten once it has held. A nested statement that meets a conflict
//! runs again by itself, unless something that was read before it has changed too.

use std::cell::Cell;
use std::sync::Arc;

use minuet_catalog::{Dependencies, OrSqlError, Savepoint, Table};
use minuet_planner::Route;
use minuet_storage::{BranchId, Freshness};
use minuet_types::{Result, RetryReason, bail};

use super::{Attempt, Outcome, distinct, is_conflict};
use crate::isolation::{Access, Phase, Terms};

#[derive(Clone, Copy)]
pub(super) struct Nesting<'a> {
    pub caller: &'a Attempt<'a>,
    pub outermost: &'a Attempt<'a>,
    is_volatile: bool,
}

/// What the outermost attempt knows of all statements within it, and of itself.
#[derive(Default)]
pub(super) struct Progress {
    /// How many things they have done that no rollback undoes.
    pub effects: Cell<u32>,
    pub has_written: Cell<bool>,
    /// Whether they have read a snapshot and the tip, or two snapshots.
    pub has_read_two_moments: Cell<bool>,
    pub has_changed_definitions: Cell<bool>,
    /// Whether a procedure has ended the transaction, so that the attempt's savepoint is gone.
    pub has_restarted: Cell<bool>,
    /// See [`minuet_catalog::Transaction::set_lone`].
    pub is_lone: Cell<bool>,
}

impl<'a> Attempt<'a> {
    /// For a statement within this one, which has met so many conflicts.
    pub fn nested(&'a self, is_volatile: bool, is_read_committed: bool, conflicts: usize) -> Attempt<'a> {
        let outermost = self.outermost();
        // Under SERIALIZABLE any statement's reads may be what keeps failing the outermost one.
        let conflicts = conflicts + if is_read_committed { 0 } else { outermost.terms.conflicts };
        let terms = Terms { is_read_committed, is_autocommit: false, conflicts, ..self.terms };
        Attempt {
            nesting: Some(Nesting { caller: self, outermost, is_volatile }),
            effects_before: outermost.progress.effects.get(),
            ..Attempt::new(self.transaction, self.isolation, self.catalogs, terms)
        }
    }

    pub(super) fn outermost(&self) -> &Attempt<'a> {
        self.nesting.map_or(self, |nesting| nesting.outermost)
    }

    /// Whether it or a statement within it has changed or locked rows.
    pub fn has_written(&self) -> bool {
        self.outermost().progress.has_written.get()
    }

    /// Whether the client's statement can no longer run again.
    pub fn is_past_retry(&self) -> bool {
        self.outermost().is_final()
    }

    /// Whether its reads stop counting when it ends.
    fn stands_alone(&self) -> bool {
        self.terms.is_read_committed
            && self.nesting.is_some_and(|nesting| nesting.is_volatile && !nesting.outermost.progress.is_lone.get())
    }

    /// Like [`Self::run`], for a [nested](Self::nested) attempt.
    pub fn run_nested<T>(&self, statement: impl FnOnce() -> Result<T>) -> Outcome<T> {
        let (transaction, is_volatile) = (self.transaction, self.nesting.is_some_and(|nesting| nesting.is_volatile));
        let _nested = match transaction.nest(is_volatile) {
            Ok(nested) => nested,
            Err(error) => return Outcome::Failed(error),
        };
        if is_volatile && (self.terms.is_read_committed || self.has_written()) {
            transaction.unpin();
        }
        let (savepoint, had_open_reads) = (transaction.savepoint(), self.isolation.has_open_reads.replace(false));
        let result = match transaction.finish_locking(statement()) {
            Err(error) if is_conflict(&error) || error.state.code().starts_with("57") => Err(error),
            result => self.check_own_reads(savepoint).and(result),
        };
        let keeps_reads = !self.stands_alone() && self.isolation.has_open_reads.get();
        self.isolation.has_open_reads.set(had_open_reads || keeps_reads);
        match result {
            Err(error) if is_conflict(&error) && error.retry != Some(RetryReason::Deadlock) && !self.is_final() => {
                transaction.retry_from(savepoint);
                // It has read a snapshot that its caller chose, and would only do the same again.
                if !self.writes.get() && transaction.has_pins() && !self.has_own_snapshot.get() {
                    return Outcome::Failed(error);
                }
                transaction.storage().validate().sql().map_or_else(Outcome::Failed, |()| Outcome::Again)
            }
            Err(error) => Outcome::Failed(error),
            Ok(value) => {
                if self.stands_alone() {
                    transaction.storage().forget_reads_since(savepoint.storage());
                }
                Outcome::Done(value)
            }
        }
    }

    /// Reads at a tip are consistent as they are made. Only a write must know that they held until it had its locks.
    fn check_own_reads(&self, savepoint: Savepoint) -> Result<()> {
        if self.writes.get() && self.isolation.has_open_reads.get() {
            self.transaction.storage().validate_since(savepoint.storage()).sql()?;
        }
        let dependencies = self.dependencies.take();
        dependencies.map_or(Ok(()), |dependencies| self.require_definitions_kept(&dependencies))
    }

    pub(super) fn start_nested(&self, access: &Access, dependencies: &Arc<Dependencies>) -> Result<()> {
        let (transaction, outermost) = (self.transaction, self.outermost());
        let mut circumstances = self.circumstances(access.route, access.writes);
        let branches = || distinct(access.scans.iter().filter_map(|scan| scan.branch).collect());
        if !access.writes && transaction.has_pins() {
            self.isolation.has_open_reads.set(!access.scans.is_empty());
            return branches().into_iter().try_for_each(|branch| transaction.pin_also(branch));
        }
        let is_contended = circumstances.is_contended() && self.terms.is_read_committed;
        // A statement that goes on to write is as easily starved by what it only reads.
        circumstances.writes |= outermost.terms.has_written;
        self.go_to_tip(access, dependencies, circumstances)?;
        if access.route != Route::Transaction || is_contended {
            let tracks_reads = !self.stands_alone();
            transaction.pin(&branches(), Freshness::Latest, tracks_reads)?;
            self.has_own_snapshot.set(true);
            outermost.progress.has_read_two_moments.update(|has| has || tracks_reads);
            if tracks_reads && !access.writes {
                transaction.storage().validate().sql()?;
            }
            self.require_definitions(dependencies)?;
        }
        Ok(())
    }

    /// For a nested statement that is about to write. Returns whether it was reading a snapshot.
    pub(super) fn note_nested_write(&self) -> bool {
        let (outermost, was_pinned) = (self.outermost(), self.transaction.has_pins());
        self.writes.set(true);
        outermost.progress.has_written.set(true);
        outermost.is_settled.set(false);
        outermost.progress.has_read_two_moments.update(|has| has || was_pinned);
        self.transaction.unpin();
        was_pinned
    }

    /// For an exception block. Like ROLLBACK TO, it frees the locks that were taken since.
    pub fn roll_back_to(&self, savepoint: Savepoint, forgets_reads: bool) {
        self.transaction.rollback_to(savepoint);
        if forgets_reads && !self.outermost().progress.is_lone.get() {
            self.transaction.storage().forget_reads_since(savepoint.storage());
        }
        self.isolation.has_open_reads.set(true);
    }

    /// To follow nested DDL. The statements that wait for it go on with the definitions that they have, so those of the
    /// tables that they read or write must still describe the rows and their indexes.
    pub fn note_nested_ddl(&self, more_in_use: impl Iterator<Item = (BranchId, Arc<Table>)>) -> Result<()> {
        self.outermost().progress.has_changed_definitions.set(true);
        let callers = std::iter::successors(self.nesting, |nesting| nesting.caller.nesting);
        for (branch, old) in callers.flat_map(|nesting| nesting.caller.tables.borrow().clone()).chain(more_in_use) {
            let catalog = self.catalogs.get(self.transaction, &minuet_catalog::Version::Branch(branch))?;
            let is_alike = |new: &Arc<Table>| {
                (new.storage, &new.columns, &new.indexes) == (old.storage, &old.columns, &old.indexes)
                    && (&new.checks, &new.foreign_keys) == (&old.checks, &old.foreign_keys)
            };
            if !catalog.table(old.oid).is_ok_and(is_alike) {
                bail!(
                    OBJECT_IN_USE,
                    "cannot change \"{}\" because it is being used by active queries in this session",
                    old.name
                );
            }
        }
        Ok(())
    }

    /// For a procedure that is about to commit: the end of the statement would be too late.
    pub fn check_before_commit(&self) -> Result<()> {
        let outermost = self.outermost();
        if self.is_on_snapshot() || outermost.is_settled() { Ok(()) } else { outermost.check_reads() }
    }

    /// For a procedure that has ended its transaction, however that went.
    pub fn note_restart(&self) {
        let Attempt { progress, is_settled, dependencies, isolation, .. } = self.outermost();
        progress.has_restarted.set(true);
        progress.has_read_two_moments.set(false);
        is_settled.set(false);
        dependencies.take();
        isolation.phase.set(Phase::Unused);
        isolation.has_open_reads.set(false);
        isolation.has_late_reads.set(false);
        isolation.exported.take();
    }
}
