//! Constraints on merged rows. Both sides were valid, but their changes together may not be.
//!
//! A constraint that ours already had is checked against the rows written; a new one, against all rows. Foreign keys
//! take no action here: each side's cascades are among its changes, and a row that the other side left behind is a
//! conflict.

use super::hierarchy::{bounds_of, holders_of};
use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;
use minuet_catalog::{Catalog, ForeignKey, Table, Version};
use minuet_executor::{Purpose, TableWriter, Violation, find_children, key_values};
use minuet_planner::{RowRules, Target};
use minuet_types::Result;

use super::Merge;
use super::conflict::Kind;
use super::rows::Written;

/// The children of so many deleted parents are sought together, which may take a scan of their table.
const GONE_KEYS_AT_ONCE: usize = 1 << 16;

impl Merge<'_> {
    pub(super) fn target(&self, catalog: &Arc<Catalog>, table: &Arc<Table>, rules: RowRules) -> Target {
        let (catalog, table, rules) = (catalog.clone(), table.clone(), Arc::new(rules));
        Target { branch: self.branch, catalog, table, rules, shows_rows: true }
    }

    /// Finishes a table whose rows have all been written, but for its foreign keys.
    pub(super) fn admit_rows(&mut self, mut writer: TableWriter, written: &Written) -> Result<()> {
        let Target { catalog, table, .. } = writer.target;
        writer.settle_clashes(&mut self.executor)?;
        let needs_scan = written.patched.as_ref().is_none_or(|old| is_stricter(table, old))
            || super::has_other_domains(table, catalog, &self.sides.ours.catalog)
            || bounds_of(catalog, table.oid) != bounds_of(&self.sides.ours.catalog, table.oid);
        written.for_each_row(|_, row| {
            self.executor.tick()?;
            if !needs_scan {
                writer.verify_columns(&mut self.executor, row)?;
            }
            writer.verify_checks(&mut self.executor, row, |check| !needs_scan || check.is_unproven)
        })?;
        self.note_violations(&mut writer)?;
        writer.build_indexes(&mut self.executor)?;
        if needs_scan {
            writer.for_each_row(&mut self.executor, table, |writer, executor, _, row| {
                writer.verify_columns(executor, &row)?;
                writer.verify_checks(executor, &row, |check| !check.is_unproven)
            })?;
        }
        self.note_violations(&mut writer)
    }

    pub(super) fn check_foreign_keys(&mut self, catalog: &Arc<Catalog>, written: &[Written]) -> Result<()> {
        let written: HashMap<_, _> = written.iter().map(|each| (each.table, each)).collect();
        for child in catalog.tables().filter(|table| !table.foreign_keys.is_empty()) {
            let target = self.target(catalog, child, RowRules::default());
            let mut writer = TableWriter::new(&target, Purpose::Merge);
            for key in &child.foreign_keys {
                let (children, parents) = (written.get(&child.oid).copied(), written.get(&key.parent).copied());
                let holders = holders_of(catalog, key.parent);
                let is_rearranged = [self.sides.ours, self.sides.theirs]
                    .iter()
                    .any(|side| side.rows_of(key.parent).is_some() && holders_of(&side.catalog, key.parent) != holders);
                if is_rearranged && !key.is_unproven {
                    writer.for_each_row(&mut self.executor, child, |writer, executor, _, row| {
                        writer.verify_parent(executor, key, &row)
                    })?;
                } else {
                    self.check_foreign_key(&mut writer, key, children, parents)?;
                    let partitions = holders[1..].iter().filter_map(|partition| written.get(partition));
                    for partition in partitions {
                        self.check_partition_as_parent(&mut writer, key, children, partition)?;
                    }
                }
                self.note_violations(&mut writer)?;
            }
        }
        Ok(())
    }

    fn check_foreign_key<'t>(
        &mut self,
        writer: &mut TableWriter<'t>,
        key: &'t ForeignKey,
        children: Option<&Written>,
        parents: Option<&Written>,
    ) -> Result<()> {
        let (child, executor) = (&writer.target.table, &mut self.executor);
        let old = self.sides.ours.catalog.table(child.oid);
        let is_inherited =
            old.is_ok_and(|old| old.foreign_keys.iter().any(|old| old.oid == key.oid && !old.is_unproven));
        if !key.is_unproven && (!is_inherited || children.into_iter().chain(parents).any(|each| each.patched.is_none()))
        {
            return writer
                .for_each_row(executor, child, |writer, executor, _, row| writer.verify_parent(executor, key, &row));
        }
        children.iter().try_for_each(|each| each.for_each_row(|_, row| writer.verify_parent(executor, key, row)))?;
        parents.map_or(Ok(()), |parents| self.check_orphans(writer, key, &key.parent_columns, children, parents))
    }

    /// For one partition of the table that the key points to.
    fn check_partition_as_parent<'t>(
        &mut self,
        writer: &mut TableWriter<'t>,
        key: &'t ForeignKey,
        children: Option<&Written>,
        partition: &Written,
    ) -> Result<()> {
        let Target { catalog, table: child, .. } = writer.target;
        if partition.patched.is_none() && !key.is_unproven {
            return writer.for_each_row(&mut self.executor, child, |writer, executor, _, row| {
                writer.verify_parent(executor, key, &row)
            });
        }
        let positions = catalog.table(key.parent)?.positions_in(catalog.table(partition.table)?);
        self.check_orphans(
            writer,
            key,
            &Vec::from_iter(key.parent_columns.iter().filter_map(|at| positions[*at])),
            children,
            partition,
        )
    }

    /// The children of the rows that have left `parents`, in which the key is at these positions.
    fn check_orphans<'t>(
        &mut self,
        writer: &mut TableWriter<'t>,
        key: &'t ForeignKey,
        positions: &[usize],
        children: Option<&Written>,
        parents: &Written,
    ) -> Result<()> {
        let (child, executor) = (&writer.target.table, &mut self.executor);
        let mut replaced = parents.replaced.rows().peekable();
        while replaced.peek().is_some() {
            let mut gone = HashMap::default();
            while let Some(row) = replaced.next_if(|_| gone.len() < GONE_KEYS_AT_ONCE) {
                if let Some(values) = key_values(&row?, positions)
                    && !writer.has_parent(executor, key, &values)?
                {
                    gone.insert(values, ());
                }
            }
            let orphans = find_children(
                self.transaction,
                &Version::Branch(self.branch),
                &writer.target.catalog,
                child,
                key,
                &gone,
            )?;
            let mut unchecked: BTreeSet<&[u8]> = orphans.iter().map(|(key, ..)| &key[..]).collect();
            if let Some(children) = children.filter(|_| !orphans.is_empty()) {
                children.for_each_row(|key, _| {
                    unchecked.remove(key);
                    Ok(())
                })?;
            }
            let mut orphans = orphans.iter().filter(|(key, ..)| unchecked.contains(&key[..]));
            orphans.try_for_each(|(_, row, _)| writer.verify_parent(executor, key, row))?;
        }
        Ok(())
    }

    fn note_violations(&mut self, writer: &mut TableWriter) -> Result<()> {
        let Target { catalog, table, .. } = writer.target;
        for (violation, row) in writer.take_violations() {
            let conflict = |kind, detail: String| self.row_conflict(kind, table, &row, detail);
            let conflict = match violation {
                Violation::NotNull(column) => {
                    conflict(Kind::NotNull, "it would be null, which the column forbids".into()).in_column(&column.name)
                }
                Violation::Domain(error) => conflict(Kind::Check, error.to_string()),
                Violation::Check(check) => {
                    conflict(Kind::Check, format!("it would violate check constraint \"{}\"", check.name))
                }
                Violation::Unique(index, _) => {
                    let columns: Vec<_> = index.columns().chain(index.reads.iter().copied()).collect();
                    let value = self.spell(table, &columns, &row);
                    conflict(Kind::Unique, format!("{value} would be duplicated, which \"{}\" forbids", index.name))
                }
                Violation::MissingParent(key, _) => {
                    let (value, parent) = (self.spell(table, &key.columns, &row), &catalog.table(key.parent)?.name);
                    let detail = format!("{value} would be missing from \"{parent}\", which \"{}\" forbids", key.name);
                    conflict(Kind::ForeignKey, detail)
                }
            };
            self.violations.push(conflict);
        }
        Ok(())
    }
}

/// Whether rows that suited `old` might not suit `new`.
fn is_stricter(new: &Table, old: &Table) -> bool {
    let may_be_null = |position: usize| match old.columns.get(position) {
        Some(column) => !column.not_null,
        None => new.columns[position].backfill.is_none(),
    };
    new.live_columns().any(|(position, column)| column.not_null && may_be_null(position))
        || new.checks.iter().any(|check| {
            old.checks.iter().all(|known| known.oid != check.oid || known.is_unproven && !check.is_unproven)
        })
        || new.columns.iter().zip(&old.columns).any(|(new, old)| new.domain.is_some() && new.domain != old.domain)
}
