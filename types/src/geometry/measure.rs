//! Distances, areas and containment.

use std::f64::consts::PI;

use super::{Point, Shape, TOLERANCE};
use crate::interrupt;

pub fn between(from: Point, to: Point) -> f64 {
    let [x, y] = [0, 1].map(|axis| (from[axis] - to[axis]).abs());
    if x.is_infinite() || y.is_infinite() {
        return f64::INFINITY;
    }
    // This form, and not `hypot`, gives PostgreSQL's last digit.
    let (long, short) = if x < y { (y, x) } else { (x, y) };
    if short == 0.0 { long } else { long * (1.0 + (short / long) * (short / long)).sqrt() }
}

fn to_segment(point: Point, [from, to]: [Point; 2]) -> f64 {
    let (along, offset) = ([0, 1].map(|axis| to[axis] - from[axis]), [0, 1].map(|axis| point[axis] - from[axis]));
    let share = (offset[0] * along[0] + offset[1] * along[1]) / (along[0] * along[0] + along[1] * along[1]);
    match share {
        1.0.. => between(point, to),
        0.0..1.0 if along[0] == 0.0 => offset[0].abs(),
        0.0..1.0 if along[1] == 0.0 => offset[1].abs(),
        0.0..1.0 => between(point, [0, 1].map(|axis| from[axis] + share * along[axis])),
        _ => between(point, from),
    }
}

/// Positive if the point lies to the left of the segment.
fn side(point: Point, [from, to]: [Point; 2]) -> f64 {
    (to[0] - from[0]) * (point[1] - from[1]) - (to[1] - from[1]) * (point[0] - from[0])
}

/// Whether each passes through the other, and does not only touch it.
fn cross(own: [Point; 2], other: [Point; 2]) -> bool {
    side(own[0], other) * side(own[1], other) < 0.0 && side(other[0], own) * side(other[1], own) < 0.0
}

impl Shape {
    pub fn edges(&self) -> Vec<[Point; 2]> {
        let points = self.vertices();
        let is_closed = !matches!(self, Shape::Segment(_) | Shape::Path { is_closed: false, .. }) || points.len() == 1;
        let closing = points.last().zip(points.first()).filter(|_| is_closed).map(|(last, first)| [*last, *first]);
        points.windows(2).map(|pair| [pair[0], pair[1]]).chain(closing).collect()
    }

    /// None for an open path.
    pub fn area(&self) -> Option<f64> {
        match self {
            Shape::Box([high, low]) => Some((high[0] - low[0]) * (high[1] - low[1])),
            Shape::Circle(_, radius) => Some(radius * radius * PI),
            Shape::Path { is_closed: false, .. } => None,
            _ => Some(self.edges().iter().map(|[from, to]| from[0] * to[1] - from[1] * to[0]).sum::<f64>().abs() / 2.0),
        }
    }

    pub fn length(&self) -> f64 {
        self.edges().iter().map(|[from, to]| between(*from, *to)).sum()
    }

    /// Whether the point is inside its outline, or on it.
    pub fn encloses(&self, point: Point) -> bool {
        match self {
            Shape::Box([high, low]) => (0..2).all(|axis| (low[axis]..=high[axis]).contains(&point[axis])),
            Shape::Circle(center, radius) => between(*center, point) <= *radius,
            Shape::Line([a, b, c]) => (a * point[0] + b * point[1] + c).abs() <= TOLERANCE,
            _ if self.edges().into_iter().any(|edge| to_segment(point, edge) <= TOLERANCE) => true,
            Shape::Polygon(_) | Shape::Path { is_closed: true, .. } => {
                let turn = |edge: [Point; 2]| match (edge[0][1] <= point[1], edge[1][1] <= point[1]) {
                    (true, false) => i32::from(side(point, edge) > 0.0),
                    (false, true) => -i32::from(side(point, edge) < 0.0),
                    _ => 0,
                };
                self.edges().into_iter().map(turn).sum::<i32>() != 0
            }
            _ => false,
        }
    }

    pub fn contains(&self, other: &Shape) -> bool {
        match (self, other) {
            (Shape::Circle(center, radius), Shape::Circle(inner, own)) => {
                between(*center, *inner) <= radius - own + TOLERANCE
            }
            (Shape::Box([high, low]), Shape::Box([top, bottom])) => {
                (0..2).all(|axis| top[axis] <= high[axis] + TOLERANCE && low[axis] <= bottom[axis] + TOLERANCE)
            }
            (_, Shape::Point(point)) => self.encloses(*point),
            _ => other.edges().into_iter().all(|edge| {
                interrupt::poll().is_ok()
                    && [edge[0], edge[1], Shape::Segment(edge).center()].into_iter().all(|point| self.encloses(point))
                    && !self.edges().into_iter().any(|own| cross(own, edge))
            }),
        }
    }

    /// Zero if they meet. A box, a polygon and a circle count with their insides.
    pub fn distance(&self, other: &Shape) -> f64 {
        let is_solid = |shape: &Shape| matches!(shape, Shape::Box(_) | Shape::Polygon(_));
        let holds = |outer: &Shape, inner: &Shape| {
            is_solid(outer) && inner.vertices().first().is_some_and(|point| outer.encloses(*point))
        };
        match (self, other) {
            (Shape::Point(from), Shape::Point(to)) => between(*from, *to),
            (Shape::Circle(center, radius), rest) | (rest, Shape::Circle(center, radius)) => {
                let gap = Shape::Point(*center).distance(rest) - radius;
                if gap < 0.0 { 0.0 } else { gap }
            }
            (Shape::Line([a, b, c]), Shape::Line([d, e, f])) => {
                let ratio = if d.abs() > e.abs() { a / d } else { b / e };
                if (a * e - b * d).abs() > TOLERANCE { 0.0 } else { (c - ratio * f).abs() / a.hypot(*b) }
            }
            (Shape::Line([a, b, c]), rest) | (rest, Shape::Line([a, b, c])) => {
                let offsets = Vec::from_iter(rest.vertices().iter().map(|[x, y]| (a * x + b * y + c) / a.hypot(*b)));
                let is_crossed = offsets.iter().any(|offset| offset * offsets[0] < 0.0);
                if is_crossed { 0.0 } else { offsets.into_iter().map(f64::abs).fold(f64::NAN, f64::min) }
            }
            _ if holds(self, other) || holds(other, self) => 0.0,
            _ => {
                let gap = |own: [Point; 2], other: [Point; 2]| {
                    let ends =
                        own.map(|end| to_segment(end, other)).into_iter().chain(other.map(|end| to_segment(end, own)));
                    if cross(own, other) { 0.0 } else { ends.fold(f64::NAN, f64::min) }
                };
                let (edges, others) =
                    (self.edges().into_iter().take_while(|_| interrupt::poll().is_ok()), other.edges());
                edges.flat_map(|own| others.iter().map(move |other| gap(own, *other))).fold(f64::NAN, f64::min)
            }
        }
    }
}
