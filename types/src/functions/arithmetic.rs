//! The arithmetic and bitwise operators on numbers.

use super::registry::Registry;
use super::{Call, Value};
use crate::{Base, Error, Result, float, integer};

pub(super) const INTEGER: &str = "int2 -> int2 | int4 -> int4 | int8 -> int8";
const INTEGERS: &str = "int2 int2 -> int2 | int4 int4 -> int4 | int8 int8 -> int8";
const SHIFTS: &str = "int2 int4 -> int2 | int4 int4 -> int4 | int8 int4 -> int8";
const FLOAT: &str = "float4 -> float4 | float8 -> float8";
/// The mixed overloads make a `real` with any other number a `double precision`.
const FLOATS: &str =
    "float4 float4 -> float4 | float8 float8 -> float8 | float4 float8 -> float8 | float8 float4 -> float8";
const NUMERICS: &str = "numeric numeric -> numeric";

pub(super) fn declare(r: &mut Registry) {
    r.scalar("+", INTEGERS, |c, a| integer::checked(a[0].int()?.checked_add(a[1].int()?), c.result));
    r.scalar("-", INTEGERS, |c, a| integer::checked(a[0].int()?.checked_sub(a[1].int()?), c.result));
    r.scalar("*", INTEGERS, |c, a| integer::checked(a[0].int()?.checked_mul(a[1].int()?), c.result));
    r.scalar("/", INTEGERS, |c, a| integer::checked(a[0].int()?.checked_div(divisor(&a[1])?), c.result));
    r.scalar("% mod", INTEGERS, |_, a| Ok(a[0].int()?.wrapping_rem(divisor(&a[1])?).into()));
    r.scalar("-", INTEGER, |c, a| integer::checked(a[0].int()?.checked_neg(), c.result));
    r.scalar("@ abs", INTEGER, |c, a| integer::checked(a[0].int()?.checked_abs(), c.result));

    r.scalar("&", INTEGERS, |_, a| Ok((a[0].int()? & a[1].int()?).into()));
    r.scalar("|", INTEGERS, |_, a| Ok((a[0].int()? | a[1].int()?).into()));
    r.scalar("#", INTEGERS, |_, a| Ok((a[0].int()? ^ a[1].int()?).into()));
    r.scalar("~", INTEGER, |_, a| Ok((!a[0].int()?).into()));
    r.scalar("<<", SHIFTS, |c, a| shift(c, a, |int, bits| int << bits));
    r.scalar(">>", SHIFTS, |c, a| shift(c, a, |int, bits| int >> bits));

    r.scalar("+", FLOATS, |c, a| floats(c, a, |x, y| (x + y, true)));
    r.scalar("-", FLOATS, |c, a| floats(c, a, |x, y| (x - y, true)));
    r.scalar("*", FLOATS, |c, a| floats(c, a, |x, y| (x * y, x == 0.0 || y == 0.0)));
    r.scalar("/", FLOATS, |c, a| {
        if a[1].float()? == 0.0 && !a[0].float()?.is_nan() {
            return Err(Error::division_by_zero());
        }
        floats(c, a, |x, y| (x / y, x == 0.0 || y.is_infinite()))
    });
    r.scalar("-", FLOAT, |_, a| Ok((-a[0].float()?).into()));
    r.scalar("@ abs", FLOAT, |_, a| Ok(a[0].float()?.abs().into()));

    r.scalar("+", NUMERICS, |_, a| Ok(a[0].numeric()?.add(a[1].numeric()?)?.into()));
    r.scalar("-", NUMERICS, |_, a| Ok(a[0].numeric()?.sub(a[1].numeric()?)?.into()));
    r.scalar("*", NUMERICS, |_, a| Ok(a[0].numeric()?.mul(a[1].numeric()?)?.into()));
    r.scalar("/", NUMERICS, |_, a| Ok(a[0].numeric()?.div(a[1].numeric()?)?.into()));
    r.scalar("% mod", NUMERICS, |_, a| Ok(a[0].numeric()?.rem(a[1].numeric()?)?.into()));
    r.scalar("-", "numeric -> numeric", |_, a| Ok(a[0].numeric()?.negate().into()));
    r.scalar("@ abs", "numeric -> numeric", |_, a| Ok(a[0].numeric()?.abs().into()));

    r.scalar("+", &format!("{INTEGER} | {FLOAT} | numeric -> numeric"), |_, a| Ok(a[0].clone()));
}

fn divisor(value: &Value) -> Result<i64> {
    Some(value.int()?).filter(|&int| int != 0).ok_or_else(Error::division_by_zero)
}

/// Shifts wrap, in both the count and the result, as the processor's do.
fn shift(call: &Call, args: &[Value], apply: fn(i64, i64) -> i64) -> Result<Value> {
    let (int, bits) = (args[0].int()?, args[1].int()?);
    Ok(Value::Int(match call.result.base {
        Base::Int2 => (apply(int, bits & 31) as i16).into(),
        Base::Int4 => (apply(int, bits & 31) as i32).into(),
        _ => apply(int, bits & 63),
    }))
}

/// `apply` gives the result, and whether zero is a rightful one.
#[inline]
fn floats(call: &Call, args: &[Value], apply: impl Fn(f64, f64) -> (f64, bool)) -> Result<Value> {
    let (x, y) = (args[0].float()?, args[1].float()?);
    let (result, may_be_zero) = apply(x, y);
    float::checked(result, call.result, x.is_infinite() || y.is_infinite(), may_be_zero)
}
