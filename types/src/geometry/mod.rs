//! The geometric types. A `point` is held as [its text](crate::point), and any other as its binary form.

mod forms;
pub(crate) mod measure;

use std::f64::consts::TAU;

pub(crate) use self::forms::SHAPE;
use crate::{Base, Result, Type, Value, point};

/// PostgreSQL takes coordinates for equal if they are this close.
pub(crate) const TOLERANCE: f64 = 1e-6;

pub(crate) type Point = [f64; 2];

#[derive(Clone)]
pub(crate) enum Shape {
    Point(Point),
    /// `Ax + By + C = 0`
    Line([f64; 3]),
    Segment([Point; 2]),
    /// The upper right corner, and the lower left.
    Box([Point; 2]),
    Path {
        points: Vec<Point>,
        is_closed: bool,
    },
    Polygon(Vec<Point>),
    Circle(Point, f64),
}

pub(crate) fn is_near(left: f64, right: f64) -> bool {
    left == right || (left - right).abs() <= TOLERANCE
}

/// With a NaN among the coordinates, only exact equality counts.
pub(crate) fn is_same_point(left: Point, right: Point) -> bool {
    let has_nan = left.iter().chain(&right).any(|number| number.is_nan());
    left.into_iter().zip(right).all(|(a, b)| Value::Float(a) == Value::Float(b) || !has_nan && is_near(a, b))
}

impl Shape {
    pub fn of(value: &Value, ty: Type) -> Result<Shape> {
        if ty == Type::POINT {
            point::coordinates(value.str()?).map(Shape::Point)
        } else {
            forms::read_binary(&mut value.bytes()?, ty)
        }
    }

    pub fn to_value(&self) -> Value {
        if let Shape::Point([x, y]) = self { point::of(*x, *y) } else { forms::to_binary(self).into() }
    }

    /// The least box around the points. NaN counts as the greatest number.
    pub fn box_around(points: &[Point]) -> Shape {
        let along = |axis: usize| points.iter().map(move |point| Value::Float(point[axis]));
        let number = |value: Option<Value>| value.and_then(|value| value.float().ok()).unwrap_or_default();
        Shape::Box([[0, 1].map(|axis| number(along(axis).max())), [0, 1].map(|axis| number(along(axis).min()))])
    }

    pub fn line_through([x, y]: Point, other: Point) -> Result<Shape> {
        if is_same_point([x, y], other) {
            bail!(INVALID_PARAMETER_VALUE, "invalid line specification: must be two distinct points");
        }
        let slope = (y - other[1]) / (x - other[0]);
        Ok(Shape::Line(match slope {
            _ if is_near(x, other[0]) || slope.is_infinite() => [-1.0, 0.0, x],
            _ if is_near(y, other[1]) || slope == 0.0 => [0.0, -1.0, y],
            _ => [slope, -1.0, y - slope * x + 0.0],
        }))
    }

    /// In order around it. A line and a circle have none.
    pub fn vertices(&self) -> Vec<Point> {
        match self {
            Shape::Point(point) => vec![*point],
            Shape::Segment(ends) => ends.to_vec(),
            Shape::Box([high, low]) => vec![*low, [low[0], high[1]], *high, [high[0], low[1]]],
            Shape::Path { points, .. } | Shape::Polygon(points) => points.clone(),
            Shape::Line(_) | Shape::Circle(..) => Vec::new(),
        }
    }

    /// The corners of the least box around it.
    pub fn bounds(&self) -> [Point; 2] {
        match self {
            Shape::Box(corners) => *corners,
            Shape::Circle(center, radius) => [*radius, -radius].map(|offset| center.map(|number| number + offset)),
            _ => Shape::box_around(&self.vertices()).bounds(),
        }
    }

    pub fn center(&self) -> Point {
        let points = match self {
            Shape::Circle(center, _) => return *center,
            Shape::Box(corners) => corners.to_vec(),
            _ => self.vertices(),
        };
        [0, 1].map(|axis| points.iter().map(|point| point[axis]).sum::<f64>() / points.len() as f64)
    }

    pub fn polygon_in_circle([x, y]: Point, radius: f64, corners: i64) -> Result<Shape> {
        if is_near(radius, 0.0) {
            bail!(FEATURE_NOT_SUPPORTED, "cannot convert circle with radius zero to polygon");
        } else if corners < 2 {
            bail!(INVALID_PARAMETER_VALUE, "must request at least 2 points");
        }
        crate::limits::check_array_elements(corners as usize)?;
        let angles = (0..corners).map(|corner| TAU / corners as f64 * corner as f64);
        Ok(Shape::Polygon(angles.map(|angle| [x - radius * angle.cos(), y + radius * angle.sin()]).collect()))
    }
}

/// The casts among the geometric types.
pub(crate) fn convert(value: &Value, from: Type, to: Type) -> Result<Value> {
    let shape = Shape::of(value, from)?;
    let (center, points) = (shape.center(), shape.vertices());
    Ok(match (&shape, to.base) {
        (_, Base::Point) => Shape::Point(center),
        (Shape::Circle(_, radius), Base::Box) => Shape::Box(Shape::Circle(center, radius / 2f64.sqrt()).bounds()),
        (_, Base::Box) => Shape::Box(shape.bounds()),
        (_, Base::Lseg) => Shape::Segment(shape.bounds()),
        (_, Base::Path) => Shape::Path { points, is_closed: true },
        (Shape::Box([high, _]), Base::Circle) => Shape::Circle(center, measure::between(center, *high)),
        (_, Base::Circle) => Shape::Circle(
            center,
            points.iter().map(|point| measure::between(*point, center)).sum::<f64>() / points.len() as f64,
        ),
        (Shape::Circle(_, radius), _) => Shape::polygon_in_circle(center, *radius, 12)?,
        (Shape::Path { is_closed: false, .. }, _) => {
            bail!(INVALID_PARAMETER_VALUE, "open path cannot be converted to polygon")
        }
        _ => Shape::Polygon(points),
    }
    .to_value())
}
