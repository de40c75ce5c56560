//! The errors of broken constraints, with the fields that drivers read.

use minuet_catalog::{Catalog, Check, Column, ForeignKey, Index, Table};
use minuet_planner::Target;
use minuet_types::{Env, Error, Value, clipped, error, quote_ident, to_text};

const MAX_SHOWN_BYTES: usize = 64;

pub(super) fn about(error: Error, catalog: &Catalog, table: &Table) -> Error {
    error.with_table(&table.name).with_schema(catalog.schema(table.schema).map_or("", |schema| &schema.name))
}

fn shown(column: &Column, value: &Value, env: &Env) -> String {
    if value.is_null() { "null".to_owned() } else { to_text(value, column.ty, env) }
}

fn failing_row(table: &Table, row: &[Value], env: &Env) -> String {
    let values: Vec<String> = table
        .live_columns()
        .map(|(position, column)| clipped(&shown(column, &row[position], env), MAX_SHOWN_BYTES))
        .collect();
    format!("Failing row contains ({}).", values.join(", "))
}

/// As in `Key (a, b)=(1, 2)`.
pub(super) fn key<'v>(table: &Table, parts: impl Iterator<Item = (usize, &'v Value)>, env: &Env) -> String {
    let part = |(position, value): (usize, &Value)| {
        (quote_ident(&table.columns[position].name).to_string(), shown(&table.columns[position], value, env))
    };
    let (names, values): (Vec<_>, Vec<_>) = parts.map(part).unzip();
    format!("Key ({})=({})", names.join(", "), values.join(", "))
}

pub(super) fn not_null(target: &Target, column: &Column, row: &[Value], env: &Env) -> Error {
    let table = &target.table;
    let error = error!(
        NOT_NULL_VIOLATION,
        "null value in column \"{}\" of relation \"{}\" violates not-null constraint", column.name, table.name
    );
    about(error, &target.catalog, table).with_column(&column.name).with_detail(failing_row(table, row, env))
}

pub(super) fn check(target: &Target, check: &Check, row: &[Value], env: &Env) -> Error {
    let table = &target.table;
    let error =
        error!(CHECK_VIOLATION, "new row for relation \"{}\" violates check constraint \"{}\"", table.name, check.name);
    about(error, &target.catalog, table).with_constraint(&check.name).with_detail(failing_row(table, row, env))
}

pub(super) fn unique(target: &Target, index: &Index, row: &[Value], env: &Env) -> Error {
    let error = error!(UNIQUE_VIOLATION, "duplicate key value violates unique constraint \"{}\"", index.name);
    let key = key(&target.table, index.columns().map(|column| (column, &row[column])), env);
    about(error, &target.catalog, &target.table)
        .with_constraint(&index.name)
        .with_detail(format!("{key} already exists."))
}

pub(super) fn missing_parent(
    catalog: &Catalog,
    child: &Table,
    foreign: &ForeignKey,
    values: &[Value],
    env: &Env,
) -> Error {
    let error = error!(
        FOREIGN_KEY_VIOLATION,
        "insert or update on table \"{}\" violates foreign key constraint \"{}\"", child.name, foreign.name
    );
    let parent = catalog.table(foreign.parent).map_or("", |parent| &parent.name);
    let key = key(child, foreign.columns.iter().copied().zip(values), env);
    about(error, catalog, child)
        .with_constraint(&foreign.name)
        .with_detail(format!("{key} is not present in table \"{parent}\"."))
}

pub(super) fn still_referenced(
    parent: &Target,
    child: &Table,
    foreign: &ForeignKey,
    values: &[Value],
    env: &Env,
) -> Error {
    let (table, name) = (&parent.table.name, &foreign.name);
    let error = error!(
        FOREIGN_KEY_VIOLATION,
        "update or delete on table \"{table}\" violates foreign key constraint \"{name}\" on table \"{}\"", child.name
    );
    let key = key(&parent.table, foreign.parent_columns.iter().copied().zip(values), env);
    about(error, &parent.catalog, child)
        .with_constraint(name)
        .with_detail(format!("{key} is still referenced from table \"{}\".", child.name))
}
