//! Values that a merge would lose, because one side wrote them to a column that the other dropped.
//!
//! An update of the column is always a conflict. A new row is one if the side that dropped the column seems to have
//! moved its values elsewhere first, since the new row's value would be left behind. Only ON CONFLICT in favour of the
//! side that dropped the column settles either.

use std::sync::Arc;

use minuet_catalog::{Catalog, Column, Table, row};
use minuet_executor::Row;
use minuet_planner::syntax::OnMergeConflict;
use minuet_types::{Coercion, Result, Value, cast, to_text};

use super::Merge;
use super::conflict::Kind;
use crate::version::compare::{FrozenVersion, TableVersion, changes, counterpart};

/// A dropped column's positions in the base, and on the side that still has it.
#[derive(Clone, Copy)]
struct Dropped {
    in_base: usize,
    in_writer: usize,
}

impl Merge<'_> {
    pub(super) fn check_dropped_columns(&mut self, catalog: &Arc<Catalog>, merged: &Table) -> Result<()> {
        let sides = self.sides;
        let roles =
            [(OnMergeConflict::Ours, sides.ours, sides.theirs), (OnMergeConflict::Theirs, sides.theirs, sides.ours)];
        for (favours_dropper, dropper, writer) in roles {
            let is_theirs = favours_dropper == OnMergeConflict::Theirs;
            if self.policy != favours_dropper
                && (is_theirs || !self.is_schema_only)
                && let [Some(base), Some(dropped_from), Some(written)] =
                    [sides.base, dropper, writer].map(|side| side.rows_of(merged.oid))
            {
                let mut dropped = dropped_columns(base.table, dropped_from.table, written.table);
                // What USING reads is carried over.
                for formula in self.formulas(catalog, written.table, merged)? {
                    dropped.retain(|column| !formula.inputs.contains(&column.in_writer));
                }
                if !dropped.is_empty() {
                    // An excerpt cannot tell a new row from an updated one.
                    let was_moved = match self.report.has_moved_values.get(&merged.oid).filter(|_| self.is_mirrored) {
                        Some(known) => *known,
                        None => {
                            base.excerpt.is_some() || self.has_moved_values(base, dropper, dropped_from, &dropped)?
                        }
                    };
                    self.report.has_moved_values.extend(is_theirs.then_some((merged.oid, was_moved)));
                    self.check_writes(base, written, &dropped, was_moved, favours_dropper)?;
                }
            }
        }
        Ok(())
    }

    fn check_writes(
        &mut self,
        base: TableVersion,
        written: TableVersion,
        dropped: &[Dropped],
        was_moved: bool,
        dropper: OnMergeConflict,
    ) -> Result<()> {
        let (env, is_ours) = (&self.context.env, dropper == OnMergeConflict::Ours);
        let detail = match is_ours {
            true => "ours dropped the column, theirs wrote to it",
            false => "ours wrote to the column, theirs dropped it",
        };
        for change in changes(Some(base), Some(written)) {
            let change = self.executor.tick().and(change)?;
            let (old, Some(new)) = (decode(base, change.old)?, decode(written, change.new)?) else { continue };
            for Dropped { in_base, in_writer } in dropped.iter().copied() {
                let (was, column) = (&base.table.columns[in_base], &written.table.columns[in_writer]);
                let (old_value, value) = (old.as_ref().map(|old| &old[in_base]), &new[in_writer]);
                let is_lost = match old_value {
                    // A change of type is no change to the value.
                    Some(old) => !cast(old.clone(), was.ty, column.ty, Coercion::Explicit, env)
                        .is_ok_and(|old| row::is_identical(&old, value)),
                    None if base.excerpt.is_some() => !row::is_identical(value, &row::backfill(column)?),
                    None => was_moved && !value.is_null(),
                };
                if is_lost {
                    let text = |value: &Value, of: &Column| (!value.is_null()).then(|| to_text(value, of.ty, env));
                    let (before, after) = (old_value.and_then(|old| text(old, was)), text(value, column));
                    let values = if is_ours { [before, None, after] } else { [before, after, None] };
                    let conflict = self.row_conflict(Kind::DroppedColumn, written.table, &new, detail);
                    self.report.conflicts.push(conflict.in_column(&column.name).between(values));
                }
            }
        }
        Ok(())
    }

    /// Whether the side that dropped the columns filled a new column, copied one of them to another column, or made a
    /// table that continues this one.
    fn has_moved_values(
        &mut self,
        base: TableVersion,
        dropper: &FrozenVersion,
        rows: TableVersion,
        dropped: &[Dropped],
    ) -> Result<bool> {
        let continues = |table: &Table| {
            table.foreign_keys.iter().any(|key| key.parent == base.table.oid)
                || dropped.iter().any(|each| table.position(&base.table.columns[each.in_base].name).is_some())
        };
        if dropper.catalog.tables().any(|table| self.sides.base.rows_of(table.oid).is_none() && continues(table)) {
            return Ok(true);
        }
        let mut columns = Vec::new();
        for (position, column) in rows.table.live_columns().filter(|(_, column)| column.generation().is_none()) {
            columns.push((position, counterpart(base.table, rows.table, column), row::backfill(column)?));
        }
        // Without rows there is no telling whether a new column would have been filled.
        if columns.iter().any(|(_, in_base, _)| in_base.is_none()) && changes(None, Some(base)).next().is_none() {
            return Ok(true);
        }
        for change in changes(Some(base), Some(rows)) {
            let change = self.executor.tick().and(change)?;
            let (Some(old), Some(new)) = (decode(base, change.old)?, decode(rows, change.new)?) else { continue };
            let is_filled = |(position, in_base, backfill): &(usize, Option<usize>, Value)| match in_base {
                None => new[*position] != *backfill,
                Some(in_base) => {
                    new[*position] != old[*in_base] && dropped.iter().any(|each| new[*position] == old[each.in_base])
                }
            };
            if columns.iter().any(is_filled) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// The columns that `dropper` has dropped since the base and `writer` still has. A generated column holds nothing of
/// its own.
fn dropped_columns(base: &Table, dropper: &Table, writer: &Table) -> Vec<Dropped> {
    let gone = base.live_columns().filter(|(_, column)| counterpart(dropper, base, column).is_none());
    gone.filter_map(|(in_base, column)| Some(Dropped { in_base, in_writer: counterpart(writer, base, column)? }))
        .filter(|each| writer.columns[each.in_writer].generation().is_none())
        .collect()
}

fn decode(rows: TableVersion, bytes: Option<Vec<u8>>) -> Result<Option<Row>> {
    bytes.map(|bytes| rows.decode(&bytes)).transpose()
}
