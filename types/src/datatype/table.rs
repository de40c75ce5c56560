//! The table of built-in types. To add one, add a line at its end, and give it its [`Operations`].
//!
//! Its array type, its rows in `pg_type` and its casts to and from text follow from that line.

use std::collections::HashMap;
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use super::Type;
use super::operations::{self, Operations};
use crate::{EnumId, RangeId, RowId};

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
        pub enum Base { $($base,)* Enum(EnumId), Row(RowId), Range(RangeId), Multirange(RangeId) }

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
                    Base::Range(id) | Base::Multirange(id) => TypeEntry::of_range(self.base, id),
                }
            }

            #[inline]
            pub(crate) fn operations(self) -> &'static Operations {
                match self.base {
                    _ if self.is_array => &operations::ARRAY,
                    $(Base::$base => &operations::$operations,)*
                    Base::Row(_) => &operations::RECORD,
                    Base::Enum(_) => &operations::ENUM,
                    Base::Range(_) => &operations::RANGE,
                    Base::Multirange(_) => &operations::MULTIRANGE,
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
    Money          MONEY           790  791 "money"          "money"           8, 'N', MONEY;
    Macaddr        MACADDR         829 1040 "macaddr"        "macaddr"         6, 'U', MACADDR;
    Macaddr8       MACADDR8        774  775 "macaddr8"       "macaddr8"        8, 'U', MACADDR;
    Xml            XML             142  143 "xml"            "xml"            -1, 'U', XML;
    Line           LINE            628  629 "line"           "line"           24, 'G', SHAPE;
    Lseg           LSEG            601 1018 "lseg"           "lseg"           32, 'G', SHAPE;
    Box            BOX             603 1020 "box"            "box"            32, 'G', SHAPE;
    Path           PATH            602 1019 "path"           "path"           -1, 'G', SHAPE;
    Polygon        POLYGON         604 1027 "polygon"        "polygon"        -1, 'G', SHAPE;
    Circle         CIRCLE          718  719 "circle"         "circle"         24, 'G', SHAPE;
    Tsvector       TSVECTOR       3614 3643 "tsvector"       "tsvector"       -1, 'U', TSVECTOR;
    Tsquery        TSQUERY        3615 3645 "tsquery"        "tsquery"        -1, 'U', TSQUERY;
    Regdictionary  REGDICTIONARY  3769 3770 "regdictionary"  "regdictionary"   4, 'N', OID;
    Jsonpath       JSONPATH       4072 4073 "jsonpath"       "jsonpath"       -1, 'U', JSONPATH;
    Int4Range      INT4RANGE      3904 3905 "int4range"      "int4range"      -1, 'R', RANGE;
    Int8Range      INT8RANGE      3926 3927 "int8range"      "int8range"      -1, 'R', RANGE;
    NumRange       NUMRANGE       3906 3907 "numrange"       "numrange"       -1, 'R', RANGE;
    TsRange        TSRANGE        3908 3909 "tsrange"        "tsrange"        -1, 'R', RANGE;
    TstzRange      TSTZRANGE      3910 3911 "tstzrange"      "tstzrange"      -1, 'R', RANGE;
    DateRange      DATERANGE      3912 3913 "daterange"      "daterange"      -1, 'R', RANGE;
    Int4Multirange INT4MULTIRANGE 4451 6150 "int4multirange" "int4multirange" -1, 'R', MULTIRANGE;
    Int8Multirange INT8MULTIRANGE 4536 6157 "int8multirange" "int8multirange" -1, 'R', MULTIRANGE;
    NumMultirange  NUMMULTIRANGE  4532 6151 "nummultirange"  "nummultirange"  -1, 'R', MULTIRANGE;
    TsMultirange   TSMULTIRANGE   4533 6152 "tsmultirange"   "tsmultirange"   -1, 'R', MULTIRANGE;
    TstzMultirange TSTZMULTIRANGE 4534 6153 "tstzmultirange" "tstzmultirange" -1, 'R', MULTIRANGE;
    DateMultirange DATEMULTIRANGE 4535 6155 "datemultirange" "datemultirange" -1, 'R', MULTIRANGE;
    Cid            CID              29 1012 "cid"            "cid"             4, 'U', OID;
    Xid8           XID8           5069  271 "xid8"           "xid8"            8, 'U', XID8;
    PgSnapshot     PG_SNAPSHOT    5038 5039 "pg_snapshot"    "pg_snapshot"    -1, 'U', SNAPSHOT;
    TxidSnapshot   TXID_SNAPSHOT  2970 2949 "txid_snapshot"  "txid_snapshot"  -1, 'U', SNAPSHOT;
    // Those of the bundled extensions. Only a catalog in which the extension is installed gives them a name.
    Citext         CITEXT         0x1FFF_FF00 0x1FFF_FF01 "citext"         "citext"         -1, 'S', CITEXT;
    Hstore         HSTORE         0x1FFF_FF02 0x1FFF_FF03 "hstore"         "hstore"         -1, 'U', HSTORE;
    Ltree          LTREE          0x1FFF_FF04 0x1FFF_FF05 "ltree"          "ltree"          -1, 'U', LTREE;
    Lquery         LQUERY         0x1FFF_FF06 0x1FFF_FF07 "lquery"         "lquery"         -1, 'U', LQUERY;
    Ltxtquery      LTXTQUERY      0x1FFF_FF08 0x1FFF_FF09 "ltxtquery"      "ltxtquery"      -1, 'U', LTXTQUERY;
    Vector         VECTOR         0x1FFF_FF0A 0x1FFF_FF0B "vector"         "vector"         -1, 'U', DENSE_VECTOR;
    Halfvec        HALFVEC        0x1FFF_FF0C 0x1FFF_FF0D "halfvec"        "halfvec"        -1, 'U', DENSE_VECTOR;
    Sparsevec      SPARSEVEC      0x1FFF_FF0E 0x1FFF_FF0F "sparsevec"      "sparsevec"      -1, 'U', SPARSE_VECTOR;
}

