//! A merge's USING clause: computing a column that one side has added or converted, for the other side's rows.

use std::sync::Arc;

use minuet_catalog::{Catalog, Column, Oid, Table, Version};
use minuet_planner::RowExprs;
use minuet_planner::syntax::Derivation;
use minuet_types::{Result, bail};

use super::{Merge, Sides};
use crate::context::Context;
use crate::version::compare::{FrozenVersion, counterpart, has_same_values};

pub(in crate::version) struct Derived<'a> {
    table: Oid,
    column: Oid,
    sql: &'a str,
}

/// The expression, bound to the rows of one side.
pub(super) struct Formula {
    /// In the merged table.
    pub position: usize,
    pub value: RowExprs,
    /// The positions that it reads.
    pub inputs: Vec<usize>,
}

impl<'a> Derived<'a> {
    /// The names are those of the side that has added or converted the column.
    pub fn resolve(
        context: &Context,
        sides: Sides<&FrozenVersion>,
        clause: &'a [Derivation],
    ) -> Result<Vec<Derived<'a>>> {
        let mut all: Vec<Derived> = Vec::new();
        for Derivation { table: name, column, sql } in clause {
            let mut found = None;
            for side in [sides.ours, sides.theirs] {
                let table = context.names.find_table(name, Some(&Version::Snapshot(side.snapshot.clone())))?;
                // The side may have given it other ids.
                let table = table.and_then(|named| side.catalog.tables().find(|table| table.storage == named.storage));
                let Some((position, table)) = table.and_then(|table| Some((table.position(column)?, table))) else {
                    continue;
                };
                let own = &table.columns[position];
                let is_new = sides.base.rows_of(table.oid).is_some_and(|base| lacks(base.table, table, own));
                let is_key = table.primary_key().is_some_and(|key| key.columns().any(|key| key == position));
                if is_new && !is_key && own.generation().is_none() {
                    found = Some(Derived { table: table.oid, column: own.id, sql });
                }
            }
            match found {
                Some(found) if all.iter().all(|other| other.column != found.column) => all.push(found),
                Some(_) => bail!(DUPLICATE_COLUMN, "USING names column \"{column}\" of \"{name}\" twice"),
                None => bail!(
                    INVALID_COLUMN_REFERENCE,
                    "USING needs a plain column that one side has added or converted, and \"{name}\" has no such \"{column}\""
                ),
            }
        }
        Ok(all)
    }
}

/// Whether `side` does not hold the values of a column of `other`.
fn lacks(side: &Table, other: &Table, column: &Column) -> bool {
    counterpart(side, other, column).is_none_or(|position| !has_same_values(&side.columns[position], column))
}

impl Merge<'_> {
    /// The merged columns that must be computed for the rows of `side`, each with its position and its expression.
    pub(super) fn derived_for<'t>(&self, side: &Table, merged: &'t Table) -> Vec<(usize, &'t Column, &str)> {
        let own = self.derived.iter().filter(|derived| derived.table == merged.oid);
        let columns = own.filter_map(|derived| {
            let (position, column) = merged.live_columns().find(|(_, column)| column.id == derived.column)?;
            lacks(side, merged, column).then_some((position, column, derived.sql))
        });
        columns.collect()
    }

    pub(super) fn formulas(&self, catalog: &Arc<Catalog>, side: &Table, merged: &Table) -> Result<Vec<Formula>> {
        let bind = |(position, column, sql)| {
            let value = self.context.binder("").derivation(catalog, side, column, sql)?;
            let read = value.exprs.iter().flat_map(|expr| expr.columns()).map(|id| id.0);
            Ok(Formula { position, inputs: read.filter(|at| *at < side.columns.len()).collect(), value })
        };
        self.derived_for(side, merged).into_iter().map(bind).collect()
    }
}
