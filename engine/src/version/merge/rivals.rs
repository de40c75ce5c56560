//! Tables that both sides have filled from scratch, with nothing to match their rows by. One side's is taken whole.

use std::collections::BTreeMap;

use md5::{Digest, Md5};
use minuet_catalog::{Column, Oid, Relation, Table, row};
use minuet_planner::syntax::OnMergeConflict;
use minuet_types::{Result, interrupt};

use super::Merge;
use crate::version::compare::{FrozenVersion, TableVersion, changes, has_same_key_columns};

#[derive(Clone, Copy)]
pub(super) enum Rivalry<'a> {
    /// Both have the same rows, so ours' stay.
    Alike,
    Won(&'a FrozenVersion),
}

impl<'a> Merge<'a> {
    pub(super) fn settle_rivals(&mut self) -> Result<BTreeMap<Oid, Rivalry<'a>>> {
        let (sides, mut rivals) = (self.sides, BTreeMap::new());
        for table in sides.ours.catalog.tables().filter(|table| table.materializes.is_none()) {
            let (ours, Some(theirs)) = (sides.ours.rows(table), sides.theirs.rows_of(table.oid)) else { continue };
            let detail = match sides.base.rows_of(table.oid) {
                None if !is_extension(ours.table, theirs.table) => "both sides made it, with different columns or keys",
                _ if self.is_schema_only || theirs.excerpt.is_some() => continue,
                None if self.is_rebuilt(table) => "both sides rebuilt it",
                _ if table.primary_key().is_some() || theirs.table.primary_key().is_some() => continue,
                None if has_rows(ours) && has_rows(theirs) => {
                    "both sides made and filled it, and it has no primary key"
                }
                Some(base) if is_reloaded(base, [ours, theirs])? => "both sides reloaded it, and it has no primary key",
                _ => continue,
            };
            let has_same_columns =
                is_extension(table, theirs.table) && table.columns.len() == theirs.table.columns.len();
            if has_same_columns && self.digest(ours)? == self.digest(theirs)? {
                rivals.insert(table.oid, Rivalry::Alike);
                continue;
            }
            self.contest(|this| this.schema_conflict(table.schema, &table.name, detail));
            let winner = if self.policy == OnMergeConflict::Theirs { sides.theirs } else { sides.ours };
            rivals.insert(table.oid, Rivalry::Won(winner));
        }
        Ok(rivals)
    }

    /// Whether it takes the place of a table of the base that both sides have dropped.
    fn is_rebuilt(&self, table: &Table) -> bool {
        let Some(Relation::Table(old)) = self.sides.base.catalog.relation_named(table.schema, &table.name) else {
            return false;
        };
        self.sides.ours.rows_of(old.oid).or(self.sides.theirs.rows_of(old.oid)).is_none()
    }

    /// The same for the same rows, in whatever order.
    fn digest(&mut self, rows: TableVersion) -> Result<u128> {
        let (mut sum, mut bytes) = (0u128, Vec::new());
        for change in changes(None, Some(rows)) {
            row::encode(&rows.decode(&self.executor.tick().and(change)?.new.unwrap_or_default())?, &mut bytes);
            sum = sum.wrapping_add(u128::from_be_bytes(Md5::digest(&bytes).into()));
        }
        Ok(sum)
    }
}

/// Whether they differ at most by columns that one has added at the end, as a later migration would.
fn is_extension(ours: &Table, theirs: &Table) -> bool {
    let is_twin = |(own, other): (&Column, &Column)| {
        own.id == other.id
            && (own.dropped || own.ty == other.ty || own.ty.enumeration().is_some() && own.ty.is_same(other.ty))
    };
    ours.columns.iter().zip(&theirs.columns).all(is_twin) && has_same_key_columns(ours, theirs)
}

fn has_rows(rows: TableVersion) -> bool {
    changes(None, Some(rows)).next().is_some()
}

/// Whether the sides have rows, and none of those that the base had.
fn is_reloaded(base: TableVersion, sides: [TableVersion; 2]) -> Result<bool> {
    for change in changes(Some(base), None) {
        let key = interrupt::poll().and(change)?.key;
        if sides[0].get(&key)?.is_some() || sides[1].get(&key)?.is_some() {
            return Ok(false);
        }
    }
    Ok(has_rows(base) && sides.into_iter().all(has_rows))
}
