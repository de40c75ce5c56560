//! Types, collations and functions.

use minuet_types::{Body, Label, Result, Type, Volatility};

use super::vector;
use crate::access::SUPERUSER;
use crate::system::builtin::{self, DEFAULT_COLLATION, INTERNAL_LANGUAGE, PG_CATALOG};
use crate::system::datatype::{ListedType, declared_oid, user_types};
use crate::system::routine::{ROUTINES, transfers};
use crate::system::{Context, acl, spelling};

views! {
    1247 pg_catalog.pg_type(context) for (ty, each) in ListedType::all(context)?.map(|each| (each.ty, each)) => {
        oid: OID = each.oid(),
        typname: NAME = each.name(),
        typnamespace: OID = each.schema_oid()?, typowner: OID = each.rights()?.owner.0,
        typlen: INT2 = i32::from(ty.size()),
        typbyval: BOOL = builtin::is_by_value(ty),
        typtype: CHAR = each.kind(),
        typcategory: CHAR = ty.category().to_string(),
        typispreferred: BOOL = each.user.is_none() && ty.is_preferred(),
        typisdefined: BOOL = true, typdelim: CHAR = ",", typrelid: OID = 0, typsubscript: REGPROC = 0,
        typelem: OID = match ty {
            _ if each.domain().is_some() => 0,
            Type::NAME => Type::CHAR.oid(),
            _ => ty.element().map_or(0, Type::oid),
        },
        typarray: OID = if ty.is_array || each.domain().is_some() { 0 } else { ty.array().oid() },
        typinput: REGPROC = transfers(ty)[0], typoutput: REGPROC = transfers(ty)[1],
        typreceive: REGPROC = transfers(ty)[2], typsend: REGPROC = transfers(ty)[3],
        typmodin: REGPROC = 0, typmodout: REGPROC = 0, typanalyze: REGPROC = 0,
        typalign: CHAR = builtin::alignment(ty),
        typstorage: CHAR = builtin::storage(ty),
        typnotnull: BOOL = each.domain().is_some_and(|domain| domain.not_null),
        typbasetype: OID = each.domain().map_or(0, |domain| declared_oid(ty, domain.parent)),
        typtypmod: INT4 = each.domain().filter(|domain| domain.parent.is_none()).map_or(-1, |_| ty.modifier),
        typndims: INT4 = i32::from(each.domain().is_some() && ty.is_array),
        typcollation: OID = builtin::collation(ty),
        typdefaultbin: TEXT = domain_default(context, &each)?, typdefault: TEXT = domain_default(context, &each)?,
        typacl: [ACLITEM] = each.declared().map(|_| acl::listed(context, &each.rights()?)).transpose()?,
    }
    3501 pg_catalog.pg_enum(context) for (ty, label) in labels(context)? => {
        oid: OID = label.oid, enumtypid: OID = ty, enumsortorder: FLOAT4 = f64::from(label.rank), enumlabel: NAME = &*label.text,
    }
    3456 pg_catalog.pg_collation(_) for (oid, name) in builtin::COLLATIONS => {
        oid: OID = oid, collname: NAME = name, collnamespace: OID = PG_CATALOG, collowner: OID = SUPERUSER.0,
        collprovider: CHAR = if oid == DEFAULT_COLLATION { "d" } else { "c" },
        collisdeterministic: BOOL = true, collencoding: INT4 = -1,
        collcollate: TEXT = (oid != DEFAULT_COLLATION).then_some(name),
        collctype: TEXT = (oid != DEFAULT_COLLATION).then_some(name),
        colliculocale: TEXT, collversion: TEXT,
    }
    1255 pg_catalog.pg_proc(_)
    for (routine, function, body) in ROUTINES.iter().map(|each| (each, each.function, each.function.map(|f| f.body))) => {
        oid: OID = routine.oid,
        proname: NAME = &*routine.name,
        pronamespace: OID = PG_CATALOG, proowner: OID = SUPERUSER.0, prolang: OID = INTERNAL_LANGUAGE,
        procost: FLOAT4 = 1.0,
        prorows: FLOAT4 = if matches!(body, Some(Body::Set { .. })) { 1000.0 } else { 0.0 },
        provariadic: OID = function.filter(|f| f.is_variadic()).and_then(|f| f.parameter_oids().last()).unwrap_or(0),
        prosupport: REGPROC = 0,
        prokind: CHAR = match body { Some(Body::Aggregate(_)) => "a", Some(Body::Window) => "w", _ => "f" },
        prosecdef: BOOL = false, proleakproof: BOOL = false,
        proisstrict: BOOL = function.is_none_or(|f| f.strict),
        proretset: BOOL = matches!(body, Some(Body::Set { .. })),
        provolatile: CHAR = match function.map(|f| f.volatility) {
            Some(Volatility::Immutable) => "i",
            Some(Volatility::Stable) | None => "s",
            Some(Volatility::Volatile) => "v",
        },
        proparallel: CHAR = if matches!(body, Some(Body::Session)) { "u" } else { "s" },
        pronargs: INT2 = function.map_or(0, |f| f.parameter_oids().count() as i64),
        pronargdefaults: INT2 = 0,
        prorettype: OID = function.map_or(Type::VOID.oid(), |f| f.result_oid()),
        proargtypes: OIDVECTOR = vector(function.iter().flat_map(|f| f.parameter_oids())),
        proallargtypes: [OID], proargmodes: [CHAR], proargnames: [TEXT], proargdefaults: TEXT, protrftypes: [OID],
        prosrc: TEXT = &*routine.name,
        probin: TEXT, prosqlbody: TEXT, proconfig: [TEXT], proacl: [ACLITEM],
    }
    2612 pg_catalog.pg_language(_) for oid in [INTERNAL_LANGUAGE] => {
        oid: OID = oid, lanname: NAME = "internal", lanowner: OID = SUPERUSER.0, lanispl: BOOL = false,
        lanpltrusted: BOOL = false, lanplcallfoid: OID = 0, laninline: OID = 0, lanvalidator: OID = 0, lanacl: [ACLITEM],
    }
}

pub(super) fn domain_default(context: &Context, listed: &ListedType) -> Result<Option<String>> {
    let default = listed.domain().and_then(|domain| domain.default.as_ref());
    let Some((sql, (origin, _))) = default.zip(listed.user.as_ref()) else { return Ok(None) };
    spelling::default_expression(context, &origin.print(sql, None)?, listed.ty).map(Some)
}

/// Each with its enum's oid.
fn labels(context: &Context) -> Result<Vec<(u32, &'static Label)>> {
    let enums = user_types(context)?.into_iter().filter(|(_, user)| user.domain.is_none());
    let definitions = enums.filter_map(|(_, user)| user.ty.enumeration());
    Ok(definitions.flat_map(|each| each.labels.iter().map(|label| (each.oid, label))).collect())
}
