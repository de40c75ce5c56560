//! Roles, their memberships, and default privileges.

use minuet_types::{Result, Value};

use crate::Oid;
use crate::access::{Membership, Rights, Role, Securable};
use crate::system::aliases::Part;
use crate::system::origin::Origin;
use crate::system::{Context, acl, builtin};

const HIDDEN_PASSWORD: &str = "********";

views! {
    1260 pg_catalog.pg_authid(context) for role in roles(context)? => {
        oid: OID = role.oid.0, rolname: NAME = role.name, rolsuper: BOOL = role.is_superuser,
        rolinherit: BOOL = role.inherits, rolcreaterole: BOOL = role.creates_roles,
        rolcreatedb: BOOL = role.creates_databases, rolcanlogin: BOOL = role.logs_in,
        rolreplication: BOOL = role.replicates, rolbypassrls: BOOL = role.bypasses_row_security,
        rolconnlimit: INT4 = role.connection_limit.map_or(-1, i64::from), rolpassword: TEXT = role.password,
        rolvaliduntil: TIMESTAMPTZ = role.valid_until.map(Value::Timestamp),
    }
    12000 pg_catalog.pg_roles(context) for role in roles(context)? => {
        rolname: NAME = role.name, rolsuper: BOOL = role.is_superuser, rolinherit: BOOL = role.inherits,
        rolcreaterole: BOOL = role.creates_roles, rolcreatedb: BOOL = role.creates_databases,
        rolcanlogin: BOOL = role.logs_in, rolreplication: BOOL = role.replicates,
        rolconnlimit: INT4 = role.connection_limit.map_or(-1, i64::from), rolpassword: TEXT = HIDDEN_PASSWORD,
        rolvaliduntil: TIMESTAMPTZ = role.valid_until.map(Value::Timestamp),
        rolbypassrls: BOOL = role.bypasses_row_security, rolconfig: [TEXT] = assignments(&role.settings),
        oid: OID = role.oid.0,
    }
    12005 pg_catalog.pg_shadow(context) for role in roles(context)?.into_iter().filter(|role| role.logs_in) => {
        usename: NAME = role.name, usesysid: OID = role.oid.0, usecreatedb: BOOL = role.creates_databases,
        usesuper: BOOL = role.is_superuser, userepl: BOOL = role.replicates,
        usebypassrls: BOOL = role.bypasses_row_security, passwd: TEXT = role.password,
        valuntil: TIMESTAMPTZ = role.valid_until.map(Value::Timestamp), useconfig: [TEXT] = assignments(&role.settings),
    }
    12014 pg_catalog.pg_user(context) for role in roles(context)?.into_iter().filter(|role| role.logs_in) => {
        usename: NAME = role.name, usesysid: OID = role.oid.0, usecreatedb: BOOL = role.creates_databases,
        usesuper: BOOL = role.is_superuser, userepl: BOOL = role.replicates,
        usebypassrls: BOOL = role.bypasses_row_security, passwd: TEXT = HIDDEN_PASSWORD,
        valuntil: TIMESTAMPTZ = role.valid_until.map(Value::Timestamp), useconfig: [TEXT] = assignments(&role.settings),
    }
    12010 pg_catalog.pg_group(context) for role in roles(context)?.into_iter().filter(|role| !role.logs_in) => {
        groname: NAME = role.name, grosysid: OID = role.oid.0,
        grolist: [OID] = Value::array(
            memberships(context)?.iter().filter(|(_, of)| of.group == role.oid).map(|(member, _)| member.0.into()).collect()
        ),
    }
    1261 pg_catalog.pg_auth_members(context) for (member, of) in memberships(context)? => {
        roleid: OID = of.group.0, member: OID = member.0, grantor: OID = of.grantor.0, admin_option: BOOL = of.is_admin,
    }
    2964 pg_catalog.pg_db_role_setting(context) for (database, role, settings) in starting_settings(context)? => {
        setdatabase: OID = database, setrole: OID = role, setconfig: [TEXT] = settings,
    }
    826 pg_catalog.pg_default_acl(context) for (role, schema, kind, rights) in default_privileges(context)? => {
        oid: OID = Origin::home(context)?.listed_part(role, Part::DefaultPrivileges(schema, kind))?,
        defaclrole: OID = role.0, defaclnamespace: OID = schema.map_or(0, |schema| schema.0),
        defaclobjtype: CHAR = char::from(kind).to_string(), defaclacl: [ACLITEM] = acl::listed(context, &rights)?,
    }
}

pub(super) fn roles(context: &Context) -> Result<Vec<Role>> {
    context.names.guard.records.roles()
}

fn memberships(context: &Context) -> Result<Vec<(Oid, Membership)>> {
    Ok(roles(context)?
        .into_iter()
        .flat_map(|role| role.memberships.into_iter().map(move |of| (role.oid, of)))
        .collect())
}

/// Null for none.
fn assignments(settings: &[(String, String)]) -> Option<Value> {
    (!settings.is_empty())
        .then(|| Value::array(settings.iter().map(|(name, value)| format!("{name}={value}").into()).collect()))
}

/// Each with its database or its role, and 0 for the other.
fn starting_settings(context: &Context) -> Result<Vec<(u32, u32, Value)>> {
    let mut all: Vec<_> =
        roles(context)?.iter().filter_map(|role| Some((0, role.oid.0, assignments(&role.settings)?))).collect();
    for (oid, _, rights) in builtin::databases(context)? {
        all.extend(assignments(&rights.settings).map(|settings| (oid, 0, settings)));
    }
    Ok(all)
}

/// The role, the schema, the kind of object, and its grants.
type DefaultPrivileges = (Oid, Option<Oid>, u8, Rights);

fn default_privileges(context: &Context) -> Result<Vec<DefaultPrivileges>> {
    let (home, all) = (Origin::home(context)?, context.names.guard.records.all_rights(context.names.tree)?);
    let defaults = all.into_iter().filter_map(|(on, rights)| match on {
        Securable::Defaults { role, schema, kind } => Some((role, schema, kind, rights)),
        _ => None,
    });
    Ok(defaults.filter(|(_, schema, ..)| schema.is_none_or(|schema| home.catalog.schema(schema).is_some())).collect())
}
