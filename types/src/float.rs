//! The floating-point types: text form, order, and range checks.

use crate::{Base, Error, Result, Type, Value};

/// Maps a float to an integer with SQL's order: both zeros are one value, and NaN is above everything.
#[inline]
pub fn ordered_bits(float: f64) -> u64 {
    if float.is_nan() {
        return u64::MAX;
    }
    let bits = (float + 0.0).to_bits();
    if bits >> 63 == 1 { !bits } else { bits | 1 << 63 }
}

/// Rounds a result to `ty`, and refuses an infinity or a zero that its operands do not account for.
#[inline]
pub fn checked(result: f64, ty: Type, may_be_infinite: bool, may_be_zero: bool) -> Result<f64> {
    let result = if ty.base == Base::Float4 { f64::from(result as f32) } else { result };
    if result.is_infinite() && !may_be_infinite {
        bail!(NUMERIC_VALUE_OUT_OF_RANGE, "value out of range: overflow");
    } else if result == 0.0 && !may_be_zero {
        bail!(NUMERIC_VALUE_OUT_OF_RANGE, "value out of range: underflow");
    }
    Ok(result)
}

/// Rounds half to even, if the result fits.
pub fn to_i64(float: f64) -> Option<i64> {
    let rounded = float.round_ties_even();
    (i64::MIN as f64..-(i64::MIN as f64)).contains(&rounded).then_some(rounded as i64)
}

pub fn parse(text: &str, ty: Type) -> Result<Value> {
    let number = text.trim_ascii();
    let parsed = if ty.base == Base::Float4 { number.parse::<f32>().map(f64::from) } else { number.parse() };
    let float = parsed.map_err(|_| Error::invalid_text(ty, text))?;
    if (float == 0.0 || float.is_infinite())
        && number.bytes().take_while(|b| !b.is_ascii_alphabetic()).any(|b| matches!(b, b'1'..=b'9'))
    {
        bail!(NUMERIC_VALUE_OUT_OF_RANGE, "\"{text}\" is out of range for type {ty}");
    }
    Ok(Value::Float(float))
}

/// The shortest text that reads back as the same value.
pub fn format(float: f64, ty: Type) -> String {
    if float.is_infinite() {
        return if float > 0.0 { "Infinity" } else { "-Infinity" }.to_owned();
    }
    let single = ty.base == Base::Float4;
    let scientific = if single { format!("{:e}", float as f32) } else { format!("{float:e}") };
    let Some((digits, exponent)) = scientific.split_once('e') else { return scientific };
    match exponent.parse::<i32>().unwrap_or(0) {
        -4..6 if single => (float as f32).to_string(),
        -4..15 if !single => float.to_string(),
        exponent => format!("{digits}e{exponent:+03}"),
    }
}

/// As C's `%g` does, to the digits that the type always keeps, and `extra` more.
pub fn format_rounded(float: f64, ty: Type, extra: i8) -> String {
    let digits = (i32::from(extra) + if ty.base == Base::Float4 { 6 } else { 15 }).max(1);
    let scientific = format!("{float:.*e}", digits as usize - 1);
    let Some((mantissa, exponent)) = scientific.split_once('e') else { return format(float, ty) };
    let trimmed = |text: &str| {
        if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }.to_owned()
    };
    match exponent.parse::<i32>().unwrap_or(0) {
        exponent if (-4..digits).contains(&exponent) => {
            trimmed(&format!("{float:.*}", (digits - 1 - exponent) as usize))
        }
        exponent => format!("{}e{exponent:+03}", trimmed(mantissa)),
    }
}
