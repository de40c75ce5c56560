//! Functions and operators of the geometric types.

use super::registry::Registry;
use crate::geometry::{Point, Shape, TOLERANCE, is_near, is_same_point};
use crate::{Call, Error, Result, Type, Value, float, point};

const AREAS: &str = "box box -> bool | polygon polygon -> bool | circle circle -> bool";

pub(super) fn declare(r: &mut Registry) {
    declare_constructors(r);
    declare_measures(r);
    declare_positions(r);
    declare_relations(r);
    let movable = "point point -> point | box point -> box | path point -> path | circle point -> circle";
    r.dynamic("+", movable, |c, a| transform(c, a, false, |p, q| Ok([sum(p[0], q[0])?, sum(p[1], q[1])?])));
    r.dynamic("-", movable, |c, a| transform(c, a, false, |p, q| Ok([sum(p[0], -q[0])?, sum(p[1], -q[1])?])));
    r.dynamic("*", movable, |c, a| transform(c, a, true, complex_product));
    r.dynamic("/", movable, |c, a| {
        transform(c, a, true, |p, [x, y]| match sum(product(x, x)?, product(y, y)?)? {
            0.0 => Err(Error::division_by_zero()),
            norm => Ok(complex_product(p, [x, -y])?.map(|part| part / norm)),
        })
    });
    r.dynamic("+", "path path -> path", |c, a| {
        Ok(match pair(c, a)? {
            [Shape::Path { points, is_closed: false }, Shape::Path { points: more, is_closed: false }] => {
                Shape::Path { points: [points, more].concat(), is_closed: false }.to_value()
            }
            _ => Value::Null,
        })
    });
}

fn declare_constructors(r: &mut Registry) {
    r.dynamic("point", "float8 float8 -> point", |_, a| Ok(point::of(a[0].float()?, a[1].float()?)));
    r.dynamic("box", "point point -> box", |c, a| Ok(Shape::box_around(&points(c, a)?).to_value()));
    r.dynamic("lseg", "point point -> lseg", |c, a| Ok(Shape::Segment(points(c, a)?).to_value()));
    r.dynamic("line", "point point -> line", |c, a| {
        points(c, a).and_then(|[p, q]| Ok(Shape::line_through(p, q)?.to_value()))
    });
    r.dynamic("circle", "point float8 -> circle", |c, a| {
        Ok(Shape::Circle(first(c, a)?.center(), a[1].float()?.abs()).to_value())
    });
    r.dynamic("polygon", "int4 circle -> polygon", |c, a| match Shape::of(&a[1], c.types[1])? {
        Shape::Circle(center, radius) => Ok(Shape::polygon_in_circle(center, radius, a[0].int()?)?.to_value()),
        _ => Err(a[1].mismatch("a circle")),
    });
    r.dynamic("diagonal", "box -> lseg", |c, a| Ok(Shape::Segment(first(c, a)?.bounds()).to_value()));
    r.dynamic("bound_box", "box box -> box", |c, a| {
        Ok(Shape::box_around(&pair(c, a)?.map(|shape| shape.bounds()).concat()).to_value())
    });
    r.dynamic("#", "box box -> box", |c, a| {
        let [[high, low], [top, bottom]] = pair(c, a)?.map(|shape| shape.bounds());
        let shared =
            Shape::Box([[0, 1].map(|axis| high[axis].min(top[axis])), [0, 1].map(|axis| low[axis].max(bottom[axis]))]);
        Ok(overlap(&pair(c, a)?).then(|| shared.to_value()).into())
    });
    r.dynamic("pclose", "path -> path", |c, a| {
        Ok(Shape::Path { points: first(c, a)?.vertices(), is_closed: true }.to_value())
    });
    r.dynamic("popen", "path -> path", |c, a| {
        Ok(Shape::Path { points: first(c, a)?.vertices(), is_closed: false }.to_value())
    });
    r.dynamic("point_assign", "point int4 float8 -> point", |c, a| {
        // As in PostgreSQL, a null leaves the point as it is.
        if a.iter().any(Value::is_null) {
            return Ok(a[0].clone());
        }
        let mut point = first(c, a)?.vertices()[0];
        let Some(coordinate) = point.get_mut(a[1].int()? as usize) else {
            bail!(ARRAY_SUBSCRIPT_ERROR, "array subscript out of range")
        };
        *coordinate = a[2].float()?;
        Ok(Shape::Point(point).to_value())
    })
    .accepts_nulls();
    // What a subscript calls.
    r.dynamic(
        "shape_part",
        "point int4 -> float8 | line int4 -> float8 | box int4 -> point | lseg int4 -> point",
        |c, a| {
            let at = a[1].int()? as usize;
            Ok(match first(c, a)? {
                Shape::Point(numbers) => numbers.get(at).copied().into(),
                Shape::Line(numbers) => numbers.get(at).copied().into(),
                Shape::Box(points) | Shape::Segment(points) => points.get(at).map(|[x, y]| point::of(*x, *y)).into(),
                _ => Value::Null,
            })
        },
    );
}

