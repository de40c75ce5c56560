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

struct Percentile {
    sorted: Vec<Value>,
    /// One fraction, or an array of them.
    fractions: Value,
    at: fn(&[Value], f64) -> Result<Value>,
}

fn percentile(at: fn(&[Value], f64) -> Result<Value>) -> Box<dyn Accumulator> {
    Box::new(Percentile { sorted: Vec::new(), fractions: Value::Null, at })
}

impl Accumulator for Percentile {
    fn keeps_input(&self) -> bool {
        true
    }

    fn add(&mut self, _: &Call, args: &[Value]) -> Result<()> {
        if self.sorted.is_empty() {
            self.fractions = args[1].clone();
        }
        self.sorted.push(args[0].clone());
        Ok(())
    }

    fn result(&self, _: &Call) -> Result<Value> {
        let at = |fraction: &Value| match *fraction {
            Value::Float(fraction @ 0.0..=1.0) => (self.at)(&self.sorted, fraction),
            Value::Float(other) => bail!(NUMERIC_VALUE_OUT_OF_RANGE, "percentile value {other} is not between 0 and 1"),
            _ => Ok(Value::Null),
        };
        self.fractions.as_array().map_or_else(|| at(&self.fractions), |array| array.try_map(at).map(Value::from))
    }
}

fn pick(sorted: &[Value], fraction: f64) -> Result<Value> {
    Ok(sorted[((fraction * sorted.len() as f64).ceil() as usize).saturating_sub(1)].clone())
}

fn interpolate(sorted: &[Value], fraction: f64) -> Result<Value> {
    let position = fraction * (sorted.len() - 1) as f64;
    match (&sorted[position.floor() as usize], &sorted[position.ceil() as usize]) {
        (low, _) if position.fract() == 0.0 => Ok(low.clone()),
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
