//! The `has_*_privilege` functions. The superuser has every privilege, and nothing is granted to anyone else.
//!
//! Their arguments are an optional role, an object by name or by oid, and a list of privileges.

use minuet_types::{Error, Result, Value, bail};

use super::names;
use crate::system::class::Class;
use crate::system::origin::ListedSchema;
use crate::system::{Context, builtin};

pub(super) fn on_table(context: &Context, args: &[Value]) -> Result<Option<bool>> {
    let known = ["SELECT", "INSERT", "UPDATE", "DELETE", "TRUNCATE", "REFERENCES", "TRIGGER"];
    holds(context, args, &known, |table| match table {
        Value::Int(oid) => Ok(Class::with_oid(context, *oid as u32)?.is_some()),
        name => names::relation(context, name.as_str().unwrap_or_default()).map(|_| true),
    })
}

pub(super) fn on_schema(context: &Context, args: &[Value]) -> Result<Option<bool>> {
    holds(context, args, &["CREATE", "USAGE"], |schema| match schema {
        Value::Int(oid) => Ok(ListedSchema::name_of(context, *oid as u32)?.is_some()),
        name => names::schema(context, name.as_str().unwrap_or_default()).map(|_| true),
    })
}

pub(super) fn on_database(context: &Context, args: &[Value]) -> Result<Option<bool>> {
    let known = ["CREATE", "CONNECT", "TEMPORARY", "TEMP"];
    holds(context, args, &known, |database| Ok(names::database(context, database)?.is_some()))
}

fn holds(
    context: &Context,
    args: &[Value],
    known: &[&str],
    exists: impl Fn(&Value) -> Result<bool>,
) -> Result<Option<bool>> {
    let [role @ .., object, Value::Text(privileges)] = args else {
        return Err(Error::internal("a privilege function lacks arguments"));
    };
    let role = names::role(context, role.first().and_then(Value::as_str).unwrap_or(context.user))?;
    for privilege in privileges.split(',').map(str::trim) {
        if !known.contains(&privilege.to_ascii_uppercase().trim_end_matches(" WITH GRANT OPTION")) {
            bail!(INVALID_PARAMETER_VALUE, "unrecognized privilege type: \"{privilege}\"");
        }
    }
    Ok(exists(object)?.then_some(role == builtin::SUPERUSER))
}
