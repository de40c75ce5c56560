//! The signatures of window functions. The executor computes them.

use super::Body;
use super::registry::Registry;
use crate::Value;

pub(super) fn declare(r: &mut Registry) {
    for (names, overloads) in [
        ("row_number rank dense_rank", "-> int8"),
        ("percent_rank cume_dist", "-> float8"),
        ("ntile", "int4 -> int4"),
        ("lag lead", "T -> T | T int4 -> T | T int4 T -> T"),
        ("first_value last_value", "T -> T"),
        ("nth_value", "T int4 -> T"),
    ] {
        r.add(names, overloads, Body::Window).accepts_nulls();
    }
    // What the planner puts around the offset of a RANGE frame.
    r.dynamic("frame_offset", "T -> T", |_, a| {
        let is_valid = match &a[0] {
            Value::Null => bail!(NULL_VALUE_NOT_ALLOWED, "frame offset must not be null"),
            Value::Int(int) => *int >= 0,
            Value::Float(float) => *float >= 0.0,
            Value::Numeric(number) => !number.is_nan() && number.signum() >= 0,
            Value::Interval(interval) => interval.span() >= 0,
            _ => false,
        };
        if !is_valid {
            bail!(INVALID_PRECEDING_OR_FOLLOWING_SIZE, "invalid preceding or following size in window function");
        }
        Ok(a[0].clone())
    })
    .accepts_nulls();
}
