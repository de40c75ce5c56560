//! Which casts exist, and which type mixed operands meet at (chapter 10 of PostgreSQL's manual).

use serde::{Deserialize, Serialize};

use crate::{Base, Error, Field, Result, Type};

/// Where a cast is asked for. Each context allows the casts of those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Coercion {
    Implicit,
    Assignment,
    Explicit,
}

/// Numbers widen implicitly in this order.
fn number_rank(base: Base) -> Option<usize> {
    use Base::*;
    [Int2, Int4, Int8, Numeric, Float4, Float8].iter().position(|&number| number == base)
}

pub(crate) fn is_oid(ty: Type) -> bool {
    ty.scalar() == Some(Base::Oid) || ty.is_reg()
}

/// The first context that allows the cast.
fn least_context(from: Type, to: Type) -> Option<Coercion> {
    use Base::*;
    use Coercion::*;
    if from.is_same(to) || from.scalar() == Some(Unknown) {
        return Some(Implicit);
    } else if let Some(element) = from.element().filter(|_| to.is_array) {
        return least_context(element, Type::of(to.base));
    }
    let through_text =
        if to.category() == 'S' { Some(Assignment) } else { (from.category() == 'S').then_some(Explicit) };
    match (from.element().map(|element| element.base), from.scalar()) {
        (Some(Int4 | Float4 | Float8 | Numeric), _) if matches!(to.scalar(), Some(Vector | Halfvec | Sparsevec)) => {
            return Some(Assignment);
        }
        (Some(Text), _) if to == Type::HSTORE => return Some(Explicit),
        (_, Some(Vector)) if to.unmodified() == Type::FLOAT4.array() => return Some(Implicit),
        (_, Some(Halfvec)) if to.unmodified() == Type::FLOAT4.array() => return Some(Assignment),
        _ => {}
    }
    let (Some(source), Some(target)) = (from.scalar(), to.scalar()) else { return through_text };
    if let (Some(source), Some(target)) = (number_rank(source), number_rank(target)) {
        return Some(if source < target { Implicit } else { Assignment });
    }
    Some(match (source, target) {
        (Text | Varchar | Bpchar, Text | Varchar | Bpchar | Name) | (Name | Char, Text) => Implicit,
        (Text | Varchar, Regclass) | (Date, Timestamp | Timestamptz) | (Timestamp, Timestamptz) => Implicit,
        (Time, Interval | Timetz) | (Cidr, Inet) | (PgNodeTree, Text) | (Row(_), Record) => Implicit,
        // Whether the fields fit is found out from the value.
        (Record | Row(_), Row(_)) if from.relation().is_none() && to.relation().is_some() => Implicit,
        (Regproc, Regprocedure) | (Regprocedure, Regproc) | (Regoper, Regoperator) | (Regoperator, Regoper) => Implicit,
        (Bit, Varbit) | (Varbit, Bit) => Implicit,
        (Citext, Text | Varchar) | (Macaddr, Macaddr8) | (Macaddr8, Macaddr) | (Vector, Halfvec) => Implicit,
        (Vector | Halfvec, Sparsevec) => Implicit,
        (Halfvec | Sparsevec, Vector | Halfvec) | (Text | Varchar | Bpchar, Citext) => Assignment,
        (Int4 | Int8 | Numeric, Money) | (Money, Numeric) => Assignment,
        (Point, Box) | (Path | Box, Polygon) | (Polygon, Path) => Assignment,
        (Lseg | Box | Polygon | Circle, Point) | (Box | Polygon, Circle) | (Circle | Polygon, Box) => Explicit,
        (Box, Lseg) | (Circle, Polygon) | (Xid8, Xid) | (Hstore, Json | Jsonb) => Explicit,
        _ if from.multirange_type().is_some_and(|multirange| multirange.is_same(to)) => Explicit,
        (Int4 | Int8, Bit) | (Bit, Int4 | Int8) => Explicit,
        (Timetz, Time) | (Timestamptz, Timetz) | (Inet, Cidr) => Assignment,
        (Int2 | Int4 | Int8 | Oid, _) if is_oid(to) => Implicit,
        (_, Oid) if from.is_reg() => Implicit,
        (_, Int4 | Int8) if is_oid(from) => Assignment,
        (Text | Varchar | Bpchar, Char) | (Json, Jsonb) | (Jsonb, Json) | (Interval, Time) => Assignment,
        (Timestamp | Timestamptz, Date | Time | Timestamp) => Assignment,
        (Int4, Bool | Char) | (Bool | Char, Int4) => Explicit,
        (Jsonb, Bool | Int2 | Int4 | Int8 | Numeric | Float4 | Float8) => Explicit,
        _ => return through_text,
    })
}

pub fn can_cast(from: Type, to: Type, context: Coercion) -> bool {
    least_context(from, to).is_some_and(|least| least <= context)
}

