//! Exact decimal numbers.
//!
//! A finite number is `mantissa / 10^scale`, where the scale is also the number of digits displayed: `1.50` is
//! (150, 2). The mantissa is an `i128` whenever it fits, so ordinary arithmetic does not allocate; each operation
//! tries that first and falls back to a big integer.

mod arithmetic;
mod transcendental;

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::str::FromStr;
use std::sync::Arc;

use num_bigint::BigInt;
use num_traits::{Float, Signed, ToPrimitive};

pub(crate) use self::arithmetic::Rounding;
use crate::limits::{MAX_NUMERIC_INTEGER_DIGITS, MAX_NUMERIC_SCALE};
use crate::{Error, Result};

/// PostgreSQL's `numeric`. Equality, order and hash ignore the display scale.
#[derive(Clone)]
pub struct Numeric(Repr);

#[derive(Clone)]
enum Repr {
    Small(i128, u32),
    /// Only for mantissas that do not fit `Small`.
    Big(Arc<BigInt>, u32),
    NegativeInfinity,
    Infinity,
    NaN,
}

const POWERS_OF_TEN: [i128; 39] = {
    let (mut powers, mut i) = ([1; 39], 1);
    while i < powers.len() {
        powers[i] = powers[i - 1] * 10;
        i += 1;
    }
    powers
};

/// Most mantissas fit 64 bits, and their product needs no costly check for overflow.
#[inline]
fn multiply(a: i128, b: i128) -> Option<i128> {
    match (i64::try_from(a), i64::try_from(b)) {
        (Ok(a), Ok(b)) => Some(i128::from(a) * i128::from(b)),
        _ => a.checked_mul(b),
    }
}

/// `mantissa * 10^digits`, if that fits.
#[inline]
fn shift(mantissa: i128, digits: u32) -> Option<i128> {
    if digits == 0 { Some(mantissa) } else { multiply(mantissa, *POWERS_OF_TEN.get(digits as usize)?) }
}

fn big_power_of_ten(digits: u32) -> BigInt {
    BigInt::from(10).pow(digits)
}

fn overflow() -> Error {
    error!(NUMERIC_VALUE_OUT_OF_RANGE, "value overflows numeric format")
}

impl Numeric {
    pub(crate) fn heap_bytes(&self) -> usize {
        if let Repr::Big(mantissa, _) = &self.0 { mantissa.bits() as usize / 8 } else { 0 }
    }

    pub const ZERO: Numeric = Numeric::from_parts(0, 0);
    pub const ONE: Numeric = Numeric::from_parts(1, 0);
    pub const NAN: Numeric = Numeric(Repr::NaN);
    pub const INFINITY: Numeric = Numeric(Repr::Infinity);
    pub const NEGATIVE_INFINITY: Numeric = Numeric(Repr::NegativeInfinity);

    /// The number `mantissa / 10^scale`, displayed with `scale` decimals.
    #[inline]
    pub const fn from_parts(mantissa: i128, scale: u32) -> Numeric {
        Numeric(Repr::Small(mantissa, scale))
    }

    /// The inverse of [`Numeric::from_parts`]; `None` for NaN, the infinities and very long numbers.
    #[inline]
    pub fn to_parts(&self) -> Option<(i128, u32)> {
        if let Repr::Small(mantissa, scale) = self.0 { Some((mantissa, scale)) } else { None }
    }

    fn from_big(mantissa: BigInt, scale: u32) -> Result<Numeric> {
        if let Some(small) = mantissa.to_i128() {
            return Ok(Numeric::from_parts(small, scale));
        }
        // A decimal digit takes more than three bits, which spares most numbers the exact count.
        let near_limit = mantissa.bits() as i64 > 3 * MAX_NUMERIC_INTEGER_DIGITS;
        let number = Numeric(Repr::Big(Arc::new(mantissa), scale));
        if near_limit && number.integer_digits() > MAX_NUMERIC_INTEGER_DIGITS { Err(overflow()) } else { Ok(number) }
    }

    /// The mantissa of a finite number at a scale no less than its own.
    fn big_at(&self, scale: u32) -> BigInt {
        let mantissa = match &self.0 {
            Repr::Small(mantissa, _) => BigInt::from(*mantissa),
            Repr::Big(mantissa, _) => BigInt::clone(mantissa),
            _ => BigInt::ZERO,
        };
        mantissa * big_power_of_ten(scale - self.scale())
    }

    /// The two mantissas at their common scale, if both fit.
    #[inline]
    fn aligned(&self, other: &Numeric) -> Option<(i128, i128, u32)> {
        let ((a, a_scale), (b, b_scale)) = (self.to_parts()?, other.to_parts()?);
        let scale = a_scale.max(b_scale);
        Some((shift(a, scale - a_scale)?, shift(b, scale - b_scale)?, scale))
    }

    /// The number of decimals displayed.
    pub fn scale(&self) -> u32 {
        if let Repr::Small(_, scale) | Repr::Big(_, scale) = self.0 { scale } else { 0 }
    }

