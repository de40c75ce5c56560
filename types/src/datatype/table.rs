//! The table of built-in types. To add one, add a line at its end, and give it its [`Operations`].
//!
//! Its array type, its rows in `pg_type` and its casts to and from text follow from that line.

use std::collections::HashMap;
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use super::Type;
use super::operations::{self, Operations};
use crate::{EnumId, RowId};

/// What is known of a type that is not an array.
#[derive(Clone, Copy)]
pub(super) struct TypeEntry {
    base: Base,
    pub oid: u32,
    /// Zero when there is no array type.
    pub array_oid: u32,
    pub name: &'static str,
    pub array_name: &'static str,
    pub spelling: &'static str,
    pub size: i16,
    pub category: char,
}

macro_rules! base_types {
    ($($base:ident $constant:ident $oid:literal $array_oid:literal $name:literal $spelling:literal $size:literal,
       $category:literal, $operations:ident;)*) => {
        /// A type that is not an array. Stored definitions hold these names.
        #[derive(Clone, Copy, PartialEq, Eq, Hash, Debug, Serialize, Deserialize)]
        pub enum Base { $($base,)* Enum(EnumId), Row(RowId) }

        /// Places in `ENTRIES`.
        enum Place { $($base),* }

        impl Type {
            $(pub const $constant: Type = Type::of(Base::$base);)*

            #[inline]
            pub(super) fn entry(self) -> TypeEntry {
                match self.base {
                    $(Base::$base => ENTRIES[Place::$base as usize],)*
                    Base::Row(id) => TypeEntry::of_row(id),
                    Base::Enum(id) => TypeEntry::of_enum(id),
                }
            }

            #[inline]
            pub(crate) fn operations(self) -> &'static Operations {
                match self.base {
                    _ if self.is_array => &operations::ARRAY,
                    $(Base::$base => &operations::$operations,)*
                    Base::Row(_) => &operations::RECORD,
                    Base::Enum(_) => &operations::ENUM,
                }
            }
        }

        static ENTRIES: &[TypeEntry] = &[$(TypeEntry {
            base: Base::$base,
            oid: $oid,
            array_oid: $array_oid,
            name: $name,
            array_name: concat!("_", $name),
            spelling: $spelling,
            size: $size,
            category: $category,
        }),*];
    };
}

