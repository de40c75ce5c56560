//! Databases, sessions and settings.

use minuet_storage::TreeInfo;
use minuet_types::{Inet, Interval, Result, TimeZone, Value};

use super::access::roles;
use crate::IndexMethod;
use crate::access::SUPERUSER;
use crate::system::builtin::{self, DEFAULT_TABLESPACE, HEAP, MINUET_EXTENSION, MINUET_SCHEMA, UTF8};
use crate::system::{Backend, Context, acl};

const LOCALE: &str = "C.UTF-8";
const PLPGSQL_EXTENSION: u32 = 15997;
const PG_AUTHID: u32 = 1260;
const PG_DATABASE: u32 = 1262;
/// The schema `minuet` is one, so that a dump leaves it out.
const EXTENSIONS: [(u32, &str, u32, &str); 3] = [
    (PLPGSQL_EXTENSION, "plpgsql", builtin::PG_CATALOG, "1.0"),
    (MINUET_EXTENSION, "minuet", MINUET_SCHEMA, env!("CARGO_PKG_VERSION")),
    (builtin::STATEMENTS_EXTENSION, builtin::STATEMENTS_EXTENSION_NAME, builtin::PG_CATALOG, "1.10"),
];

views! {
    1262 pg_catalog.pg_database(context) for (oid, tree, rights) in builtin::databases(context)? => {
        oid: OID = oid, datname: NAME = &*tree.name, datdba: OID = rights.owner.0, encoding: INT4 = UTF8,
        datlocprovider: CHAR = locale(context, &tree).0, datistemplate: BOOL = false, datallowconn: BOOL = true, datconnlimit: INT4 = -1,
        datfrozenxid: OID = 0, datminmxid: OID = 0, dattablespace: OID = DEFAULT_TABLESPACE,
        datcollate: TEXT = Some(locale(context, &tree)).filter(|own| own.0 == "c").map_or(LOCALE, |own| own.1),
        datctype: TEXT = Some(locale(context, &tree)).filter(|own| own.0 == "c").map_or(LOCALE, |own| own.1),
        daticulocale: TEXT = Some(locale(context, &tree)).filter(|own| own.0 == "i").map(|own| own.1),
        datcollversion: TEXT,
        datacl: [ACLITEM] = acl::listed(context, &rights)?,
    }
    2396 pg_catalog.pg_shdescription(context) for (catalog, oid, text) in shared_descriptions(context)? => {
        objoid: OID = oid, classoid: OID = catalog, description: TEXT = text,
    }
    1213 pg_catalog.pg_tablespace(_) for oid in [DEFAULT_TABLESPACE] => {
        oid: OID = oid, spcname: NAME = "pg_default", spcowner: OID = SUPERUSER.0, spcacl: [ACLITEM], spcoptions: [TEXT],
    }
    2601 pg_catalog.pg_am(context) for (oid, name, kind) in access_methods(context)? => {
        oid: OID = oid, amname: NAME = name, amhandler: REGPROC = 0, amtype: CHAR = kind,
    }
    3079 pg_catalog.pg_extension(context) for (oid, name, schema, version) in extensions(context)? => {
        oid: OID = oid, extname: NAME = name, extowner: OID = SUPERUSER.0, extnamespace: OID = schema,
        extrelocatable: BOOL = false, extversion: TEXT = version, extconfig: [OID], extcondition: [TEXT],
    }
        12122 pg_catalog.pg_timezone_names(context)
    for (name, abbreviation, offset, is_summer) in TimeZone::all_names(context.env.transaction_start) => {
        name: TEXT = name, abbrev: TEXT = abbreviation, utc_offset: INTERVAL = span(offset), is_dst: BOOL = is_summer,
    }
    12118 pg_catalog.pg_timezone_abbrevs(context)
    for (abbreviation, offset, is_summer) in TimeZone::all_abbreviations(context.env.transaction_start) => {
        abbrev: TEXT = abbreviation, utc_offset: INTERVAL = span(offset), is_dst: BOOL = is_summer,
    }
    12081 pg_catalog.pg_available_extensions(context) for [name, version, comment] in context.monitor.available_extensions() => {
        name: NAME = &*name, default_version: TEXT = version,
        installed_version: TEXT = extensions(context)?.into_iter().find(|each| each.1 == name).map(|each| each.3),
        comment: TEXT = comment,
    }
    12222 pg_catalog.pg_stat_activity(context) for (each, details) in backends(context)? => {
        datid: OID = each.database.0, datname: NAME = each.database.1, pid: INT4 = each.id, leader_pid: INT4,
        usesysid: OID = each.user.0, usename: NAME = acl::role_name(context, each.user)?,
        application_name: TEXT = each.application,
        client_addr: INET = each.client.filter(|_| details).map(|client| Inet::from(client.ip().to_canonical())),
        client_hostname: TEXT,
        client_port: INT4 = each.client.filter(|_| details).map(|client| i32::from(client.port())),
        backend_start: TIMESTAMPTZ = details.then_some(Value::Timestamp(each.started)),
        xact_start: TIMESTAMPTZ = each.transaction_start.filter(|_| details).map(Value::Timestamp),
        query_start: TIMESTAMPTZ = each.query_start.filter(|_| details).map(Value::Timestamp),
        state_change: TIMESTAMPTZ,
        wait_event_type: TEXT = each.wait.filter(|_| details).map(|wait| wait.names().0),
        wait_event: TEXT = each.wait.filter(|_| details).map(|wait| wait.names().1),
        state: TEXT = details.then_some(each.state),
        backend_xid: XID, backend_xmin: XID, query_id: INT8,
        query: TEXT = if details { &*each.query } else { "<insufficient privilege>" },
        backend_type: TEXT = details.then_some("client backend"),
    }
    12104 pg_catalog.pg_settings(context) for each in (context.settings)() => {
        name: TEXT = each.name, setting: TEXT = &*each.value, unit: TEXT, category: TEXT,
        short_desc: TEXT = each.description, extra_desc: TEXT,
        context: TEXT = if each.can_be_set { "user" } else { "internal" },
        vartype: TEXT = match each.default {
            "on" | "off" => "bool",
            number if number.parse::<i64>().is_ok() => "integer",
            _ => "string",
        },
        source: TEXT = if each.value == each.default { "default" } else { "session" },
        min_val: TEXT, max_val: TEXT, enumvals: [TEXT], boot_val: TEXT = each.default, reset_val: TEXT,
        sourcefile: TEXT, sourceline: INT4, pending_restart: BOOL = false,
    }
}

