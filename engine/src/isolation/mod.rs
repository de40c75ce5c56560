//! Which version of the data a statement reads: the tip, or a snapshot.

mod read_mode;

use std::rc::Rc;

use minuet_catalog::{CatalogCache, Dependencies, LockWait, OrSqlError, Transaction, Version, layout};
use minuet_planner::{Node, Query, Route};
use minuet_storage::{BranchId, Freshness, LockMode};
use minuet_types::{Error, Result, RetryReason, SqlState, error};

pub(crate) use self::read_mode::CONFLICTS_BEFORE_TABLE_LOCKS;
use self::read_mode::{Circumstances, ReadMode};
use crate::Prepared;
use crate::block::Phase;
use crate::context::Context;
use crate::data::command_of;

impl Context<'_> {
    /// Pins or unpins, as the statement and its transaction need.
    pub fn prepare_to_run(
        &self,
        query: &Query,
        route: Route,
        writes: bool,
        dependencies: &Rc<Dependencies>,
    ) -> Result<()> {
        let circumstances = self.circumstances(route, writes);
        let mode = circumstances.read_mode();
        if route != Route::Transaction || mode == ReadMode::TransactionSnapshot {
            self.confirm_definitions()?;
        }
        self.block.is_pinned_for_portal.set(false);
        match mode {
            ReadMode::TransactionSnapshot | ReadMode::StatementSnapshot => {
                let is_new = self.pin_snapshot(dependencies, circumstances)?;
                self.is_settled.set(true);
                // A snapshot that was pinned before is the one that the statement was bound on.
                if is_new { self.require_definitions(dependencies) } else { Ok(()) }
            }
            ReadMode::Tip => self.go_to_tip(query, dependencies, circumstances),
            ReadMode::SnapshotForWrite => {
                self.go_to_tip(query, dependencies, circumstances)?;
                let scans = query.plan.scans();
                let branches = distinct(scans.iter().filter_map(|scan| scan.version.branch()).collect());
                self.transaction.pin(&branches, Freshness::Latest, !circumstances.is_read_committed)
            }
        }
    }

    /// Asks for a retry if a relation that the statement reads has been altered or dropped since it was bound.
    pub fn require_definitions(&self, dependencies: &Dependencies) -> Result<()> {
        if dependencies.hold(self.transaction, &self.connection.shared.catalogs)? {
            return Ok(());
        }
        Err(RetryReason::SchemaChanged.into())
    }

    /// Pins the snapshot that a query would read if it ran now. Returns false if it would read none.
    pub fn pin_for_portal(&self, prepared: &Prepared) -> Result<bool> {
        self.catch_up()?;
        let bound = prepared.bound_for_execution(self)?;
        prepared.check_promise(&bound.query)?;
        if bound.writes || bound.dependencies.versions().next().is_none() {
            return Ok(false);
        }
        self.block.is_pinned_for_portal.set(true);
        self.pin_snapshot(&bound.dependencies, self.circumstances(Route::Transaction, false))?;
        Ok(true)
    }

    fn circumstances(&self, route: Route, writes: bool) -> Circumstances {
        Circumstances {
            route,
            writes,
            is_autocommit: self.is_autocommit,
            is_read_committed: self.settings.modes().read_committed,
            has_left_snapshot: self.block.phase.get() == Phase::Live,
            has_portal_snapshot: self.block.is_pinned_for_portal.get(),
            conflicts: self.conflicts,
        }
    }

    fn go_to_tip(&self, query: &Query, dependencies: &Rc<Dependencies>, circumstances: Circumstances) -> Result<()> {
        if circumstances.writes {
            let was_bound_on_snapshot = self.block.phase.get() == Phase::Pinned;
            self.start_writing(command_of(query))?;
            // Its names may mean something else by now.
            if was_bound_on_snapshot && !dependencies.are_current(self.transaction)? {
                return Err(RetryReason::SchemaChanged.into());
            }
        }
        if circumstances.writes && self.is_autocommit {
            let is_plain = circumstances.route == Route::Transaction
                && matches!(command_of(query), "INSERT" | "UPDATE" | "DELETE");
            self.transaction.set_lone(is_plain && !circumstances.is_contended());
        }
        self.block.phase.set(Phase::Live);
        self.dependencies.replace(Some(dependencies.clone()));
        self.note_scans(query, circumstances.locks_tables())
    }

    /// Returns whether it took a new one.
    fn pin_snapshot(&self, dependencies: &Dependencies, circumstances: Circumstances) -> Result<bool> {
        let stays_pinned = circumstances.read_mode() == ReadMode::TransactionSnapshot;
        let tracks_reads = circumstances.must_repeat_reads();
        let mut branches = distinct(dependencies.branches().collect());
        // No cut of the database has the temporary tables. No one else writes them, so any moment of theirs will do.
        let temporary =
            branches.extract_if(.., |branch| stays_pinned && self.guard().temporary == Some(*branch)).last();
        // Until it reads a table, a transaction need not choose its moment.
        let is_new = !branches.iter().all(|branch| self.transaction.is_pinned(*branch));
        if is_new {
            self.pin_freshly(dependencies, |freshness| match stays_pinned {
                true => self.pin_database(freshness),
                false => {
                    self.transaction.pin(&branches, freshness, tracks_reads).and_then(|()| self.check_open_reads())
                }
            })?;
            self.block.has_open_reads.set(tracks_reads);
            self.block.phase.set(if stays_pinned { Phase::Pinned } else { Phase::Live });
        }
        temporary.map_or(Ok(()), |branch| self.transaction.pin_also(branch))?;
        Ok(is_new)
    }

    /// Pins a stale cut if one is allowed and has the statement's definitions, or else the latest.
    fn pin_freshly(&self, dependencies: &Dependencies, pin: impl Fn(Freshness) -> Result<()>) -> Result<()> {
        let max_age = self.settings.max_staleness;
        let may_be_stale =
            self.block.phase.get() == Phase::Unused && (self.is_autocommit || self.settings.modes().read_only);
        if may_be_stale && !max_age.is_zero() {
            pin(Freshness::Stale { max_age, includes: self.state.last_commit })?;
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
        let cut = self.names.store().cut(self.names.tree, freshness).sql()?;
        match self.check_open_reads() {
            Err(error) if error.retry == Some(RetryReason::StaleRead) && self.block.phase.get() == Phase::Pinned => {
                Err(error!(UNDEFINED_OBJECT, "the branch does not exist in this transaction's snapshot")
                    .with_detail("It was created after the transaction's first read."))
            }
            checked => checked.map(|()| self.transaction.pin_all(self.names.tree, cut)),
        }
    }

    /// What was read before must be just as true in a new snapshot.
    fn check_open_reads(&self) -> Result<()> {
        if self.block.has_open_reads.get() { self.transaction.storage().validate().sql() } else { Ok(()) }
    }

    /// Notes whether the statement reads anything that it does not lock, and takes its table locks.
    fn note_scans(&self, query: &Query, owns_tables: bool) -> Result<()> {
        let mut tables = Vec::new();
        let locks_rows = !matches!(query.plan.node, Node::Modify(_));
        query.plan.walk(&mut |plan| {
            let Node::Scan(scan) = &plan.node else { return };
            if !scan.locks_first {
                self.block.has_open_reads.set(true);
            }
            // Whoever owns a table takes no row locks, so holding one takes a share of the table.
            let needs_lock = owns_tables || scan.row_key.is_some() && (locks_rows || !scan.locks_first);
            tables.extend(scan.version.branch().filter(|_| needs_lock).map(|branch| (branch, scan.table.oid)));
        });
        tables.sort_unstable();
        let mode = if owns_tables { LockMode::Exclusive } else { LockMode::Shared };
        tables
            .into_iter()
            .try_for_each(|(branch, table)| self.transaction.lock_table(branch, table, mode, LockWait::Block))
    }
}

