//! Merging rows, cell by cell.
//!
//! Each side's row is first read as a row of the merged table: a column that the side lacks has the value that older
//! rows got when it was added, and a column of another type is cast. So a change of schema is no change to a row.

use std::sync::Arc;

use minuet_catalog::{Catalog, Index, IndexRole, Table, layout, row};
use minuet_executor::Row;
use minuet_planner::RowRules;
use minuet_types::{Coercion, Result, Type, Value, can_cast, cast, parse_text, to_text};

use super::conflict::Kind;
use super::{Merge, Sides};
use crate::version::compare::{Rows, changes, counterpart, is_identical, pairs};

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
    /// Every row is merged and written anew, because a column's type changes.
    Rebuild,
    /// Theirs' rows take the place of any that ours has.
    Replace,
}

/// What a merge has done to one table's rows.
pub(super) struct Written<'p> {
    pub table: &'p Table,
    pub rules: RowRules,
    /// The table as it was, unless all its rows are new.
    pub patched: Option<Arc<Table>>,
    /// The keys and rows that a patch wrote.
    pub rows: Vec<(Vec<u8>, Row)>,
    /// The rows that a patch replaced or deleted, if a foreign key may point to them.
    pub replaced: Vec<Row>,
}

impl Written<'_> {
    /// The secondary indexes that have ours' entries, or else those that have none yet.
    pub fn indexes(&self, are_inherited: bool) -> impl Iterator<Item = &Index> {
        let is_inherited =
            |index: &Index| self.patched.iter().flat_map(|old| &old.indexes).any(|old| old.oid == index.oid);
        let secondary =
            self.table.indexes.iter().map(|index| &**index).filter(|index| index.role != IndexRole::PrimaryKey);
        secondary.filter(move |index| is_inherited(index) == are_inherited)
    }
}

#[derive(Clone)]
struct Cell {
    value: Value,
    /// The value's type, if it could not be cast to its column's.
    misfit: Option<Type>,
}

impl PartialEq for Cell {
    fn eq(&self, other: &Cell) -> bool {
        self.misfit == other.misfit && is_identical(&self.value, &other.value)
    }
}

/// Reads one side's rows as rows of the merged table.
struct Projection<'a> {
    rows: Rows<'a>,
    /// For each merged column: its type, its position on this side, and its value if it has none.
    columns: Vec<(Type, Option<usize>, Value)>,
}

impl<'a> Projection<'a> {
    fn new(rows: Rows<'a>, merged: &Table) -> Result<Projection<'a>> {
        let columns = merged.columns.iter().map(|column| {
            // A generated column is computed afresh from the merged row.
            let position =
                counterpart(rows.table, merged, column).filter(|_| !column.dropped && column.generation().is_none());
            Ok((column.ty, position, row::backfill(column)?))
        });
        Ok(Projection { rows, columns: columns.collect::<Result<_>>()? })
    }
}

impl Merge<'_> {
    /// Empties the storage that ours no longer needs, and that which is about to be filled anew.
    pub(super) fn free_storage(&self, catalog: &Catalog, plans: &[TablePlan]) -> Result<()> {
        let storage_of = |table: &Table| -> Vec<_> {
            table.indexes.iter().map(|index| index.storage).chain([table.storage]).collect()
        };
        for old in self.sides.ours.catalog.tables() {
            let is_anew = |plan: &TablePlan| {
                plan.table.oid == old.oid && matches!(plan.method, Method::Rebuild | Method::Replace)
            };
            let kept = catalog.table(old.oid).ok().filter(|_| !plans.iter().any(is_anew));
            let kept = kept.map(|table| storage_of(table)).unwrap_or_default();
            for storage in storage_of(old).into_iter().filter(|storage| !kept.contains(storage)) {
                self.transaction.delete_range(self.branch, &layout::range(storage))?;
            }
        }
        Ok(())
    }

