//! The protocol's binary format of values.

use crate::cast::apply_modifier;
use crate::datetime::{checked_date, checked_timestamp, is_infinite, is_infinite_date};
use crate::limits::check_array_dimensions;
use crate::{Array, Coercion, Dimension, Env, Error, Numeric, Result, Type, Value, bytea, parse_text};

const NEGATIVE: u16 = 0x4000;
const NAN: u16 = 0xC000;
const INFINITY: u16 = 0xD000;
const NEGATIVE_INFINITY: u16 = 0xF000;
pub(crate) const JSONB_VERSION: u8 = 1;

pub(crate) fn malformed() -> Error {
    error!(INVALID_BINARY_REPRESENTATION, "incorrect binary data format")
}

pub(crate) fn take<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N]> {
    let Some((taken, rest)) = bytes.split_first_chunk() else {
        bail!(PROTOCOL_VIOLATION, "insufficient data left in message");
    };
    *bytes = rest;
    Ok(*taken)
}

/// Reads a value and fits it to the type's modifier.
pub fn parse_binary(mut bytes: &[u8], ty: Type) -> Result<Value> {
    let value = (ty.operations().parse_binary)(&mut bytes, ty)?;
    if bytes.is_empty() { apply_modifier(value, ty, Coercion::Assignment) } else { Err(malformed()) }
}

/// For a type whose binary form is its text.
pub(crate) fn read_text(bytes: &mut &[u8], ty: Type) -> Result<Value> {
    parse_text(bytea::to_str(std::mem::take(bytes))?, ty.unmodified(), &Env::default())
}

pub(crate) fn read_date(bytes: &mut &[u8]) -> Result<Value> {
    let days = i32::from_be_bytes(take(bytes)?);
    Ok(Value::Date(if is_infinite_date(days) { days } else { checked_date(days.into())? }))
}

pub(crate) fn read_timestamp(bytes: &mut &[u8]) -> Result<Value> {
    let micros = i64::from_be_bytes(take(bytes)?);
    Ok(Value::Timestamp(if is_infinite(micros) { micros } else { checked_timestamp(Some(micros))? }))
}

pub(crate) fn read_numeric(bytes: &mut &[u8]) -> Result<Numeric> {
    let mut word = || take(bytes).map(u16::from_be_bytes);
    let (count, weight, sign, scale) = (word()?, word()? as i16, word()?, word()?);
    let mut text = match sign {
        NAN => return Ok(Numeric::NAN),
        INFINITY => return Ok(Numeric::INFINITY),
        NEGATIVE_INFINITY => return Ok(Numeric::NEGATIVE_INFINITY),
        NEGATIVE => "-0".to_owned(),
        0 => "0".to_owned(),
        _ => return Err(malformed()),
    };
    for _ in 0..count {
        match word()? {
            group @ ..10_000 => text += &format!("{group:04}"),
            _ => return Err(malformed()),
        }
    }
    let exponent = 4 * (i64::from(weight) + 1 - i64::from(count));
    format!("{text}e{exponent}").parse::<Numeric>()?.round(scale.into())
}

pub(crate) fn read_array(bytes: &mut &[u8], element: Type) -> Result<Value> {
    let int = |bytes: &mut &[u8]| take(bytes).map(i32::from_be_bytes);
    let size = |int: i32| usize::try_from(int).map_err(|_| malformed());
    let (count, _has_nulls, oid) = (size(int(bytes)?)?, int(bytes)?, int(bytes)? as u32);
    check_array_dimensions(count)?;
    if oid != element.oid() {
        bail!(DATATYPE_MISMATCH, "binary data has array element type {oid} instead of expected {}", element.oid());
    }
    let dimensions: Vec<_> =
        (0..count).map(|_| Ok(Dimension { length: size(int(bytes)?)?, lower: int(bytes)? })).collect::<Result<_>>()?;
    let values = (0..Array::capacity(&dimensions)?).map(|_| match int(bytes)? {
        -1 => Ok(Value::Null),
        length => parse_binary(bytes.split_off(..size(length)?).ok_or_else(malformed)?, element),
    });
    Ok(Array::new(dimensions, values.collect::<Result<_>>()?)?.into())
}

/// Appends the binary form, without its length. Null has none, and appends nothing.
pub fn write_binary(value: &Value, ty: Type, out: &mut Vec<u8>) {
    match value {
        Value::Null => {}
        _ if let Some([(_, oid), _]) = value.as_named_oid(ty) => write_binary(oid, ty, out),
        _ => (ty.operations().write_binary)(value, ty, out),
    }
}

