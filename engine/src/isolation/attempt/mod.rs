//! One try at one statement.
//!
//! A statement that read something which changed under it runs again, keeping its locks. The client sees a
//! serialization failure only when an *earlier* statement's reads have changed, because it may have acted on those.

mod nested;

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use minuet_catalog::{CatalogCache, Dependencies, LockWait, OrSqlError, Table, Transaction};
use minuet_planner::Route;
use minuet_storage::{BranchId, Freshness, LockMode, Lsn, TreeCut};
use minuet_types::{Error, Result, RetryReason, error};

use self::nested::{Nesting, Progress};
use super::read_mode::{Circumstances, ReadMode};
use super::{Access, Isolation, Moment, Phase, Terms};

/// Locks make progress long before this.
pub(crate) const MAX_CONFLICTS: usize = 1000;

pub(crate) enum Outcome<T> {
    Done(T),
    /// Its writes have been undone, and all that the transaction read before it still holds.
    Again,
    Failed(Error),
}

pub(crate) struct Attempt<'a> {
    transaction: &'a Transaction,
    isolation: &'a Isolation,
    catalogs: &'a CatalogCache,
    terms: Terms,
    /// The definitions that must not have changed when it ends.
    dependencies: RefCell<Option<Arc<Dependencies>>>,
    is_settled: Cell<bool>,
    /// In a cluster, the generation of names that it goes by, while that is unconfirmed.
    presumed: Cell<Option<u64>>,
    calls_routines: Cell<bool>,
    /// See [`super::access::Calls::tables`].
    tables: RefCell<Vec<(BranchId, Arc<Table>)>>,
    /// It counts only in the outermost attempt.
    progress: Progress,
    /// None for the outermost. The fields after it matter only to the others.
    nesting: Option<Nesting<'a>>,
    effects_before: u32,
    writes: Cell<bool>,
    has_own_snapshot: Cell<bool>,
}

pub(crate) fn is_conflict(error: &Error) -> bool {
    error.retry.is_some_and(RetryReason::is_conflict)
}

