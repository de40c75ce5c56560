//! Types, collations and functions.

use minuet_types::{Body, Type, Volatility};

use super::vector;
use crate::system::builtin::{
    self, ARRAY_IN, C_COLLATION, DEFAULT_COLLATION, INTERNAL_LANGUAGE, PG_CATALOG, SUPERUSER,
};

views! {
    1247 pg_catalog.pg_type(_) for ty in Type::all() => {
        oid: OID = ty.oid(),
        typname: NAME = ty.typname(),
        typnamespace: OID = PG_CATALOG, typowner: OID = SUPERUSER,
        typlen: INT2 = i32::from(ty.size()),
        typbyval: BOOL = builtin::is_by_value(ty),
        typtype: CHAR = if matches!(ty.category(), 'P' | 'X') { "p" } else { "b" },
        typcategory: CHAR = ty.category().to_string(),
        typispreferred: BOOL = ty.is_preferred(),
        typisdefined: BOOL = true, typdelim: CHAR = ",", typrelid: OID = 0, typsubscript: REGPROC = 0,
        typelem: OID = if ty == Type::NAME { Type::CHAR.oid() } else { ty.element().map_or(0, Type::oid) },
        typarray: OID = if ty.is_array { 0 } else { ty.array().oid() },
        typinput: REGPROC = if ty.is_array { ARRAY_IN.0 } else { 0 },
        typoutput: REGPROC = 0, typreceive: REGPROC = 0, typsend: REGPROC = 0,
        typmodin: REGPROC = 0, typmodout: REGPROC = 0, typanalyze: REGPROC = 0,
        typalign: CHAR = builtin::alignment(ty),
        typstorage: CHAR = builtin::storage(ty),
        typnotnull: BOOL = false, typbasetype: OID = 0, typtypmod: INT4 = -1, typndims: INT4 = 0,
        typcollation: OID = builtin::collation(ty),
        typdefaultbin: TEXT, typdefault: TEXT, typacl: [TEXT],
    }
    3456 pg_catalog.pg_collation(_)
    for (oid, name) in [(DEFAULT_COLLATION, "default"), (C_COLLATION, "C"), (951, "POSIX")] => {
        oid: OID = oid, collname: NAME = name, collnamespace: OID = PG_CATALOG, collowner: OID = SUPERUSER,
        collprovider: CHAR = if oid == DEFAULT_COLLATION { "d" } else { "c" },
        collisdeterministic: BOOL = true, collencoding: INT4 = -1,
        collcollate: TEXT = (oid != DEFAULT_COLLATION).then_some(name),
        collctype: TEXT = (oid != DEFAULT_COLLATION).then_some(name),
        colliculocale: TEXT, collversion: TEXT,
    }
    1255 pg_catalog.pg_proc(_) for (oid, function) in builtin::procedures() => {
        oid: OID = oid,
        proname: NAME = function.name,
        pronamespace: OID = PG_CATALOG, proowner: OID = SUPERUSER, prolang: OID = INTERNAL_LANGUAGE,
        procost: FLOAT4 = 1.0,
        prorows: FLOAT4 = if matches!(function.body, Body::Set { .. }) { 1000.0 } else { 0.0 },
        provariadic: OID = function.parameter_oids().last().filter(|_| function.is_variadic()).unwrap_or(0),
        prosupport: REGPROC = 0,
        prokind: CHAR = match function.body { Body::Aggregate(_) => "a", Body::Window => "w", _ => "f" },
        prosecdef: BOOL = false, proleakproof: BOOL = false,
        proisstrict: BOOL = function.strict,
        proretset: BOOL = matches!(function.body, Body::Set { .. }),
        provolatile: CHAR = match function.volatility {
            Volatility::Immutable => "i",
            Volatility::Stable => "s",
            Volatility::Volatile => "v",
        },
        proparallel: CHAR = if matches!(function.body, Body::Session) { "u" } else { "s" },
        pronargs: INT2 = function.parameter_oids().count() as i64,
        pronargdefaults: INT2 = 0,
        prorettype: OID = function.result_oid(),
        proargtypes: OIDVECTOR = vector(function.parameter_oids()),
        proallargtypes: [OID], proargmodes: [CHAR], proargnames: [TEXT], proargdefaults: TEXT, protrftypes: [OID],
        prosrc: TEXT = function.name,
        probin: TEXT, prosqlbody: TEXT, proconfig: [TEXT], proacl: [TEXT],
    }
    2612 pg_catalog.pg_language(_) for oid in [INTERNAL_LANGUAGE] => {
        oid: OID = oid, lanname: NAME = "internal", lanowner: OID = SUPERUSER, lanispl: BOOL = false,
        lanpltrusted: BOOL = false, lanplcallfoid: OID = 0, laninline: OID = 0, lanvalidator: OID = 0, lanacl: [TEXT],
    }
}