/// The comments on databases and roles, each with its catalog and its oid.
pub(in crate::system) fn shared_descriptions(context: &Context) -> Result<Vec<(u32, u32, String)>> {
    let databases = builtin::databases(context)?
        .into_iter()
        .filter_map(|(oid, _, rights)| Some((PG_DATABASE, oid, rights.comment?)));
    Ok(databases
        .chain(roles(context)?.into_iter().filter_map(|role| Some((PG_AUTHID, role.oid.0, role.comment?))))
        .collect())
}

/// Each with whether the session may see what it is doing.
fn backends(context: &Context) -> Result<Vec<(Backend, bool)>> {
    let all = context.monitor.backends().into_iter();
    all.map(|each| context.names.guard.may_watch(each.user).map(|may| (each, may))).collect()
}

/// Each with its oid, its name, its schema and its version.
fn extensions(context: &Context) -> Result<Vec<(u32, String, u32, String)>> {
    let built_in = EXTENSIONS.map(|(oid, name, schema, version)| (oid, name.to_owned(), schema, version.to_owned()));
    let home = context.names.catalog(&context.names.home)?;
    let installed =
        home.extensions().map(|(schema, each)| (each.oid.0, each.name.clone(), schema.oid.0, each.version.clone()));
    Ok(built_in.into_iter().chain(installed).collect())
}

/// Each with its oid, its name and its `amtype`.
fn access_methods(context: &Context) -> Result<Vec<(u32, &'static str, &'static str)>> {
    let mut all = vec![(HEAP, "heap", "t")];
    for (method, oid, name) in IndexMethod::ALL {
        if method.extension().is_none()
            || super::auxiliaries::schema_of_extension(context, method.extension())?.is_some()
        {
            all.push((oid, name, "i"));
        }
    }
    Ok(all)
}

/// Its provider's letter, and its locale.
fn locale(context: &Context, database: &TreeInfo) -> (&'static str, &'static str) {
    let definition = context.names.collation_of_database(database).definition();
    definition.map_or(("c", LOCALE), |own| (if own.is_icu { "i" } else { "c" }, &own.locale))
}

fn span(micros: i64) -> Interval {
    Interval { months: 0, days: 0, micros }
}
