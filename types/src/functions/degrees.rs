//! Trigonometry in degrees. Each result is scaled by that of a known angle, so that 30, 45, 60 and 90 come out exact.

use super::registry::Registry;
use crate::Result;

pub(super) fn declare(r: &mut Registry) {
    let mut declare = |name, result: fn(f64, f64) -> f64| {
        r.scalar(name, move |degrees: f64| of_angle(degrees, result));
    };
    declare("sind", |sine, _| sine);
    declare("cosd", |_, cosine| cosine);
    declare("tand", |sine, cosine| sine / cosine / (acute_sine(45.0) / acute_cosine(45.0)) + 0.0);
    declare("cotd", |sine, cosine| cosine / sine / (acute_cosine(45.0) / acute_sine(45.0)) + 0.0);
    r.scalar("asind", |ratio: f64| of_ratio(ratio, |ratio| acute_arcsine(ratio.abs()).copysign(ratio)));
    r.scalar("acosd", |ratio: f64| {
        of_ratio(ratio, |ratio| if ratio < 0.0 { 90.0 + acute_arcsine(-ratio) } else { acute_arccosine(ratio) })
    });
    r.scalar("atand", |ratio: f64| ratio.atan() / 1f64.atan() * 45.0);
    r.scalar("atan2d", |y: f64, x: f64| y.atan2(x) / 1f64.atan() * 45.0);
}

fn small_sine(degrees: f64) -> f64 {
    degrees.to_radians().sin() / 30f64.to_radians().sin() / 2.0
}

fn small_cosine(degrees: f64) -> f64 {
    1.0 - (1.0 - degrees.to_radians().cos()) / (1.0 - 60f64.to_radians().cos()) / 2.0
}

fn acute_sine(degrees: f64) -> f64 {
    if degrees <= 30.0 { small_sine(degrees) } else { small_cosine(90.0 - degrees) }
}

fn acute_cosine(degrees: f64) -> f64 {
    if degrees <= 60.0 { small_cosine(degrees) } else { small_sine(90.0 - degrees) }
}

fn acute_arcsine(ratio: f64) -> f64 {
    if ratio <= 0.5 { ratio.asin() / 0.5f64.asin() * 30.0 } else { 90.0 - acute_arccosine(ratio) }
}

fn acute_arccosine(ratio: f64) -> f64 {
    if ratio <= 0.5 { 90.0 - acute_arcsine(ratio) } else { ratio.acos() / 0.5f64.acos() * 60.0 }
}

fn of_angle(degrees: f64, result: fn(f64, f64) -> f64) -> Result<f64> {
    if degrees.is_infinite() {
        bail!(NUMERIC_VALUE_OUT_OF_RANGE, "input is out of range");
    }
    let turned = degrees.abs() % 360.0;
    let upper = turned.min(360.0 - turned);
    let acute = upper.min(180.0 - upper);
    let sign = |is_negative: bool| if is_negative { -1.0 } else { 1.0 };
    let sine = sign((degrees % 360.0 < 0.0) != (turned > 180.0)) * acute_sine(acute);
    Ok(result(sine, sign(upper > 90.0) * acute_cosine(acute)))
}

fn of_ratio(ratio: f64, result: fn(f64) -> f64) -> Result<f64> {
    if ratio.abs() > 1.0 {
        bail!(NUMERIC_VALUE_OUT_OF_RANGE, "input is out of range");
    }
    Ok(result(ratio))
}
