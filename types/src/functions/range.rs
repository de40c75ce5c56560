//! Functions, operators and aggregates of ranges and multiranges.

use super::registry::{Registry, single_column};
use crate::range::{set, value_of};
use crate::{Accumulator, Call, Edge, Result, Span, Type, Value};

const TEST: &str =
    "range range -> bool | range multirange -> bool | multirange range -> bool | multirange multirange -> bool";
const BOUND: &str = "range -> T | multirange -> T";
const PROPERTY: &str = "range -> bool | multirange -> bool";
const COMBINATION: &str = "range range -> range | multirange multirange -> multirange";

pub(super) fn declare(r: &mut Registry) {
    declare_constructors(r);
    declare_tests(r);
    r.dynamic("lower", BOUND, |_, a| Ok(hull(&a[0])?.map(|span| span.lower.value().clone()).into()));
    r.dynamic("upper", BOUND, |_, a| Ok(hull(&a[0])?.map(|span| span.upper.value().clone()).into()));
    r.dynamic("isempty", PROPERTY, |_, a| Ok(a[0].spans()?.is_empty().into()));
    r.dynamic("lower_inc", PROPERTY, |_, a| Ok(hull(&a[0])?.is_some_and(|span| span.includes_lower()).into()));
    r.dynamic("upper_inc", PROPERTY, |_, a| Ok(hull(&a[0])?.is_some_and(|span| span.includes_upper()).into()));
    r.dynamic("lower_inf", PROPERTY, |_, a| Ok(hull(&a[0])?.is_some_and(|span| span.lower == Edge::Least).into()));
    r.dynamic("upper_inf", PROPERTY, |_, a| Ok(hull(&a[0])?.is_some_and(|span| span.upper == Edge::Greatest).into()));
    r.dynamic("+ range_union multirange_union", COMBINATION, |c, a| contiguous(c, union(a)?, "union"));
    r.dynamic("- range_minus multirange_minus", COMBINATION, |c, a| {
        contiguous(c, set::difference(a[0].spans()?, a[1].spans()?), "difference")
    });
    r.dynamic("* range_intersect multirange_intersect", COMBINATION, |_, a| {
        Ok(value_of(set::intersection(a[0].spans()?, a[1].spans()?)))
    });
    r.dynamic("range_merge", "range range -> range | multirange -> range", |_, a| Ok(value_of(set::hull(&union(a)?))));
    r.set("unnest", "multirange -> range", |_, a| {
        single_column(a[0].spans()?.to_vec().into_iter().map(|span| value_of([span])))
    });
    r.aggregate::<Union>("range_agg", "range -> multirange | multirange -> multirange");
    r.aggregate::<Intersection>("range_intersect_agg", "range -> range | multirange -> multirange");
}

fn declare_constructors(r: &mut Registry) {
    for [range, multirange, subtype] in Type::all().filter(|ty| ty.is_multirange()).filter_map(Type::range_family) {
        let [range, multirange, subtype] = [range, multirange, subtype].map(Type::typname);
        let overloads = format!("{subtype} {subtype} -> {range} | {subtype} {subtype} text -> {range}");
        r.dynamic(range, &overloads, |c, a| construct(c.result, a)).accepts_nulls();
        r.dynamic(multirange, &format!("-> {multirange} | {range}... -> {multirange}"), |_, a| gather(a))
            .accepts_nulls();
    }
    r.dynamic("multirange", "range -> multirange", |_, a| Ok(a[0].clone()));
    // For a user's type. The first argument is a null of that type.
    r.dynamic("range_constructor", "range T T -> range | range T T text -> range", |c, a| construct(c.result, &a[1..]))
        .accepts_nulls();
    r.dynamic("multirange_constructor", "multirange -> multirange | multirange range... -> multirange", |_, a| {
        gather(&a[1..])
    })
    .accepts_nulls();
}

