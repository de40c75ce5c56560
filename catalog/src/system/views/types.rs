//! Types.

use minuet_types::{Label, Result, Type};

use crate::system::builtin;
use crate::system::datatype::{ListedType, declared_oid, user_types};
use crate::system::routine::transfers;
use crate::system::{Context, acl, spelling};
use crate::{IndexMethod, OperatorClass};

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
        typisdefined: BOOL = true, typdelim: CHAR = ty.delimiter().to_string(), typrelid: OID = each.relation()?, typsubscript: REGPROC = 0,
        typelem: OID = match ty {
            _ if each.domain().is_some() => 0,
            _ if let Some(domain) = each.element_domain() => domain.oid.0,
            Type::NAME => Type::CHAR.oid(),
            _ => ty.element().map_or(0, Type::oid),
        },
        typarray: OID = each.array_oid(),
        typinput: REGPROC = transfers(ty)[0], typoutput: REGPROC = transfers(ty)[1],
        typreceive: REGPROC = transfers(ty)[2], typsend: REGPROC = transfers(ty)[3],
        typmodin: REGPROC = 0, typmodout: REGPROC = 0, typanalyze: REGPROC = 0,
        typalign: CHAR = builtin::alignment(ty),
        typstorage: CHAR = builtin::storage(ty),
        typnotnull: BOOL = each.domain().is_some_and(|domain| domain.not_null),
        typbasetype: OID = each.domain().zip(each.user.as_ref()).map_or(0, |(domain, (origin, _))| declared_oid(&origin.catalog, ty, domain.parent)),
        typtypmod: INT4 = each.domain().filter(|domain| domain.parent.is_none()).map_or(-1, |_| ty.modifier),
        typndims: INT4 = i32::from(each.domain().is_some() && ty.is_array),
        typcollation: OID = builtin::collation(ty),
        typdefaultbin: TEXT = domain_default(context, &each)?, typdefault: TEXT = domain_default(context, &each)?,
        typacl: [ACLITEM] = each.declared().filter(|_| each.has_grants()).map(|_| acl::listed(context, &each.rights()?)).transpose()?,
    }
    3501 pg_catalog.pg_enum(context) for (ty, label) in labels(context)? => {
        oid: OID = label.oid, enumtypid: OID = ty, enumsortorder: FLOAT4 = f64::from(label.rank), enumlabel: NAME = &*label.text,
    }
    3541 pg_catalog.pg_range(context) for [range, multirange, subtype] in ranges(context)? => {
        rngtypid: OID = range.oid(), rngsubtype: OID = subtype.oid(), rngmultitypid: OID = multirange.oid(),
        rngcollation: OID = builtin::collation(subtype),
        rngsubopc: OID = OperatorClass::default_for(IndexMethod::Btree, subtype).map_or(0, |class| class.oid),
        rngcanonical: REGPROC = 0, rngsubdiff: REGPROC = 0,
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

fn ranges(context: &Context) -> Result<impl Iterator<Item = [Type; 3]>> {
    let users = user_types(context)?.into_iter().filter(|(_, user)| user.domain.is_none()).map(|(_, user)| user.ty);
    Ok(Vec::from_iter(Type::all().chain(users))
        .into_iter()
        .filter(|ty| ty.is_multirange())
        .filter_map(Type::range_family))
}
