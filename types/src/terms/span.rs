//! Finding the ranges that touch a given one, among keys in order.
//!
//! Bounds are mapped to integers, in order. A range's term is its size class and its lower bound. One that touches a
//! given range starts less than its class's size before that, so each class needs one short scan.

use super::{EMPTY, Search, Term};
use crate::range::set::hull;
use crate::stored::key;
use crate::{Edge, Span, Value, float};

/// Each class is 2³ times as long as the one before.
const CLASS_BITS: u32 = 3;

fn place(edge: &Edge) -> u64 {
    let signed = |int: i64| (int ^ i64::MIN) as u64;
    match edge {
        Edge::Least => u64::MIN,
        Edge::Greatest => u64::MAX,
        Edge::At(Value::Int(int) | Value::Time(int) | Value::Timestamp(int), _) => signed(*int),
        Edge::At(Value::Date(days), _) => signed((*days).into()),
        Edge::At(Value::Float(number), _) => float::ordered_bits(*number),
        Edge::At(Value::Numeric(number), _) => float::ordered_bits(number.to_f64()),
        Edge::At(other, _) => {
            let mut bytes = Vec::new();
            key::natural(other, &mut bytes);
            u64::from_be_bytes(std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0)))
        }
    }
}

fn of_class(class: u32, start: u64) -> Term {
    [class as u8].into_iter().chain(start.to_be_bytes()).collect()
}

pub fn term(spans: &[Span]) -> Term {
    let Some(span) = hull(spans) else { return EMPTY.into() };
    let length = place(&span.upper).saturating_sub(place(&span.lower));
    of_class((u64::BITS - length.leading_zeros()).div_ceil(CLASS_BITS), place(&span.lower))
}

fn between(first: u64, last: u64) -> Search {
    Search::any((0..=u64::BITS.div_ceil(CLASS_BITS)).map(|class| {
        let longest = 1_u64.checked_shl(class * CLASS_BITS).map_or(u64::MAX, |size| size - 1);
        let end = last.checked_add(1).map_or(vec![class as u8 + 1], |end| of_class(class, end));
        Search::Between(of_class(class, first.saturating_sub(longest)), end)
    }))
}

pub fn touching(spans: &[Span]) -> Search {
    hull(spans).map_or(Search::NOTHING, |span| between(place(&span.lower), place(&span.upper)))
}

/// Whatever holds a range or an element holds its start.
pub fn holding(inner: &Value) -> Search {
    let start = inner.spans().map_or(Some(Span::around(inner)), hull).map(|span| place(&span.lower));
    start.map_or(Search::Everything, |start| between(start, start))
}
