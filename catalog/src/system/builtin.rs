//! The objects that every database has, under the oids that PostgreSQL gives them.

use minuet_storage::TreeInfo;
use minuet_types::{Base, Result, Type};

use super::Context;
use crate::Counters;
use crate::access::Rights;

pub(super) const PG_CATALOG: u32 = 11;
pub(super) const SCHEMAS: [(u32, &str); 3] =
    [(PG_CATALOG, "pg_catalog"), (13207, "information_schema"), (MINUET_SCHEMA, "minuet")];
pub(super) const MINUET_SCHEMA: u32 = 15000;
pub(super) const MINUET_EXTENSION: u32 = 15999;
pub(super) const STATEMENTS_EXTENSION: u32 = 15998;
pub const STATEMENTS_EXTENSION_NAME: &str = "pg_stat_statements";
pub(super) const PG_TYPE: u32 = 1247;
pub(super) const PG_PROC: u32 = 1255;
pub(super) const PG_CLASS: u32 = 1259;
pub(super) const PG_ATTRDEF: u32 = 2604;
pub(super) const PG_CAST: u32 = 2605;
pub(super) const PG_CONSTRAINT: u32 = 2606;
pub(super) const PG_NAMESPACE: u32 = 2615;
pub(super) const PG_OPERATOR: u32 = 2617;
pub(super) const PG_REWRITE: u32 = 2618;
pub(super) const PG_TRIGGER: u32 = 2620;
pub(super) const PG_EXTENSION: u32 = 3079;
pub(super) const PG_STATISTIC_EXT: u32 = 3381;
pub(super) const PG_COLLATION: u32 = 3456;
pub(super) const PG_EVENT_TRIGGER: u32 = 3466;
pub(super) const PG_TS_DICT: u32 = 3600;
pub(super) const PG_TS_CONFIG: u32 = 3602;
pub(super) const PG_AM: u32 = 2601;
pub(super) const PG_OPCLASS: u32 = 2616;
pub(super) const PG_TS_TEMPLATE: u32 = 3764;

/// It has the name of its extension.
pub(super) const UNACCENT_TEMPLATE: (u32, &str) = (15_910, "unaccent");
pub(super) const HEAP: u32 = 2;

pub(super) const DEFAULT_TABLESPACE: u32 = 1663;
pub(super) const DEFAULT_COLLATION: u32 = 100;
pub(super) const C_COLLATION: u32 = 950;

pub(super) const INTERNAL_LANGUAGE: u32 = 12;
pub(super) const SQL_LANGUAGE: u32 = 14;
pub(super) const PLPGSQL_LANGUAGE: u32 = 13564;
pub(super) const UTF8: i64 = 6;
/// The types that only the signatures of functions mention.
pub(super) const PSEUDO_TYPES: [(u32, &str); 14] = [
    (3831, "anyrange"),
    (4537, "anymultirange"),
    (5080, "anycompatiblerange"),
    (4538, "anycompatiblemultirange"),
    (3838, "event_trigger"),
    (2279, "trigger"),
    (5077, "anycompatible"),
    (5078, "anycompatiblearray"),
    (5079, "anycompatiblenonarray"),
    (2276, "\"any\""),
    (2277, "anyarray"),
    (2283, "anyelement"),
    (2776, "anynonarray"),
    (3500, "anyenum"),
];

pub(super) fn schema_oid(name: &str) -> Option<u32> {
    SCHEMAS.iter().find(|(_, known)| *known == name).map(|(oid, _)| *oid)
}

pub(super) fn databases(context: &Context) -> Result<Vec<(u32, TreeInfo, Rights)>> {
    let trees = context.names.store().trees().into_iter().filter(|tree| Counters::is_database(&tree.name));
    let with_rights = |tree: TreeInfo| {
        let rights = context.names.guard.in_database(&tree).database_rights()?;
        Ok((tree.id.0 as u32, tree, rights))
    };
    trees.map(with_rights).collect()
}

pub(super) fn collation(ty: Type) -> u32 {
    match ty.base {
        Base::Name if ty.collation.is_default() => C_COLLATION,
        _ if ty.is_collatable() => ty.collation.oid(),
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
        (_, Base::Interval | Base::Record | Base::Row(_), _) | (.., 8) => "d",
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
