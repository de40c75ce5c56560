//! The four operations and rounding, with PostgreSQL's choice of result scale.

use std::sync::Arc;

use num_traits::Signed;

use super::{Numeric, Repr, big_power_of_ten, multiply, shift};
use crate::limits::{MAX_NUMERIC_INTEGER_DIGITS, MAX_NUMERIC_SCALE};
use crate::{Error, Result};

/// Inexact results get at least this many significant digits, so they are no worse than a float's.
pub(super) const SIGNIFICANT_DIGITS: i64 = 16;
/// The most decimals of an inexact result.
pub(super) const MAX_INEXACT_SCALE: i64 = 1000;

#[derive(Clone, Copy)]
pub enum Rounding {
    /// Halves go away from zero.
    Nearest,
    TowardZero,
    Floor,
    Ceiling,
}

pub(super) fn divide<T: Signed + Clone + PartialOrd>(dividend: T, divisor: T, rounding: Rounding) -> T {
    let sign = dividend.signum() * divisor.signum();
    let (quotient, remainder) = (dividend.clone() / divisor.clone(), (dividend % divisor.clone()).abs());
    let away_from_zero = match rounding {
        _ if remainder.is_zero() => false,
        Rounding::Nearest => remainder.clone() >= divisor.abs() - remainder,
        Rounding::TowardZero => false,
        Rounding::Floor => sign.is_negative(),
        Rounding::Ceiling => sign.is_positive(),
    };
    if away_from_zero { quotient + sign } else { quotient }
}

impl Numeric {
    /// Applies an operation to operands of which one is not finite: floats follow the same rules.
    fn non_finite(&self, other: &Numeric, operation: fn(f64, f64) -> f64) -> Numeric {
        let stand_in = |n: &Numeric| if n.is_finite() { f64::from(n.signum()) } else { n.to_f64() };
        match operation(stand_in(self), stand_in(other)) {
            f64::INFINITY => Numeric::INFINITY,
            f64::NEG_INFINITY => Numeric::NEGATIVE_INFINITY,
            0.0 => Numeric::ZERO,
            _ => Numeric::NAN,
        }
    }

    pub fn negate(&self) -> Numeric {
        match &self.0 {
            Repr::Small(i128::MIN, scale) | Repr::Big(_, scale) => {
                let mantissa = -self.big_at(*scale);
                Numeric(
                    i128::try_from(&mantissa)
                        .map_or(Repr::Big(Arc::new(mantissa), *scale), |small| Repr::Small(small, *scale)),
                )
            }
            Repr::Small(mantissa, scale) => Numeric::from_parts(-mantissa, *scale),
            Repr::NegativeInfinity => Numeric::INFINITY,
            Repr::Infinity => Numeric::NEGATIVE_INFINITY,
            Repr::NaN => Numeric::NAN,
        }
    }

    pub fn abs(&self) -> Numeric {
        if self.signum() < 0 { self.negate() } else { self.clone() }
    }

    #[inline]
    pub fn add(&self, other: &Numeric) -> Result<Numeric> {
        if let Some((a, b, scale)) = self.aligned(other)
            && let Some(sum) = a.checked_add(b)
        {
            return Ok(Numeric::from_parts(sum, scale));
        } else if !self.is_finite() || !other.is_finite() {
            return Ok(self.non_finite(other, |a, b| a + b));
        }
        let scale = self.scale().max(other.scale());
        Numeric::from_big(self.big_at(scale) + other.big_at(scale), scale)
    }

    pub fn sub(&self, other: &Numeric) -> Result<Numeric> {
        self.add(&other.negate())
    }

    #[inline]
    pub fn mul(&self, other: &Numeric) -> Result<Numeric> {
        let scale = self.scale() + other.scale();
        let product = if let (Some((a, _)), Some((b, _))) = (self.to_parts(), other.to_parts())
            && let Some(product) = multiply(a, b)
        {
            Numeric::from_parts(product, scale)
        } else if self.is_finite() && other.is_finite() {
            Numeric::from_big(self.big_at(self.scale()) * other.big_at(other.scale()), scale)?
        } else {
            self.non_finite(other, |a, b| a * b)
        };
        if scale > MAX_NUMERIC_SCALE { product.round(MAX_NUMERIC_SCALE.into()) } else { Ok(product) }
    }

