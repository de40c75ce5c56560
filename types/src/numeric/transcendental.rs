//! Roots, logarithms and powers.
//!
//! Each function first picks the result scale as PostgreSQL does, from an estimate of the result's size. It then
//! computes in fixed point with guard digits, and rounds once.

use num_bigint::BigInt;
use num_traits::{Signed, Zero};

use super::arithmetic::{MAX_INEXACT_SCALE, SIGNIFICANT_DIGITS, divide};
use super::{Numeric, Rounding, big_power_of_ten, overflow};
use crate::limits::MAX_NUMERIC_INTEGER_DIGITS;
use crate::{Result, interrupt};

const GUARD_DIGITS: u32 = 40;
/// `e^x` overflows from here on, as in PostgreSQL.
const MAX_EXPONENT: f64 = 6000.0;
/// Integer powers with an exact result up to this long are computed exactly.
const MAX_EXACT_POWER_DIGITS: u64 = 2 * MAX_NUMERIC_INTEGER_DIGITS as u64;

fn result_scale(result_weight: i64, input_scale: u32) -> u32 {
    (SIGNIFICANT_DIGITS - result_weight).max(input_scale.into()).min(MAX_INEXACT_SCALE) as u32
}

fn rounded(mantissa: BigInt, from: u32, to: u32) -> Result<Numeric> {
    Numeric::from_big(divide(mantissa, big_power_of_ten(from - to), Rounding::Nearest), to)
}

/// `e^x` in fixed point with `digits` decimals: halve `x` until the series is short, then square back.
fn fixed_exp(x: &BigInt, digits: u32) -> Result<BigInt> {
    let one = big_power_of_ten(digits);
    let halvings = (x.bits() + 8).saturating_sub(one.bits());
    let (mut sum, mut term) = (one.clone(), one.clone());
    for n in 1u32.. {
        interrupt::poll()?;
        term = term * x / (&one << halvings) / n;
        if term.is_zero() {
            break;
        }
        sum += &term;
    }
    (0..halvings).try_fold(sum, |power, _| interrupt::poll().map(|()| &power * &power / &one))
}

impl Numeric {
    /// The natural logarithm of a positive number in fixed point: take roots until near 1, then sum the series of
    /// `2 atanh((x - 1) / (x + 1))`.
    fn fixed_ln(&self, digits: u32) -> Result<BigInt> {
        let working = digits + self.scale();
        let one = big_power_of_ten(working);
        let (mut x, mut roots) = (self.big_at(working), 0u32);
        while (&x - &one).abs() * 100 > one {
            interrupt::poll()?;
            (x, roots) = ((x * &one).sqrt(), roots + 1);
        }
        let mut power = (&x - &one) * &one / (&x + &one);
        let (square, mut sum) = (&power * &power / &one, BigInt::ZERO);
        for n in (1u32..).step_by(2) {
            if power.is_zero() {
                break;
            }
            interrupt::poll()?;
            sum += &power / n;
            power = power * &square / &one;
        }
        Ok((sum << (roots + 1)) / big_power_of_ten(self.scale()))
    }

    fn approximate_log10(&self) -> f64 {
        let leading = self.with_digits(|digits| format!("0.{digits:.17}").parse::<f64>().unwrap_or(1.0));
        leading.log10() + self.integer_digits() as f64
    }

    /// Roughly the decimal exponent of the number's logarithm.
    fn ln_weight(&self) -> Result<i64> {
        let distance = self.sub(&Numeric::ONE)?.abs();
        Ok(if distance.is_zero() {
            0
        } else if distance <= Numeric::from_parts(1, 1) {
            distance.integer_digits() - 1
        } else {
            (self.approximate_log10() * std::f64::consts::LN_10).abs().log10() as i64
        })
    }

    fn check_logarithm(&self) -> Result<()> {
        match self.signum() {
            0 => bail!(INVALID_ARGUMENT_FOR_LOGARITHM, "cannot take logarithm of zero"),
            -1 => bail!(INVALID_ARGUMENT_FOR_LOGARITHM, "cannot take logarithm of a negative number"),
            _ => Ok(()),
        }
    }

    pub(crate) fn sqrt(&self) -> Result<Numeric> {
        self.sqrt_to(result_scale(2 * self.leading_group().0 + 1, self.scale()))
    }

    pub(crate) fn sqrt_to(&self, scale: u32) -> Result<Numeric> {
        if self.signum() < 0 {
            bail!(INVALID_ARGUMENT_FOR_POWER_FUNCTION, "cannot take square root of a negative number");
        } else if !self.is_finite() {
            return Ok(self.clone());
        }
        let working = scale.max(self.scale()) + 1;
        rounded(self.big_at(2 * working).sqrt(), working, scale)
    }

