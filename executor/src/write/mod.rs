//! Changing rows. INSERT, UPDATE, DELETE, COPY, DDL, merge and restore all do it through a [`TableWriter`].
//!
//! ```text
//! table        stores rows, and keeps their index entries
//! stored_row   a row's bytes, its large values, and its record in the change log
//! constraints  tests a row; `violation` words the errors
//! queue        foreign keys, at the end of the statement; `deferred` at the commit
//! load         COPY
//! maintenance  DDL
//! series       writes in WITH
//! ```

mod constraints;
mod deferred;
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
use foldhash::HashSet;
pub use foreign::{find_children, key_values};
pub use load::Loader;
pub use maintenance::Maintenance;
use minuet_planner::{Action, ColumnId, Expr, Modify, Node, OnConflict, Plan};
use minuet_types::{Error, Result, Value, error};
pub(crate) use queue::ConstraintQueue;
pub use table::{Purpose, TableWriter};
pub use violation::Violation;

use crate::bulk::Bulk;
use crate::{Executor, Flow, MORE, Row, Sink};

impl<'a> Executor<'a> {
    /// A write goes on to its end whether or not its reader wants the rows.
    pub(crate) fn modify(&mut self, modify: &Modify, input: &Plan, sink: Sink<'_, 'a>) -> Result<Flow> {
        let transaction = self.transaction;
        let mut writer = transaction.at_tip(|| TableWriter::open(self, &modify.target))?;
        let mut written = HashSet::default();
        match &modify.action {
            Action::Insert { row, on_conflict } => {
                let mut insert = |this: &mut Self, mut row: Row| {
                    let row = transaction.at_tip(|| match on_conflict {
                        None => writer.insert(this, &mut row).map(|()| Some(row)),
                        Some(on_conflict) => this.upsert(&mut writer, &modify.result, on_conflict, row, &mut written),
                    })?;
                    this.changed(modify, row, sink)
                };
                let reads_target = row.iter().any(Expr::has_subquery)
                    || input.scans().iter().any(|scan| scan.table.oid == modify.target.table.oid);
                if reads_target {
                    let mut held = self.no_rows();
                    self.for_each(input, |this| held.push(this.eval_all(row)?))?;
                    held.rows.take_all().try_for_each(|row| insert(self, row))?;
                } else {
                    self.for_each(input, |this| this.eval_all(row).and_then(|row| insert(this, row)))?;
                }
            }
            Action::Update { row_key, .. } | Action::Delete { row_key } => {
                let changes = if let Action::Update { changes, .. } = &modify.action { Some(changes) } else { None };
                let may_repeat = !matches!(input.node, Node::Scan(_));
                let others: Vec<ColumnId> = input
                    .output
                    .iter()
                    .copied()
                    .filter(|column| may_repeat && !modify.result.contains(column))
                    .collect();
                // Everything is read before anything is written, so that the statement never sees its own changes.
                let (mut pending, mut reservation) = (Bulk(Vec::new()), self.row_reservation());
                self.for_each(input, |this| {
                    let Value::Bytes(key) = this.slots[row_key.0].clone() else {
                        return Err(Error::internal("a row has no key"));
                    };
                    if !may_repeat || written.insert(key.to_vec()) {
                        let new = changes.map(|changes| this.changed_row(&modify.result, changes)).transpose()?;
                        let (old, other_values) = (this.save(&modify.result), this.save(&others));
                        reservation.add_bytes(key.len())?;
                        [&old, &other_values].into_iter().chain(&new).try_for_each(|row| reservation.add(row))?;
                        pending.push((key, old, new, other_values));
                    }
                    Ok(())
                })?;
                if transaction.reads_unchecked() {
                    // All are locked first, so that the next attempt finds none of them changed.
                    pending.iter().try_for_each(|(key, ..)| writer.lock(transaction, key))?;
                    pending
                        .iter()
                        .try_for_each(|(key, ..)| transaction.require_unchanged(modify.target.branch, key))?;
                }
                for (key, old, mut new, other_values) in pending.take_all() {
                    // A statement changes a row once, and the first part to reach it wins.
                    if self.has_written && !transaction.at_tip(|| writer.still_holds(transaction, &key, &old))? {
                        continue;
                    }
                    transaction.at_tip(|| writer.replace(self, &key, &old, new.as_deref_mut()))?;
                    self.load(&others, &other_values);
                    self.changed(modify, new.or(Some(old)), sink)?;
                }
            }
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

    /// The row written, if any. `written` has the keys of the statement's earlier rows.
    fn upsert(
        &mut self,
        writer: &mut TableWriter,
        existing: &[ColumnId],
        clause: &OnConflict,
        mut row: Row,
        written: &mut HashSet<Vec<u8>>,
    ) -> Result<Option<Row>> {
        writer.complete(self, &mut row)?;
        let conflict =
            clause.arbiters.iter().find_map(|index| writer.find_twin(self, index, &row).transpose()).transpose()?;
        let Some((key, old)) = conflict else {
            writer.insert(self, &mut row)?;
            written.insert(writer.last_key().to_vec());
            return Ok(Some(row));
        };
        let Some(upsert) = &clause.update else { return Ok(None) };
        if written.contains(&key) {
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
        written.insert(writer.last_key().to_vec());
        Ok(Some(new))
    }
}
