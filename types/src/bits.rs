//! `bit` and `bit varying`. A value is held as text of the digits 0 and 1, which sorts as the bits do.

use crate::binary::{malformed, take};
use crate::limits::check_value_bytes;
use crate::{Base, Coercion, Result, Type, Value};

/// Reads binary digits, or hexadecimal ones after an `x`.
pub(crate) fn parse(text: &str) -> Result<Value> {
    let Some(hex) = text.strip_prefix(['x', 'X']) else {
        let digits = text.strip_prefix(['b', 'B']).unwrap_or(text);
        return match digits.chars().find(|digit| !matches!(digit, '0' | '1')) {
            Some(other) => bail!(INVALID_TEXT_REPRESENTATION, "\"{other}\" is not a valid binary digit"),
            None => Ok(digits.into()),
        };
    };
    check_value_bytes(4 * hex.len())?;
    let mut digits = String::with_capacity(4 * hex.len());
    for letter in hex.chars() {
        let Some(nibble) = letter.to_digit(16) else {
            bail!(INVALID_TEXT_REPRESENTATION, "\"{letter}\" is not a valid hexadecimal digit");
        };
        digits.extend(digits_of(nibble.into(), 4));
    }
    Ok(digits.into())
}

/// The lowest `count` bits, from the highest. Beyond 64 the sign repeats.
fn digits_of(int: i64, count: usize) -> impl Iterator<Item = char> {
    (0..count).rev().map(move |place| if int >> place.min(63) & 1 == 1 { '1' } else { '0' })
}

fn number_of(digits: &[u8]) -> u64 {
    digits.iter().fold(0, |number, digit| number << 1 | u64::from(*digit == b'1'))
}

/// The number of bits, and then the bits, eight to a byte.
pub(crate) fn read_binary(bytes: &mut &[u8]) -> Result<Value> {
    let count = usize::try_from(i32::from_be_bytes(take(bytes)?)).map_err(|_| malformed())?;
    let packed = bytes.split_off(..count.div_ceil(8)).ok_or_else(malformed)?;
    check_value_bytes(count)?;
    Ok(packed.iter().flat_map(|byte| digits_of((*byte).into(), 8)).take(count).collect::<String>().into())
}

pub(crate) fn write_binary(digits: &str, out: &mut Vec<u8>) {
    out.extend((digits.len() as i32).to_be_bytes());
    out.extend(digits.as_bytes().chunks(8).map(|byte| (number_of(byte) << (8 - byte.len())) as u8));
}

pub(crate) fn from_integer(int: i64, to: Type) -> Value {
    digits_of(int, to.bit_length().unwrap_or(1)).collect::<String>().into()
}

/// The bits are those of an integer in two's complement.
pub(crate) fn to_integer(digits: &str, to: Type) -> Result<Value> {
    if digits.len() > 8 * to.size() as usize {
        bail!(NUMERIC_VALUE_OUT_OF_RANGE, "{to} out of range");
    }
    let number = number_of(digits.as_bytes());
    Ok(if to.base == Base::Int4 { (number as i32).into() } else { (number as i64).into() })
}

/// Only an explicit cast cuts a string short, or pads a `bit`.
pub(crate) fn fit(digits: &str, length: usize, ty: Type, context: Coercion) -> Result<Value> {
    let is_varying = ty.base == Base::Varbit;
    if digits.len() == length || is_varying && digits.len() < length {
        return Ok(digits.into());
    }
    match context {
        Coercion::Explicit if digits.len() > length => Ok(digits[..length].into()),
        Coercion::Explicit => Ok([digits, &"0".repeat(length - digits.len())].concat().into()),
        _ if is_varying => bail!(STRING_DATA_RIGHT_TRUNCATION, "bit string too long for type {}", ty.format()),
        _ => {
            bail!(STRING_DATA_LENGTH_MISMATCH, "bit string length {} does not match type {}", digits.len(), ty.format())
        }
    }
}