impl TypeEntry {
    fn of_row(id: RowId) -> TypeEntry {
        let (interned, record) = (id.get(), ENTRIES[Place::Record as usize]);
        let Some((oid, array_oid, name)) = interned.identity() else { return record };
        let (array_name, spelling) = (&interned.array_name, &interned.spelling);
        TypeEntry { base: Base::Row(id), oid, array_oid, name, array_name, spelling, size: -1, category: 'C' }
    }

    fn of_range(base: Base, id: RangeId) -> TypeEntry {
        let (own, [array_name, spelling]) = id.identity(base == Base::Multirange(id));
        TypeEntry {
            base,
            oid: own.oid,
            array_oid: own.array_oid,
            name: &own.name,
            array_name,
            spelling,
            size: -1,
            category: 'R',
        }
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
        Type::with_extensions().filter(|ty| !ty.is_of_extension())
    }

    /// Whether a bundled extension defines it, or its elements.
    pub fn is_of_extension(self) -> bool {
        (Type::FIRST_EXTENSION_OID..1 << 29).contains(&self.entry().oid)
    }

    /// The types of the bundled extensions have the same oid in every database, from this one on.
    pub const FIRST_EXTENSION_OID: u32 = 0x1FFF_FF00;

    /// Like [`Self::all`], with those of the bundled extensions.
    pub fn with_extensions() -> impl Iterator<Item = Type> {
        let bases = ENTRIES.iter().map(|entry| Type::of(entry.base));
        bases.clone().chain(bases.map(Type::array).filter(|ty| ty.oid() != 0))
    }

    /// A built-in type. Those that users define are in the catalog.
    pub fn from_oid(oid: u32) -> Option<Type> {
        static BY_OID: LazyLock<HashMap<u32, Type>> =
            LazyLock::new(|| Type::with_extensions().map(|ty| (ty.oid(), ty)).collect());
        BY_OID.get(&oid).copied()
    }
}
