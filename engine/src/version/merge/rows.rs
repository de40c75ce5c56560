//! Merging rows, cell by cell.
//!
//! Each side's row is first read as a row of the merged table, so a change of schema is no change to a row.

use std::sync::Arc;

use minuet_catalog::large_value::LARGE_VALUE_BYTES;
use minuet_catalog::{Catalog, Index, Oid, Table, layout, row};
use minuet_executor::{Purpose, Row, Spool, TableWriter};
use minuet_planner::Target;
use minuet_types::{Error, Result, Type, Value, to_text};

use super::cells::{Cell, Misfit, Projection, cells_of};
use super::conflict::Kind;
use super::keys::keyed_as;
use super::report::Counts;
use super::{Aim, Merge, Sides};
use crate::version::compare::{TableVersion, changes, pairs};

#[derive(Clone)]
pub(super) struct TablePlan {
    pub table: Arc<Table>,
    pub method: Method,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Method {
    /// Ours' rows stay.
    Keep,
    /// Ours' rows stay, but for those that theirs has changed.
    Patch,
    /// Every row is merged and written anew, because a column's type changes or its values were converted.
    Rebuild,
    /// Theirs' rows take the place of any that ours has.
    Replace,
}

/// What a merge has done to one table's rows.
pub(super) struct Written {
    pub table: Oid,
    /// The table as it was, unless all its rows are new.
    pub patched: Option<Arc<Table>>,
    /// The rows that a patch wrote, each followed by its key.
    pub rows: Spool,
    /// The rows that a patch replaced or deleted, if a foreign key may point to them.
    pub replaced: Spool,
}

impl Written {
    /// Passes each row that a patch wrote, with its key.
    pub fn for_each_row(&self, mut each: impl FnMut(&[u8], &[Value]) -> Result<()>) -> Result<()> {
        self.rows.rows().try_for_each(|row| match row?.split_last() {
            Some((Value::Bytes(key), row)) => each(key, row),
            _ => Err(Error::internal("a merged row has no key")),
        })
    }
}

impl<'a> Merge<'a> {
    /// Empties the storage that ours no longer needs, and that which is about to be filled anew.
    pub(super) fn free_storage(&self, catalog: &Catalog, plans: &[TablePlan]) -> Result<()> {
        for old in self.sides.ours.catalog.tables() {
            let is_anew = |plan: &TablePlan| {
                plan.table.oid == old.oid && matches!(plan.method, Method::Rebuild | Method::Replace)
            };
            let kept = catalog.table(old.oid).ok().filter(|_| !plans.iter().any(is_anew));
            let is_kept = |storage| {
                kept.is_some_and(|new| {
                    new.storage == storage || new.indexes.iter().any(|index| index.storage == storage)
                })
            };
            for index in old.indexes.iter().filter(|index| index.storage != old.storage && !is_kept(index.storage)) {
                self.transaction.free_index(self.branch, index.storage)?;
            }
            if !is_kept(old.storage) {
                self.transaction.free_rows(self.branch, old)?;
            }
        }
        Ok(())
    }

    /// Writes one table's merged rows and their index entries, and tests all constraints but its foreign keys.
    pub(super) fn write_table(&mut self, target: &Target, method: Method) -> Result<Written> {
        let table = target.table.oid;
        let patched =
            self.sides.ours.catalog.table(table).ok().filter(|_| matches!(method, Method::Keep | Method::Patch));
        let is_inherited = |index: &Index| patched.iter().flat_map(|old| &old.indexes).any(|old| old.oid == index.oid);
        let mut writer = TableWriter::new(target, Purpose::Merge).with_unbuilt(|index| !is_inherited(index));
        let mut written =
            Written { table, patched: patched.cloned(), rows: Spool::default(), replaced: Spool::default() };
        self.merge_rows(&mut writer, method, &mut written)?;
        self.admit_rows(writer, &written).map(|()| written)
    }

