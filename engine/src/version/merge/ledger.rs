//! The tables in which migration tools list what they have run.
//!
//! If both sides have run a migration, each has a row for it, with its own time and perhaps its own key. Nothing in the rows
//! says that they are one fact. So a ledger is known by its name, and only when both sides have changed definitions.

use std::collections::BTreeSet;

use minuet_catalog::{Catalog, Column, ColumnDefault, Table};
use minuet_types::{Env, Result, Type, Value, parse_text, to_text};

use super::Merge;
use crate::version::compare::{TableVersion, changes};

const NAME_PARTS: [&str; 4] = ["migration", "schema_history", "schema_version", "db_version"];

/// The migrations that ours has listed since the base.
#[derive(Default)]
pub(super) struct Ledger(BTreeSet<Vec<String>>);

impl Merge<'_> {
    /// Empty for any other table.
    pub(super) fn ledger_of(&mut self, catalog: &Catalog, table: &Table) -> Result<Ledger> {
        let (sides, name, mut ledger) = (self.sides, table.name.to_lowercase(), Ledger::default());
        let has_migrated = |side: &Catalog| !sides.base.catalog.differences(side).is_empty();
        let is_ledger = !self.is_mirrored
            && NAME_PARTS.iter().any(|part| name.contains(part))
            && !catalog.is_referenced(table)
            && has_migrated(&sides.ours.catalog)
            && has_migrated(&sides.theirs.catalog);
        let (base, Some(ours)) = (sides.base.rows_of(table.oid), sides.ours.rows_of(table.oid).filter(|_| is_ledger))
        else {
            return Ok(ledger);
        };
        // An excerpt does not tell which of ours' rows are new.
        for change in changes(base.filter(|base| base.excerpt.is_none()), Some(ours)) {
            let change = self.executor.tick().and(change)?;
            if let (None, Some(new)) = (change.old, change.new) {
                ledger.0.extend(migration_in(ours, &new, &self.context.env)?);
            }
        }
        Ok(ledger)
    }
}

impl Ledger {
    /// For a row that theirs has inserted.
    pub fn lists(&self, rows: TableVersion, row: &[u8], env: &Env) -> Result<bool> {
        Ok(!self.0.is_empty() && migration_in(rows, row, env)?.is_some_and(|migration| self.0.contains(&migration)))
    }
}

/// What names a row's migration: its texts, other than random ids. If it has none, its numbers that no sequence gave.
fn migration_in(rows: TableVersion, bytes: &[u8], env: &Env) -> Result<Option<Vec<String>>> {
    let row = rows.decode(bytes)?;
    let values = |names_it: &dyn Fn(&Column, &Value) -> bool| {
        let naming = rows.table.live_columns().filter(|(at, column)| names_it(column, &row[*at]));
        Some(Vec::from_iter(naming.map(|(at, column)| to_text(&row[at], column.ty, env)))).filter(|all| !all.is_empty())
    };
    let texts = values(&|_, value| {
        value.as_str().is_some_and(|text| !text.contains('-') || parse_text(text, Type::UUID, env).is_err())
    });
    let is_drawn = |column: &Column| column.default.as_ref().and_then(ColumnDefault::sequence).is_some();
    Ok(texts.or_else(|| values(&|column, value| column.ty.is_integer() && !value.is_null() && !is_drawn(column))))
}
