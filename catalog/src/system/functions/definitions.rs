//! The `pg_get_*` functions. An oid that names nothing gives null.

use crate::system::user_routine::ListedRoutine;
use minuet_types::{Body, Function, Result, error, quote_ident};

use super::{format_type, names};
use crate::Relation;
use crate::system::Context;
use crate::system::class::Class;
use crate::system::constraint::{Constraint, domain_checks};
use crate::system::spelling::{self, Style};

/// The whole definition if `column` is 0, or else the name of that key column.
pub(super) fn index(context: &Context, oid: u32, column: i64, style: Style) -> Result<Option<String>> {
    let Some(Class::Stored(origin, Relation::Index(table, index))) = Class::with_oid(context, oid)? else {
        return Ok(None);
    };
    if column == 0 {
        return spelling::index(context, &origin, &table, &index, style).map(Some);
    }
    let included = index.included.iter().map(|at| quote_ident(&table.columns[*at].name));
    let mut columns = spelling::index_keys(&origin, &table, &index)?.into_iter().chain(included);
    let found = usize::try_from(column - 1).ok().and_then(|place| columns.nth(place)).unwrap_or_default();
    // A key that is no call has one more pair of parentheses than its expression needs.
    Ok(Some(if found.starts_with("((") { found[1..found.len() - 1].to_owned() } else { found }))
}

pub(super) fn constraint(context: &Context, oid: u32, style: Style) -> Result<Option<String>> {
    if let Some(constraint) = Constraint::with_oid(context, oid)? {
        return spelling::constraint(context, &constraint, style).map(Some);
    }
    let found = domain_checks(context)?.into_iter().find(|(.., check)| check.oid.0 == oid);
    found
        .map(|(origin, _, check)| {
            Ok(spelling::check(&origin, &check, None, style)? + if check.is_unproven { " NOT VALID" } else { "" })
        })
        .transpose()
}

/// The sequence that a column owns.
pub(super) fn serial_sequence(context: &Context, table: &str, column: &str) -> Result<Option<String>> {
    let class = names::relation(context, table)?;
    let position = class.columns().iter().position(|each| !each.dropped && each.name == column).ok_or_else(|| {
        error!(UNDEFINED_COLUMN, "column \"{column}\" of relation \"{}\" does not exist", class.name())
    })?;
    let Some((origin, table)) = class.stored() else { return Ok(None) };
    let owned = origin
        .catalog
        .owned_sequences(table.oid())
        .find(|sequence| sequence.owner == Some((table.oid(), position)))
        .cloned();
    Ok(owned.map(|sequence| Class::Stored(origin, Relation::Sequence(sequence)).qualified_name()))
}

pub(super) fn function_result(context: &Context, function: &Function) -> Result<String> {
    let prefix = if matches!(function.body, Body::Set { .. }) { "SETOF " } else { "" };
    Ok(format!("{prefix}{}", format_type(context, function.result_oid(), None)?))
}

pub(super) fn function_arguments(context: &Context, function: &Function) -> Result<String> {
    let mut types: Vec<_> =
        function.parameter_oids().map(|oid| format_type(context, oid, None)).collect::<Result<_>>()?;
    if let Some(last) = types.last_mut().filter(|_| function.is_variadic()) {
        last.insert_str(0, "VARIADIC ");
    }
    Ok(types.join(", "))
}

pub(super) fn function(context: &Context, oid: u32) -> Result<Option<String>> {
    match ListedRoutine::with_oid(context, oid)? {
        Some(user) if user.routine.kind() == "aggregate" => {
            Err(error!(WRONG_OBJECT_TYPE, "\"{}\" is an aggregate function", user.routine.name))
        }
        found => found.map(|user| user.definition(context)).transpose(),
    }
}