fn declare_measures(r: &mut Registry) {
    r.dynamic("area", "box -> float8 | circle -> float8 | path -> float8", |c, a| Ok(first(c, a)?.area().into()));
    r.dynamic("length @-@", "lseg -> float8 | path -> float8", |c, a| Ok(first(c, a)?.length().into()));
    r.dynamic("center", "box -> point | circle -> point", |c, a| Ok(Shape::Point(first(c, a)?.center()).to_value()));
    r.dynamic("@@", "box -> point | circle -> point | lseg -> point | polygon -> point", |c, a| {
        Ok(Shape::Point(first(c, a)?.center()).to_value())
    });
    r.dynamic("width", "box -> float8", |c, a| first(c, a).map(|shape| extent(&shape, 0).into()));
    r.dynamic("height", "box -> float8", |c, a| first(c, a).map(|shape| extent(&shape, 1).into()));
    r.dynamic("radius", "circle -> float8", |c, a| Ok(radius(&first(c, a)?).into()));
    r.dynamic("diameter", "circle -> float8", |c, a| Ok((2.0 * radius(&first(c, a)?)).into()));
    r.dynamic("npoints #", "path -> int4 | polygon -> int4", |c, a| Ok((first(c, a)?.vertices().len() as i64).into()));
    r.dynamic("isclosed", "path -> bool", |c, a| Ok(first(c, a)?.area().is_some().into()));
    r.dynamic("isopen", "path -> bool", |c, a| Ok(first(c, a)?.area().is_none().into()));
    r.dynamic("slope", "point point -> float8", |c, a| Ok(slope(&Shape::Segment(points(c, a)?)).into()));
    r.dynamic("<->", "box box -> float8", |c, a| {
        let [p, q] = points(c, a)?.map(Shape::Point);
        Ok(p.distance(&q).into())
    });
    let alike = ["point", "line", "lseg", "path", "polygon", "circle"].map(|ty| [ty, ty]);
    let with_point = ["line", "lseg", "box", "path", "polygon", "circle"].map(|ty| ["point", ty]);
    let mixed = with_point.into_iter().chain([["lseg", "line"], ["lseg", "box"], ["circle", "polygon"]]);
    for [left, right] in mixed.flat_map(|[a, b]| [[a, b], [b, a]]).chain(alike) {
        r.dynamic("<->", &format!("{left} {right} -> float8"), |c, a| pair(c, a).map(|[p, q]| p.distance(&q).into()));
    }
    // The comparisons of these types are no order, so the planner calls them by these names.
    let sized = "box box -> bool | circle circle -> bool | lseg lseg -> bool | path path -> bool";
    r.dynamic("shape<", sized, |c, a| sizes(c, a).map(|[p, q]| (p + TOLERANCE < q).into()));
    r.dynamic("shape<=", sized, |c, a| sizes(c, a).map(|[p, q]| (p <= q + TOLERANCE).into()));
    r.dynamic("shape>", sized, |c, a| sizes(c, a).map(|[p, q]| (p > q + TOLERANCE).into()));
    r.dynamic("shape>=", sized, |c, a| sizes(c, a).map(|[p, q]| (p + TOLERANCE >= q).into()));
    r.dynamic("shape=", "box box -> bool | circle circle -> bool | path path -> bool", |c, a| {
        sizes(c, a).map(|[p, q]| is_near(p, q).into())
    });
    r.dynamic("shape<>", "circle circle -> bool", |c, a| sizes(c, a).map(|[p, q]| ((p - q).abs() > TOLERANCE).into()));
    r.dynamic("shape=", "lseg lseg -> bool | line line -> bool", |c, a| Ok(is_same(&pair(c, a)?).into()));
    r.dynamic("shape<>", "lseg lseg -> bool | point point -> bool", |c, a| Ok((!is_same(&pair(c, a)?)).into()));
}

