//! Mathematical functions.

use std::f64::consts::PI;

use super::arithmetic::in_range;
use super::registry::Registry;
use crate::numeric::Rounding;
use crate::{Numeric, Result, Type, float, interrupt};

/// The greatest argument whose factorial fits a `numeric`.
const MAX_FACTORIAL: i64 = 32_177;

pub(super) fn declare(r: &mut Registry) {
    declare_floats(r);
    declare_trigonometry(r);
    declare_numerics(r);
    r.scalar("gcd", |x: i32, y: i32| in_range(i32::try_from(gcd(x.into(), y.into())).ok()));
    r.scalar("gcd", |x: i64, y: i64| in_range(i64::try_from(gcd(x, y)).ok()));
    r.scalar("lcm", |x: i32, y: i32| in_range(i32::try_from(lcm(x.into(), y.into())).ok()));
    r.scalar("lcm", |x: i64, y: i64| in_range(i64::try_from(lcm(x, y)).ok()));
    r.scalar("gcd", numeric_gcd);
    r.scalar("lcm", |x: Numeric, y: Numeric| {
        let (divisor, product) = (numeric_gcd(x.clone(), y.clone())?, x.mul(&y)?.abs());
        if divisor.is_zero() || !divisor.is_finite() {
            Ok(divisor)
        } else {
            product.div(&divisor)?.round(divisor.scale() as i64)
        }
    });
    r.scalar("random", fastrand::f64).volatile();
}

fn declare_floats(r: &mut Registry) {
    r.scalar("round", f64::round_ties_even);
    r.scalar("trunc", f64::trunc);
    r.scalar("floor", f64::floor);
    r.scalar("ceil ceiling", f64::ceil);
    r.scalar("sign", |x: f64| if x.abs() > 0.0 { x.signum() } else { 0.0 });
    r.scalar("cbrt ||/", f64::cbrt);
    r.scalar("sqrt |/", |x: f64| {
        if x < 0.0 {
            bail!(INVALID_ARGUMENT_FOR_POWER_FUNCTION, "cannot take square root of a negative number");
        }
        Ok(x.sqrt())
    });
    r.scalar("exp", |x: f64| float::checked(x.exp(), Type::FLOAT8, x.is_infinite(), x.is_infinite()));
    r.scalar("ln", |x: f64| logarithm(x, f64::ln));
    r.scalar("log log10", |x: f64| logarithm(x, f64::log10));
    r.scalar("power pow ^", power);
    r.scalar("width_bucket", |x: f64, low: f64, high: f64, count: i32| {
        check_bounds([x, low, high], low == high, count)?;
        bucket(((x - low) / (high - low) * f64::from(count)).floor(), count)
    });
}

fn declare_trigonometry(r: &mut Registry) {
    r.scalar("pi", || PI);
    r.scalar("degrees", |x: f64| x / (PI / 180.0));
    r.scalar("radians", f64::to_radians);
    r.scalar("atan2", f64::atan2);
    let mut declare = |name, apply: fn(f64) -> f64| {
        r.scalar(name, move |x: f64| within_domain(x, apply));
    };
    declare("sin", f64::sin);
    declare("cos", f64::cos);
    declare("tan", f64::tan);
    declare("cot", |x| x.tan().recip());
    declare("asin", f64::asin);
    declare("acos", f64::acos);
    declare("atan", f64::atan);
    declare("sinh", f64::sinh);
    declare("cosh", f64::cosh);
    declare("tanh", f64::tanh);
    declare("asinh", f64::asinh);
    declare("acosh", f64::acosh);
    declare("atanh", f64::atanh);
}

