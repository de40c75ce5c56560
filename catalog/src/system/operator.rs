//! The built-in operators and casts, as `pg_operator` and `pg_cast` see them.

use std::sync::LazyLock;

use minuet_types::{Coercion, Type, can_cast, cast_is_identity, functions};

const FIRST_OPERATOR: u32 = 4000;
const FIRST_CAST: u32 = 11_000;

pub(super) struct Operator {
    pub oid: u32,
    pub symbol: &'static str,
    /// 0 for a prefix operator.
    pub left: u32,
    pub right: u32,
    pub result: u32,
}

#[derive(Clone, Copy)]
pub(super) struct Cast {
    pub oid: u32,
    pub source: u32,
    pub target: u32,
    pub coercion: Coercion,
    pub is_binary: bool,
}

fn scalar_types() -> impl Iterator<Item = Type> {
    Type::all().filter(|ty| !ty.is_array && !"PX".contains(ty.category()))
}

/// Those of extensions' types are left out, as a database may lack the types.
pub(super) static OPERATORS: LazyLock<Vec<Operator>> = LazyLock::new(|| {
    let comparisons = scalar_types()
        .filter(|ty| ty.is_comparable())
        .flat_map(|ty| ["=", "<>", "<", "<=", ">", ">="].map(|symbol| (symbol, vec![ty.oid(); 2], Type::BOOL.oid())));
    let others = functions()
        .iter()
        .map(|each| (each.name.trim_start_matches("shape"), Vec::from_iter(each.parameter_oids()), each.result_oid()));
    let is_listed = |(symbol, inputs, _): &(&str, Vec<u32>, u32)| {
        !symbol.contains(char::is_alphabetic)
            && inputs.iter().all(|oid| Type::from_oid(*oid).is_none_or(|ty| !Type::of(ty.base).is_of_extension()))
    };
    let numbered = (FIRST_OPERATOR..).zip(comparisons.chain(others.filter(is_listed)));
    let operator = |(oid, (symbol, mut inputs, result)): (u32, (_, Vec<u32>, _))| Operator {
        oid,
        symbol,
        result,
        right: inputs.pop().unwrap_or(0),
        left: inputs.pop().unwrap_or(0),
    };
    numbered.map(operator).collect()
});

/// As in PostgreSQL, those that go through a type's text are left out.
pub(super) static CASTS: LazyLock<Vec<Cast>> = LazyLock::new(|| {
    let pairs = scalar_types().flat_map(|source| scalar_types().map(move |target| (source, target)));
    let casts = pairs.filter(|(source, target)| source != target).filter_map(|(source, target)| {
        let coercion = [Coercion::Implicit, Coercion::Assignment, Coercion::Explicit]
            .into_iter()
            .find(|each| can_cast(source, target, *each))?;
        let is_through_text =
            (source.category() == 'S') != (target.category() == 'S') && coercion != Coercion::Implicit;
        (!is_through_text).then_some((source, target, coercion))
    });
    let cast = |(oid, (source, target, coercion)): (u32, (Type, Type, _))| {
        let is_binary = cast_is_identity(source, target) && source.size() == target.size();
        Cast { oid, source: source.oid(), target: target.oid(), coercion, is_binary }
    };
    (FIRST_CAST..).zip(casts).map(cast).collect()
});
