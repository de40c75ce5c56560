//! Broken constraints, and their errors with the fields that drivers read.

use minuet_catalog::{Catalog, Check, Column, ForeignKey, Index, Table};
use minuet_planner::{Router, Target};
use minuet_types::{Env, Error, Type, Value, clipped, error, quote_ident, to_text};

use crate::Row;

const MAX_SHOWN_BYTES: usize = 64;

/// A constraint that a row breaks.
pub enum Violation<'t> {
    NotNull(&'t Column),
    /// With the error of a domain, of a partition's bounds or of MATCH FULL.
    Domain(Error),
    Check(&'t Check),
    /// Or an exclusion constraint. With the values of the index's keys.
    Unique(&'t Index, Row),
    /// With the values of the foreign key.
    MissingParent(&'t ForeignKey, Row),
}

impl Violation<'_> {
    /// The error for a row that a statement writes.
    pub(super) fn in_statement(self, target: &Target, row: &[Value], env: &Env) -> Error {
        let (catalog, table) = (&target.catalog, &target.table);
        let error = match self {
            Violation::Domain(error) => return error,
            Violation::NotNull(Column { name, .. }) => error!(
                NOT_NULL_VIOLATION,
                "null value in column \"{name}\" of relation \"{}\" violates not-null constraint", table.name
            )
            .with_column(name)
            .with_detail(failing_row(table, row, env)),
            Violation::Check(Check { name, .. }) => {
                error!(CHECK_VIOLATION, "new row for relation \"{}\" violates check constraint \"{name}\"", table.name)
                    .with_constraint(name)
                    .with_detail(failing_row(table, row, env))
            }
            Violation::Unique(index, values) if index.is_exclusion() => {
                error!(EXCLUSION_VIOLATION, "conflicting key value violates exclusion constraint \"{}\"", index.name)
                    .with_constraint(&index.name)
                    .with_detail(format!(
                        "{} conflicts with an existing key.",
                        key(index.key_names(catalog, table), values.iter(), env)
                    ))
            }
            Violation::Unique(index, values) => {
                error!(UNIQUE_VIOLATION, "duplicate key value violates unique constraint \"{}\"", index.name)
                    .with_constraint(&index.name)
                    .with_detail(format!(
                        "{} already exists.",
                        key(index.key_names(catalog, table), values.iter(), env)
                    ))
            }
            Violation::MissingParent(key, values) => missing_parent(catalog, table, key, &values, env),
        };
        discreet(target, about(error, catalog, table))
    }

    /// The error for an existing row that does not suit a new definition.
    pub(super) fn in_definition(self, target: &Target, env: &Env) -> Error {
        let (catalog, table) = (&target.catalog, &target.table);
        let error = match self {
            Violation::Domain(error) => return error,
            Violation::NotNull(Column { name, .. }) => {
                error!(NOT_NULL_VIOLATION, "column \"{name}\" of relation \"{}\" contains null values", table.name)
                    .with_column(name)
            }
            Violation::Check(Check { name, .. }) => error!(
                CHECK_VIOLATION,
                "check constraint \"{name}\" of relation \"{}\" is violated by some row", table.name
            )
            .with_constraint(name),
            Violation::Unique(index, values) if index.is_exclusion() => {
                error!(EXCLUSION_VIOLATION, "could not create exclusion constraint \"{}\"", index.name)
                    .with_constraint(&index.name)
                    .with_detail(format!(
                        "{} conflicts with another key.",
                        key(index.key_names(catalog, table), values.iter(), env)
                    ))
            }
            Violation::Unique(index, values) => {
                error!(UNIQUE_VIOLATION, "could not create unique index \"{}\"", index.name)
                    .with_constraint(&index.name)
                    .with_detail(format!("{} is duplicated.", key(index.key_names(catalog, table), values.iter(), env)))
            }
            Violation::MissingParent(key, values) => missing_parent(catalog, table, key, &values, env),
        };
        about(error, catalog, table)
    }
}

fn about(error: Error, catalog: &Catalog, table: &Table) -> Error {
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
fn key<'v>(
    sources: impl Iterator<Item = (String, Type)>,
    values: impl Iterator<Item = &'v Value>,
    env: &Env,
) -> String {
    let parts = sources.zip(values).map(|((source, ty), value)| (source, shown(ty, value, env)));
    let (names, values): (Vec<_>, Vec<_>) = parts.unzip();
    format!("Key ({})=({})", names.join(", "), values.join(", "))
}

fn columns(table: &Table, positions: &[usize]) -> impl Iterator<Item = (String, Type)> {
    positions.iter().map(|position| &table.columns[*position]).map(|column| (quote_ident(&column.name), column.ty))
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

pub(super) fn mixed_nulls(catalog: &Catalog, child: &Table, foreign: &ForeignKey) -> Error {
    missing_parent(catalog, child, foreign, &[], &Env::default())
        .with_detail("MATCH FULL does not allow mixing of null and nonnull key values.")
}

pub(super) fn outside_partition(target: &Target, row: &[Value], env: &Env) -> Error {
    let error = error!(CHECK_VIOLATION, "new row for relation \"{}\" violates partition constraint", target.table.name);
    discreet(target, about(error, &target.catalog, &target.table).with_detail(failing_row(&target.table, row, env)))
}

pub(super) fn no_partition(target: &Target, router: &Router, row: &[Value], env: &Env) -> Error {
    let error = error!(CHECK_VIOLATION, "no partition of relation \"{}\" found for row", router.table_name);
    discreet(target, about(error, &target.catalog, &target.table).with_detail(failing_row(&target.table, row, env)))
}