fn declare_numerics(r: &mut Registry) {
    for (name, rounding) in [("round", Rounding::Nearest), ("trunc", Rounding::TowardZero)] {
        r.scalar(name, move |x: Numeric, scale: Option<i32>| x.rescale(scale.unwrap_or(0).into(), rounding));
    }
    r.scalar("floor", |x: Numeric| x.rescale(0, Rounding::Floor));
    r.scalar("ceil ceiling", |x: Numeric| x.rescale(0, Rounding::Ceiling));
    r.scalar("sign", |x: Numeric| if x.is_nan() { Numeric::NAN } else { i64::from(x.signum()).into() });
    r.scalar("sqrt", |x: Numeric| x.sqrt());
    r.scalar("exp", |x: Numeric| x.exp());
    r.scalar("ln", |x: Numeric| x.ln());
    r.scalar("log log10", |x: Numeric| x.log(&10.into()));
    r.scalar("log", |base: Numeric, x: Numeric| x.log(&base));
    r.scalar("power pow ^", |base: Numeric, exponent: Numeric| base.power(&exponent));
    r.scalar("div", |x: Numeric, y: Numeric| x.div_to(&y, 0, Rounding::TowardZero));
    r.scalar("scale", |x: Numeric| x.is_finite().then(|| x.scale() as i32));
    r.scalar("min_scale", |x: Numeric| x.is_finite().then(|| x.min_scale() as i32));
    r.scalar("trim_scale", |x: Numeric| x.trim_scale());
    r.scalar("factorial", |n: i64| match n {
        ..0 => bail!(NUMERIC_VALUE_OUT_OF_RANGE, "factorial of a negative number is undefined"),
        0..=MAX_FACTORIAL => product(1, n.max(1)),
        _ => bail!(NUMERIC_VALUE_OUT_OF_RANGE, "value overflows numeric format"),
    });
    r.scalar("width_bucket", |x: Numeric, low: Numeric, high: Numeric, count: i32| {
        check_bounds([&x, &low, &high].map(Numeric::to_f64), low == high, count)?;
        let offset = x.sub(&low)?.mul(&i64::from(count).into())?;
        bucket(offset.div_to(&high.sub(&low)?, 0, Rounding::Floor)?.to_f64(), count)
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

fn gcd(x: i64, y: i64) -> i128 {
    if y == 0 { i128::from(x).abs() } else { gcd(y, x.wrapping_rem(y)) }
}

fn lcm(x: i64, y: i64) -> i128 {
    (i128::from(x) * i128::from(y) / gcd(x, y).max(1)).abs()
}

fn within_domain(x: f64, apply: fn(f64) -> f64) -> Result<f64> {
    match apply(x) {
        result if result.is_nan() && !x.is_nan() => bail!(NUMERIC_VALUE_OUT_OF_RANGE, "input is out of range"),
        result => Ok(result),
    }
}

fn logarithm(x: f64, apply: fn(f64) -> f64) -> Result<f64> {
    if x == 0.0 {
        bail!(INVALID_ARGUMENT_FOR_LOGARITHM, "cannot take logarithm of zero");
    } else if x < 0.0 {
        bail!(INVALID_ARGUMENT_FOR_LOGARITHM, "cannot take logarithm of a negative number");
    }
    Ok(apply(x))
}

fn power(base: f64, exponent: f64) -> Result<f64> {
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

fn check_bounds([x, low, high]: [f64; 3], are_equal: bool, count: i32) -> Result<()> {
    let problem = if count <= 0 {
        "count must be greater than zero"
    } else if x.is_nan() || low.is_nan() || high.is_nan() {
        "operand, lower bound, and upper bound cannot be NaN"
    } else if low.is_infinite() || high.is_infinite() {
        "lower and upper bounds must be finite"
    } else if are_equal {
        "lower bound cannot equal upper bound"
    } else {
        return Ok(());
    };
    bail!(INVALID_ARGUMENT_FOR_WIDTH_BUCKET_FUNCTION, "{problem}")
}

fn bucket(whole_widths: f64, count: i32) -> Result<i32> {
    in_range((whole_widths as i32).clamp(-1, count).checked_add(1))
}

fn numeric_gcd(mut x: Numeric, mut y: Numeric) -> Result<Numeric> {
    if !x.is_finite() || !y.is_finite() {
        return Ok(Numeric::NAN);
    }
    let scale = x.scale().max(y.scale());
    while !y.is_zero() {
        crate::interrupt::poll()?;
        (y, x) = (x.rem(&y)?, y);
    }
    x.abs().round(scale as i64)
}
