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
pub(super) const HEAP: u32 = 2;
pub(super) const BTREE: u32 = 403;
pub(super) const DEFAULT_TABLESPACE: u32 = 1663;
pub(super) const DEFAULT_COLLATION: u32 = 100;
pub(super) const C_COLLATION: u32 = 950;
pub(super) const COLLATIONS: [(u32, &str); 3] = [(DEFAULT_COLLATION, "default"), (C_COLLATION, "C"), (951, "POSIX")];
pub(super) const INTERNAL_LANGUAGE: u32 = 12;
pub(super) const SQL_LANGUAGE: u32 = 14;
pub(super) const PLPGSQL_LANGUAGE: u32 = 13564;
pub(super) const UTF8: i64 = 6;
/// The types that only the signatures of functions mention.
pub(super) const PSEUDO_TYPES: [(u32, &str); 9] = [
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
/// The default operator class of each ordered type: its oid, its name and the type's oid.
pub(super) const OPERATOR_CLASSES: [(u32, &str, u32); 28] = [
    (10000, "array_ops", 2277),
    (10002, "bit_ops", 1560),
    (10003, "bool_ops", 16),
    (10004, "bpchar_ops", 1042),
    (10006, "bytea_ops", 17),
    (10007, "char_ops", 18),
    (3122, "date_ops", 1082),
    (10012, "float4_ops", 700),
    (3123, "float8_ops", 701),
    (10015, "inet_ops", 869),
    (1979, "int2_ops", 21),
    (1978, "int4_ops", 23),
    (3124, "int8_ops", 20),
    (10022, "interval_ops", 1186),
    (10028, "name_ops", 19),
    (3125, "numeric_ops", 1700),
    (1981, "oid_ops", 26),
    (3126, "text_ops", 25),
    (10038, "time_ops", 1083),
    (3127, "timestamptz_ops", 1184),
    (10041, "timetz_ops", 1266),
    (3128, "timestamp_ops", 1114),
    (10050, "tid_ops", 27),
    (10051, "varbit_ops", 1562),
    (10065, "uuid_ops", 2950),
    (10067, "pg_lsn_ops", 3220),
    (10069, "enum_ops", 3500),
    (10088, "jsonb_ops", 3802),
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

pub(super) fn operator_class(ty: Type) -> u32 {
    let input = match ty.scalar() {
        None => 2277,
        Some(Base::Enum(_)) => 3500,
        Some(Base::Varchar) => Type::TEXT.oid(),
        Some(Base::Cidr) => Type::INET.oid(),
        Some(_) if ty.is_reg() => Type::OID.oid(),
        Some(_) => ty.oid(),
    };
    OPERATOR_CLASSES.iter().find(|(.., known)| *known == input).map_or(0, |(oid, ..)| *oid)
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