    fn merge_rows(&mut self, writer: &mut TableWriter, method: Method, written: &mut Written) -> Result<()> {
        let (Target { catalog, table, rules, .. }, patched) = (writer.target, written.patched.as_ref());
        let mut rows = self.sides.map(|side| side.rows_of(table.oid));
        if self.is_schema_only {
            (rows.base, rows.theirs) = (None, None);
        }
        let mut counts = Counts::default();
        if method == Method::Replace {
            changes(rows.ours, None).try_for_each(|row| self.executor.tick().and(row).map(|_| counts.deleted += 1))?;
        }
        let candidates = match method {
            Method::Keep => return Ok(()),
            Method::Patch => keyed_as(table, rows.base, rows.theirs, &self.context.env),
            Method::Rebuild => pairs(rows.ours, rows.theirs),
            Method::Replace => keyed_as(table, None, rows.theirs, &self.context.env),
        };
        let projection =
            |rows: TableVersion<'a>| Projection::new(rows, table, self.formulas(catalog, rows.table, table)?);
        let project = |rows: Option<_>| rows.map(projection).transpose();
        let projections = Sides { base: project(rows.base)?, ours: project(rows.ours)?, theirs: project(rows.theirs)? };
        let is_referenced = catalog.is_referenced(table);
        let (env, ledger, mut bytes) = (&self.context.env, self.ledger_of(catalog, table)?, Vec::new());
        let baseless = self.baseless_columns(catalog, table)?;
        for change in candidates {
            let change = self.executor.tick().and(change)?;
            if let (Method::Patch, None, Some((theirs, new))) =
                (method, &change.old, rows.theirs.zip(change.new.as_ref()))
                && ledger.lists(theirs, new, env)?
            {
                self.report.ledgers.insert(table.name.clone());
                continue;
            }
            let get = |rows: Option<TableVersion>| rows.map_or(Ok(None), |rows| rows.get(&change.key));
            let (base, ours) = match method {
                Method::Patch => (change.old, get(rows.ours)?),
                Method::Rebuild => (get(rows.base)?, change.old),
                Method::Keep | Method::Replace => (None, None),
            };
            let stored = Sides { base: &base, ours: &ours, theirs: &change.new };
            let mut cells = cells_of(&projections, stored, &mut self.executor, &self.context.env)?;
            let rebuilt = cells.ours.as_ref().filter(|_| method == Method::Rebuild).cloned();
            baseless.fill_in(&mut cells);
            let cells = self.merge_row(table, cells);
            let (was_there, is_same) = (ours.is_some(), rebuilt.is_some() && rebuilt == cells);
            let Ok(mut merged) = cells.map(|cells| self.fitted(table, cells)).transpose() else { continue };
            merged.iter_mut().try_for_each(|row| self.executor.generate(rules, row))?;
            let key = layout::indexed_row_key(table, &change.key);
            merged.iter().for_each(|row| row::encode(row, &mut bytes));
            let mut replaced = None;
            if patched.is_some() {
                if ours.as_ref() == merged.as_ref().map(|_| &bytes) {
                    continue;
                }
                replaced = rows.ours.zip(ours).map(|(rows, bytes)| rows.decode(&bytes)).transpose()?;
                // A large value is stored as a reference, so equal rows can have different bytes.
                if bytes.len() > LARGE_VALUE_BYTES && replaced.as_ref().zip(merged.as_ref()).is_some_and(are_identical)
                {
                    continue;
                }
                replaced.iter_mut().for_each(|row| row.resize(table.columns.len(), Value::Null));
            }
            match (was_there, merged.is_some()) {
                (false, true) => counts.inserted += 1,
                (true, true) => counts.updated += i64::from(!is_same),
                (_, false) => counts.deleted += i64::from(was_there),
            }
            if patched.is_none() && merged.is_none() {
                continue;
            }
            writer.overwrite(&mut self.executor, &key, replaced.as_deref(), merged.as_deref())?;
            self.report.rows_changed += 1;
            if let Some(row) = replaced.filter(|_| is_referenced) {
                written.replaced.push(&self.executor, row)?;
            }
            if let Some(mut row) = patched.and(merged) {
                row.push(Value::Bytes(key.into()));
                written.rows.push(&self.executor, row)?;
            }
        }
        if counts.inserted + counts.updated + counts.deleted > 0 {
            self.report.counts.insert(table.oid, counts);
        }
        Ok(())
    }

