//! PostgreSQL's index methods and operator classes, and what serves each here.

use std::sync::LazyLock;

use minuet_types::terms::TermKind;
use minuet_types::{Base, Type};
use serde::{Deserialize, Serialize};

const ANY_ARRAY: u32 = 2277;
const ANY_ENUM: u32 = 3500;
const ANY_RANGE: u32 = 3831;
const ANY_MULTIRANGE: u32 = 4537;
const FIRST_CLASS_OID: u32 = 10_100;

/// The B-tree classes whose oids clients may know.
const KNOWN_OIDS: [(&str, u32); 10] = [
    ("date_ops", 3122),
    ("float8_ops", 3123),
    ("int2_ops", 1979),
    ("int4_ops", 1978),
    ("int8_ops", 3124),
    ("numeric_ops", 3125),
    ("oid_ops", 1981),
    ("text_ops", 3126),
    ("timestamptz_ops", 3127),
    ("timestamp_ops", 3128),
];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum IndexMethod {
    #[default]
    Btree,
    Hash,
    Gist,
    Gin,
    SpGist,
    Brin,
    Hnsw,
    IvfFlat,
    Bloom,
}

impl IndexMethod {
    /// Each with its oid and its name.
    pub const ALL: [(IndexMethod, u32, &str); 9] = [
        (IndexMethod::Btree, 403, "btree"),
        (IndexMethod::Hash, 405, "hash"),
        (IndexMethod::Gist, 783, "gist"),
        (IndexMethod::Gin, 2742, "gin"),
        (IndexMethod::SpGist, 4000, "spgist"),
        (IndexMethod::Brin, 3580, "brin"),
        (IndexMethod::Hnsw, 15_900, "hnsw"),
        (IndexMethod::IvfFlat, 15_901, "ivfflat"),
        (IndexMethod::Bloom, 15_902, "bloom"),
    ];

    pub fn named(name: &str) -> Option<IndexMethod> {
        IndexMethod::ALL.into_iter().find(|(.., known)| *known == name).map(|(method, ..)| method)
    }

    pub fn oid(self) -> u32 {
        IndexMethod::ALL[self as usize].1
    }

    pub fn name(self) -> &'static str {
        IndexMethod::ALL[self as usize].2
    }

    /// The extension that must be installed for it.
    pub fn extension(self) -> Option<&'static str> {
        match self {
            IndexMethod::Hnsw | IndexMethod::IvfFlat => Some("vector"),
            IndexMethod::Bloom => Some("bloom"),
            _ => None,
        }
    }
}

#[derive(Debug)]
pub struct OperatorClass {
    pub oid: u32,
    pub method: IndexMethod,
    pub name: String,
    /// The oid of the type or the pseudo-type that it is for.
    pub input: u32,
    pub is_default: bool,
    pub extension: Option<&'static str>,
    /// How an inverted index splits its values. None if they are found by a scan.
    pub terms: Option<TermKind>,
}

