//! Which version of the data a statement reads: the tip, or a snapshot.

use minuet_catalog::{CatalogCache, LockWait, OrSqlError, Stamp, Transaction, Version, layout};
use minuet_planner::{Node, Query, Route};
use minuet_storage::{BranchId, Freshness, LockMode};
use minuet_types::{Error, Result, RetryReason, SqlState, error};

use crate::Prepared;
use crate::block::Phase;
use crate::context::Context;
use crate::data::command_of;

/// After this many conflicts a statement reads on a snapshot, unless it is a write that must be serializable.
const CONFLICTS_BEFORE_SNAPSHOT: usize = 2;
/// After this many such a write keeps other writers out of the tables that it reads.
pub(crate) const CONFLICTS_BEFORE_TABLE_LOCKS: usize = 4;

impl Context<'_> {
    /// Pins or unpins, as the statement and its transaction need.
    pub fn prepare_to_run(&self, query: &Query, route: Route, writes: bool, stamps: &[(Version, Stamp)]) -> Result<()> {
        let read_committed = self.settings.modes().read_committed;
        let is_contended = self.conflicts >= CONFLICTS_BEFORE_SNAPSHOT;
        let reads_once = self.is_alone || read_committed;
        let stays_pinned = !writes && !reads_once && self.block.phase.get() != Phase::Live;
        if route != Route::Transaction || stays_pinned {
            self.confirm_definitions()?;
        }
        let has_snapshot = self.block.is_pinned_for_portal.take();
        if !writes && (stays_pinned || has_snapshot || route != Route::Transaction || is_contended) {
            return self.read_snapshot(stamps, stays_pinned, !reads_once);
        }
        if writes {
            self.start_writing(command_of(query))?;
        }
        if writes && self.is_alone {
            let is_plain = route == Route::Transaction && matches!(command_of(query), "INSERT" | "UPDATE" | "DELETE");
            self.transaction.set_lone(is_plain && !is_contended);
        }
        self.block.phase.set(Phase::Live);
        self.stamps.borrow_mut().extend_from_slice(stamps);
        let owns_tables = writes && !read_committed && self.conflicts >= CONFLICTS_BEFORE_TABLE_LOCKS;
        self.note_scans(query, owns_tables)?;
        if route == Route::BulkTransaction || read_committed && is_contended {
            let mut branches: Vec<BranchId> =
                query.plan.scans().iter().filter_map(|scan| scan.version.branch()).collect();
            branches.sort_unstable();
            branches.dedup();
            self.transaction.pin(&branches, Freshness::Latest, !read_committed)?;
        }
        Ok(())
    }

    /// Pins the snapshot that a query would read if it ran now. Returns false if it would read none.
    pub fn pin_for_portal(&self, prepared: &Prepared) -> Result<bool> {
        self.catch_up()?;
        let bound = prepared.bound_for_execution(self)?;
        prepared.check_promise(&bound.query)?;
        if bound.writes || bound.stamps.is_empty() {
            return Ok(false);
        }
        let is_serializable = !self.settings.modes().read_committed;
        self.block.is_pinned_for_portal.set(true);
        self.pin_snapshot(&bound.stamps, is_serializable && self.block.phase.get() != Phase::Live, is_serializable)?;
        Ok(true)
    }

    fn read_snapshot(&self, stamps: &[(Version, Stamp)], stays_pinned: bool, tracks_reads: bool) -> Result<()> {
        self.pin_snapshot(stamps, stays_pinned, tracks_reads)?;
        self.is_settled.set(true);
        if self.stamps_hold(stamps)? { Ok(()) } else { Err(RetryReason::SchemaChanged.into()) }
    }

    fn pin_snapshot(&self, stamps: &[(Version, Stamp)], stays_pinned: bool, tracks_reads: bool) -> Result<()> {
        let mut branches: Vec<BranchId> = stamps.iter().filter_map(|(version, _)| version.branch()).collect();
        // No cut of the database has the temporary tables. No one else writes them, so any moment of theirs will do.
        let temporary =
            branches.extract_if(.., |branch| stays_pinned && self.guard().temporary == Some(*branch)).last();
        // Until it reads a table, a transaction need not choose its moment.
        if !branches.iter().all(|branch| self.transaction.is_pinned(*branch)) {
            branches.sort_unstable();
            branches.dedup();
            self.pin_freshly(stamps, |freshness| match stays_pinned {
                true => self.pin_database(freshness),
                false => {
                    self.transaction.pin(&branches, freshness, tracks_reads).and_then(|()| self.check_open_reads())
                }
            })?;
            self.block.has_open_reads.set(tracks_reads);
            self.block.phase.set(if stays_pinned { Phase::Pinned } else { Phase::Live });
        }
        temporary.map_or(Ok(()), |branch| self.transaction.pin_also(branch))
    }

    /// Pins a stale cut if one is allowed and has the statement's definitions, or else the latest.
    fn pin_freshly(&self, stamps: &[(Version, Stamp)], pin: impl Fn(Freshness) -> Result<()>) -> Result<()> {
        let max_age = self.settings.max_staleness;
        let may_be_stale =
            self.block.phase.get() == Phase::Unused && (self.is_alone || self.settings.modes().read_only);
        if may_be_stale && !max_age.is_zero() {
            pin(Freshness::Stale { max_age, includes: self.state.last_commit })?;
            let is_pinned = |(version, _): &(Version, Stamp)| {
                version.branch().is_none_or(|branch| self.transaction.is_pinned(branch))
            };
            if stamps.iter().all(is_pinned) && self.stamps_hold(stamps)? {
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
