//! Mathematical functions.

use std::f64::consts::PI;

use super::registry::Registry;
use crate::numeric::Rounding;
use crate::{Numeric, Result, Type, Value, float, integer, interrupt};

const FLOAT: &str = "float8 -> float8";
const NUMERIC: &str = "numeric -> numeric";
const NUMERICS: &str = "numeric numeric -> numeric";
/// The greatest argument whose factorial fits a `numeric`.
const MAX_FACTORIAL: i64 = 32_177;

pub(super) fn declare(r: &mut Registry) {
    declare_floats(r);
    declare_trigonometry(r);
    declare_numerics(r);
    let integers = "int4 int4 -> int4 | int8 int8 -> int8";
    r.scalar("gcd", integers, |c, a| integer::checked(gcd(a[0].int()?, a[1].int()?).try_into().ok(), c.result));
    r.scalar("lcm", integers, |c, a| {
        let (x, y) = (a[0].int()?, a[1].int()?);
        integer::checked((i128::from(x) * i128::from(y) / gcd(x, y).max(1)).abs().try_into().ok(), c.result)
    });
    r.scalar("random", "-> float8", |_, _| Ok(fastrand::f64().into())).volatile();
}

fn declare_floats(r: &mut Registry) {
    r.scalar("round", FLOAT, |_, a| Ok(a[0].float()?.round_ties_even().into()));
    r.scalar("trunc", FLOAT, |_, a| Ok(a[0].float()?.trunc().into()));
    r.scalar("floor", FLOAT, |_, a| Ok(a[0].float()?.floor().into()));
    r.scalar("ceil ceiling", FLOAT, |_, a| Ok(a[0].float()?.ceil().into()));
    r.scalar("sign", FLOAT, |_, a| Ok(a[0].float().map(|x| if x.abs() > 0.0 { x.signum() } else { 0.0 })?.into()));
    r.scalar("cbrt ||/", FLOAT, |_, a| Ok(a[0].float()?.cbrt().into()));
    r.scalar("sqrt |/", FLOAT, |_, a| match a[0].float()? {
        x if x < 0.0 => bail!(INVALID_ARGUMENT_FOR_POWER_FUNCTION, "cannot take square root of a negative number"),
        x => Ok(x.sqrt().into()),
    });
    r.scalar("exp", FLOAT, |c, a| {
        let x = a[0].float()?;
        float::checked(x.exp(), c.result, x.is_infinite(), x.is_infinite())
    });
    r.scalar("ln", FLOAT, |_, a| logarithm(a[0].float()?, f64::ln));
    r.scalar("log log10", FLOAT, |_, a| logarithm(a[0].float()?, f64::log10));
    r.scalar("power pow ^", "float8 float8 -> float8", |_, a| power(a[0].float()?, a[1].float()?));
    r.scalar("width_bucket", "float8 float8 float8 int4 -> int4", |_, a| {
        let (x, low, high) = (a[0].float()?, a[1].float()?, a[2].float()?);
        check_bounds([x, low, high], a)?;
        bucket(((x - low) / (high - low) * a[3].int()? as f64).floor(), a[3].int()?)
    });
}

fn declare_trigonometry(r: &mut Registry) {
    r.scalar("pi", "-> float8", |_, _| Ok(PI.into()));
    r.scalar("degrees", FLOAT, |_, a| Ok((a[0].float()? / (PI / 180.0)).into()));
    r.scalar("radians", FLOAT, |_, a| Ok(a[0].float()?.to_radians().into()));
    r.scalar("sin", FLOAT, |_, a| within_domain(a, f64::sin));
    r.scalar("cos", FLOAT, |_, a| within_domain(a, f64::cos));
    r.scalar("tan", FLOAT, |_, a| within_domain(a, f64::tan));
    r.scalar("cot", FLOAT, |_, a| within_domain(a, |x| x.tan().recip()));
    r.scalar("asin", FLOAT, |_, a| within_domain(a, f64::asin));
    r.scalar("acos", FLOAT, |_, a| within_domain(a, f64::acos));
    r.scalar("atan", FLOAT, |_, a| within_domain(a, f64::atan));
    r.scalar("sinh", FLOAT, |_, a| within_domain(a, f64::sinh));
    r.scalar("cosh", FLOAT, |_, a| within_domain(a, f64::cosh));
    r.scalar("tanh", FLOAT, |_, a| within_domain(a, f64::tanh));
    r.scalar("asinh", FLOAT, |_, a| within_domain(a, f64::asinh));
    r.scalar("acosh", FLOAT, |_, a| within_domain(a, f64::acosh));
    r.scalar("atanh", FLOAT, |_, a| within_domain(a, f64::atanh));
    r.scalar("atan2", "float8 float8 -> float8", |_, a| Ok(a[0].float()?.atan2(a[1].float()?).into()));
}

