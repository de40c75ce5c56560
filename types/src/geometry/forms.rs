//! The text and binary forms of the geometric types other than `point`.

use super::{Point, Shape, is_near};
use crate::binary::{malformed, take};
use crate::datatype::operations::{DEFAULT, Operations};
use crate::{Base, Env, Error, Result, SqlState, Type, float, to_text};

pub(crate) const SHAPE: Operations = Operations {
    parse_text: |text, ty, _| Ok(Parser { text, rest: text, ty }.shape()?.to_value()),
    write_text: |value, ty, env, out| {
        out.extend(Shape::of(value, ty).map_or_else(|_| String::new(), |shape| format(&shape, env)).bytes())
    },
    parse_binary: |bytes, ty| Ok(read_binary(bytes, ty)?.to_value()),
    order: None,
    ..DEFAULT
};

struct Parser<'t> {
    text: &'t str,
    rest: &'t str,
    ty: Type,
}

impl Parser<'_> {
    fn invalid(&self) -> Error {
        Error::invalid_text(self.ty, self.text)
    }

    fn eat(&mut self, symbol: char) -> bool {
        self.rest = self.rest.trim_ascii_start();
        self.rest.strip_prefix(symbol).map(|rest| self.rest = rest).is_some()
    }

    fn expect(&mut self, symbol: char) -> Result<()> {
        if self.eat(symbol) { Ok(()) } else { Err(self.invalid()) }
    }

    fn number(&mut self) -> Result<f64> {
        let number;
        (number, self.rest) =
            self.rest.split_at(self.rest.find([',', '(', ')', ']', '}', '>']).unwrap_or(self.rest.len()));
        match float::parse(number, Type::FLOAT8) {
            Err(error) if error.state == SqlState::INVALID_TEXT_REPRESENTATION => Err(self.invalid()),
            other => other?.float(),
        }
    }

    fn point(&mut self) -> Result<Point> {
        let is_enclosed = self.eat('(');
        let point = [self.number()?, self.expect(',').and_then(|()| self.number())?];
        if is_enclosed { self.expect(')').map(|()| point) } else { Ok(point) }
    }

    /// Takes a parenthesis that encloses the whole, and not only the first point.
    fn eat_outer_parenthesis(&mut self, may_be_alone: bool) -> bool {
        let inner = self.rest.trim_ascii_start().strip_prefix('(');
        inner.is_some_and(|inner| inner.trim_ascii_start().starts_with('(') || may_be_alone && !inner.contains('('))
            && self.eat('(')
    }

    /// With whether they are in square brackets.
    fn points(&mut self) -> Result<(Vec<Point>, bool)> {
        let is_open = self.eat('[');
        let is_enclosed = !is_open && self.eat_outer_parenthesis(true);
        let mut points = vec![self.point()?];
        while self.eat(',') || self.rest.starts_with('(') {
            points.push(self.point()?);
        }
        if is_open || is_enclosed {
            self.expect(if is_open { ']' } else { ')' })?;
        }
        Ok((points, is_open))
    }

    fn shape(mut self) -> Result<Shape> {
        let shape = if self.ty.base == Base::Circle {
            let is_enclosed = self.eat('<') || self.eat_outer_parenthesis(false);
            let center = self.point()?;
            self.eat(',');
            let radius = self.number()?;
            if radius < 0.0 || is_enclosed && !self.eat('>') && !self.eat(')') {
                return Err(self.invalid());
            }
            Shape::Circle(center, radius)
        } else if self.ty.base == Base::Line && self.eat('{') {
            let mut number = |end| self.number().and_then(|number| self.expect(end).map(|()| number));
            line([number(',')?, number(',')?, number('}')?], SqlState::INVALID_TEXT_REPRESENTATION)?
        } else {
            let (points, is_open) = self.points()?;
            match (self.ty.base, &points[..]) {
                (Base::Line, &[from, to]) => Shape::line_through(from, to)
                    .map_err(|error| Error::new(self.invalid().state, error.to_string()))?,
                (Base::Lseg, &[from, to]) => Shape::Segment([from, to]),
                (Base::Box, [_, _]) if !is_open => Shape::box_around(&points),
                (Base::Path, _) => Shape::Path { points, is_closed: !is_open },
                (Base::Polygon, _) if !is_open => Shape::Polygon(points),
                _ => return Err(self.invalid()),
            }
        };
        if self.rest.trim_ascii().is_empty() { Ok(shape) } else { Err(self.invalid()) }
    }
}

fn line([a, b, c]: [f64; 3], state: SqlState) -> Result<Shape> {
    if is_near(a, 0.0) && is_near(b, 0.0) {
        return Err(Error::new(state, "invalid line specification: A and B cannot both be zero"));
    }
    Ok(Shape::Line([a, b, c]))
}

fn format(shape: &Shape, env: &Env) -> String {
    let numbers = |numbers: &[f64]| {
        Vec::from_iter(numbers.iter().map(|each| to_text(&(*each).into(), Type::FLOAT8, env))).join(",")
    };
    let list = |points: &[Point]| Vec::from_iter(points.iter().map(|point| format!("({})", numbers(point)))).join(",");
    match shape {
        Shape::Point(point) => list(&[*point]),
        Shape::Line(factors) => format!("{{{}}}", numbers(factors)),
        Shape::Box(corners) => list(corners),
        Shape::Segment(_) | Shape::Path { is_closed: false, .. } => format!("[{}]", list(&shape.vertices())),
        Shape::Path { points, .. } | Shape::Polygon(points) => format!("({})", list(points)),
        Shape::Circle(center, radius) => format!("<{},{}>", list(&[*center]), numbers(&[*radius])),
    }
}

pub(super) fn read_binary(bytes: &mut &[u8], ty: Type) -> Result<Shape> {
    let number = |bytes: &mut &[u8]| take(bytes).map(f64::from_be_bytes);
    let point = |bytes: &mut &[u8]| Ok([number(bytes)?, number(bytes)?]);
    let points = |bytes: &mut &[u8]| match u32::from_be_bytes(take(bytes)?) {
        0 => Err(malformed()),
        count => (0..count).map(|_| point(bytes)).collect::<Result<Vec<_>>>(),
    };
    Ok(match ty.base {
        Base::Line => line([number(bytes)?, number(bytes)?, number(bytes)?], malformed().state)?,
        Base::Lseg => Shape::Segment([point(bytes)?, point(bytes)?]),
        Base::Box => Shape::box_around(&[point(bytes)?, point(bytes)?]),
        Base::Path => Shape::Path { is_closed: take(bytes)? != [0], points: points(bytes)? },
        Base::Polygon => Shape::Polygon(points(bytes)?),
        _ => match (point(bytes)?, number(bytes)?) {
            (_, radius) if radius < 0.0 => return Err(malformed()),
            (center, radius) => Shape::Circle(center, radius),
        },
    })
}

pub(super) fn to_binary(shape: &Shape) -> Vec<u8> {
    let mut out = Vec::new();
    if let Shape::Path { is_closed, .. } = shape {
        out.push((*is_closed).into());
    }
    let numbers = match shape {
        Shape::Point(point) => point.to_vec(),
        Shape::Line(factors) => factors.to_vec(),
        Shape::Segment(points) | Shape::Box(points) => points.concat(),
        Shape::Path { points, .. } | Shape::Polygon(points) => {
            out.extend((points.len() as u32).to_be_bytes());
            points.concat()
        }
        Shape::Circle([x, y], radius) => vec![*x, *y, *radius],
    };
    out.extend(numbers.into_iter().flat_map(f64::to_be_bytes));
    out
}