/// The type of a `CASE`, a `UNION` or another `construct` with these inputs. A modifier that all share is kept.
pub fn common_type(types: &[Type], construct: &str) -> Result<Type> {
    let mut known = types.iter().copied().filter(|&ty| ty != Type::UNKNOWN);
    let Some(mut common) = known.next() else { return Ok(Type::TEXT) };
    let widens = |from, to| can_cast(from, to, Coercion::Implicit);
    for ty in known {
        if common.is_record() && ty.is_record() && common.relation().is_some() != ty.relation().is_some() {
            common = if common.relation().is_some() { common } else { ty };
        } else if ty.category() != common.category() {
            bail!(DATATYPE_MISMATCH, "{construct} types {common} and {ty} cannot be matched");
        } else if common.is_record() && ty.is_record() && !common.is_same(ty) && ty.relation().is_none() {
            // Only the type knows the names of the fields, and it can know only one set.
            return Err(Error::unsupported(format_args!("{construct} of rows with different fields")));
        } else if common.is_same(ty) {
            common = holding_both(common, ty)?;
        } else if !common.is_preferred() && widens(common, ty) && !widens(ty, common) {
            common = ty;
        }
    }
    if let Some(ty) = types.iter().find(|&&ty| !widens(ty, common)) {
        bail!(CANNOT_COERCE, "{construct} could not convert type {ty} to {common}");
    }
    Ok(if types.iter().all(|&ty| ty.uncollated() == common.uncollated()) { common } else { common.unmodified() })
}

/// Of two forms of one type, one that holds the values of both: a row's fields keep only the modifiers that both have.
fn holding_both(first: Type, second: Type) -> Result<Type> {
    match first.fields().zip(second.fields()) {
        _ if first == second => Ok(first),
        Some((own, others)) if first.relation().is_none() => {
            let field = |(own, other): (&Field, &Field)| Ok((own.0.clone(), holding_both(own.1, other.1)?));
            Ok(Type {
                is_array: first.is_array,
                ..Type::row(own.iter().zip(others).map(field).collect::<Result<_>>()?)?
            })
        }
        _ => Ok(fuller(first, second).unmodified()),
    }
}

/// Of two forms of one type, the first, unless the second is an enum with more labels.
fn fuller(first: Type, second: Type) -> Type {
    let labels = |ty: Type| ty.enumeration().map(|definition| definition.labels.len());
    if labels(second) > labels(first) { second } else { first }
}

pub(crate) fn undefined_operator(call: std::fmt::Arguments) -> Error {
    error!(UNDEFINED_FUNCTION, "operator does not exist: {call}")
        .with_hint("No operator matches the given name and argument types. You might need to add explicit type casts.")
}

/// The type that both sides of a comparison are cast to.
pub fn comparison_type(left: Type, operator: &str, right: Type) -> Result<Type> {
    use Base::*;
    let (left, right) = (left.unmodified(), right.unmodified());
    let is_string = |ty: Type| ty.category() == 'S' || ty == Type::CHAR || ty == Type::PG_NODE_TREE;
    let is_number = |ty: Type| ty.scalar().and_then(number_rank).is_some();
    let common = match (left.scalar(), right.scalar()) {
        (Some(Unknown | Varchar), Some(Unknown | Varchar)) => Some(Type::TEXT),
        (Some(Unknown), _) => Some(right),
        (_, Some(Unknown)) => Some(left),
        _ if left.is_same(right) => Some(fuller(left, right)),
        _ if left.is_record() && right.is_record() => {
            // Fields are compared as they are, so their types must agree.
            let agree =
                |(a, b): (&[Field], &[Field])| a.len() == b.len() && a.iter().zip(b).all(|(a, b)| a.1.is_same(b.1));
            if !left.fields().zip(right.fields()).is_none_or(agree) {
                bail!(DATATYPE_MISMATCH, "cannot compare records with dissimilar columns");
            }
            (left.is_array == right.is_array).then_some(Type { base: Record, ..left })
        }

        (Some(Xid), Some(Int2 | Int4)) if matches!(operator, "=" | "<>") => Some(Type::XID),
        (Some(Bpchar), Some(Varchar)) | (Some(Varchar), Some(Bpchar)) => Some(Type::BPCHAR),
        _ if is_string(left) && is_string(right) => Some(Type::TEXT),
        (Some(Float4), _) | (_, Some(Float4)) if is_number(left) && is_number(right) => Some(Type::FLOAT8),
        _ if is_oid(left) || is_oid(right) => {
            [left, right].iter().all(|&ty| is_oid(ty) || ty.is_integer()).then_some(Type::OID)
        }
        _ if can_cast(left, right, Coercion::Implicit) => Some(right),
        _ => can_cast(right, left, Coercion::Implicit).then_some(left),
    };
    common.filter(|ty| ty.is_comparable()).ok_or_else(|| undefined_operator(format_args!("{left} {operator} {right}")))
}