    fn merge_row(&mut self, table: &Table, row: Sides<Option<Vec<Cell>>>) -> Option<Vec<Cell>> {
        let is_updated_twice =
            row.base.is_some() && row.ours.is_some() && row.ours != row.base && row.ours == row.theirs;
        if !is_updated_twice && !row.clash() {
            return row.pick(self.policy);
        }
        if self.aim == Aim::Base && [&row.base, &row.ours, &row.theirs].into_iter().any(Option::is_none) {
            return row.base;
        }
        let (Some(ours), Some(theirs)) = (&row.ours, &row.theirs) else {
            let detail = if row.ours.is_some() {
                "ours changed it, theirs deleted it"
            } else {
                "ours deleted it, theirs changed it"
            };
            let shown = fitting(row.base.as_deref().unwrap_or_default());
            self.contest(|this| this.row_conflict(Kind::Delete, table, &shown, detail));
            return row.pick(self.policy);
        };
        let mut merged = Vec::with_capacity(ours.len());
        for (position, column) in table.columns.iter().enumerate() {
            let cell = Sides {
                base: row.base.as_ref().map(|base| &base[position]),
                ours: Some(&ours[position]),
                theirs: Some(&theirs[position]),
            };
            merged.extend(self.merge_cell(table, ours, column, cell));
        }
        Some(merged)
    }

    pub(super) fn text(&self, cell: &Cell, ty: Type) -> Option<String> {
        let ty = cell.misfit.map_or(ty, |(_, own)| own);
        (!cell.value.is_null()).then(|| to_text(&cell.value, ty, &self.context.env))
    }

    /// Fails, having noted the conflict, if a value does not fit its column.
    fn fitted(&mut self, table: &Table, cells: Vec<Cell>) -> std::result::Result<Row, ()> {
        let mut all = cells.iter().zip(&table.columns);
        let Some((cell, column, (misfit, _))) = all.find_map(|(cell, column)| Some((cell, column, cell.misfit?)))
        else {
            return Ok(cells.into_iter().map(|cell| cell.value).collect());
        };
        let (value, ty) =
            (self.text(cell, column.ty).map_or("null".to_owned(), |text| format!("\"{text}\"")), column.ty);
        let detail = match (misfit, column.conversions.last()) {
            (Misfit::Uncastable, _) => format!("{value} cannot be cast to {ty}"),
            (Misfit::Underivable, _) => format!("the merge's USING fails on {value}"),
            (Misfit::Inexact, _) => format!("{value} would change when cast to {ty}"),
            (Misfit::Unconverted, Some(using)) => format!("{value} was not converted by USING {using}"),
            (Misfit::Unconverted, None) => format!("{value} was converted by a USING that the other side lacks"),
        };
        self.report
            .conflicts
            .push(self.row_conflict(Kind::Type, table, &fitting(&cells), detail).in_column(&column.name));
        Err(())
    }
}

fn are_identical((left, right): (&Row, &Row)) -> bool {
    left.len() == right.len() && left.iter().zip(right).all(|(left, right)| row::is_identical(left, right))
}

/// The row with nulls for the values that do not fit.
pub(super) fn fitting(cells: &[Cell]) -> Row {
    cells.iter().map(|cell| if cell.misfit.is_some() { Value::Null } else { cell.value.clone() }).collect()
}