    pub(crate) fn exp(&self) -> Result<Numeric> {
        if !self.is_finite() {
            return Ok(if self.signum() < 0 { Numeric::ZERO } else { self.clone() });
        }
        let x = self.to_f64().clamp(-MAX_EXPONENT, MAX_EXPONENT);
        let weight = (x * std::f64::consts::LOG10_E) as i64;
        let scale = result_scale(weight, self.scale());
        if x.abs() == MAX_EXPONENT {
            return if x > 0.0 { Err(overflow()) } else { Ok(Numeric::from_parts(0, scale)) };
        }
        let working = scale.max(self.scale()) + weight.max(0) as u32 + GUARD_DIGITS;
        rounded(fixed_exp(&self.big_at(working), working)?, working, scale)
    }

    pub(crate) fn ln(&self) -> Result<Numeric> {
        self.check_logarithm()?;
        if !self.is_finite() {
            return Ok(self.clone());
        }
        let scale = result_scale(self.ln_weight()?, self.scale());
        rounded(self.fixed_ln(scale + GUARD_DIGITS)?, scale + GUARD_DIGITS, scale)
    }

    pub(crate) fn log(&self, base: &Numeric) -> Result<Numeric> {
        if self.is_nan() || base.is_nan() {
            return Ok(Numeric::NAN);
        }
        base.check_logarithm()?;
        self.check_logarithm()?;
        if !self.is_finite() || !base.is_finite() {
            return self.div(base);
        }
        let base_weight = base.ln_weight()?;
        let scale = result_scale(self.ln_weight()? - base_weight, self.scale().max(base.scale()));
        let working = scale + 2 * base_weight.unsigned_abs() as u32 + GUARD_DIGITS;
        let ln = |n: &Numeric| Numeric::from_big(n.fixed_ln(working)?, working);
        ln(self)?.div_to(&ln(base)?, scale, Rounding::Nearest)
    }

    pub(crate) fn power(&self, exponent: &Numeric) -> Result<Numeric> {
        let is_whole = exponent.min_scale() == 0;
        if self.is_zero() && exponent.signum() < 0 {
            bail!(INVALID_ARGUMENT_FOR_POWER_FUNCTION, "zero raised to a negative power is undefined");
        } else if self.signum() < 0 && !is_whole {
            bail!(
                INVALID_ARGUMENT_FOR_POWER_FUNCTION,
                "a negative number raised to a non-integer power yields a complex result"
            );
        } else if !self.is_finite() || !exponent.is_finite() {
            return Numeric::from_f64(self.to_f64().powf(exponent.to_f64()), 1);
        }
        let whole = exponent.to_i64().and_then(|n| i32::try_from(n).ok()).filter(|_| is_whole);
        if self.is_zero() && whole.is_none() {
            return Ok(Numeric::from_parts(0, SIGNIFICANT_DIGITS as u32));
        }
        let weight = if self.is_zero() { 0.0 } else { self.approximate_log10() * exponent.to_f64() };
        let scale = match whole {
            Some(_) => result_scale(0, self.scale()),
            None => result_scale(weight.clamp(-1e6, 1e6) as i64, self.scale().max(exponent.scale())),
        };
        if weight > MAX_NUMERIC_INTEGER_DIGITS as f64 {
            return Err(overflow());
        } else if weight < -f64::from(scale + 2) {
            return Ok(Numeric::from_parts(0, scale));
        }
        let length = self.with_digits(str::len).max(self.scale() as usize) as u64;
        match whole {
            Some(n) if self.is_zero() => Numeric::from(i64::from(n == 0)).round(scale.into()),
            Some(n) if length * u64::from(n.unsigned_abs()) <= MAX_EXACT_POWER_DIGITS => self.exact_power(n, scale),
            _ if weight * std::f64::consts::LN_10 >= MAX_EXPONENT => Err(overflow()),
            _ => self.power_by_logarithm(exponent, weight.max(0.0) as u32, scale),
        }
    }

    fn exact_power(&self, exponent: i32, scale: u32) -> Result<Numeric> {
        let numerator = self.big_at(self.scale()).pow(exponent.unsigned_abs());
        let denominator = big_power_of_ten(self.scale() * exponent.unsigned_abs());
        let (above, below) = if exponent < 0 { (denominator, numerator) } else { (numerator, denominator) };
        Numeric::from_big(divide(above * big_power_of_ten(scale), below, Rounding::Nearest), scale)
    }

    fn power_by_logarithm(&self, exponent: &Numeric, result_digits: u32, scale: u32) -> Result<Numeric> {
        let working = scale + result_digits + exponent.integer_digits().max(0) as u32 + GUARD_DIGITS;
        let ln = self.abs().fixed_ln(working)? * exponent.big_at(exponent.scale()) / big_power_of_ten(exponent.scale());
        let magnitude = rounded(fixed_exp(&ln, working)?, working, scale)?;
        let is_negative = self.signum() < 0 && !exponent.rem(&2.into())?.is_zero();
        Ok(if is_negative { magnitude.negate() } else { magnitude })
    }
}