static CLASSES: LazyLock<Vec<OperatorClass>> = LazyLock::new(|| {
    use IndexMethod::*;
    use TermKind::*;
    let mut all: Vec<OperatorClass> = Vec::new();
    let mut add = |method, name: &str, input, is_default, extension, terms| {
        let known = KNOWN_OIDS.iter().find(|(known, _)| method == Btree && *known == name);
        let oid = known.map_or(FIRST_CLASS_OID + all.len() as u32, |(_, oid)| *oid);
        all.push(OperatorClass { oid, method, name: name.to_owned(), input, is_default, extension, terms });
    };
    let plain =
        Type::with_extensions().filter(|ty| ty.is_comparable() && input_of(*ty) == ty.oid() && ty.category() != 'X');
    let kinds = [("array", ANY_ARRAY), ("enum", ANY_ENUM), ("range", ANY_RANGE), ("multirange", ANY_MULTIRANGE)];
    for (name, input) in plain.filter(|ty| !ty.is_array).map(|ty| (ty.typname(), ty.oid())).chain(kinds) {
        let (ty, own) = (Type::from_oid(input), format!("{name}_ops"));
        let extension =
            ty.filter(|ty| ty.is_of_extension()).map(|_| if name.contains("vec") { "vector" } else { name });
        add(Btree, &own, input, true, extension, None);
        add(Hash, &own, input, true, extension, Some(Whole));
        let is_scalar = |ty: Type| {
            extension.is_none()
                && ("BDINSTV".contains(ty.category())
                    || [Type::UUID, Type::BYTEA, Type::MACADDR, Type::MACADDR8, Type::CHAR].contains(&ty))
        };
        if ty.map_or(input == ANY_ENUM, is_scalar) {
            add(Gin, &own, input, true, Some("btree_gin"), Some(Whole));
            add(Gist, &format!("gist_{own}"), input, true, Some("btree_gist"), Some(Whole));
            for family in ["minmax", "minmax_multi", "bloom"] {
                add(Brin, &format!("{name}_{family}_ops"), input, family == "minmax", None, None);
            }
        }
    }
    let text = Type::TEXT.oid();
    for (name, input) in [
        ("varchar", text),
        ("text_pattern", text),
        ("varchar_pattern", text),
        ("bpchar_pattern", Type::BPCHAR.oid()),
        ("cidr", Type::INET.oid()),
    ] {
        add(Btree, &format!("{name}_ops"), input, false, None, None);
        add(Hash, &format!("{name}_ops"), input, false, None, Some(Whole));
    }
    add(Btree, "citext_pattern_ops", Type::CITEXT.oid(), false, Some("citext"), None);
    add(Gin, "array_ops", ANY_ARRAY, true, None, Some(Elements));
    add(Gin, "jsonb_ops", Type::JSONB.oid(), true, None, Some(PathsAndKeys));
    add(Gin, "jsonb_path_ops", Type::JSONB.oid(), false, None, Some(Paths));
    for method in [Gin, Gist] {
        add(method, "tsvector_ops", Type::TSVECTOR.oid(), true, None, Some(Lexemes));
        add(method, &format!("{}_trgm_ops", method.name()), text, false, Some("pg_trgm"), Some(Trigrams));
        add(method, &format!("{}_hstore_ops", method.name()), Type::HSTORE.oid(), true, Some("hstore"), None);
    }
    for method in [Gist, SpGist] {
        add(method, "range_ops", ANY_RANGE, true, None, Some(Spans));
        add(method, "inet_ops", Type::INET.oid(), method == SpGist, None, Some(Whole));
        add(method, "box_ops", Type::BOX.oid(), true, None, None);
        add(method, "poly_ops", Type::POLYGON.oid(), true, None, None);
    }
    add(Gist, "multirange_ops", ANY_MULTIRANGE, true, None, Some(Spans));
    add(Gist, "gist_ltree_ops", Type::LTREE.oid(), true, Some("ltree"), Some(Labels));
    add(Gist, "gist__ltree_ops", Type::LTREE.array().oid(), true, Some("ltree"), None);
    for ty in [Type::POINT, Type::CIRCLE, Type::TSQUERY] {
        add(Gist, &format!("{}_ops", ty.typname()), ty.oid(), true, None, None);
    }
    add(SpGist, "text_ops", text, true, None, Some(Whole));
    add(SpGist, "quad_point_ops", Type::POINT.oid(), true, None, None);
    add(SpGist, "kd_point_ops", Type::POINT.oid(), false, None, None);
    for (name, input) in [("range", ANY_RANGE), ("box", Type::BOX.oid()), ("inet", Type::INET.oid())] {
        add(Brin, &format!("{name}_inclusion_ops"), input, name != "inet", None, None);
    }
    for method in [Hnsw, IvfFlat] {
        let vectors = [Type::VECTOR, Type::HALFVEC, Type::SPARSEVEC].map(|ty| (ty, &["l2", "ip", "cosine", "l1"][..]));
        for (ty, distances) in vectors.into_iter().chain([(Type::BIT, &["hamming", "jaccard"][..])]) {
            for name in distances.iter().map(|distance| format!("{}_{distance}_ops", ty.typname())) {
                add(method, &name, ty.oid(), method == IvfFlat && name == "vector_l2_ops", Some("vector"), None);
            }
        }
    }
    add(Bloom, "int4_ops", Type::INT4.oid(), true, Some("bloom"), Some(Whole));
    add(Bloom, "text_ops", text, true, Some("bloom"), Some(Whole));
    all
});

/// The type or pseudo-type whose classes serve this one.
fn input_of(ty: Type) -> u32 {
    match ty.scalar() {
        None => ANY_ARRAY,
        Some(Base::Enum(_)) => ANY_ENUM,
        Some(Base::Varchar | Base::PgNodeTree) => Type::TEXT.oid(),
        Some(Base::Cidr) => Type::INET.oid(),
        _ if ty.is_record() => Type::RECORD.oid(),
        _ if ty.is_reg() => Type::OID.oid(),
        _ if ty.is_multirange() => ANY_MULTIRANGE,
        _ if ty.range_family().is_some() => ANY_RANGE,
        _ => ty.oid(),
    }
}

impl OperatorClass {
    pub fn all() -> &'static [OperatorClass] {
        &CLASSES
    }

    pub fn named(method: IndexMethod, name: &str) -> Option<&'static OperatorClass> {
        CLASSES.iter().find(|class| class.method == method && class.name == name)
    }

    pub fn default_for(method: IndexMethod, ty: Type) -> Option<&'static OperatorClass> {
        let with_input = |input: u32| {
            CLASSES.iter().find(|class| class.method == method && class.is_default && class.input == input)
        };
        with_input(ty.oid()).or_else(|| with_input(input_of(ty)))
    }

    pub fn accepts(&self, ty: Type) -> bool {
        let is_for_strings = [Type::TEXT.oid(), Type::BPCHAR.oid()].contains(&self.input);
        [ty.oid(), input_of(ty)].contains(&self.input)
            || is_for_strings && matches!(ty.scalar(), Some(Base::Text | Base::Varchar | Base::Citext))
    }
}
