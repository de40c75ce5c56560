//! The `pg_get_*` functions. An oid that names nothing gives null.

use minuet_types::{Body, Function, Result, error, quote_ident};

use super::{format_type, names};
use crate::Relation;
use crate::system::Context;
use crate::system::class::Class;
use crate::system::constraint::Constraint;
use crate::system::spelling::{self, Style};

/// The whole definition if `column` is 0, or else the name of that key column.
pub(super) fn index(context: &Context, oid: u32, column: i64, style: Style) -> Result<Option<String>> {
    let Some(Class::Stored(origin, Relation::Index(table, index))) = Class::with_oid(context, oid)? else {
        return Ok(None);
    };
    if column == 0 {
        return spelling::index(context, &origin, &table, &index, style).map(Some);
    }
    let key = usize::try_from(column - 1).ok().and_then(|place| index.keys.get(place));
    Ok(Some(key.map_or_else(String::new, |key| quote_ident(&table.columns[key.column].name))))
}

pub(super) fn constraint(context: &Context, oid: u32, style: Style) -> Result<Option<String>> {
    Constraint::with_oid(context, oid)?.map(|constraint| spelling::constraint(context, &constraint, style)).transpose()
}

/// The sequence that a column owns.
pub(super) fn serial_sequence(context: &Context, table: &str, column: &str) -> Result<Option<String>> {
    let class = names::relation(context, table)?;
    let position = class.columns().iter().position(|each| !each.dropped && each.name == column).ok_or_else(|| {
        error!(UNDEFINED_COLUMN, "column \"{column}\" of relation \"{}\" does not exist", class.name())
    })?;
    let Some((origin, table)) = class.stored() else { return Ok(None) };
    let owned = origin.catalog.sequences().find(|sequence| sequence.owner == Some((table.oid(), position))).cloned();
    Ok(owned.map(|sequence| Class::Stored(origin, Relation::Sequence(sequence)).qualified_name()))
}

pub(super) fn function_result(function: &Function) -> String {
    let prefix = if matches!(function.body, Body::Set { .. }) { "SETOF " } else { "" };
    format!("{prefix}{}", format_type(function.result_oid(), None))
}

pub(super) fn function_arguments(function: &Function) -> String {
    let mut types: Vec<_> = function.parameter_oids().map(|oid| format_type(oid, None)).collect();
    if let Some(last) = types.last_mut().filter(|_| function.is_variadic()) {
        last.insert_str(0, "VARIADIC ");
    }
    types.join(", ")
}