fn declare_tests(r: &mut Registry) {
    r.dynamic(
        "@> range_contains multirange_contains_multirange multirange_contains_range range_contains_multirange",
        TEST,
        |_, a| Ok(set::contains(a[0].spans()?, a[1].spans()?).into()),
    );
    r.dynamic("<@ range_contained_by multirange_contained_by_multirange range_contained_by_multirange multirange_contained_by_range", TEST, |_, a| {
        Ok(set::contains(a[1].spans()?, a[0].spans()?).into())
    });
    r.dynamic("@> range_contains_elem multirange_contains_elem", "range T -> bool | multirange T -> bool", |_, a| {
        Ok(set::contains(a[0].spans()?, &[Span::around(&a[1])]).into())
    });
    r.dynamic(
        "<@ elem_contained_by_range elem_contained_by_multirange",
        "T range -> bool | T multirange -> bool",
        |_, a| Ok(set::contains(a[1].spans()?, &[Span::around(&a[0])]).into()),
    );
    r.dynamic(
        "&& range_overlaps range_overlaps_multirange multirange_overlaps_range multirange_overlaps_multirange",
        TEST,
        |_, a| Ok(set::overlaps(a[0].spans()?, a[1].spans()?).into()),
    );
    r.dynamic("<< range_before", TEST, |_, a| by_hulls(a, |left, right| left.upper <= right.lower));
    r.dynamic(">> range_after", TEST, |_, a| by_hulls(a, |left, right| right.upper <= left.lower));
    r.dynamic("&< range_overleft", TEST, |_, a| by_hulls(a, |left, right| left.upper <= right.upper));
    r.dynamic("&> range_overright", TEST, |_, a| by_hulls(a, |left, right| left.lower >= right.lower));
    r.dynamic("-|- range_adjacent", TEST, |_, a| {
        by_hulls(a, |left, right| left.upper == right.lower || right.upper == left.lower)
    });
}

fn hull(value: &Value) -> Result<Option<Span>> {
    value.spans().map(set::hull)
}

/// An empty range passes no such test.
fn by_hulls(args: &[Value], test: fn(&Span, &Span) -> bool) -> Result<Value> {
    Ok(hull(&args[0])?.zip(hull(&args[1])?).is_some_and(|(left, right)| test(&left, &right)).into())
}

fn union(values: &[Value]) -> Result<Vec<Span>> {
    Ok(set::union(values.iter().map(Value::spans).collect::<Result<Vec<_>>>()?.concat()))
}

fn contiguous(call: &Call, spans: Vec<Span>, operation: &str) -> Result<Value> {
    if spans.len() > 1 && !call.result.is_multirange() {
        bail!(DATA_EXCEPTION, "result of range {operation} would not be contiguous");
    }
    Ok(value_of(spans))
}

fn construct(ty: Type, args: &[Value]) -> Result<Value> {
    let includes = match args.get(2).map_or(Some("[)"), Value::as_str).map(str::as_bytes) {
        None => bail!(DATA_EXCEPTION, "range constructor flags argument must not be null"),
        Some(&[opening @ (b'[' | b'('), closing @ (b']' | b')')]) => [opening == b'[', closing == b']'],
        Some(_) => {
            return Err(error!(SYNTAX_ERROR, "invalid range bound flags")
                .with_hint("Valid values are \"[]\", \"[)\", \"(]\", and \"()\"."));
        }
    };
    Span::checked([args[0].clone(), args[1].clone()], includes, ty).map(value_of)
}

fn gather(ranges: &[Value]) -> Result<Value> {
    match ranges {
        [Value::Null] => Ok(Value::Null),
        _ if ranges.iter().any(Value::is_null) => {
            bail!(NULL_VALUE_NOT_ALLOWED, "multirange values cannot contain null members")
        }
        _ => union(ranges).map(value_of),
    }
}

#[derive(Default)]
struct Union {
    spans: Option<Vec<Span>>,
    /// How many there were when they were last joined.
    joined: usize,
}

impl Accumulator for Union {
    fn add(&mut self, _: &Call, args: &[Value]) -> Result<()> {
        let spans = self.spans.get_or_insert_default();
        spans.extend_from_slice(args[0].spans()?);
        if spans.len() > 2 * self.joined + 64 {
            *spans = set::union(std::mem::take(spans));
            self.joined = spans.len();
        }
        Ok(())
    }

    fn result(&self, _: &Call) -> Result<Value> {
        Ok(self.spans.clone().map(|spans| value_of(set::union(spans))).into())
    }

    fn keeps_input(&self) -> bool {
        true
    }
}

#[derive(Default)]
struct Intersection(Option<Vec<Span>>);

impl Accumulator for Intersection {
    fn add(&mut self, _: &Call, args: &[Value]) -> Result<()> {
        let next = args[0].spans()?;
        self.0 = Some(self.0.as_ref().map_or_else(|| next.to_vec(), |shared| set::intersection(shared, next)));
        Ok(())
    }

    fn result(&self, _: &Call) -> Result<Value> {
        Ok(self.0.clone().map(value_of).into())
    }
}
