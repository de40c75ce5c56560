//! Index entries and constraints for merged rows. Both sides were valid, but their changes together may not be.
//!
//! An index or constraint that ours already had is checked against the rows written; a new one, against all rows. All
//! old index entries are gone by now, so rows may have swapped unique values. Foreign keys take no action here: each
//! side's cascades are among its changes, and a row that the other side left behind is a conflict.

use std::collections::BTreeSet;

use foldhash::HashMap;
use minuet_catalog::{Catalog, Check, Cursor, ForeignKey, Index, Table, Version, layout, row};
use minuet_executor::{Row, find_children, key_values, parent_key};
use minuet_storage::Direction;
use minuet_types::{Result, Value};

use super::Merge;
use super::conflict::Kind;
use super::rows::Written;

impl Merge<'_> {
    pub(super) fn admit_rows(&mut self, catalog: &Catalog, written: &Written) -> Result<()> {
        let table = written.table;
        let new_indexes: Vec<&Index> = written.indexes(false).collect();
        let needs_scan = !new_indexes.is_empty()
            || written.patched.as_ref().is_none_or(|old| is_stricter(table, old))
            || super::has_other_domains(table, catalog, &self.sides.ours.catalog);
        for (key, row) in &written.rows {
            written.indexes(true).try_for_each(|index| self.add_entry(written, index, key, row))?;
            self.check_row(written, row, |check| !needs_scan || check.is_unproven, !needs_scan)?;
        }
        if needs_scan {
            self.for_each_row(table, |this, key, row| {
                new_indexes.iter().try_for_each(|index| this.add_entry(written, index, key, row))?;
                this.check_row(written, row, |check| !check.is_unproven, true)
            })?;
        }
        Ok(())
    }

    fn for_each_row(
        &mut self,
        table: &Table,
        mut each: impl FnMut(&mut Self, &[u8], &Row) -> Result<()>,
    ) -> Result<()> {
        let version = Version::Branch(self.branch);
        let mut cursor = Cursor::new(&version, layout::range(table.storage), Direction::Forward);
        while let Some(entries) = cursor.next(self.transaction)? {
            entries.iter().try_for_each(|(key, bytes)| each(self, key, &row::decode(table, bytes)?))?;
        }
        Ok(())
    }

    fn holds(&self, key: &[u8]) -> Result<bool> {
        Ok(self.transaction.peek(&Version::Branch(self.branch), key)?.is_some())
    }

    fn add_entry(&mut self, written: &Written, index: &Index, key: &[u8], row: &[Value]) -> Result<()> {
        let Some(values) = self.executor.index_values(&written.rules, index, row)? else { return Ok(()) };
        let (table, entry) = (written.table, layout::index_entry(index, &values, key));
        if entry.is_unique && self.holds(&entry.key)? {
            let value = self.spell(table, &index.columns().chain(index.reads.iter().copied()).collect::<Vec<_>>(), row);
            let detail = format!("{value} would be duplicated, which \"{}\" forbids", index.name);
            self.conflicts.push(self.row_conflict(Kind::Unique, table, row, detail));
            return Ok(());
        }
        self.transaction.put(self.branch, &entry.key, entry.value)
    }

    /// Tests the checks that `applies` picks, and with `columns_too` NOT NULL and the domains.
    fn check_row(
        &mut self,
        written: &Written,
        row: &[Value],
        applies: impl Fn(&Check) -> bool,
        columns_too: bool,
    ) -> Result<()> {
        let Written { table, rules, .. } = written;
        self.executor.tick()?;
        if columns_too {
            for (column, _) in
                table.columns.iter().zip(row).filter(|(column, value)| column.not_null && value.is_null())
            {
                let conflict =
                    self.row_conflict(Kind::NotNull, table, row, "it would be null, which the column forbids");
                self.conflicts.push(conflict.in_column(&column.name));
            }
            if let Err(error) = self.executor.check_domains(rules, row) {
                self.conflicts.push(self.row_conflict(Kind::Check, table, row, error.message.clone()));
            }
        }
        for (number, check) in table.checks.iter().enumerate().filter(|(_, check)| applies(check)) {
            if self.executor.eval_on_row(&rules.checks, number, row)?.as_bool() == Some(false) {
                let detail = format!("it would violate check constraint \"{}\"", check.name);
                self.conflicts.push(self.row_conflict(Kind::Check, table, row, detail));
            }
        }
        Ok(())
    }

    pub(super) fn check_foreign_keys(&mut self, catalog: &Catalog, written: &[Written]) -> Result<()> {
        let written: HashMap<_, _> = written.iter().map(|each| (each.table.oid, each)).collect();
        for (child, key) in catalog.tables().flat_map(|child| child.foreign_keys.iter().map(move |key| (child, key))) {
            let (children, parents) = (written.get(&child.oid), written.get(&key.parent));
            let old = self.sides.ours.catalog.table(child.oid);
            let is_inherited =
                old.is_ok_and(|old| old.foreign_keys.iter().any(|old| old.oid == key.oid && !old.is_unproven));
            if !key.is_unproven
                && (!is_inherited || children.into_iter().chain(parents).any(|each| each.patched.is_none()))
            {
                self.for_each_row(child, |this, _, row| this.require_parent(catalog, child, key, row))?;
                continue;
            }
            let rows = children.map_or(&[][..], |children| &children.rows);
            rows.iter().try_for_each(|(_, row)| self.require_parent(catalog, child, key, row))?;
            let mut gone = HashMap::default();
            for values in
                parents.iter().flat_map(|each| &each.replaced).filter_map(|row| key_values(row, &key.parent_columns))
            {
                if !self.holds(&parent_key(catalog, key, &values)?)? {
                    gone.insert(values, ());
                }
            }
            let orphans = find_children(self.transaction, &Version::Branch(self.branch), child, key, &gone)?;
            let checked: BTreeSet<_> = rows.iter().filter(|_| !orphans.is_empty()).map(|(key, _)| key).collect();
            for (_, row, _) in orphans.iter().filter(|(key, ..)| !checked.contains(key)) {
                self.require_parent(catalog, child, key, row)?;
            }
        }
        Ok(())
    }

    fn require_parent(&mut self, catalog: &Catalog, child: &Table, key: &ForeignKey, row: &[Value]) -> Result<()> {
        self.executor.tick()?;
        if let Some(values) = key_values(row, &key.columns)
            && !self.holds(&parent_key(catalog, key, &values)?)?
        {
            let (value, parent) = (self.spell(child, &key.columns, row), &catalog.table(key.parent)?.name);
            let detail = format!("{value} would be missing from \"{parent}\", which \"{}\" forbids", key.name);
            self.conflicts.push(self.row_conflict(Kind::ForeignKey, child, row, detail));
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
