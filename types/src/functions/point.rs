//! Functions and operators of `point`.

use super::registry::Registry;
use crate::{Result, Type, Value, float, point};

/// PostgreSQL takes coordinates for equal if they are this close.
const TOLERANCE: f64 = 1e-6;

pub(super) fn declare(r: &mut Registry) {
    r.dynamic("point", "float8 float8 -> point", |_, a| Ok(point::of(a[0].float()?, a[1].float()?)));
    // What a subscript calls.
    r.dynamic("point_coordinate", "point int4 -> float8", |_, a| {
        Ok(point::coordinates(a[0].str()?)?.get(a[1].int()? as usize).copied().into())
    });
    r.dynamic("+", "point point -> point", |_, a| sum(a, 1.0).map(|[x, y]| point::of(x, y)));
    r.dynamic("-", "point point -> point", |_, a| sum(a, -1.0).map(|[x, y]| point::of(x, y)));
    r.dynamic("<->", "point point -> float8", |_, a| sum(a, -1.0).map(|[x, y]| x.hypot(y).into()));
    r.dynamic("~=", TEST, |_, a| is_same(a).map(Value::Bool));
    r.dynamic("<<", TEST, |_, a| both(a).map(|[p, q]| (p[0] + TOLERANCE < q[0]).into()));
    r.dynamic(">>", TEST, |_, a| both(a).map(|[p, q]| (p[0] > q[0] + TOLERANCE).into()));
    r.dynamic("<<|", TEST, |_, a| both(a).map(|[p, q]| (p[1] + TOLERANCE < q[1]).into()));
    r.dynamic("|>>", TEST, |_, a| both(a).map(|[p, q]| (p[1] > q[1] + TOLERANCE).into()));
}

const TEST: &str = "point point -> bool";

fn both(args: &[Value]) -> Result<[[f64; 2]; 2]> {
    Ok([point::coordinates(args[0].str()?)?, point::coordinates(args[1].str()?)?])
}

/// The first point, plus or minus the second.
fn sum(args: &[Value], sign: f64) -> Result<[f64; 2]> {
    let [p, q] = both(args)?;
    let add = |a: f64, b: f64| float::checked(a + sign * b, Type::FLOAT8, a.is_infinite() || b.is_infinite(), true);
    Ok([add(p[0], q[0])?, add(p[1], q[1])?])
}

/// With a NaN among the coordinates, only exact equality counts.
fn is_same(args: &[Value]) -> Result<bool> {
    let [p, q] = both(args)?;
    let tolerance = if p.iter().chain(&q).any(|number| number.is_nan()) { 0.0 } else { TOLERANCE };
    Ok(p.into_iter().zip(q).all(|(a, b)| Value::Float(a) == Value::Float(b) || (a - b).abs() <= tolerance))
}
