//! The operators of `ltree`, and what its extension's functions are made of.

use super::registry::Registry;
use crate::ltree::{Lquery, Ltxtquery, labels_of, path};
use crate::{Array, Result, Value, memo};

type Test = fn(&Value, &Value) -> Result<bool>;

pub(super) fn declare(r: &mut Registry) {
    let paths = "ltree ltree -> bool | _ltree ltree -> bool | ltree _ltree -> bool";
    r.dynamic("@> ltree_is_ancestor", paths, |_, a| any(&a[0], &a[1], is_ancestor));
    r.dynamic("<@ ltree_is_descendant", paths, |_, a| any(&a[1], &a[0], is_ancestor));
    for (symbol, pattern) in [("~", "lquery"), ("?", "_lquery")] {
        r.dynamic(symbol, &format!("ltree {pattern} -> bool | _ltree {pattern} -> bool"), |_, a| {
            any(&a[0], &a[1], fits)
        });
        r.dynamic(symbol, &format!("{pattern} ltree -> bool | {pattern} _ltree -> bool"), |_, a| {
            any(&a[1], &a[0], fits)
        });
    }
    r.dynamic("@", "ltree ltxtquery -> bool | _ltree ltxtquery -> bool", |_, a| any(&a[0], &a[1], has_words));
    r.dynamic("@", "ltxtquery ltree -> bool | ltxtquery _ltree -> bool", |_, a| any(&a[1], &a[0], has_words));
    r.dynamic("?@>", "_ltree ltree -> ltree", |_, a| first(&a[0], &a[1], is_ancestor));
    r.dynamic("?<@", "_ltree ltree -> ltree", |_, a| first(&a[0], &a[1], |own, other| is_ancestor(other, own)));
    r.dynamic("?~", "_ltree lquery -> ltree", |_, a| first(&a[0], &a[1], fits));
    r.dynamic("?@", "_ltree ltxtquery -> ltree", |_, a| first(&a[0], &a[1], has_words));
    r.dynamic("|| ltree_concat", "ltree ltree -> ltree | ltree text -> ltree | text ltree -> ltree", |_, a| {
        path(a.iter().flat_map(labels_of))
    });
    r.dynamic("ltree_levels", "ltree -> int4", |_, a| Ok((labels_of(&a[0]).count() as i64).into()));
    r.dynamic("ltree_between", "ltree int4 int4 -> ltree", |_, a| between(&a[0], a[1].int()?, a[2].int()?));
    r.dynamic("ltree_subpath", "ltree int4 -> ltree | ltree int4 int4 -> ltree", |_, a| {
        let levels = labels_of(&a[0]).count() as i64;
        let start = if a[1].int()? < 0 { levels + a[1].int()? } else { a[1].int()? };
        between(
            &a[0],
            start,
            a.get(2).and_then(Value::as_int).map_or(levels, |length| if length < 0 { levels } else { start } + length),
        )
    });
    r.dynamic("ltree_index", "ltree ltree -> int4 | ltree ltree int4 -> int4", |_, a| {
        let ([whole, part], offset) =
            ([&a[0], &a[1]].map(|path| Vec::from_iter(labels_of(path))), a.get(2).and_then(Value::as_int).unwrap_or(0));
        let start = if offset < 0 { whole.len() as i64 + offset } else { offset }.max(0) as usize;
        Ok((start..whole.len())
            .find(|at| !part.is_empty() && whole[*at..].starts_with(&part))
            .map_or(-1, |at| at as i64)
            .into())
    });
    r.dynamic("ltree_common_ancestor", "_ltree -> ltree", |_, a| common_ancestor(each(&a[0])?));
    r.dynamic("ltree_common_ancestor", "ltree ltree... -> ltree", |_, a| common_ancestor(a));
}

/// The elements of an array, or else the value itself.
fn each(value: &Value) -> Result<&[Value]> {
    let all = value.as_array().map_or(std::slice::from_ref(value), Array::values);
    if all.iter().any(Value::is_null) { bail!(NULL_VALUE_NOT_ALLOWED, "array must not contain nulls") } else { Ok(all) }
}

/// The first of `paths` that passes the test with any of `others`.
fn first(paths: &Value, others: &Value, test: Test) -> Result<Value> {
    for own in each(paths)? {
        for other in each(others)? {
            if test(own, other)? {
                return Ok(own.clone());
            }
        }
    }
    Ok(Value::Null)
}

fn any(paths: &Value, others: &Value, test: Test) -> Result<Value> {
    first(paths, others, test).map(|found| (!found.is_null()).into())
}

fn is_ancestor(above: &Value, below: &Value) -> Result<bool> {
    let mut labels = labels_of(below);
    Ok(labels_of(above).all(|label| labels.next() == Some(label)))
}

fn fits(path: &Value, pattern: &Value) -> Result<bool> {
    memo::parsed(pattern.str()?, Lquery::parse)?.matches(&Vec::from_iter(labels_of(path)))
}

fn has_words(path: &Value, query: &Value) -> Result<bool> {
    Ok(memo::parsed(query.str()?, Ltxtquery::parse)?.matches(&Vec::from_iter(labels_of(path))))
}

fn between(whole: &Value, start: i64, end: i64) -> Result<Value> {
    if !(0..labels_of(whole).count() as i64).contains(&start) || start > end {
        bail!(INVALID_PARAMETER_VALUE, "invalid positions");
    }
    path(labels_of(whole).take(end as usize).skip(start as usize))
}

/// No path counts as its own ancestor here.
fn common_ancestor(paths: &[Value]) -> Result<Value> {
    let shared = |other: &Value| {
        let alike = labels_of(&paths[0]).zip(labels_of(other)).take_while(|(own, other)| own == other).count();
        labels_of(other).count().checked_sub(1).map(|above| above.min(alike))
    };
    paths.iter().map(shared).min().flatten().map_or(Ok(Value::Null), |length| path(labels_of(&paths[0]).take(length)))
}
