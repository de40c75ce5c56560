//! The integer types, which all travel as `i64` and differ only in range.

use std::num::IntErrorKind;

use crate::{Base, Error, Result, Type, Value};

fn fits(int: i64, base: Base) -> bool {
    match base {
        Base::Int2 => i16::try_from(int).is_ok(),
        Base::Int4 => i32::try_from(int).is_ok(),
        Base::Int8 => true,
        _ => u32::try_from(int).is_ok(),
    }
}

/// Turns the outcome of checked arithmetic into a value of type `ty`, or into its overflow error.
#[inline]
pub fn checked(int: Option<i64>, ty: Type) -> Result<Value> {
    match int {
        Some(int) if fits(int, ty.base) => Ok(Value::Int(int)),
        _ => Err(overflow(ty)),
    }
}

#[cold]
pub fn overflow(ty: Type) -> Error {
    if ty.is_integer() {
        return error!(NUMERIC_VALUE_OUT_OF_RANGE, "{ty} out of range");
    }
    error!(NUMERIC_VALUE_OUT_OF_RANGE, "OID out of range")
}

pub fn parse(text: &str, ty: Type) -> Result<Value> {
    match text.trim_ascii().parse::<i64>() {
        Ok(int) if fits(int, ty.base) => Ok(Value::Int(int)),
        // A negative OID stands for the unsigned number with the same bits.
        Ok(int) if !ty.is_integer() && fits(int, Base::Int4) => Ok(Value::from(int as u32)),
        Err(error) if !matches!(error.kind(), IntErrorKind::PosOverflow | IntErrorKind::NegOverflow) => {
            Err(Error::invalid_text(ty, text))
        }
        _ => bail!(NUMERIC_VALUE_OUT_OF_RANGE, "value \"{text}\" is out of range for type {ty}"),
    }
}

#[inline]
pub fn write(int: impl itoa::Integer, out: &mut Vec<u8>) {
    out.extend_from_slice(itoa::Buffer::new().format(int).as_bytes());
}

/// Writes a non-negative number with leading zeros up to `width`.
pub fn write_padded(int: i64, width: usize, out: &mut Vec<u8>) {
    let mut buffer = itoa::Buffer::new();
    let digits = buffer.format(int);
    out.resize(out.len() + width.saturating_sub(digits.len()), b'0');
    out.extend_from_slice(digits.as_bytes());
}