fn declare_positions(r: &mut Registry) {
    let all = &format!("point point -> bool | {AREAS}");
    r.dynamic("<<", all, |c, a| along(c, a, 0, |[high, _], [_, bottom]| high + TOLERANCE < bottom));
    r.dynamic(">>", all, |c, a| along(c, a, 0, |[_, low], [top, _]| low > top + TOLERANCE));
    r.dynamic("<<|", all, |c, a| along(c, a, 1, |[high, _], [_, bottom]| high + TOLERANCE < bottom));
    r.dynamic("|>>", all, |c, a| along(c, a, 1, |[_, low], [top, _]| low > top + TOLERANCE));
    r.dynamic("&<", AREAS, |c, a| along(c, a, 0, |[high, _], [top, _]| high <= top + TOLERANCE));
    r.dynamic("&>", AREAS, |c, a| along(c, a, 0, |[_, low], [_, bottom]| low + TOLERANCE >= bottom));
    r.dynamic("&<|", AREAS, |c, a| along(c, a, 1, |[high, _], [top, _]| high <= top + TOLERANCE));
    r.dynamic("|&>", AREAS, |c, a| along(c, a, 1, |[_, low], [_, bottom]| low + TOLERANCE >= bottom));
    r.dynamic("<^", "point point -> bool", |c, a| along(c, a, 1, |[p, _], [q, _]| p + TOLERANCE < q));
    r.dynamic(">^", "point point -> bool", |c, a| along(c, a, 1, |[p, _], [q, _]| p > q + TOLERANCE));
    r.dynamic("<^", "box box -> bool", |c, a| along(c, a, 1, |[high, _], [_, bottom]| high <= bottom + TOLERANCE));
    r.dynamic(">^", "box box -> bool", |c, a| along(c, a, 1, |[_, low], [top, _]| low + TOLERANCE >= top));
    r.dynamic("?- ishorizontal", "point point -> bool", |c, a| along(c, a, 1, |[p, _], [q, _]| is_near(p, q)));
    r.dynamic("?| isvertical", "point point -> bool", |c, a| along(c, a, 0, |[p, _], [q, _]| is_near(p, q)));
    r.dynamic("?- ishorizontal", "line -> bool | lseg -> bool", |c, a| Ok((slope(&first(c, a)?) == 0.0).into()));
    r.dynamic("?| isvertical", "line -> bool | lseg -> bool", |c, a| Ok(slope(&first(c, a)?).is_infinite().into()));
    let straight = "line line -> bool | lseg lseg -> bool";
    r.dynamic("?|| isparallel", straight, |c, a| pair(c, a).map(|[p, q]| is_near(slope(&p), slope(&q)).into()));
    r.dynamic("?-| isperp", straight, |c, a| {
        pair(c, a).map(|[p, q]| {
            if slope(&q) == 0.0 { slope(&p).is_infinite() } else { is_near(slope(&p), -1.0 / slope(&q)) }.into()
        })
    });
}

fn declare_relations(r: &mut Registry) {
    r.dynamic("~=", &format!("point point -> bool | {AREAS}"), |c, a| Ok(is_same(&pair(c, a)?).into()));
    r.dynamic("&&", AREAS, |c, a| Ok(overlap(&pair(c, a)?).into()));
    let meeting = "box box -> bool | line line -> bool | lseg lseg -> bool | path path -> bool | lseg line -> bool | lseg box -> bool | line box -> bool";
    r.dynamic("?#", meeting, |c, a| {
        let shapes = pair(c, a)?;
        let are_parallel = c.types[0] == c.types[1]
            && matches!(c.types[0], Type::LINE | Type::LSEG)
            && is_near(slope(&shapes[0]), slope(&shapes[1]));
        Ok((!are_parallel && overlap(&shapes)).into())
    });
    let holders = "box point -> bool | path point -> bool | polygon point -> bool | circle point -> bool";
    r.dynamic("@>", &format!("{AREAS} | {holders}"), |c, a| {
        pair(c, a).map(|[outer, inner]| outer.contains(&inner).into())
    });
    let held = ["box", "path", "polygon", "circle", "line", "lseg"].map(|ty| format!("point {ty} -> bool")).join(" | ");
    r.dynamic("<@", &format!("{AREAS} | {held} | lseg line -> bool | lseg box -> bool"), |c, a| {
        pair(c, a).map(|[inner, outer]| outer.contains(&inner).into())
    });
}

fn first(call: &Call, args: &[Value]) -> Result<Shape> {
    Shape::of(&args[0], call.types[0])
}

fn pair(call: &Call, args: &[Value]) -> Result<[Shape; 2]> {
    Ok([first(call, args)?, Shape::of(&args[1], call.types[1])?])
}

fn points(call: &Call, args: &[Value]) -> Result<[Point; 2]> {
    Ok(pair(call, args)?.map(|shape| if let Shape::Point(point) = shape { point } else { shape.center() }))
}

