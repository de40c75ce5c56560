//! Changing rows. INSERT, UPDATE, DELETE, COPY, DDL, merge and restore all do it through a [`TableWriter`].
//!
//! ```text
//! relation     a statement's target: partitions, children, policies and views
//! trigger      when triggers fire; `firing` is what they are told
//! rewrite      rules
//! exclusion    exclusion constraints
//! table        stores rows, and keeps their index entries
//! stored_row   a row's bytes, its large values, and its record in the change log
//! constraints  tests a row; `violation` words the errors
//! queue        foreign keys, at the end of the statement; `deferred` at the commit
//! change       UPDATE and DELETE
//! merge        MERGE INTO
//! load         COPY
//! maintenance  DDL
//! series       writes in WITH
//! ```

mod change;
mod constraints;
mod deferred;
mod exclusion;
mod firing;
mod foreign;
mod load;
mod maintenance;
mod merge;
mod queue;
mod relation;
mod rewrite;
mod rules;
mod series;
mod stored_row;
mod table;
mod trigger;
mod violation;

pub use deferred::{run_pending_check, run_unique_checks};
pub use firing::Firing;
pub(crate) use foreign::key_lock;
pub use foreign::{find_children, key_values};
pub use load::Loader;
pub use maintenance::Maintenance;
use minuet_planner::{Action, CheckStage, ColumnId, Expr, Modify, Node, OnConflict, Op, Plan};
use minuet_types::{Error, Result, Volatility};
pub(crate) use queue::ConstraintQueue;
use relation::{RelationWriter, second_time};
pub use table::{Purpose, TableWriter};
pub use violation::Violation;

use crate::{Executor, Flow, MORE, Row, Sink, Spool};

impl<'a> Executor<'a> {
    /// A write goes on to its end whether or not its reader wants the rows.
    pub(crate) fn modify(&mut self, modify: &Modify, input: &Plan, sink: Sink<'_, 'a>) -> Result<Flow> {
        let earlier_writes = self.transaction.storage().write_count();
        let mut writer = RelationWriter::open(self, &modify.target, &modify.checks, modify.action.events(), || {
            modify.action.assigned()
        })?;
        match &modify.action {
            Action::Insert { row, on_conflict } => {
                let mut insert = |this: &mut Self, row: Row| {
                    let (row, was_updated) = match on_conflict {
                        None if !modify.target.rules.rewrites.is_empty() => {
                            (this.insert_by_rules(&modify.target, row, |this, row| writer.insert(this, row))?, false)
                        }
                        None => (writer.insert(this, row)?, false),
                        Some(on_conflict) => {
                            this.upsert(&mut writer, &modify.result, on_conflict, row, earlier_writes)?
                        }
                    };
                    this.changed(&mut writer, modify, row, was_updated, sink)
                };
                let reads_target = row.iter().any(Expr::has_subquery) || may_see_new_rows(modify, row, input);
                if reads_target {
                    let mut held = Spool::default();
                    self.for_each(input, |this| this.eval_all(row).and_then(|row| held.push(this, row)))?;
                    held.take_all().try_for_each(|row| insert(self, row?))?;
                } else {
                    self.for_each(input, |this| this.eval_all(row).and_then(|row| insert(this, row)))?;
                }
            }
            Action::Update { row_key, changes } => {
                self.change_rows(&mut writer, modify, input, *row_key, Some(changes), sink)?
            }
            Action::Delete { row_key } => self.change_rows(&mut writer, modify, input, *row_key, None, sink)?,
            Action::Merge { row_key, clauses } => self.merge_rows(&mut writer, modify, input, *row_key, clauses)?,
        }
        writer.finish(self);
        MORE
    }

    fn changed_row(&mut self, columns: &[ColumnId], changes: &[(usize, Expr)]) -> Result<Row> {
        let mut row = self.save(columns);
        for (position, value) in changes {
            row[*position] = value.eval(self)?;
        }
        Ok(row)
    }

    fn changed(
        &mut self,
        writer: &mut RelationWriter,
        modify: &Modify,
        row: Option<Row>,
        was_updated: bool,
        sink: Sink<'_, 'a>,
    ) -> Result<()> {
        let Some(row) = row else { return Ok(()) };
        self.tick()?;
        self.rows_changed += 1;
        if let Some(report) = &modify.report {
            self.load(report, &[writer.last_key(), was_updated.into()]);
        }
        modify.result.iter().zip(row).for_each(|(column, value)| self.slots[column.0] = value);
        sink(self).map(drop)
    }

    /// The row written, if any, and whether it was updated. `earlier_writes` is the transaction's count of them before the statement.
    fn upsert(
        &mut self,
        writer: &mut RelationWriter,
        existing: &[ColumnId],
        clause: &OnConflict,
        row: Row,
        earlier_writes: u64,
    ) -> Result<(Option<Row>, bool)> {
        let Some(mut proposed) = writer.propose(self, row)? else { return Ok((None, false)) };
        let Some((key, [old, row])) = writer.find_conflict(self, &mut proposed, clause)? else {
            return Ok((Some(writer.add(self, proposed)?), false));
        };
        let Some(upsert) = &clause.update else { return Ok((None, false)) };
        if self.transaction.has_written_since(earlier_writes, writer.target.branch, &key)? {
            return Err(second_time("ON CONFLICT DO UPDATE").with_hint(
                "Ensure that no rows proposed for insertion within the same command have duplicate constrained values.",
            ));
        }
        self.load(existing, &old);
        self.load(&upsert.excluded, &row);
        if !Expr::all_hold(upsert.condition.as_slice(), self)? {
            return Ok((None, false));
        }
        writer.check(self, CheckStage::BeforeUpdate, None, &old)?;
        let new = self.changed_row(existing, &upsert.changes)?;
        let place = writer.place_of(self, &key)?;
        let written = writer.change(self, &key, old, Some(new))?;
        if place.is_some() && written.is_some() && writer.last_place() != place {
            return Err(Error::unsupported("an ON CONFLICT DO UPDATE that moves its row to another partition"));
        }
        Ok((written, true))
    }
}

/// Whether an insert's input must be read whole first, so that neither it nor a stable function sees the new rows.
fn may_see_new_rows(modify: &Modify, row: &[Expr], input: &Plan) -> bool {
    if matches!(&input.node, Node::Values { rows, .. } if rows.len() == 1) {
        return false;
    }
    let is_stable =
        |part: &Expr| matches!(&part.op, Op::Routine(call) if call.routine.volatility == Volatility::Stable);
    let mut calls_stable = row.iter().any(|value| value.contains(&is_stable));
    input.walk(&mut |plan| calls_stable |= plan.node.exprs().iter().any(|expr| expr.contains(&is_stable)));
    let (table, scans) = (&modify.target.table, input.scans());
    // A trigger may write to any table, and a partition's rows are its parent's too.
    let reaches_others = !modify.target.is_plain() || !table.inheritance.parents.is_empty();
    calls_stable || scans.iter().any(|scan| reaches_others || scan.table.oid == table.oid)
}
