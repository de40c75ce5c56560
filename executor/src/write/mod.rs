//! Changing rows. INSERT, UPDATE, DELETE, COPY, DDL, merge and restore all do it through a [`TableWriter`].
//!
//! ```text
//! table        stores rows, and keeps their index entries
//! stored_row   a row's bytes, its large values, and its record in the change log
//! constraints  tests a row; `violation` words the errors
//! queue        foreign keys, at the end of the statement; `deferred` at the commit
//! change       UPDATE and DELETE
//! load         COPY
//! maintenance  DDL
//! series       writes in WITH
//! ```

mod change;
mod constraints;
mod deferred;
mod firing;
mod foreign;
mod load;
mod maintenance;
mod queue;
mod rules;
mod series;
mod stored_row;
mod table;
mod violation;

pub use deferred::run_pending_check;
pub use firing::Firing;
pub use foreign::{find_children, key_values};
pub use load::Loader;
pub use maintenance::Maintenance;
use minuet_planner::{Action, ColumnId, Expr, Modify, OnConflict, Plan};
use minuet_types::{Result, error};
pub(crate) use queue::ConstraintQueue;
pub use table::{Purpose, TableWriter};
pub use violation::Violation;

use crate::{Executor, Flow, MORE, Row, Sink, Spool};

impl<'a> Executor<'a> {
    /// A write goes on to its end whether or not its reader wants the rows.
    pub(crate) fn modify(&mut self, modify: &Modify, input: &Plan, sink: Sink<'_, 'a>) -> Result<Flow> {
        let transaction = self.transaction;
        let mut writer = transaction.at_tip(|| TableWriter::open(self, &modify.target))?;
        let earlier_writes = transaction.storage().write_count();
        match &modify.action {
            Action::Insert { row, on_conflict } => {
                let mut insert = |this: &mut Self, mut row: Row| {
                    let row = transaction.at_tip(|| match on_conflict {
                        None => writer.insert(this, &mut row).map(|()| Some(row)),
                        Some(on_conflict) => this.upsert(&mut writer, &modify.result, on_conflict, row, earlier_writes),
                    })?;
                    this.changed(modify, row, sink)
                };
                let reads_target = row.iter().any(Expr::has_subquery)
                    || input.scans().iter().any(|scan| scan.table.oid == modify.target.table.oid);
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

    fn changed(&mut self, modify: &Modify, row: Option<Row>, sink: Sink<'_, 'a>) -> Result<()> {
        let Some(row) = row else { return Ok(()) };
        self.tick()?;
        self.rows_changed += 1;
        modify.result.iter().zip(row).for_each(|(column, value)| self.slots[column.0] = value);
        sink(self).map(drop)
    }

    /// The row written, if any. `earlier_writes` is the transaction's count of them before the statement.
    fn upsert(
        &mut self,
        writer: &mut TableWriter,
        existing: &[ColumnId],
        clause: &OnConflict,
        mut row: Row,
        earlier_writes: u64,
    ) -> Result<Option<Row>> {
        writer.complete(self, &mut row)?;
        let conflict =
            clause.arbiters.iter().find_map(|index| writer.find_twin(self, index, &row).transpose()).transpose()?;
        let Some((key, old)) = conflict else {
            writer.insert(self, &mut row)?;
            return Ok(Some(row));
        };
        let Some(upsert) = &clause.update else { return Ok(None) };
        if self.transaction.has_written_since(earlier_writes, writer.target.branch, &key)? {
            let error = error!(CARDINALITY_VIOLATION, "ON CONFLICT DO UPDATE command cannot affect row a second time");
            return Err(error.with_hint(
                "Ensure that no rows proposed for insertion within the same command have duplicate constrained values.",
            ));
        }
        self.load(existing, &old);
        self.load(&upsert.excluded, &row);
        if !Expr::all_hold(upsert.condition.as_slice(), self)? {
            return Ok(None);
        }
        let mut new = self.changed_row(existing, &upsert.changes)?;
        writer.replace(self, &key, &old, Some(&mut new))?;
        Ok(Some(new))
    }
}
