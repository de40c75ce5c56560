//! Ranges and multiranges. Both are held as a list of [`Span`]s, of which a range has one at most.

mod definition;
mod forms;
pub(crate) mod set;

pub use self::definition::{RangeDefinition, RangeId, TypeIdentity};
pub(crate) use self::forms::{MULTIRANGE, RANGE, write_binary, write_text};
use crate::datetime::{checked_date, is_infinite_date};
use crate::{Base, Result, Type, Value, integer};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Side {
    Before,
    After,
}

/// A place between values. Inclusive and exclusive bounds are both such places, so they compare without special cases.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Edge {
    Least,
    At(Value, Side),
    Greatest,
}

/// The values between two edges. The lower is less than the upper.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Span {
    pub lower: Edge,
    pub upper: Edge,
}

impl Edge {
    /// Null for an absent bound.
    pub fn value(&self) -> &Value {
        if let Edge::At(value, _) = self { value } else { &Value::Null }
    }

    /// In a discrete type, the place after a value is that before the next.
    fn canonical(self, ty: Type) -> Result<Edge> {
        let next = match (&self, ty.base) {
            (Edge::At(Value::Int(int), Side::After), Base::Int4Range) => {
                integer::checked(int.checked_add(1), Type::INT4)?
            }
            (Edge::At(Value::Int(int), Side::After), Base::Int8Range) => {
                integer::checked(int.checked_add(1), Type::INT8)?
            }
            (Edge::At(Value::Date(days), Side::After), Base::DateRange) if !is_infinite_date(*days) => {
                Value::Date(checked_date(i64::from(*days) + 1)?)
            }
            _ => return Ok(self),
        };
        Ok(Edge::At(next, Side::Before))
    }
}

impl Span {
    /// From the lower and the upper bound, and whether it includes each. A null bound is absent.
    pub(crate) fn of([lower, upper]: [Value; 2], includes: [bool; 2]) -> Span {
        let side = |is_before| if is_before { Side::Before } else { Side::After };
        Span {
            lower: if lower.is_null() { Edge::Least } else { Edge::At(lower, side(includes[0])) },
            upper: if upper.is_null() { Edge::Greatest } else { Edge::At(upper, side(!includes[1])) },
        }
    }

    /// Like [`Self::of`], for bounds that have yet to be checked. None if the range is empty.
    pub(crate) fn checked(bounds: [Value; 2], includes: [bool; 2], ty: Type) -> Result<Option<Span>> {
        if !bounds[0].is_null() && bounds[0] > bounds[1] {
            bail!(DATA_EXCEPTION, "range lower bound must be less than or equal to range upper bound");
        }
        let Span { lower, upper } = Span::of(bounds, includes);
        if lower >= upper {
            return Ok(None);
        }
        Ok(Span::between(lower.canonical(ty)?, upper.canonical(ty)?))
    }

    pub(crate) fn between(lower: Edge, upper: Edge) -> Option<Span> {
        (lower < upper).then_some(Span { lower, upper })
    }

    /// That of one value.
    pub(crate) fn around(value: &Value) -> Span {
        Span::of([value.clone(), value.clone()], [true; 2])
    }

    pub fn includes_lower(&self) -> bool {
        matches!(self.lower, Edge::At(_, Side::Before))
    }

    pub fn includes_upper(&self) -> bool {
        matches!(self.upper, Edge::At(_, Side::After))
    }
}

pub(crate) fn value_of(spans: impl IntoIterator<Item = Span>) -> Value {
    Value::Range(spans.into_iter().collect())
}
