//! Owners and grants, as the catalogs show them.

use minuet_types::{Result, Value};

use super::Context;
use crate::Oid;
use crate::access::{Grant, PUBLIC, Rights};

pub(super) fn role_name(context: &Context, role: Oid) -> Result<String> {
    context.names.guard.records.role_name(role)
}

/// An `aclitem[]`, or null for the grants that nobody has changed.
pub(super) fn listed(context: &Context, rights: &Rights) -> Result<Value> {
    rights.grants.as_ref().map_or(Ok(Value::Null), |grants| items(context, grants))
}

pub(super) fn items(context: &Context, grants: &[Grant]) -> Result<Value> {
    let name = |role: Oid| -> Result<String> {
        let name = if role == PUBLIC { String::new() } else { role_name(context, role)? };
        let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        Ok(if is_plain { name } else { format!("\"{}\"", name.replace('"', "\"\"")) })
    };
    let item = |grant: &Grant| {
        let mut letters = String::new();
        for (privilege, letter, _) in grant.privileges.each() {
            letters.push(letter);
            letters.extend(grant.grantable.contains(privilege).then_some('*'));
        }
        Ok(format!("{}={letters}/{}", name(grant.grantee)?, name(grant.grantor)?).into())
    };
    grants.iter().map(item).collect::<Result<_>>().map(Value::array)
}