impl<'a> Attempt<'a> {
    pub fn new(
        transaction: &'a Transaction,
        isolation: &'a Isolation,
        catalogs: &'a CatalogCache,
        terms: Terms,
    ) -> Attempt<'a> {
        let (dependencies, is_settled, presumed, calls_routines, tables, progress) = Default::default();
        let (nesting, effects_before, writes, has_own_snapshot) = Default::default();
        Attempt {
            transaction,
            isolation,
            catalogs,
            terms,
            dependencies,
            is_settled,
            presumed,
            calls_routines,
            tables,
            progress,
            nesting,
            effects_before,
            writes,
            has_own_snapshot,
        }
    }

    pub fn is_autocommit(&self) -> bool {
        self.terms.is_autocommit
    }

    /// See [`Isolation::is_unused`].
    pub fn is_first_use(&self) -> bool {
        self.isolation.is_unused()
    }

    /// Whether the transaction reads one snapshot, which it leaves when it first writes.
    pub fn is_on_snapshot(&self) -> bool {
        self.isolation.phase.get() == Phase::Pinned
    }

    /// Whether it reads only snapshots, so that its result cannot turn out wrong.
    pub fn is_settled(&self) -> bool {
        self.is_settled.get()
    }

    /// For a statement that has had an effect outside the transaction, and so must not run again.
    pub fn make_final(&self) {
        self.outermost().progress.effects.update(|effects| effects.saturating_add(1));
    }

    pub fn is_final(&self) -> bool {
        self.outermost().progress.effects.get() > self.effects_before
    }

    /// Whether it calls a user's function, which may turn out to write.
    pub fn calls_routines(&self) -> bool {
        self.calls_routines.get()
    }

    /// Runs work that reads only the catalog, in place of a statement.
    pub fn inspect<T>(&self, work: impl FnOnce() -> T) -> T {
        match self.isolation.phase.get() {
            // That snapshot is one portal's, not the transaction's.
            Phase::Live if self.isolation.has_portal_snapshot.get() => self.transaction.at_tip(work),
            _ => work(),
        }
    }

    /// Runs the statement, and judges its reads.
    pub fn run<T>(&self, statement: impl FnOnce() -> Result<T>) -> Outcome<T> {
        let (savepoint, had_open_reads) = (self.transaction.savepoint(), self.isolation.has_open_reads.get());
        let result = self.transaction.finish_locking(self.transaction.interrupt().check().and_then(|()| statement()));
        self.transaction.close_view();
        let is_pinned = self.is_on_snapshot();
        if !is_pinned {
            self.transaction.unpin();
        }
        let result = match result {
            Err(error) if is_conflict(&error) || error.state.code().starts_with("57") => Err(error),
            _ if is_pinned || self.is_settled() => self.confirm_definitions().and(result),
            // An error too can come from reads of different moments.
            _ => self.check_reads().and(result),
        };
        match result {
            Ok(value) => {
                if self.terms.is_read_committed && !self.terms.is_autocommit {
                    self.transaction.storage().forget_reads();
                    self.isolation.has_open_reads.set(false);
                }
                Outcome::Done(value)
            }
            Err(error) if self.progress.has_restarted.get() => Outcome::Failed(error),
            // The victim of a deadlock must give up its locks, so only a whole transaction can try again.
            Err(error) if is_conflict(&error) && error.retry != Some(RetryReason::Deadlock) && !self.is_final() => {
                self.transaction.retry_from(savepoint);
                self.isolation.has_open_reads.set(had_open_reads);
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
        if self.progress.has_read_two_moments.get() {
            self.transaction.storage().validate().sql()?;
        } else if !(self.terms.is_autocommit && self.transaction.is_lock_free()) || self.has_written() {
            self.isolation.check_open_reads(self.transaction)?;
        }
        self.confirm_definitions()?;
        self.dependencies.take().map_or(Ok(()), |dependencies| self.require_definitions_kept(&dependencies))
    }

    /// Pins or unpins, as the statement and its transaction need. To be called between planning and running it.
    pub fn start(&self, access: &Access, dependencies: &Arc<Dependencies>) -> Result<()> {
        if self.nesting.is_some() {
            self.start_nested(access, dependencies)?;
        } else {
            self.start_outermost(access, dependencies)?;
        }
        if let Some(calls) = &access.calls {
            self.calls_routines.set(true);
            self.tables.borrow_mut().clone_from(&calls.tables);
            if !calls.viewed.is_empty() {
                self.transaction.open_view(calls.viewed.clone());
            }
        }
        Ok(())
    }

    /// A query that calls a volatile function starts as a write does, where that costs it nothing. Otherwise it reads a
    /// snapshot, and leaves that only if the function does write.
    fn is_likely_to_write(&self, access: &Access) -> bool {
        let Some(calls) = &access.calls else { return false };
        let circumstances = self.circumstances(access.route, false);
        let needs_snapshot = access.route != Route::Transaction || circumstances.has_portal_snapshot;
        let keeps_snapshot = self.is_on_snapshot() || self.terms.is_read_only || circumstances.is_contended();
        self.terms.has_written || calls.may_write && !needs_snapshot && !keeps_snapshot
    }

    fn start_outermost(&self, access: &Access, dependencies: &Arc<Dependencies>) -> Result<()> {
        let writes = access.writes || self.is_likely_to_write(access);
        let route = if writes && access.route == Route::SnapshotScan { Route::BulkTransaction } else { access.route };
        let circumstances = self.circumstances(route, writes);
        self.calls_routines.set(access.calls.is_some());
        self.progress.has_written.update(|has| has || access.writes);
        let mode = circumstances.read_mode();
        if access.route != Route::Transaction || mode == ReadMode::TransactionSnapshot {
            self.confirm_definitions()?;
        }
        self.isolation.has_portal_snapshot.set(false);
        self.isolation.moves.update(|moves| moves + u64::from(mode != ReadMode::TransactionSnapshot));
        match mode {
            ReadMode::TransactionSnapshot | ReadMode::StatementSnapshot => {
                let is_new = self.pin_snapshot(dependencies, circumstances)?;
                self.is_settled.set(true);
                // A snapshot that was pinned before is the one that the statement was bound on.
                if is_new { self.require_definitions(dependencies) } else { Ok(()) }
            }
            ReadMode::Tip => self.go_to_tip(access, dependencies, circumstances),
            ReadMode::SnapshotForWrite => {
                self.go_to_tip(access, dependencies, circumstances)?;
                let branches = distinct(access.scans.iter().filter_map(|scan| scan.branch).collect());
                self.transaction.pin(&branches, Freshness::Latest, !circumstances.is_read_committed)
            }
        }
    }

    /// The one that it reads, once it has started.
    pub fn moment(&self) -> Moment {
        Moment(self.isolation.moves.get())
    }

    /// What the transaction sees now, without its own writes. A block that has only read keeps to it.
    pub fn export_cut(&self) -> Result<Arc<TreeCut>> {
        let cut = match self.transaction.pinned_cut().filter(|_| self.is_on_snapshot()) {
            Some(cut) => cut,
            None => self.transaction.store().cut(self.terms.database, Freshness::Latest).sql()?,
        };
        if self.is_first_use() && self.circumstances(Route::Transaction, false).must_repeat_reads() {
            self.pin_cut(cut.clone());
        }
        let cut = Arc::new(cut);
        self.isolation.exported.borrow_mut().push(cut.clone());
        Ok(cut)
    }

    /// For a block that has read nothing yet.
    pub fn pin_cut(&self, cut: TreeCut) {
        self.transaction.pin_all(self.terms.database, cut);
        self.isolation.has_open_reads.set(true);
        self.isolation.phase.set(Phase::Pinned);
    }

    /// Pins the snapshot that a query would read if it ran now, for the transaction's next statement.
    pub fn pin_for_portal(&self, dependencies: &Dependencies) -> Result<()> {
        self.isolation.has_portal_snapshot.set(true);
        self.pin_snapshot(dependencies, self.circumstances(Route::Transaction, false)).map(drop)
    }

    /// Moves the transaction to the latest data. Returns whether it had a snapshot, whose definitions no longer count.
    pub fn leave_snapshot(&self) -> bool {
        let was_pinned = self.isolation.phase.replace(Phase::Live) == Phase::Pinned;
        if self.nesting.is_some() {
            return self.note_nested_write();
        } else if was_pinned {
            self.transaction.unpin();
        }
        was_pinned
    }

    /// Like [`Self::require_definitions`], for the end of a statement, whose functions may have run DDL.
    fn require_definitions_kept(&self, dependencies: &Dependencies) -> Result<()> {
        let is_own_change = self.calls_routines() && self.outermost().progress.has_changed_definitions.get();
        if is_own_change { Ok(()) } else { self.require_definitions(dependencies) }
    }

    /// Asks for a retry if a relation that the statement reads has been altered or dropped since it was bound.
    fn require_definitions(&self, dependencies: &Dependencies) -> Result<()> {
        if dependencies.hold(self.transaction, self.catalogs)? {
            Ok(())
        } else {
            Err(RetryReason::SchemaChanged.into())
        }
    }

    fn circumstances(&self, route: Route, writes: bool) -> Circumstances {
        Circumstances {
            route,
            writes,
            is_autocommit: self.terms.is_autocommit,
            is_read_committed: self.terms.is_read_committed,
            has_left_snapshot: self.isolation.phase.get() == Phase::Live,
            has_portal_snapshot: self.isolation.has_portal_snapshot.get(),
            conflicts: self.terms.conflicts,
        }
    }

    fn go_to_tip(&self, access: &Access, dependencies: &Arc<Dependencies>, circumstances: Circumstances) -> Result<()> {
        if self.nesting.is_some() && !access.writes {
            self.isolation.phase.update(|phase| if phase == Phase::Unused { Phase::Live } else { phase });
        // Its names may mean something else by now.
        } else if self.leave_snapshot() && !dependencies.are_current(self.transaction)? {
            return Err(RetryReason::SchemaChanged.into());
        }
        if access.writes && self.terms.is_autocommit {
            let is_plain = access.route == Route::Transaction && access.is_plain_write && access.calls.is_none();
            let is_lone = is_plain && !circumstances.is_contended() && self.transaction.store().is_clustered();
            self.progress.is_lone.set(is_lone);
            self.transaction.set_lone(is_lone);
        }
        self.dependencies.replace(Some(dependencies.clone()));
        if access.scans.iter().any(|scan| !scan.locks_first) {
            self.isolation.has_open_reads.set(true);
        }
        // Whoever owns a table takes no row locks, so holding one takes a share of the table.
        // A queue's workers hold shares already, so two that asked for the whole table would deadlock.
        let owns_tables = circumstances.locks_tables() && !access.skips_locked;
        let locked = access.scans.iter().filter(|scan| owns_tables || scan.needs_table_lock);
        let mut tables: Vec<_> = locked.filter_map(|scan| Some((scan.branch?, scan.table))).collect();
        tables.sort_unstable();
        let mode = if owns_tables { LockMode::Exclusive } else { LockMode::Shared };
        tables
            .into_iter()
            .try_for_each(|(branch, table)| self.transaction.lock_table(branch, table, mode, LockWait::Block))
    }

    /// Returns whether it took a new one.
    fn pin_snapshot(&self, dependencies: &Dependencies, circumstances: Circumstances) -> Result<bool> {
        let stays_pinned = circumstances.read_mode() == ReadMode::TransactionSnapshot;
        let tracks_reads = circumstances.must_repeat_reads() || self.calls_routines() && !self.terms.is_read_committed;
        let mut branches = distinct(dependencies.branches().collect());
        // No cut of the database has the temporary tables. No one else writes them, so any moment of theirs will do.
        let temporary = branches.extract_if(.., |branch| stays_pinned && self.terms.temporary == Some(*branch)).last();
        // Until it reads a table, a transaction need not choose its moment.
        let is_new = !branches.iter().all(|branch| self.transaction.is_pinned(*branch));
        if is_new {
            self.pin_freshly(dependencies, |freshness| {
                if stays_pinned {
                    return self.pin_database(freshness);
                }
                self.transaction.pin(&branches, freshness, tracks_reads)?;
                self.isolation.check_open_reads(self.transaction)
            })?;
            self.isolation.has_open_reads.set(tracks_reads);
            self.isolation.phase.set(if stays_pinned { Phase::Pinned } else { Phase::Live });
        }
        temporary.map_or(Ok(()), |branch| self.transaction.pin_also(branch))?;
        Ok(is_new)
    }

    /// Pins a stale cut if one is allowed and has the statement's definitions, or else the latest.
    fn pin_freshly(&self, dependencies: &Dependencies, pin: impl Fn(Freshness) -> Result<()>) -> Result<()> {
        let Terms { max_staleness: max_age, last_commit: includes, is_autocommit, is_read_only, .. } = self.terms;
        if self.isolation.is_unused() && (is_autocommit || is_read_only) && !max_age.is_zero() {
            pin(Freshness::Stale { max_age, includes })?;
            if dependencies.branches().all(|branch| self.transaction.is_pinned(branch))
                && dependencies.are_current(self.transaction)?
            {
                return Ok(());
            }
        }
        pin(Freshness::Latest)
    }

    /// A block may go on to read any branch. It comes here a second time only for one that is younger than its cut.
    fn pin_database(&self, freshness: Freshness) -> Result<()> {
        let cut = self.transaction.store().cut(self.terms.database, freshness).sql()?;
        match self.isolation.check_open_reads(self.transaction) {
            Err(error) if error.retry == Some(RetryReason::StaleRead) && self.is_on_snapshot() => {
                Err(error!(UNDEFINED_OBJECT, "the branch does not exist in this transaction's snapshot")
                    .with_detail("It was created after the transaction's first read."))
            }
            checked => checked.map(|()| self.transaction.pin_all(self.terms.database, cut)),
        }
    }
}

/// In a cluster another proxy may have changed definitions, names or privileges. Finding out takes a round trip, but any
/// read of a page tells too. So a kept plan runs first, and is confirmed before its result is shown.
impl Attempt<'_> {
    pub fn catch_up(&self) -> Result<()> {
        self.transaction.store().catch_up(self.terms.arrived).sql()
    }

    /// For a statement that may have a kept plan. Only its first try goes on what the proxy has heard so far.
    pub fn presume_definitions(&self) -> Result<()> {
        let store = self.transaction.store();
        if store.is_clustered() && self.terms.conflicts == 0 && self.nesting.is_none() {
            store.catch_up(Lsn::default()).sql()?;
            self.presumed.set(Some(store.names_generation()));
            return Ok(());
        }
        self.catch_up()
    }

    /// For a statement that is bound afresh after all.
    pub fn stop_presuming(&self) -> Result<()> {
        self.presumed.take();
        self.catch_up()
    }

    /// Fails as a conflict if the statement has presumed wrongly.
    pub fn confirm_definitions(&self) -> Result<()> {
        let Some(presumed) = self.presumed.take() else { return Ok(()) };
        self.catch_up()?;
        let holds = self.transaction.store().names_generation() == presumed;
        if holds { Ok(()) } else { Err(RetryReason::SchemaChanged.into()) }
    }
}

fn distinct(mut branches: Vec<BranchId>) -> Vec<BranchId> {
    branches.sort_unstable();
    branches.dedup();
    branches
}