    pub(super) fn merge_rows<'p>(
        &mut self,
        catalog: &Catalog,
        plan: &'p TablePlan,
        rules: RowRules,
    ) -> Result<Written<'p>> {
        let (table, sides) = (&*plan.table, self.sides);
        let rows = sides.map(|side| side.rows_of(table.oid));
        let patched =
            sides.ours.catalog.table(table.oid).ok().filter(|_| matches!(plan.method, Method::Keep | Method::Patch));
        let mut written = Written { table, rules, patched: patched.cloned(), rows: Vec::new(), replaced: Vec::new() };
        let candidates = match plan.method {
            Method::Keep => return Ok(written),
            Method::Patch => changes(rows.base, rows.theirs),
            Method::Rebuild => pairs(rows.ours, rows.theirs),
            Method::Replace => pairs(None, rows.theirs),
        };
        let project = |rows: Option<_>| rows.map(|rows| Projection::new(rows, table)).transpose();
        let projections = Sides { base: project(rows.base)?, ours: project(rows.ours)?, theirs: project(rows.theirs)? };
        let is_referenced = catalog.references_to(table.oid).next().is_some();
        let mut bytes = Vec::new();
        for change in candidates {
            let change = self.executor.tick().and(change)?;
            let get = |rows: Option<Rows>| rows.map_or(Ok(None), |rows| rows.get(&change.key));
            let (base, ours) = match plan.method {
                Method::Patch => (change.old, get(rows.ours)?),
                Method::Rebuild => (get(rows.base)?, change.old),
                Method::Keep | Method::Replace => (None, None),
            };
            let cells = Sides {
                base: self.cells(&projections.base, &base)?,
                ours: self.cells(&projections.ours, &ours)?,
                theirs: self.cells(&projections.theirs, &change.new)?,
            };
            let Ok(mut merged) = self.merge_row(table, cells).map(|cells| self.fitted(table, cells)).transpose() else {
                continue;
            };
            merged.iter_mut().try_for_each(|row| self.executor.generate(&written.rules, row))?;
            let key = layout::indexed_row_key(table, &change.key);
            merged.iter().for_each(|row| row::encode(row, &mut bytes));
            if let Some(old) = patched {
                if ours.as_ref() == merged.as_ref().map(|_| &bytes) {
                    continue;
                }
                if let Some(mut row) = ours.map(|bytes| row::decode(old, &bytes)).transpose()? {
                    row.resize(table.columns.len(), Value::Null);
                    self.remove_row(&written, &key, &row)?;
                    written.replaced.extend(is_referenced.then_some(row));
                }
            }
            self.rows_changed += u64::from(patched.is_some() || merged.is_some());
            if let Some(row) = merged {
                self.transaction.put(self.branch, &key, &bytes)?;
                written.rows.extend(patched.map(|_| (key, row)));
            }
        }
        Ok(written)
    }

    fn remove_row(&mut self, written: &Written, key: &[u8], row: &[Value]) -> Result<()> {
        self.transaction.delete(self.branch, key)?;
        for index in written.indexes(true) {
            if let Some(values) = self.executor.index_values(&written.rules, index, row)? {
                self.transaction.delete(self.branch, &layout::index_entry(index, &values, key).key)?;
            }
        }
        Ok(())
    }

    fn cells(&self, side: &Option<Projection>, bytes: &Option<Vec<u8>>) -> Result<Option<Vec<Cell>>> {
        let (Some(Projection { rows, columns }), Some(bytes)) = (side, bytes) else { return Ok(None) };
        let mut row = row::decode(rows.table, bytes)?;
        let cell = |(to, position, absent): &(Type, Option<usize>, Value)| {
            let Some(position) = *position else { return Cell { value: absent.clone(), misfit: None } };
            let (value, from) = (std::mem::take(&mut row[position]), rows.table.columns[position].ty);
            if from == *to || value.is_null() {
                return Cell { value, misfit: None };
            }
            let cast = can_cast(from, *to, Coercion::Assignment)
                .then(|| cast(value.clone(), from, *to, Coercion::Assignment, &self.context.env));
            let is_known = |value: &Value| {
                to.enumeration().is_none()
                    || parse_text(&to_text(value, *to, &self.context.env), *to, &self.context.env).is_ok()
            };
            cast.and_then(Result::ok)
                .filter(is_known)
                .map_or(Cell { value, misfit: Some(from) }, |value| Cell { value, misfit: None })
        };
        Ok(Some(columns.iter().map(cell).collect()))
    }

    fn merge_row(&mut self, table: &Table, row: Sides<Option<Vec<Cell>>>) -> Option<Vec<Cell>> {
        if !row.clash() {
            return row.pick(self.policy);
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
            if cell.clash() {
                self.contest(|this| {
                    let (kind, detail) = match cell.base {
                        Some(_) => (Kind::Update, "both sides changed it"),
                        None => (Kind::Insert, "both sides inserted it, with different values"),
                    };
                    let values = [cell.base, cell.ours, cell.theirs].map(|cell| this.text(cell?, column.ty));
                    this.row_conflict(kind, table, &fitting(ours), detail).in_column(&column.name).between(values)
                });
            }
            merged.extend(cell.pick(self.policy).cloned());
        }
        Some(merged)
    }

    fn text(&self, cell: &Cell, ty: Type) -> Option<String> {
        (!cell.value.is_null()).then(|| to_text(&cell.value, cell.misfit.unwrap_or(ty), &self.context.env))
    }

    /// Fails, having noted the conflict, if a value does not fit its column.
    fn fitted(&mut self, table: &Table, cells: Vec<Cell>) -> std::result::Result<Row, ()> {
        let Some((cell, column)) = cells.iter().zip(&table.columns).find(|(cell, _)| cell.misfit.is_some()) else {
            return Ok(cells.into_iter().map(|cell| cell.value).collect());
        };
        let detail = format!("\"{}\" cannot be cast to {}", self.text(cell, column.ty).unwrap_or_default(), column.ty);
        self.conflicts.push(self.row_conflict(Kind::Type, table, &fitting(&cells), detail).in_column(&column.name));
        Err(())
    }
}

/// The row with nulls for the values that do not fit.
fn fitting(cells: &[Cell]) -> Row {
    cells.iter().map(|cell| if cell.misfit.is_some() { Value::Null } else { cell.value.clone() }).collect()
}