    /// The position and value of the leading digit in base 10000, from which PostgreSQL sizes results.
    pub(super) fn leading_group(&self) -> (i64, u32) {
        if self.is_zero() {
            return (0, 0);
        }
        let exponent = self.integer_digits() - 1;
        let kept = exponent.rem_euclid(4) as u32 + 1;
        if let Some(small) = self.to_parts().and_then(|(mantissa, _)| u64::try_from(mantissa.unsigned_abs()).ok())
            && let Some(dropped) = (small.ilog10() + 1).checked_sub(kept)
        {
            return (exponent.div_euclid(4), (small / 10u64.pow(dropped)) as u32);
        }
        let group = self.with_digits(|digits| {
            let leading = digits.bytes().chain([b'0'; 3]).take(kept as usize);
            leading.fold(0, |group, digit| group * 10 + u32::from(digit - b'0'))
        });
        (exponent.div_euclid(4), group)
    }

    pub fn div(&self, other: &Numeric) -> Result<Numeric> {
        let ((weight, group), (other_weight, other_group)) = (self.leading_group(), other.leading_group());
        let quotient_weight = weight - other_weight - i64::from(group <= other_group);
        let scale = (SIGNIFICANT_DIGITS - 4 * quotient_weight).max(self.scale().max(other.scale()).into());
        self.div_to(other, scale.min(MAX_INEXACT_SCALE) as u32, Rounding::Nearest)
    }

    pub(crate) fn div_to(&self, other: &Numeric, scale: u32, rounding: Rounding) -> Result<Numeric> {
        if other.is_zero() && !self.is_nan() {
            return Err(Error::division_by_zero());
        } else if !self.is_finite() || !other.is_finite() {
            return Ok(self.non_finite(other, |a, b| a / b));
        }
        let digits = i64::from(scale) + i64::from(other.scale()) - i64::from(self.scale());
        let (up, down) = (digits.max(0) as u32, (-digits).max(0) as u32);
        let small = |n: &Numeric, digits| shift(n.to_parts()?.0, digits).filter(|&m| m != i128::MIN);
        if let (Some(a), Some(b)) = (small(self, up), small(other, down)) {
            return Ok(Numeric::from_parts(divide(a, b, rounding), scale));
        }
        Numeric::from_big(divide(self.big_at(self.scale() + up), other.big_at(other.scale() + down), rounding), scale)
    }

    pub fn rem(&self, other: &Numeric) -> Result<Numeric> {
        if self.is_finite() && !other.is_finite() && !other.is_nan() {
            return Ok(self.clone());
        }
        self.sub(&self.div_to(other, 0, Rounding::TowardZero)?.mul(other)?)
    }

    /// Rounds half away from zero to `scale` decimals; a negative scale rounds to tens, hundreds and so on.
    pub fn round(&self, scale: i64) -> Result<Numeric> {
        self.rescale(scale, Rounding::Nearest)
    }

    pub(crate) fn rescale(&self, scale: i64, rounding: Rounding) -> Result<Numeric> {
        let scale = scale.clamp(-MAX_NUMERIC_INTEGER_DIGITS - 1, MAX_NUMERIC_SCALE.into());
        let dropped = i64::from(self.scale()) - scale;
        if dropped == 0 || !self.is_finite() {
            return Ok(self.clone());
        }
        let shown = scale.max(0) as u32;
        let (dropped, added) = (dropped.max(0) as u32, (-dropped).max(-scale).max(0) as u32);
        if let (Some((mantissa, _)), Some(unit)) = (self.to_parts(), shift(1, dropped))
            && let Some(mantissa) = shift(divide(mantissa, unit, rounding), added)
        {
            return Ok(Numeric::from_parts(mantissa, shown));
        }
        let kept = divide(self.big_at(self.scale()), big_power_of_ten(dropped), rounding);
        Numeric::from_big(kept * big_power_of_ten(added), shown)
    }

    pub(crate) fn trim_scale(&self) -> Result<Numeric> {
        self.round(self.min_scale().into())
    }

    /// Makes the number a `numeric(precision, scale)`.
    pub(crate) fn constrain(&self, precision: u32, scale: i32) -> Result<Numeric> {
        let rounded = self.round(scale.into())?;
        let limit = i64::from(precision) - i64::from(scale);
        let problem = if !rounded.is_finite() && !rounded.is_nan() {
            "cannot hold an infinite value".to_owned()
        } else if rounded.is_finite() && !rounded.is_zero() && rounded.integer_digits() > limit {
            let bound = if limit == 0 { "1".to_owned() } else { format!("10^{limit}") };
            format!("must round to an absolute value less than {bound}")
        } else {
            return Ok(rounded);
        };
        Err(error!(NUMERIC_VALUE_OUT_OF_RANGE, "numeric field overflow")
            .with_detail(format!("A field with precision {precision}, scale {scale} {problem}.")))
    }
}
