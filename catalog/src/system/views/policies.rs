//! Row-level security.

use minuet_types::{Result, Value};

use crate::Oid;
use crate::access::PUBLIC;
use crate::system::policy::ListedPolicy;
use crate::system::{Context, acl};

views! {
    3256 pg_catalog.pg_policy(context) for each in ListedPolicy::all(context)? => {
        oid: OID = each.oid()?,
        polname: NAME = &*each.policy.name,
        polrelid: OID = each.origin.listed(each.table.oid)?,
        polcmd: CHAR = each.command().0,
        polpermissive: BOOL = each.policy.is_permissive,
        polroles: [OID] = Value::array(each.policy.roles.iter().map(|role| role.0.into()).collect()),
        polqual: TEXT = each.text(&each.policy.using)?,
        polwithcheck: TEXT = each.text(&each.policy.check)?,
    }
    12018 pg_catalog.pg_policies(context) for each in ListedPolicy::all(context)? => {
        schemaname: NAME = each.origin.schema_name(each.table.schema),
        tablename: NAME = &*each.table.name,
        policyname: NAME = &*each.policy.name,
        permissive: TEXT = if each.policy.is_permissive { "PERMISSIVE" } else { "RESTRICTIVE" },
        roles: [NAME] = role_names(context, &each.policy.roles)?,
        cmd: TEXT = each.command().1,
        qual: TEXT = each.text(&each.policy.using)?,
        with_check: TEXT = each.text(&each.policy.check)?,
    }
}

fn role_names(context: &Context, roles: &[Oid]) -> Result<Value> {
    let name = |role: &Oid| if *role == PUBLIC { Ok("public".to_owned()) } else { acl::role_name(context, *role) };
    let mut names: Vec<String> = roles.iter().map(name).collect::<Result<_>>()?;
    names.sort_unstable();
    Ok(Value::array(names.into_iter().map(Value::from).collect()))
}
