//! Types and collations.

use minuet_types::{Label, Result, Type};

use crate::access::SUPERUSER;
use crate::system::builtin::{self, DEFAULT_COLLATION, PG_CATALOG};
use crate::system::datatype::{ListedType, declared_oid, user_types};
use crate::system::routine::transfers;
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
        typisdefined: BOOL = true, typdelim: CHAR = ",", typrelid: OID = each.relation()?, typsubscript: REGPROC = 0,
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
        typacl: [ACLITEM] = each.declared().filter(|_| each.has_grants()).map(|_| acl::listed(context, &each.rights()?)).transpose()?,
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
