//! SELECT, INSERT, UPDATE and DELETE: choosing the plan, and the version of the data that it runs on.

use std::borrow::Cow;
use std::time::Instant;

use minuet_catalog::{LockWait, OrSqlError, Stamp, Version};
use minuet_executor::Executor;
use minuet_planner::{Action, Node, Query, Route, Scope, explain};
use minuet_storage::{BranchId, Freshness, LockMode};
use minuet_types::{Result, Value};

use crate::attempt::schema_changed;
use crate::block::Phase;
use crate::context::Context;
use crate::output::{Output, text_field};
use crate::prepared::Bound;
use crate::{Prepared, Tag};

/// After this many conflicts a read moves to a snapshot, where it cannot meet another.
const CONFLICTS_BEFORE_SNAPSHOT: usize = 2;
/// After this many a write keeps other writers out of the tables that it reads.
pub(crate) const CONFLICTS_BEFORE_TABLE_LOCKS: usize = 4;

impl Context<'_> {
    pub fn data(&self, prepared: &Prepared, parameters: &[Value], output: &mut Output) -> Result<Tag> {
        let bound = prepared.bound_for_execution(self)?;
        prepared.check_promise(&bound.query)?;
        let (query, route) = self.plan(prepared, &bound, parameters)?;
        let is_settled = self.prepare_to_run(&query, route, bound.writes, &bound.stamps)?;
        self.run(&query, parameters, is_settled, output)
    }

    pub fn explain(
        &self,
        prepared: &Prepared,
        parameters: &[Value],
        analyze: bool,
        output: &mut Output,
    ) -> Result<Tag> {
        let started = Instant::now();
        let bound = prepared.bound_for_execution(self)?;
        let (query, route) = self.optimize(&bound.query, parameters)?;
        let mut lines = explain(&query, route, &self.env);
        if analyze {
            let (planned, mut rows) = (Instant::now(), 0);
            self.prepare_to_run(&query, route, bound.writes, &bound.stamps)?;
            Executor::new(&query, parameters, self.transaction, &self.env, self).for_each(&query.plan, |_| {
                rows += 1;
                Ok(())
            })?;
            lines.push(format!("Rows: {rows}"));
            lines.push(format!("Planning Time: {:.3} ms", (planned - started).as_secs_f64() * 1e3));
            lines.push(format!("Execution Time: {:.3} ms", planned.elapsed().as_secs_f64() * 1e3));
        }
        output.start(vec![text_field("QUERY PLAN")]);
        lines.into_iter().try_for_each(|line| output.row([Value::from(line)].iter(), &self.env))?;
        Ok(Tag::Command("EXPLAIN"))
    }

    fn plan<'b>(&self, prepared: &Prepared, bound: &'b Bound, parameters: &[Value]) -> Result<(Cow<'b, Query>, Route)> {
        if prepared.is_kept() && bound.generic.get().is_none() {
            let generic = self.optimizer().generic(&bound.query)?;
            bound.generic.get_or_init(|| generic);
        }
        match bound.generic.get() {
            Some(Some(generic)) => Ok((Cow::Borrowed(generic), Route::Transaction)),
            _ => self.optimize(&bound.query, parameters).map(|(query, route)| (Cow::Owned(query), route)),
        }
    }

    pub fn optimize(&self, query: &Query, parameters: &[Value]) -> Result<(Query, Route)> {
        let (mut query, route) = self.optimizer().optimize(query, parameters)?;
        if route == Route::SnapshotScan && self.settings.vectorizes {
            minuet_analytics::vectorize(&mut query)?;
        }
        Ok((query, route))
    }

    /// Pins or unpins, as the statement and its transaction need. True if the result cannot turn out wrong later.
    pub fn prepare_to_run(
        &self,
        query: &Query,
        route: Route,
        writes: bool,
        stamps: &[(Version, Stamp)],
    ) -> Result<bool> {
        let phase = self.block.phase.get();
        let reads_once = self.is_alone || self.settings.modes().read_committed;
        let stays_pinned = !writes && !reads_once && phase != Phase::Live;
        if !stays_pinned && (writes || route == Route::Transaction && self.conflicts < CONFLICTS_BEFORE_SNAPSHOT) {
            if writes {
                self.start_writing(command_of(query))?;
            }
            self.block.phase.set(Phase::Live);
            self.stamps.borrow_mut().extend_from_slice(stamps);
            return self.read_latest(query, writes).map(|()| false);
        }
        let mut branches = self.transaction.pinned_branches();
        let already = branches.len();
        for branch in stamps.iter().filter_map(|(version, _)| version.branch()) {
            if !branches.contains(&branch) {
                branches.push(branch);
            }
        }
        if branches.len() > already {
            self.pin(&branches, stamps, !reads_once)?;
        }
        // Until it reads a table, a transaction need not choose its moment.
        if !branches.is_empty() {
            self.block.phase.set(if stays_pinned { Phase::Pinned } else { Phase::Live });
        }
        if self.stamps_hold(stamps)? { Ok(true) } else { Err(schema_changed()) }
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

    fn read_latest(&self, query: &Query, writes: bool) -> Result<()> {
        let mut has_open_reads = false;
        let mut tables = Vec::new();
        let locks_tables = writes && self.conflicts >= CONFLICTS_BEFORE_TABLE_LOCKS;
        query.plan.walk(&mut |plan| {
            if let Node::Scan(scan) = &plan.node {
                has_open_reads |= !scan.locks_first;
                tables.extend(scan.version.branch().filter(|_| locks_tables).map(|branch| (branch, scan.table.oid)));
            }
        });
        if has_open_reads {
            self.block.has_open_reads.set(true);
        }
        tables.sort_unstable();
        tables.into_iter().try_for_each(|(branch, table)| {
            self.transaction.lock_table(branch, table, LockMode::Exclusive, LockWait::Block)
        })
    }

    /// With `is_settled` the rows stream to the client; otherwise they wait for validation.
    pub fn run(&self, query: &Query, parameters: &[Value], is_settled: bool, output: &mut Output) -> Result<Tag> {
        let mut executor = Executor::new(query, parameters, self.transaction, &self.env, self);
        match &query.result {
            None => executor.for_each(&query.plan, |_| Ok(()))?,
            Some(result) => {
                output.start(result.iter().map(|(field, _)| field.clone()).collect());
                if is_settled {
                    self.is_final.set(true);
                    output.release(&self.env)?;
                }
                executor.for_each(&query.plan, |row| {
                    output.row(result.iter().map(|(_, column)| &row.slots()[column.0]), &self.env)
                })?;
            }
        }
        Ok(match command_of(query) {
            command @ ("INSERT" | "UPDATE" | "DELETE") => Tag::Rows(command, executor.rows_changed()),
            _ => Tag::Rows("SELECT", output.rows()),
        })
    }
}

fn command_of(query: &Query) -> &'static str {
    let top = if matches!(query.plan.node, Node::Compute(_)) { &query.plan.inputs[0] } else { &query.plan };
    match &top.node {
        Node::Modify(modify) => match modify.action {
            Action::Insert { .. } => "INSERT",
            Action::Update { .. } => "UPDATE",
            Action::Delete { .. } => "DELETE",
        },
        _ => "SELECT FOR UPDATE",
    }
}