fn distinct(mut branches: Vec<BranchId>) -> Vec<BranchId> {
    branches.sort_unstable();
    branches.dedup();
    branches
}

/// Notes in a conflict the unique index in which the transaction has lost a key to another, if it has.
pub(crate) fn name_lost_key(error: Error, transaction: &Transaction, catalogs: &CatalogCache) -> Error {
    let named = || {
        let (branch, key) = transaction.storage().lost_key().ok()??;
        let catalog = catalogs.get(transaction, &Version::Branch(branch)).ok()?;
        let mut indexes = catalog.tables().flat_map(|table| table.indexes.iter().map(move |index| (table, index)));
        let (table, index) = indexes.find(|(_, index)| layout::range(index.storage).contains(&key))?;
        let schema = &catalog.schema(table.schema)?.name;
        Some(error.clone().with_schema(schema).with_table(&table.name).with_constraint(&index.name))
    };
    (error.retry == Some(RetryReason::StaleRead)).then(named).flatten().unwrap_or(error)
}

/// Under READ COMMITTED, all that outlasts a statement is that its new keys were free. They are locked, so only a bulk
/// load, which locks none, can have taken one.
pub(crate) fn as_read_committed(mut error: Error) -> Error {
    if error.retry == Some(RetryReason::StaleRead) {
        let name = error.constraint.as_ref().map_or(String::new(), |name| format!(" \"{name}\""));
        (error.state, error.hint, error.retry) = (SqlState::UNIQUE_VIOLATION, None, None);
        error.message = format!("duplicate key value violates unique constraint{name}");
        error.detail = Some("Another transaction has loaded the same key meanwhile.".to_owned());
    }
    error
}
