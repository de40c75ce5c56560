//! Ordered-set aggregates. The caller feeds them in `WITHIN GROUP` order: the value, then any direct argument.

use crate::functions::registry::Registry;
use crate::{Accumulator, Body, Call, Result, Value};

pub fn declare(r: &mut Registry) {
    let continuous = "float8 float8 -> float8 | interval float8 -> interval \
        | float8 _float8 -> _float8 | interval _float8 -> _interval";
    r.add("percentile_cont", continuous, Body::Aggregate(|_| percentile(interpolate)));
    r.add("percentile_disc", "T float8 -> T | T _float8 -> T[]", Body::Aggregate(|_| percentile(pick)));
    r.aggregate::<Mode>("mode", "T -> T");
}

/// From the number of rows, the value at each place among them, and a fraction.
type ValueAt = fn(usize, &dyn Fn(usize) -> Value, f64) -> Result<Value>;

struct Percentile {
    kept: Vec<Value>,
    rows: usize,
    expected_rows: Option<usize>,
    /// If the number of rows is known beforehand: the places of those that are kept, which ascend.
    places: Vec<usize>,
    /// One fraction, or an array of them.
    fractions: Value,
    at: ValueAt,
}

fn percentile(at: ValueAt) -> Box<dyn Accumulator> {
    Box::new(Percentile {
        kept: Vec::new(),
        rows: 0,
        expected_rows: None,
        places: Vec::new(),
        fractions: Value::Null,
        at,
    })
}

impl Percentile {
    /// The places that either kind of percentile reads.
    fn places_among(&self, rows: usize) -> Vec<usize> {
        let fractions = self.fractions.as_array().map_or(std::slice::from_ref(&self.fractions), |array| array.values());
        let near = |fraction: f64| {
            let position = fraction * (rows - 1) as f64;
            [position.floor() as usize, position.ceil() as usize, discrete_place(rows, fraction)]
        };
        let mut places: Vec<usize> = fractions.iter().filter_map(|each| each.float().ok()).flat_map(near).collect();
        places.sort_unstable();
        places.dedup();
        places
    }

    fn value(&self, place: usize) -> Value {
        let is_sparse = self.expected_rows.is_some();
        self.kept[if is_sparse { self.places.partition_point(|kept| *kept < place) } else { place }].clone()
    }
}

impl Accumulator for Percentile {
    fn keeps_input(&self) -> bool {
        self.expected_rows.is_none()
    }

    fn expect_rows(&mut self, count: usize) {
        self.expected_rows = Some(count);
    }

    fn add(&mut self, _: &Call, args: &[Value]) -> Result<()> {
        if self.rows == 0 {
            self.fractions = args[1].clone();
            self.places = self.expected_rows.map(|rows| self.places_among(rows)).unwrap_or_default();
        }
        if self.keeps_input() || self.places.get(self.kept.len()) == Some(&self.rows) {
            self.kept.push(args[0].clone());
        }
        self.rows += 1;
        Ok(())
    }

    fn result(&self, _: &Call) -> Result<Value> {
        let at = |fraction: &Value| match *fraction {
            Value::Float(fraction @ 0.0..=1.0) => (self.at)(self.rows, &|place| self.value(place), fraction),
            Value::Float(other) => bail!(NUMERIC_VALUE_OUT_OF_RANGE, "percentile value {other} is not between 0 and 1"),
            _ => Ok(Value::Null),
        };
        self.fractions.as_array().map_or_else(|| at(&self.fractions), |array| array.try_map(at).map(Value::from))
    }
}

fn discrete_place(rows: usize, fraction: f64) -> usize {
    ((fraction * rows as f64).ceil() as usize).saturating_sub(1)
}

fn pick(rows: usize, value: &dyn Fn(usize) -> Value, fraction: f64) -> Result<Value> {
    Ok(value(discrete_place(rows, fraction)))
}

fn interpolate(rows: usize, value: &dyn Fn(usize) -> Value, fraction: f64) -> Result<Value> {
    let position = fraction * (rows - 1) as f64;
    match (value(position.floor() as usize), value(position.ceil() as usize)) {
        (low, _) if position.fract() == 0.0 => Ok(low),
        (Value::Interval(low), Value::Interval(high)) => {
            Ok(low.plus(high.plus(low.negate()?)?.scale(|part| part * position.fract())?)?.into())
        }
        (low, high) => Ok((low.float()? + (high.float()? - low.float()?) * position.fract()).into()),
    }
}

/// The current run of equal values, and the first of the longest runs.
#[derive(Default)]
struct Mode {
    run: (Value, usize),
    longest: (Value, usize),
}

impl Accumulator for Mode {
    fn add(&mut self, call: &Call, args: &[Value]) -> Result<()> {
        if !call.result.equals(&self.run.0, &args[0]) {
            self.run = (args[0].clone(), 0);
        }
        self.run.1 += 1;
        if self.run.1 > self.longest.1 {
            self.longest = self.run.clone();
        }
        Ok(())
    }

    fn result(&self, _: &Call) -> Result<Value> {
        Ok(self.longest.0.clone())
    }
}
