//! The errors of broken constraints, with the fields that drivers read.

use minuet_catalog::{Catalog, Check, Column, ForeignKey, Index, KeySource, Table};
use minuet_planner::Target;
use minuet_types::{Env, Error, Type, Value, clipped, error, to_text};

const MAX_SHOWN_BYTES: usize = 64;

pub(super) fn about(error: Error, catalog: &Catalog, table: &Table) -> Error {
    error.with_table(&table.name).with_schema(catalog.schema(table.schema).map_or("", |schema| &schema.name))
}

/// Without the row's values, unless the user may read them.
pub(super) fn discreet(target: &Target, mut error: Error) -> Error {
    error.detail = error.detail.take().filter(|_| target.shows_rows);
    error
}

fn shown(ty: Type, value: &Value, env: &Env) -> String {
    if value.is_null() { "null".to_owned() } else { to_text(value, ty, env) }
}

fn failing_row(table: &Table, row: &[Value], env: &Env) -> String {
    let values: Vec<String> = table
        .live_columns()
        .map(|(position, column)| clipped(&shown(column.ty, &row[position], env), MAX_SHOWN_BYTES))
        .collect();
    format!("Failing row contains ({}).", values.join(", "))
}

/// As in `Key (a, b)=(1, 2)`.
pub(super) fn key<'v>(
    sources: impl Iterator<Item = (KeySource<'v>, Type)>,
    values: impl Iterator<Item = &'v Value>,
    env: &Env,
) -> String {
    let parts = sources.zip(values).map(|((source, ty), value)| (source.to_string(), shown(ty, value, env)));
    let (names, values): (Vec<_>, Vec<_>) = parts.unzip();
    format!("Key ({})=({})", names.join(", "), values.join(", "))
}

fn columns<'t>(table: &'t Table, positions: &[usize]) -> impl Iterator<Item = (KeySource<'t>, Type)> {
    positions
        .iter()
        .map(|position| &table.columns[*position])
        .map(|column| (KeySource::Column(&column.name), column.ty))
}

pub(super) fn not_null(target: &Target, column: &Column, row: &[Value], env: &Env) -> Error {
    let table = &target.table;
    let error = error!(
        NOT_NULL_VIOLATION,
        "null value in column \"{}\" of relation \"{}\" violates not-null constraint", column.name, table.name
    );
    discreet(
        target,
        about(error, &target.catalog, table).with_column(&column.name).with_detail(failing_row(table, row, env)),
    )
}

pub(super) fn check(target: &Target, check: &Check, row: &[Value], env: &Env) -> Error {
    let table = &target.table;
    let error =
        error!(CHECK_VIOLATION, "new row for relation \"{}\" violates check constraint \"{}\"", table.name, check.name);
    discreet(
        target,
        about(error, &target.catalog, table).with_constraint(&check.name).with_detail(failing_row(table, row, env)),
    )
}

pub(super) fn unique<'v>(
    target: &'v Target,
    index: &'v Index,
    values: impl Iterator<Item = &'v Value>,
    env: &Env,
) -> Error {
    let error = error!(UNIQUE_VIOLATION, "duplicate key value violates unique constraint \"{}\"", index.name);
    let key = key(index.key_sources(&target.table), values, env);
    let error = about(error, &target.catalog, &target.table).with_constraint(&index.name);
    discreet(target, error.with_detail(format!("{key} already exists.")))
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
    let key = key(columns(child, &foreign.columns), values.iter(), env);
    about(error, catalog, child)
        .with_constraint(&foreign.name)
        .with_detail(format!("{key} is not present in table \"{parent}\"."))
}

pub(super) fn still_referenced(
    catalog: &Catalog,
    child: &Table,
    foreign: &ForeignKey,
    values: &[Value],
    env: &Env,
) -> Error {
    let parent = match catalog.table(foreign.parent) {
        Ok(parent) => parent,
        Err(error) => return error,
    };
    let (table, name) = (&parent.name, &foreign.name);
    let error = error!(
        FOREIGN_KEY_VIOLATION,
        "update or delete on table \"{table}\" violates foreign key constraint \"{name}\" on table \"{}\"", child.name
    );
    let key = key(columns(parent, &foreign.parent_columns), values.iter(), env);
    about(error, catalog, child)
        .with_constraint(name)
        .with_detail(format!("{key} is still referenced from table \"{}\".", child.name))
}
