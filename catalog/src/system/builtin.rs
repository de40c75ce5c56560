//! The objects that every database has, under the oids that PostgreSQL gives them.

use minuet_storage::TreeInfo;
use minuet_types::{Base, Function, Type, functions};

use super::Context;
use crate::Counters;

pub(super) const PG_CATALOG: u32 = 11;
pub(super) const SCHEMAS: [(u32, &str); 3] =
    [(PG_CATALOG, "pg_catalog"), (13207, "information_schema"), (15000, "minuet")];
pub(super) const SUPERUSER: u32 = 10;
pub(super) const DATABASE_OWNER: u32 = 6171;
pub(super) const HEAP: u32 = 2;
pub(super) const BTREE: u32 = 403;
pub(super) const DEFAULT_TABLESPACE: u32 = 1663;
pub(super) const DEFAULT_COLLATION: u32 = 100;
pub(super) const C_COLLATION: u32 = 950;
pub(super) const INTERNAL_LANGUAGE: u32 = 12;
pub(super) const UTF8: i64 = 6;
/// Drivers tell array types by this `typinput`.
pub(super) const ARRAY_IN: (u32, &str) = (750, "array_in");
/// The types that only the signatures of functions mention.
pub(super) const PSEUDO_TYPES: [(u32, &str); 5] =
    [(2276, "\"any\""), (2277, "anyarray"), (2283, "anyelement"), (2776, "anynonarray"), (3500, "anyenum")];
const FIRST_FUNCTION: u32 = 7000;

pub(super) fn schema_oid(name: &str) -> Option<u32> {
    SCHEMAS.iter().find(|(_, known)| *known == name).map(|(oid, _)| *oid)
}

pub(super) fn roles<'a>(context: &Context<'a>) -> [(u32, &'a str); 2] {
    [(SUPERUSER, context.user), (DATABASE_OWNER, "pg_database_owner")]
}

pub(super) fn role_name<'a>(context: &Context<'a>, oid: u32) -> Option<&'a str> {
    roles(context).into_iter().find(|(known, _)| *known == oid).map(|(_, name)| name)
}

pub(super) fn databases(context: &Context) -> impl Iterator<Item = (u32, TreeInfo)> + use<> {
    let trees = context.names.store().trees().into_iter();
    trees.filter(|tree| Counters::is_database(&tree.name)).map(|tree| (tree.id.0 as u32, tree))
}

/// Each overload of each function. Operators have no names to call them by, and are left out.
pub(super) fn procedures() -> impl Iterator<Item = (u32, &'static Function)> {
    let named = functions().iter().filter(|function| function.name.starts_with(char::is_alphabetic));
    (FIRST_FUNCTION..).zip(named)
}

pub(super) fn procedure(oid: u32) -> Option<&'static Function> {
    procedures().find(|(known, _)| *known == oid).map(|(_, function)| function)
}

pub(super) fn collation(ty: Type) -> u32 {
    match ty.base {
        Base::Text | Base::Varchar | Base::Bpchar => DEFAULT_COLLATION,
        Base::Name => C_COLLATION,
        _ => 0,
    }
}

pub(super) fn is_by_value(ty: Type) -> bool {
    (1..=8).contains(&ty.size())
}

/// `typalign`.
pub(super) fn alignment(ty: Type) -> &'static str {
    match (ty.scalar(), ty.base, Type::of(ty.base).size()) {
        (Some(Base::Bool | Base::Char | Base::Name | Base::Uuid | Base::Unknown), ..) => "c",
        (Some(Base::Int2), ..) => "s",
        (_, Base::Interval | Base::Record, _) | (.., 8) => "d",
        _ => "i",
    }
}

/// `typstorage`.
pub(super) fn storage(ty: Type) -> &'static str {
    match ty.scalar() {
        Some(Base::Numeric) => "m",
        Some(Base::Int2Vector | Base::OidVector) => "p",
        _ if ty.size() == -1 => "x",
        _ => "p",
    }
}
