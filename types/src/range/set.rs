//! Set operations on lists of spans that are in order, and neither overlap nor touch.

use super::{Edge, Span};

/// Makes such a list of any spans.
pub fn union(spans: impl IntoIterator<Item = Span>) -> Vec<Span> {
    let mut spans = Vec::from_iter(spans);
    spans.sort();
    spans.dedup_by(|next, last| {
        let joins = next.lower <= last.upper;
        if joins && next.upper > last.upper {
            last.upper = next.upper.clone();
        }
        joins
    });
    spans
}

/// Those that overlap `span`.
fn overlapping<'s>(spans: &'s [Span], span: &Span) -> &'s [Span] {
    let rest = &spans[spans.partition_point(|each| each.upper <= span.lower)..];
    &rest[..rest.partition_point(|each| each.lower < span.upper)]
}

pub fn intersection(left: &[Span], right: &[Span]) -> Vec<Span> {
    let mut shared = Vec::new();
    for own in left {
        shared.extend(overlapping(right, own).iter().map(|other| Span {
            lower: (&own.lower).max(&other.lower).clone(),
            upper: (&own.upper).min(&other.upper).clone(),
        }));
    }
    shared
}

pub fn difference(left: &[Span], right: &[Span]) -> Vec<Span> {
    let starts = [Edge::Least].into_iter().chain(right.iter().map(|span| span.upper.clone()));
    let ends = right.iter().map(|span| span.lower.clone()).chain([Edge::Greatest]);
    intersection(left, &Vec::from_iter(starts.zip(ends).filter_map(|(start, end)| Span::between(start, end))))
}

pub fn overlaps(left: &[Span], right: &[Span]) -> bool {
    left.iter().any(|span| !overlapping(right, span).is_empty())
}

pub fn contains(outer: &[Span], inner: &[Span]) -> bool {
    inner
        .iter()
        .all(|span| matches!(overlapping(outer, span), [only] if only.lower <= span.lower && span.upper <= only.upper))
}

/// The least span that holds them all.
pub fn hull(spans: &[Span]) -> Option<Span> {
    Some(Span { lower: spans.first()?.lower.clone(), upper: spans.last()?.upper.clone() })
}
