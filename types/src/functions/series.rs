//! `generate_series`, which yields its rows one at a time.

use std::cmp::Ordering;

use super::Rows;
use super::datetime::zone_of;
use super::registry::{Registry, single_column};
use crate::datetime::{add_interval, is_infinite};
use crate::{Numeric, Result, Value};

pub(super) fn declare(r: &mut Registry) {
    let integers = "int4 int4 -> int4 | int4 int4 int4 -> int4 | int8 int8 -> int8 | int8 int8 int8 -> int8";
    r.set("generate_series", integers, |_, a| {
        let (stop, step) = (a[1].int()?, a.get(2).map_or(Ok(1), Value::int)?);
        let past = direction(step.cmp(&0))?;
        let all = std::iter::successors(Some(a[0].int()?), move |int| int.checked_add(step));
        single_column(all.take_while(move |int| int.cmp(&stop) != past).map(Value::Int))
    });
    r.set("generate_series", "numeric numeric -> numeric | numeric numeric numeric -> numeric", |_, a| {
        for (value, name) in a.iter().zip(["start value", "stop value", "step size"]) {
            let number = value.numeric()?;
            if !number.is_finite() {
                bail!(INVALID_PARAMETER_VALUE, "{name} cannot be {}", if number.is_nan() { "NaN" } else { "infinity" });
            }
        }
        let step = a.get(2).map_or(Ok(Numeric::ONE), |step| step.numeric().cloned())?;
        series(a, step.signum().cmp(&0), move |value| Ok(value.numeric()?.add(&step)?.into()))
    });
    let timestamps = "timestamp timestamp interval -> timestamp | timestamptz timestamptz interval -> timestamptz";
    r.set("generate_series", timestamps, |c, a| {
        let (step, zone) = (a[2].interval()?, zone_of(c, c.result).clone());
        if is_infinite(a[0].micros()?) {
            bail!(INVALID_PARAMETER_VALUE, "start value cannot be infinity");
        }
        series(a, step.span().cmp(&0), move |value| add_interval(value.micros()?, step, &zone).map(Value::Timestamp))
    })
    .zoned();
}

/// How a value past the end compares with the end.
fn direction(step_to_zero: Ordering) -> Result<Ordering> {
    if step_to_zero.is_eq() {
        bail!(INVALID_PARAMETER_VALUE, "step size cannot equal zero");
    }
    Ok(step_to_zero)
}

fn series(
    args: &[Value],
    step_to_zero: Ordering,
    next: impl Fn(&Value) -> Result<Value> + Send + 'static,
) -> Result<Rows> {
    let (stop, past) = (args[1].clone(), direction(step_to_zero)?);
    let all = std::iter::successors(Some(Ok(args[0].clone())), move |last| last.as_ref().ok().map(&next));
    let within = all.take_while(move |value| !value.as_ref().is_ok_and(|value| value.cmp(&stop) == past));
    Ok(Box::new(within.map(|value| value.map(|value| vec![value]))))
}