    pub fn is_finite(&self) -> bool {
        matches!(self.0, Repr::Small(..) | Repr::Big(..))
    }

    pub fn is_nan(&self) -> bool {
        matches!(self.0, Repr::NaN)
    }

    pub fn is_zero(&self) -> bool {
        matches!(self.0, Repr::Small(0, _))
    }

    /// -1, 0 or 1; NaN counts as positive, as it sorts.
    pub fn signum(&self) -> i32 {
        match &self.0 {
            Repr::Small(mantissa, _) => mantissa.signum() as i32,
            Repr::Big(mantissa, _) if mantissa.is_negative() => -1,
            Repr::NegativeInfinity => -1,
            _ => 1,
        }
    }

    /// Passes on the decimal digits of the mantissa's magnitude.
    pub(crate) fn with_digits<T>(&self, consume: impl FnOnce(&str) -> T) -> T {
        match &self.0 {
            Repr::Small(mantissa, _) => consume(itoa::Buffer::new().format(mantissa.unsigned_abs())),
            Repr::Big(mantissa, _) => consume(&mantissa.magnitude().to_string()),
            _ => consume("0"),
        }
    }

    /// The least `n` with `|self| < 10^n`, for a number that is not zero.
    pub(crate) fn integer_digits(&self) -> i64 {
        let digits = match self.0 {
            Repr::Small(mantissa, _) => match u64::try_from(mantissa.unsigned_abs()) {
                Ok(short) => short.checked_ilog10().map_or(0, |exponent| exponent as usize + 1),
                Err(_) => POWERS_OF_TEN.partition_point(|power| *power as u128 <= mantissa.unsigned_abs()),
            },
            _ => self.with_digits(str::len),
        };
        digits as i64 - i64::from(self.scale())
    }

    /// The fewest decimals that show the number exactly.
    pub(crate) fn min_scale(&self) -> u32 {
        if self.is_zero() {
            return 0;
        }
        self.scale().saturating_sub(self.with_digits(|digits| digits.len() - digits.trim_end_matches('0').len()) as u32)
    }

    /// The nearest float, which is an infinity for a number beyond their range.
    pub fn to_f64(&self) -> f64 {
        match self.0 {
            // Both operands are exact floats, so the one division rounds correctly.
            Repr::Small(mantissa, scale @ ..=22) if mantissa.unsigned_abs() < 1 << 53 => {
                mantissa as f64 / POWERS_OF_TEN[scale as usize] as f64
            }
            _ => self.to_string().parse().unwrap_or(f64::NAN),
        }
    }

    /// Keeps `digits` significant digits of a float, as a cast does.
    pub(crate) fn from_f64(float: f64, digits: usize) -> Result<Numeric> {
        match Numeric::from_ordinary_f64(float, digits as u32) {
            Some(number) => Ok(number),
            None => format!("{float:.0$e}", digits - 1).parse::<Numeric>()?.trim_scale(),
        }
    }

    /// The same without text, for a float whose digits all lie near the point.
    fn from_ordinary_f64(float: f64, digits: u32) -> Option<Numeric> {
        let (binary, exponent, sign) = Float::integer_decode(float);
        let dropped = u32::try_from(-exponent).ok().filter(|bits| (1..i128::BITS - 1).contains(bits))?;
        let mut scale = u32::try_from(digits as i32 - 1 - float.abs().log10().floor() as i32).ok()?;
        let exact = shift(binary.into(), scale)?;
        let (whole, rest, half) = (exact >> dropped, exact & ((1 << dropped) - 1), 1 << (dropped - 1));
        // Near a power of ten the logarithm may be wrong.
        let whole = u64::try_from(whole).ok().filter(|whole| whole.checked_ilog10() == Some(digits - 1))?;
        let mut mantissa = whole + u64::from(rest > half || rest == half && whole % 2 == 1);
        while scale > 0 && mantissa % 10 == 0 {
            (mantissa, scale) = (mantissa / 10, scale - 1);
        }
        Some(Numeric::from_parts(i128::from(sign) * i128::from(mantissa), scale))
    }

    /// Rounds half away from zero, if the result is finite and fits.
    pub fn to_i64(&self) -> Option<i64> {
        self.round(0).ok()?.to_parts()?.0.try_into().ok()
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        if self.signum() < 0 {
            out.push(b'-');
        }
        let scale = self.scale() as usize;
        match self.0 {
            Repr::NaN => out.extend(b"NaN"),
            Repr::Infinity | Repr::NegativeInfinity => out.extend(b"Infinity"),
            _ => self.with_digits(|digits| {
                let (whole, fraction) = digits.as_bytes().split_at(digits.len().saturating_sub(scale));
                out.extend_from_slice(if whole.is_empty() { b"0" } else { whole });
                if scale > 0 {
                    out.push(b'.');
                    out.resize(out.len() + scale - fraction.len(), b'0');
                    out.extend_from_slice(fraction);
                }
            }),
        }
    }