// Variant, constant, oid, array's oid, `typname`, SQL spelling, `typlen`, `typcategory`, operations.
base_types! {
    Unknown      UNKNOWN       705    0 "unknown"      "unknown"                     -2, 'X', DEFAULT;
    Void         VOID         2278    0 "void"         "void"                         4, 'P', VOID;
    Bool         BOOL           16 1000 "bool"         "boolean"                      1, 'B', BOOL;
    Int2         INT2           21 1005 "int2"         "smallint"                     2, 'N', INT2;
    Int4         INT4           23 1007 "int4"         "integer"                      4, 'N', INT4;
    Int8         INT8           20 1016 "int8"         "bigint"                       8, 'N', INT8;
    Float4       FLOAT4        700 1021 "float4"       "real"                         4, 'N', FLOAT4;
    Float8       FLOAT8        701 1022 "float8"       "double precision"             8, 'N', FLOAT8;
    Numeric      NUMERIC      1700 1231 "numeric"      "numeric"                     -1, 'N', NUMERIC;
    Text         TEXT           25 1009 "text"         "text"                        -1, 'S', TEXT;
    Varchar      VARCHAR      1043 1015 "varchar"      "character varying"           -1, 'S', TEXT;
    Bpchar       BPCHAR       1042 1014 "bpchar"       "character"                   -1, 'S', BPCHAR;
    Name         NAME           19 1003 "name"         "name"                        64, 'S', NAME;
    Char         CHAR           18 1002 "char"         "\"char\""                     1, 'Z', CHAR;
    Bytea        BYTEA          17 1001 "bytea"        "bytea"                       -1, 'U', BYTEA;
    Date         DATE         1082 1182 "date"         "date"                         4, 'D', DATE;
    Time         TIME         1083 1183 "time"         "time without time zone"       8, 'D', TIME;
    Timestamp    TIMESTAMP    1114 1115 "timestamp"    "timestamp without time zone"  8, 'D', TIMESTAMP;
    Timestamptz  TIMESTAMPTZ  1184 1185 "timestamptz"  "timestamp with time zone"     8, 'D', TIMESTAMPTZ;
    Interval     INTERVAL     1186 1187 "interval"     "interval"                    16, 'T', INTERVAL;
    Uuid         UUID         2950 2951 "uuid"         "uuid"                        16, 'U', UUID;
    Json         JSON          114  199 "json"         "json"                        -1, 'U', JSON;
    Jsonb        JSONB        3802 3807 "jsonb"        "jsonb"                       -1, 'U', JSONB;
    Oid          OID            26 1028 "oid"          "oid"                          4, 'N', OID;
    Regclass     REGCLASS     2205 2210 "regclass"     "regclass"                     4, 'N', OID;
    Regtype      REGTYPE      2206 2211 "regtype"      "regtype"                      4, 'N', OID;
    Regproc      REGPROC        24 1008 "regproc"      "regproc"                      4, 'N', OID;
    Regnamespace REGNAMESPACE 4089 4090 "regnamespace" "regnamespace"                 4, 'N', OID;
    Regrole      REGROLE      4096 4097 "regrole"      "regrole"                      4, 'N', OID;
    Int2Vector   INT2VECTOR     22 1006 "int2vector"   "int2vector"                  -1, 'A', VECTOR;
    OidVector    OIDVECTOR      30 1013 "oidvector"    "oidvector"                   -1, 'A', VECTOR;
    Record       RECORD       2249 2287 "record"       "record"                      -1, 'P', RECORD;
    Timetz       TIMETZ       1266 1270 "timetz"       "time with time zone"         12, 'D', TIMETZ;
    Inet         INET          869 1041 "inet"         "inet"                        -1, 'I', INET;
    Cidr         CIDR          650  651 "cidr"         "cidr"                        -1, 'I', CIDR;
    Aclitem      ACLITEM      1033 1034 "aclitem"      "aclitem"                     12, 'U', ACLITEM;
    Xid          XID            28 1011 "xid"          "xid"                          4, 'U', OID;
    Tid          TID            27 1010 "tid"          "tid"                          6, 'U', TID;
    PgLsn        PG_LSN       3220 3221 "pg_lsn"       "pg_lsn"                       8, 'U', PG_LSN;
    PgNodeTree   PG_NODE_TREE  194    0 "pg_node_tree" "pg_node_tree"                -1, 'Z', DEFAULT;
    Regprocedure REGPROCEDURE 2202 2207 "regprocedure" "regprocedure"                 4, 'N', OID;
    Regoper      REGOPER      2203 2208 "regoper"      "regoper"                      4, 'N', OID;
    Regoperator  REGOPERATOR  2204 2209 "regoperator"  "regoperator"                  4, 'N', OID;
    Regconfig    REGCONFIG    3734 3735 "regconfig"    "regconfig"                    4, 'N', OID;
    Regcollation REGCOLLATION 4191 4192 "regcollation" "regcollation"                 4, 'N', OID;
    Refcursor    REFCURSOR    1790 2201 "refcursor"    "refcursor"                   -1, 'U', DEFAULT;
    Bit          BIT          1560 1561 "bit"          "bit"                         -1, 'V', BITS;
    Varbit       VARBIT       1562 1563 "varbit"       "bit varying"                 -1, 'V', BITS;
    Point        POINT         600 1017 "point"        "point"                       16, 'G', POINT;
}

impl TypeEntry {
    fn of_row(id: RowId) -> TypeEntry {
        let (interned, record) = (id.get(), ENTRIES[Place::Record as usize]);
        let Some((oid, array_oid, name)) = interned.identity() else { return record };
        let (array_name, spelling) = (&interned.array_name, &interned.spelling);
        TypeEntry { base: Base::Row(id), oid, array_oid, name, array_name, spelling, size: -1, category: 'C' }
    }

    fn of_enum(id: EnumId) -> TypeEntry {
        let interned = id.get();
        TypeEntry {
            base: Base::Enum(id),
            oid: interned.definition.oid,
            array_oid: interned.definition.array_oid,
            name: &interned.definition.name,
            array_name: &interned.array_name,
            spelling: &interned.spelling,
            size: 4,
            category: 'E',
        }
    }
}

impl Type {
    /// Every built-in type, arrays too, without modifiers.
    pub fn all() -> impl Iterator<Item = Type> {
        let bases = ENTRIES.iter().map(|entry| Type::of(entry.base));
        bases.clone().chain(bases.map(Type::array).filter(|ty| ty.oid() != 0))
    }

    /// A built-in type. Those that users define are in the catalog.
    pub fn from_oid(oid: u32) -> Option<Type> {
        static BY_OID: LazyLock<HashMap<u32, Type>> = LazyLock::new(|| Type::all().map(|ty| (ty.oid(), ty)).collect());
        BY_OID.get(&oid).copied()
    }
}
