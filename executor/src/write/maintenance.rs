//! The work that DDL does on a table's rows. The caller holds the table's lock alone.

use std::sync::Arc;

use minuet_catalog::{Catalog, Check, ForeignKey, Oid, OrSqlError, Table, Version, layout};
use minuet_planner::{RowExprs, RowRules, Target};
use minuet_storage::{BranchId, Snapshot};
use minuet_types::{Result, Value};

use super::table::{Purpose, TableWriter};
use crate::Executor;

pub struct Maintenance<'a> {
    pub executor: Executor<'a>,
    pub branch: BranchId,
    pub catalog: &'a Arc<Catalog>,
}

impl Maintenance<'_> {
    pub fn build_index(&mut self, table: &Table, rules: RowRules, index: Oid) -> Result<()> {
        let target = self.target(table.clone(), rules);
        let mut writer = TableWriter::new(&target, Purpose::Definition).with_unbuilt(|each| each.oid == index);
        writer.build_indexes(&mut self.executor)
    }

    /// Takes an index from the rows of one snapshot to those of a later one. Returns how many have changed.
    pub fn follow_changes(
        &mut self,
        table: &Table,
        rules: RowRules,
        index: Oid,
        snapshots: [&Snapshot; 2],
    ) -> Result<usize> {
        let (target, mut count) = (self.target(table.clone(), rules), 0);
        let mut writer = TableWriter::new(&target, Purpose::Definition);
        // All old entries go first, since a unique key may have passed from one row to another.
        for (is_new, snapshot) in [false, true].into_iter().zip(snapshots) {
            let version = Version::Snapshot(snapshot.clone());
            for change in snapshots[0].diff(snapshots[1], &layout::range(table.storage)) {
                let change = self.executor.tick().and(change.sql())?;
                count += usize::from(is_new);
                let Some(bytes) = (if is_new { change.new } else { change.old }) else { continue };
                let row = self.executor.transaction.decode_row(&version, table, &bytes)?;
                writer.set_entries(&mut self.executor, index, &change.key, &row, is_new)?;
            }
        }
        Ok(count)
    }

    /// Copies the rows of `old` to the empty storage of `new`, and builds its indexes. Each change is a column's
    /// position, and the expression at some index that gives its new value from the old row.
    pub fn rewrite(
        &mut self,
        old: &Table,
        new: &Table,
        rules: RowRules,
        changes: &[(usize, &RowExprs, usize)],
    ) -> Result<()> {
        let target = self.target(new.clone(), rules);
        let (mut writer, mut values) =
            (TableWriter::new(&target, Purpose::Definition).with_unbuilt(|_| true), Vec::new());
        writer.for_each_row(&mut self.executor, old, |writer, executor, key, mut row| {
            row.resize(new.columns.len(), Value::Null);
            for (_, exprs, index) in changes {
                values.push(executor.eval_on_row(exprs, *index, &row)?);
            }
            for ((position, ..), value) in changes.iter().zip(values.drain(..)) {
                row[*position] = value;
                new.columns[*position].ty.admit_labels(&mut row[*position])?;
            }
            executor.generate(&target.rules, &mut row)?;
            writer.verify_columns(executor, &row)?;
            // A row keeps its id, by which a merge knows it.
            let id = old.primary_key().is_none().then(|| &key[layout::PREFIX_BYTES..]);
            writer.add(executor, id, &row)
        })?;
        writer.build_indexes(&mut self.executor)
    }

    /// Tests NOT NULL, and any domains among the rules.
    pub fn verify_columns(&mut self, table: &Table, rules: RowRules) -> Result<()> {
        let target = self.target(table.clone(), rules);
        let mut writer = TableWriter::new(&target, Purpose::Definition);
        writer.for_each_row(&mut self.executor, table, |writer, executor, _, row| writer.verify_columns(executor, &row))
    }

    pub fn verify_check(&mut self, table: &Table, check: &Check, condition: RowExprs) -> Result<()> {
        let rules = RowRules { checks: condition, ..RowRules::default() };
        let target = self.target(Table { checks: vec![check.clone()], ..table.clone() }, rules);
        let mut writer = TableWriter::new(&target, Purpose::Definition);
        writer.for_each_row(&mut self.executor, table, |writer, executor, _, row| {
            writer.verify_checks(executor, &row, |_| true)
        })
    }

    /// Whether all of a partition's rows are within its bounds.
    pub fn fits_partition(&mut self, table: &Table, rules: RowRules) -> Result<bool> {
        let (target, mut fits) = (self.target(table.clone(), rules), true);
        let mut writer = TableWriter::new(&target, Purpose::Definition);
        writer.for_each_row(&mut self.executor, table, |_, executor, _, row| {
            fits = fits && executor.fits_partition(&target.rules, &row)?;
            Ok(())
        })?;
        Ok(fits)
    }

    pub fn verify_foreign_key(&mut self, table: &Table, key: &ForeignKey) -> Result<()> {
        let target = self.target(table.clone(), RowRules::default());
        let mut writer = TableWriter::new(&target, Purpose::Definition);
        writer.for_each_row(&mut self.executor, table, |writer, executor, _, row| {
            writer.verify_parent(executor, key, &row)
        })
    }

    /// The table need not be in the catalog yet.
    fn target(&self, table: Table, rules: RowRules) -> Target {
        let (catalog, table, rules) = (self.catalog.clone(), Arc::new(table), Arc::new(rules));
        Target { branch: self.branch, catalog, table, rules, shows_rows: true }
    }
}