fn extent(shape: &Shape, axis: usize) -> f64 {
    shape.bounds()[0][axis] - shape.bounds()[1][axis]
}

fn radius(shape: &Shape) -> f64 {
    if let Shape::Circle(_, radius) = shape { *radius } else { 0.0 }
}

/// Of a line or a segment.
fn slope(shape: &Shape) -> f64 {
    let (rise, run) = match shape {
        Shape::Line([a, b, _]) => (*a, -b),
        Shape::Segment([from, to]) => (from[1] - to[1], from[0] - to[0]),
        _ => (0.0, 1.0),
    };
    match (is_near(run, 0.0), is_near(rise, 0.0)) {
        (true, _) => f64::INFINITY,
        (_, true) => 0.0,
        _ => rise / run,
    }
}

/// What `<` and its kin compare.
fn sizes(call: &Call, args: &[Value]) -> Result<[f64; 2]> {
    Ok(pair(call, args)?.map(|shape| match &shape {
        Shape::Path { points, .. } => points.len() as f64,
        Shape::Segment(_) => shape.length(),
        _ => shape.area().unwrap_or_default(),
    }))
}

/// Tests the greatest and the least coordinate of each shape on one axis.
fn along(call: &Call, args: &[Value], axis: usize, test: fn([f64; 2], [f64; 2]) -> bool) -> Result<Value> {
    let [left, right] = pair(call, args)?.map(|shape| shape.bounds().map(|corner| corner[axis]));
    Ok(test(left, right).into())
}

fn overlap([left, right]: &[Shape; 2]) -> bool {
    if let (Shape::Box([high, low]), Shape::Box([top, bottom])) = (left, right) {
        return (0..2).all(|axis| low[axis] <= top[axis] + TOLERANCE && bottom[axis] <= high[axis] + TOLERANCE);
    }
    left.distance(right) <= TOLERANCE
}

fn is_same([left, right]: &[Shape; 2]) -> bool {
    let (own, mut others) = (left.vertices(), right.vertices());
    let agree = |others: &[Point], shift: usize| {
        own.iter().zip(others.iter().cycle().skip(shift)).all(|(p, q)| is_same_point(*p, *q))
    };
    match (left, right) {
        (Shape::Circle(p, own), Shape::Circle(q, other)) => {
            is_same_point(*p, *q) && is_same_point([*own; 2], [*other; 2])
        }
        (Shape::Line(own), Shape::Line(other)) if own.iter().chain(other).any(|factor| factor.is_nan()) => {
            own.map(Value::Float) == other.map(Value::Float)
        }
        (Shape::Line(own), Shape::Line(other)) => {
            let ratio = (0..3).find(|at| !is_near(other[*at], 0.0)).map_or(1.0, |at| own[at] / other[at]);
            (0..3).all(|at| is_near(own[at], ratio * other[at]))
        }
        // From any corner, in either direction.
        (Shape::Polygon(_), _) => {
            own.len() == others.len()
                && (0..2).any(|_| {
                    others.reverse();
                    (0..own.len()).any(|shift| agree(&others, shift))
                })
        }
        _ => agree(&others, 0),
    }
}

fn sum(left: f64, right: f64) -> Result<f64> {
    float::checked(left + right, Type::FLOAT8, left.is_infinite() || right.is_infinite(), true)
}

fn product(left: f64, right: f64) -> Result<f64> {
    float::checked(left * right, Type::FLOAT8, left.is_infinite() || right.is_infinite(), left == 0.0 || right == 0.0)
}

fn complex_product(p: Point, q: Point) -> Result<Point> {
    Ok([sum(product(p[0], q[0])?, -product(p[1], q[1])?)?, sum(product(p[0], q[1])?, product(p[1], q[0])?)?])
}

/// Applies `change` to each point of the first argument, with the second.
fn transform(call: &Call, args: &[Value], scales: bool, change: fn(Point, Point) -> Result<Point>) -> Result<Value> {
    let by = point::coordinates(args[1].str()?)?;
    Ok(match first(call, args)? {
        Shape::Box([high, low]) => Shape::box_around(&[change(high, by)?, change(low, by)?]),
        Shape::Path { points, is_closed } => {
            Shape::Path { points: points.into_iter().map(|point| change(point, by)).collect::<Result<_>>()?, is_closed }
        }
        Shape::Circle(center, radius) => {
            let [x, y] = if scales { change([radius, 0.0], by)? } else { [radius, 0.0] };
            Shape::Circle(change(center, by)?, x.hypot(y))
        }
        other => Shape::Point(change(other.bounds()[0], by)?),
    }
    .to_value())
}