fn declare_numerics(r: &mut Registry) {
    let with_scale = "numeric -> numeric | numeric int4 -> numeric";
    r.scalar("round", with_scale, |_, a| rescale(a, Rounding::Nearest));
    r.scalar("trunc", with_scale, |_, a| rescale(a, Rounding::TowardZero));
    r.scalar("floor", NUMERIC, |_, a| rescale(a, Rounding::Floor));
    r.scalar("ceil ceiling", NUMERIC, |_, a| rescale(a, Rounding::Ceiling));
    r.scalar("sign", NUMERIC, |_, a| {
        let x = a[0].numeric()?;
        Ok(if x.is_nan() { Numeric::NAN } else { i64::from(x.signum()).into() }.into())
    });
    r.scalar("sqrt", NUMERIC, |_, a| Ok(a[0].numeric()?.sqrt()?.into()));
    r.scalar("exp", NUMERIC, |_, a| Ok(a[0].numeric()?.exp()?.into()));
    r.scalar("ln", NUMERIC, |_, a| Ok(a[0].numeric()?.ln()?.into()));
    r.scalar("log log10", NUMERIC, |_, a| Ok(a[0].numeric()?.log(&10.into())?.into()));
    r.scalar("log", NUMERICS, |_, a| Ok(a[1].numeric()?.log(a[0].numeric()?)?.into()));
    r.scalar("power pow ^", NUMERICS, |_, a| Ok(a[0].numeric()?.power(a[1].numeric()?)?.into()));
    r.scalar("div", NUMERICS, |_, a| Ok(a[0].numeric()?.div_to(a[1].numeric()?, 0, Rounding::TowardZero)?.into()));
    r.scalar("scale", "numeric -> int4", |_, a| a[0].numeric().map(|x| x.is_finite().then(|| x.scale()).into()));
    r.scalar("min_scale", "numeric -> int4", |_, a| {
        a[0].numeric().map(|x| x.is_finite().then(|| x.min_scale()).into())
    });
    r.scalar("trim_scale", NUMERIC, |_, a| Ok(a[0].numeric()?.trim_scale()?.into()));
    r.scalar("factorial", "int8 -> numeric", |_, a| match a[0].int()? {
        ..0 => bail!(NUMERIC_VALUE_OUT_OF_RANGE, "factorial of a negative number is undefined"),
        n @ ..=MAX_FACTORIAL => Ok(product(1, n.max(1))?.into()),
        _ => bail!(NUMERIC_VALUE_OUT_OF_RANGE, "value overflows numeric format"),
    });
    r.scalar("width_bucket", "numeric numeric numeric int4 -> int4", |_, a| {
        let (x, low, high) = (a[0].numeric()?, a[1].numeric()?, a[2].numeric()?);
        check_bounds([x, low, high].map(Numeric::to_f64), a)?;
        let offset = x.sub(low)?.mul(&a[3].int()?.into())?;
        bucket(offset.div_to(&high.sub(low)?, 0, Rounding::Floor)?.to_f64(), a[3].int()?)
    });
}

/// Of the integers from `first` to `last`. Halving the range keeps the factors short until the last few steps.
fn product(first: i64, last: i64) -> Result<Numeric> {
    if first == last {
        return Ok(first.into());
    }
    interrupt::poll()?;
    let middle = first.midpoint(last);
    product(first, middle)?.mul(&product(middle + 1, last)?)
}

fn rescale(args: &[Value], rounding: Rounding) -> Result<Value> {
    Ok(args[0].numeric()?.rescale(args.get(1).map_or(Ok(0), Value::int)?, rounding)?.into())
}

fn gcd(x: i64, y: i64) -> i128 {
    if y == 0 { i128::from(x).abs() } else { gcd(y, x.wrapping_rem(y)) }
}

fn within_domain(args: &[Value], apply: fn(f64) -> f64) -> Result<Value> {
    let x = args[0].float()?;
    match apply(x) {
        result if result.is_nan() && !x.is_nan() => bail!(NUMERIC_VALUE_OUT_OF_RANGE, "input is out of range"),
        result => Ok(result.into()),
    }
}

fn logarithm(x: f64, apply: fn(f64) -> f64) -> Result<Value> {
    if x == 0.0 {
        bail!(INVALID_ARGUMENT_FOR_LOGARITHM, "cannot take logarithm of zero");
    } else if x < 0.0 {
        bail!(INVALID_ARGUMENT_FOR_LOGARITHM, "cannot take logarithm of a negative number");
    }
    Ok(apply(x).into())
}

fn power(base: f64, exponent: f64) -> Result<Value> {
    if base == 0.0 && exponent < 0.0 {
        bail!(INVALID_ARGUMENT_FOR_POWER_FUNCTION, "zero raised to a negative power is undefined");
    } else if base < 0.0 && exponent.fract().abs() > 0.0 {
        bail!(
            INVALID_ARGUMENT_FOR_POWER_FUNCTION,
            "a negative number raised to a non-integer power yields a complex result"
        );
    }
    let has_infinity = base.is_infinite() || exponent.is_infinite();
    float::checked(base.powf(exponent), Type::FLOAT8, has_infinity, has_infinity || base == 0.0)
}

fn check_bounds([x, low, high]: [f64; 3], args: &[Value]) -> Result<()> {
    let problem = if args[3].int()? <= 0 {
        "count must be greater than zero"
    } else if x.is_nan() || low.is_nan() || high.is_nan() {
        "operand, lower bound, and upper bound cannot be NaN"
    } else if low.is_infinite() || high.is_infinite() {
        "lower and upper bounds must be finite"
    } else if args[1] == args[2] {
        "lower bound cannot equal upper bound"
    } else {
        return Ok(());
    };
    bail!(INVALID_ARGUMENT_FOR_WIDTH_BUCKET_FUNCTION, "{problem}")
}

fn bucket(whole_widths: f64, count: i64) -> Result<Value> {
    integer::checked(Some((whole_widths as i64).clamp(-1, count) + 1), Type::INT4)
}