/// The binary form that a kind of value has, unless its type says otherwise.
pub(crate) fn write_usual(value: &Value, ty: Type, out: &mut Vec<u8>) {
    match value {
        Value::Null => {}
        Value::Bool(bool) => out.push((*bool).into()),
        Value::Int(int) => out.extend(&int.to_be_bytes()[8 - ty.size().clamp(2, 8) as usize..]),
        Value::Float(float) => out.extend(float.to_be_bytes()),
        Value::Numeric(number) => write_numeric(number, out),
        Value::Text(text) | Value::Bpchar(text) | Value::Enum(_, text) => out.extend_from_slice(text.as_bytes()),
        Value::Bytes(bytes) | Value::OutOfLine(bytes) => out.extend_from_slice(bytes),
        Value::Date(days) => out.extend(days.to_be_bytes()),
        Value::Time(micros) | Value::Timestamp(micros) => out.extend(micros.to_be_bytes()),
        Value::Interval(interval) => {
            out.extend(interval.micros.to_be_bytes());
            write_ints([interval.days, interval.months], out);
        }
        Value::Timetz(micros, west) => out.extend(micros.to_be_bytes().into_iter().chain(west.to_be_bytes())),
        Value::Inet(inet) => out.extend(inet.to_binary(false)),
        Value::Uuid(bytes) => out.extend(bytes),
        Value::Range(spans) => crate::range::write_binary(spans, ty, out),
        Value::Jsonb(json) => out.extend([JSONB_VERSION].into_iter().chain(json.to_string().bytes())),
        Value::Array(array) => {
            let (element, has_nulls) = (ty.element().unwrap_or(ty), array.values().iter().any(Value::is_null));
            write_ints([array.dimensions().len() as i32, has_nulls.into(), element.oid() as i32], out);
            write_ints(array.dimensions().iter().flat_map(|dimension| [dimension.length as i32, dimension.lower]), out);
            array.values().iter().for_each(|value| write_with_length(value, element, out));
        }
        Value::Record(fields) => {
            write_ints([fields.len() as i32], out);
            for (ty, value) in ty.typed_fields(fields) {
                out.extend(ty.oid().to_be_bytes());
                write_with_length(value, ty, out);
            }
        }
    }
}

fn write_ints(ints: impl IntoIterator<Item = i32>, out: &mut Vec<u8>) {
    out.extend(ints.into_iter().flat_map(i32::to_be_bytes));
}

pub(crate) fn write_with_length(value: &Value, ty: Type, out: &mut Vec<u8>) {
    write_ints([-1], out);
    if !value.is_null() {
        let start = out.len();
        write_binary(value, ty, out);
        let length = (out.len() - start) as i32;
        out[start - 4..start].copy_from_slice(&length.to_be_bytes());
    }
}

/// Digits travel in groups of four, aligned on the decimal point.
fn write_numeric(number: &Numeric, out: &mut Vec<u8>) {
    let sign = match (number.is_finite(), number.signum() < 0) {
        _ if number.is_nan() => NAN,
        (true, false) => 0,
        (true, true) => NEGATIVE,
        (false, false) => INFINITY,
        (false, true) => NEGATIVE_INFINITY,
    };
    let exponent = if number.is_finite() && !number.is_zero() { number.integer_digits() - 1 } else { 0 };
    let groups: Vec<u16> = number.with_digits(|digits| {
        let significant = digits.trim_end_matches('0');
        let padding = if significant.is_empty() { 0 } else { 3 - exponent.rem_euclid(4) as usize };
        let padded: Vec<u16> =
            std::iter::repeat_n(b'0', padding).chain(significant.bytes()).map(|d| (d - b'0').into()).collect();
        padded.chunks(4).map(|group| (0..4).fold(0, |sum, i| sum * 10 + group.get(i).unwrap_or(&0))).collect()
    });
    let header = [groups.len() as u16, exponent.div_euclid(4) as u16, sign, number.scale() as u16];
    out.extend(header.into_iter().chain(groups).flat_map(u16::to_be_bytes));
}

/// Takes a length and so many bytes. None for the length that stands for null.
pub(crate) fn take_with_length<'b>(bytes: &mut &'b [u8]) -> Result<Option<&'b [u8]>> {
    let length = usize::try_from(i32::from_be_bytes(take(bytes)?)).ok();
    length.map(|length| bytes.split_off(..length).ok_or_else(malformed)).transpose()
}

/// For a type whose binary form is a version, and then its text.
pub(crate) fn read_versioned_text(bytes: &mut &[u8], ty: Type) -> Result<Value> {
    if take(bytes)? == [1] { read_text(bytes, ty) } else { Err(malformed()) }
}

pub(crate) fn write_versioned_text(value: &Value, _: Type, out: &mut Vec<u8>) {
    out.push(1);
    out.extend(value.as_str().unwrap_or_default().bytes());
}