    /// Reads `[-]digits[.digits]` of up to 18 digits, which is nearly all real input.
    #[inline]
    fn parse_plain(text: &[u8]) -> Option<Numeric> {
        let digits = text.strip_prefix(b"-").unwrap_or(text);
        if digits.len() > 18 || !digits.first()?.is_ascii_digit() {
            return None;
        }
        let (mut mantissa, mut scale) = (0i64, None);
        for (i, byte) in digits.iter().enumerate() {
            match byte {
                b'0'..=b'9' => mantissa = mantissa * 10 + i64::from(byte - b'0'),
                b'.' if scale.is_none() => scale = Some((digits.len() - i - 1) as u32),
                _ => return None,
            }
        }
        let mantissa = if digits.len() < text.len() { -mantissa } else { mantissa };
        Some(Numeric::from_parts(mantissa.into(), scale.unwrap_or(0)))
    }

    fn class(&self) -> u8 {
        match self.0 {
            Repr::NegativeInfinity => 0,
            Repr::Small(..) | Repr::Big(..) => 1,
            Repr::Infinity => 2,
            Repr::NaN => 3,
        }
    }
}

impl FromStr for Numeric {
    type Err = Error;

    fn from_str(text: &str) -> Result<Numeric> {
        if let Some(plain) = Numeric::parse_plain(text.as_bytes()) {
            return Ok(plain);
        }
        let invalid = || Error::invalid_text("numeric", text);
        let signed = text.trim_ascii().to_ascii_lowercase();
        match signed.as_str() {
            "nan" => return Ok(Numeric::NAN),
            "inf" | "+inf" | "infinity" | "+infinity" => return Ok(Numeric::INFINITY),
            "-inf" | "-infinity" => return Ok(Numeric::NEGATIVE_INFINITY),
            _ => {}
        }
        let unsigned = signed.strip_prefix(['+', '-']).unwrap_or(&signed);
        let (number, exponent) = unsigned.split_once('e').unwrap_or((unsigned, "0"));
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let digits = [whole, fraction].concat();
        if digits.is_empty() || !digits.bytes().all(|b| b.is_ascii_digit()) {
            return Err(invalid());
        }
        let exponent = exponent.parse::<i64>().map_err(|_| invalid())?;
        let scale = (fraction.len() as i64).saturating_sub(exponent);
        let significant = digits.trim_start_matches('0');
        if scale > MAX_NUMERIC_SCALE.into()
            || (significant.len() as i64).saturating_sub(scale) > MAX_NUMERIC_INTEGER_DIGITS
        {
            return Err(overflow());
        }
        let magnitude = significant.parse().unwrap_or(BigInt::ZERO) * big_power_of_ten((-scale).max(0) as u32);
        Numeric::from_big(if signed.starts_with('-') { -magnitude } else { magnitude }, scale.max(0) as u32)
    }
}

impl Default for Numeric {
    fn default() -> Numeric {
        Numeric::ZERO
    }
}

impl From<i64> for Numeric {
    #[inline]
    fn from(int: i64) -> Numeric {
        Numeric::from_parts(int.into(), 0)
    }
}

impl fmt::Display for Numeric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = Vec::new();
        self.write(&mut text);
        f.write_str(&String::from_utf8_lossy(&text))
    }
}

impl fmt::Debug for Numeric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Ord for Numeric {
    fn cmp(&self, other: &Numeric) -> Ordering {
        if let Some((a, b, _)) = self.aligned(other) {
            return a.cmp(&b);
        }
        let scale = self.scale().max(other.scale());
        self.class().cmp(&other.class()).then_with(|| self.big_at(scale).cmp(&other.big_at(scale)))
    }
}

impl PartialOrd for Numeric {
    fn partial_cmp(&self, other: &Numeric) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Numeric {
    fn eq(&self, other: &Numeric) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Numeric {}

impl Hash for Numeric {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.signum().hash(state);
        if !self.is_zero() {
            self.with_digits(|digits| {
                (digits.trim_end_matches('0'), digits.len() as i64 - i64::from(self.scale())).hash(state);
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_float_converts_as_its_text_does() {
        let mut rng = fastrand::Rng::with_seed(1);
        let edges =
            [0.0, 0.5, 1e-5, 0.999_999_999_999_999_9, 1000.0, 1e14 + 0.5, 1e14 + 1.5, 100_000.5, 1e15, f64::NAN];
        let others = (0..20_000).map(|_| (rng.f64() - 0.5) * 10f64.powi(rng.i32(-9..18)));
        for (float, digits) in edges.into_iter().chain(others).flat_map(|float| [(float, 6), (float, 15)]) {
            let by_text = format!("{float:.0$e}", digits - 1).parse::<Numeric>().unwrap().trim_scale().unwrap();
            assert_eq!(Numeric::from_f64(float, digits).unwrap().to_string(), by_text.to_string(), "{float}");
        }
    }
}
