//! Which version of the data a statement reads: the tip, or a snapshot.

use minuet_catalog::{LockWait, OrSqlError, Stamp, Version, schema_changed};
use minuet_planner::{Node, Query, Route};
use minuet_storage::{BranchId, Freshness, LockMode};
use minuet_types::{Error, Result, SqlState, error};

use crate::block::Phase;
use crate::context::Context;
use crate::data::command_of;

/// After this many conflicts a statement reads on a snapshot, unless it is a write that must be serializable.
const CONFLICTS_BEFORE_SNAPSHOT: usize = 2;
/// After this many such a write keeps other writers out of the tables that it reads.
pub(crate) const CONFLICTS_BEFORE_TABLE_LOCKS: usize = 4;
/// A block's first read pins up to this many branches, as it may go on to read any.
const MAX_PINNED_AHEAD: usize = 16;

impl Context<'_> {
    /// Pins or unpins, as the statement and its transaction need.
    pub fn prepare_to_run(&self, query: &Query, route: Route, writes: bool, stamps: &[(Version, Stamp)]) -> Result<()> {
        let read_committed = self.settings.modes().read_committed;
        let is_contended = self.conflicts >= CONFLICTS_BEFORE_SNAPSHOT;
        let reads_once = self.is_alone || read_committed;
        let stays_pinned = !writes && !reads_once && self.block.phase.get() != Phase::Live;
        if !writes && (stays_pinned || route != Route::Transaction || is_contended) {
            return self.read_snapshot(stamps, stays_pinned, !reads_once);
        }
        if writes {
            self.start_writing(command_of(query))?;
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

    fn read_snapshot(&self, stamps: &[(Version, Stamp)], stays_pinned: bool, tracks_reads: bool) -> Result<()> {
        let mut branches = self.transaction.pinned_branches();
        let missing: Vec<BranchId> = stamps
            .iter()
            .filter_map(|(version, _)| version.branch())
            .filter(|branch| !branches.contains(branch))
            .collect();
        if !missing.is_empty() {
            branches.extend(missing);
            if stays_pinned {
                branches.extend(self.few_branches());
            }
            branches.sort_unstable();
            branches.dedup();
            self.pin(&branches, stamps, tracks_reads)?;
            // Until it reads a table, a transaction need not choose its moment.
            self.block.phase.set(if stays_pinned { Phase::Pinned } else { Phase::Live });
        }
        self.is_settled.set(true);
        if self.stamps_hold(stamps)? { Ok(()) } else { Err(schema_changed()) }
    }

    /// The database's branches, unless it has many.
    fn few_branches(&self) -> Vec<BranchId> {
        let (store, mut known) = (self.names.store(), self.state.few_branches.borrow_mut());
        let generation = store.names_generation();
        if known.0 != Some(generation) {
            let all = store.branches(self.names.tree);
            *known = (
                Some(generation),
                all.iter().map(|branch| branch.id).filter(|_| all.len() <= MAX_PINNED_AHEAD).collect(),
            );
        }
        known.1.clone()
    }

    fn pin(&self, branches: &[BranchId], stamps: &[(Version, Stamp)], tracks_reads: bool) -> Result<()> {
        let max_age = self.settings.max_staleness;
        let may_be_stale =
            self.block.phase.get() == Phase::Unused && (self.is_alone || self.settings.modes().read_only);
        if may_be_stale && !max_age.is_zero() {
            self.transaction.pin(
                branches,
                Freshness::Stale { max_age, includes: self.state.last_commit },
                tracks_reads,
            )?;
            if self.stamps_hold(stamps)? {
                self.block.has_open_reads.set(tracks_reads);
                return Ok(());
            }
        }
        self.transaction.pin(branches, Freshness::Latest, tracks_reads)?;
        // What was read before must be just as true in the new snapshot.
        if self.block.has_open_reads.replace(tracks_reads) {
            self.transaction.storage().validate().sql()
        } else {
            Ok(())
        }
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

/// Under READ COMMITTED, all that outlasts a statement is that its new keys were free. They are locked, so only a bulk
/// load, which locks none, can have taken one.
pub(crate) fn as_read_committed(error: Error) -> Error {
    if error.state != SqlState::SERIALIZATION_FAILURE {
        return error;
    }
    error!(UNIQUE_VIOLATION, "duplicate key value violates unique constraint")
        .with_detail("Another transaction has loaded the same key meanwhile.")
}
