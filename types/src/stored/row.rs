//! The format of values in rows.

use crate::{Array, Dimension, Error, Inet, Interval, Numeric, Result, Span, Type, Value, json};

const NULL: u8 = 0;
const BOOL: u8 = 1;
pub(super) const INT: u8 = 2;
const FLOAT: u8 = 3;
const DECIMAL: u8 = 4;
pub(super) const TEXT: u8 = 5;
pub(super) const BPCHAR: u8 = 6;
pub(super) const BYTES: u8 = 7;
const DATE: u8 = 8;
const TIME: u8 = 9;
const TIMESTAMP: u8 = 10;
const INTERVAL: u8 = 11;
const UUID: u8 = 12;
const LONG_NUMERIC: u8 = 13;
pub(super) const JSONB: u8 = 14;
/// The payload's first byte says what it is, which leaves room for more types.
const EXTENDED: u8 = 15;
const ARRAY: u8 = 0;
const RECORD: u8 = 1;
const ENUM: u8 = 2;
const TIMETZ: u8 = 3;
const INET: u8 = 4;
const OUT_OF_LINE: u8 = 5;
const RANGE: u8 = 6;
const LENGTH_FOLLOWS: usize = 15;

/// A stored value read without allocating, for filling columns.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Raw<'a> {
    Null,
    Bool(bool),
    /// Also dates, times and timestamps, counted as in [`Value`].
    Int(i64),
    Float(f64),
    /// A mantissa and a scale.
    Decimal(i128, u32),
    /// Not checked to be UTF-8. A `char(n)` keeps its padding.
    Text(&'a [u8]),
    /// Anything else; use [`decode`] on the same bytes.
    Other,
}

#[cold]
fn corrupt() -> Error {
    error!(DATA_CORRUPTED, "stored value is corrupt")
}

#[inline]
pub(super) fn put_header(kind: u8, mut length: usize, out: &mut Vec<u8>) {
    out.push(kind << 4 | length.min(LENGTH_FOLLOWS) as u8);
    if length >= LENGTH_FOLLOWS {
        while length >= 0x80 {
            out.push(length as u8 | 0x80);
            length >>= 7;
        }
        out.push(length as u8);
    }
}

#[inline]
pub(super) fn put(kind: u8, payload: &[u8], out: &mut Vec<u8>) {
    put_header(kind, payload.len(), out);
    out.extend_from_slice(payload);
}

/// The fewest bytes that hold the integer with its sign.
#[inline]
fn width(int: i128) -> usize {
    if int == 0 { 0 } else { (136 - (int ^ int >> 127).leading_zeros() as usize) / 8 }
}

#[inline]
pub(super) fn put_int(kind: u8, int: i64, out: &mut Vec<u8>) {
    let width = width(int.into());
    out.push(kind << 4 | width as u8);
    // A copy of fixed size is quicker than one of the exact size.
    out.extend_from_slice(&int.to_le_bytes());
    out.truncate(out.len() - 8 + width);
}

#[inline]
pub(super) fn put_decimal(mantissa: i128, scale: u8, out: &mut Vec<u8>) {
    let width = width(mantissa);
    put_header(DECIMAL, 1 + width, out);
    out.push(scale);
    out.extend_from_slice(&mantissa.to_le_bytes());
    out.truncate(out.len() - 16 + width);
}

/// Appends the value.
#[inline]
pub fn encode(value: &Value, out: &mut Vec<u8>) {
    match value {
        Value::Null => out.push(NULL),
        Value::Bool(bool) => put_int(BOOL, (*bool).into(), out),
        Value::Int(int) => put_int(INT, *int, out),
        Value::Float(float) => put(FLOAT, &float.to_le_bytes(), out),
        Value::Numeric(number) => match number.to_parts() {
            Some((mantissa, scale @ ..256)) => put_decimal(mantissa, scale as u8, out),
            _ => put(LONG_NUMERIC, number.to_string().as_bytes(), out),
        },
        Value::Text(text) => put(TEXT, text.as_bytes(), out),
        Value::Bpchar(text) => put(BPCHAR, text.as_bytes(), out),
        Value::Bytes(bytes) => put(BYTES, bytes, out),
        Value::Date(days) => put_int(DATE, (*days).into(), out),
        Value::Time(micros) => put_int(TIME, *micros, out),
        Value::Timestamp(micros) => put_int(TIMESTAMP, *micros, out),
        Value::Uuid(bytes) => put(UUID, bytes, out),
        Value::Jsonb(json) => put(JSONB, json.to_string().as_bytes(), out),
        Value::Interval(interval) => {
            let parts = [interval.months.into(), interval.days.into(), interval.micros];
            put_header(INTERVAL, parts.iter().map(|&part| 1 + width(part.into())).sum(), out);
            parts.into_iter().for_each(|part| put_int(INT, part, out));
        }
        Value::Array(array) => put(EXTENDED, &array_payload(array), out),
        Value::Record(fields) => put(EXTENDED, &record_payload(fields), out),
        Value::Enum(rank, text) => put(EXTENDED, &[&[ENUM][..], &rank.to_le_bytes(), text.as_bytes()].concat(), out),
        Value::Timetz(micros, west) => {
            let mut payload = vec![TIMETZ];
            [*micros, (*west).into()].into_iter().for_each(|part| put_int(INT, part, &mut payload));
            put(EXTENDED, &payload, out);
        }
        Value::Inet(inet) => put(EXTENDED, &[vec![INET], inet.to_binary(false)].concat(), out),
        Value::Range(spans) => {
            let mut payload = vec![RANGE];
            for span in spans.iter() {
                put_int(INT, i64::from(span.includes_lower()) | i64::from(span.includes_upper()) << 1, &mut payload);
                [&span.lower, &span.upper].into_iter().for_each(|edge| encode(edge.value(), &mut payload));
            }
            put(EXTENDED, &payload, out);
        }
        Value::OutOfLine(reference) => put(EXTENDED, &[&[OUT_OF_LINE][..], reference].concat(), out),
    }
}

fn array_payload(array: &Array) -> Vec<u8> {
    let mut payload = vec![ARRAY];
    put_int(INT, array.dimensions().len() as i64, &mut payload);
    for dimension in array.dimensions() {
        put_int(INT, dimension.lower.into(), &mut payload);
        put_int(INT, dimension.length as i64, &mut payload);
    }
    array.values().iter().for_each(|value| encode(value, &mut payload));
    payload
}

fn record_payload(fields: &[(Type, Value)]) -> Vec<u8> {
    let mut payload = vec![RECORD];
    for (ty, value) in fields {
        put_int(INT, ty.oid().into(), &mut payload);
        encode(value, &mut payload);
    }
    payload
}

/// Takes the next value's kind and payload.
#[inline]
pub(super) fn next<'a>(bytes: &mut &'a [u8]) -> Option<(u8, &'a [u8])> {
    let header = *bytes.split_off_first()?;
    let mut length = usize::from(header & 0xF);
    if length == LENGTH_FOLLOWS {
        length = 0;
        for shift in (0..).step_by(7) {
            let byte = *bytes.split_off_first()?;
            length |= usize::from(byte & 0x7F).checked_shl(shift)?;
            if byte < 0x80 {
                break;
            }
        }
    }
    Some((header >> 4, bytes.split_off(..length)?))
}

#[inline]
fn int(payload: &[u8]) -> i64 {
    let sign = payload.last().map_or(0, |&byte| i64::from(byte as i8) >> 7);
    payload.iter().rev().fold(sign, |int, &byte| int << 8 | i64::from(byte))
}

#[inline]
fn decimal(payload: &[u8]) -> Option<(i128, u32)> {
    let (&scale, digits) = payload.split_first()?;
    let mantissa = match digits.split_first_chunk() {
        Some((low, high @ [_, ..])) => i128::from(int(high)) << 64 | i128::from(u64::from_le_bytes(*low)),
        _ => int(digits).into(),
    };
    Some((mantissa, scale.into()))
}

fn next_int<T: TryFrom<i64>>(bytes: &mut &[u8]) -> Option<T> {
    int(next(bytes)?.1).try_into().ok()
}

/// If the next value is a [reference](Value::OutOfLine), returns it and moves past it.
#[inline]
pub fn take_reference<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let mut rest = *bytes;
    if rest.first()? >> 4 != EXTENDED {
        return None;
    }
    let (_, [OUT_OF_LINE, reference @ ..]) = next(&mut rest)? else { return None };
    *bytes = rest;
    Some(reference)
}

/// Moves past one value.
#[inline]
pub fn skip(bytes: &mut &[u8]) -> Result<()> {
    next(bytes).map(drop).ok_or_else(corrupt)
}

/// Reads one value and moves past it.
#[inline]
pub fn decode(bytes: &mut &[u8]) -> Result<Value> {
    // Reading a long JSON document also stops when the statement is interrupted.
    next_value(bytes).ok_or_else(|| crate::interrupt::poll().err().unwrap_or_else(corrupt))
}

/// Reads one value in place and moves past it.
#[inline]
pub fn decode_raw<'a>(bytes: &mut &'a [u8]) -> Result<Raw<'a>> {
    let (kind, payload) = next(bytes).ok_or_else(corrupt)?;
    Ok(match kind {
        NULL => Raw::Null,
        BOOL => Raw::Bool(!payload.is_empty()),
        INT | DATE | TIME | TIMESTAMP => Raw::Int(int(payload)),
        FLOAT => Raw::Float(f64::from_le_bytes(payload.try_into().map_err(|_| corrupt())?)),
        DECIMAL => decimal(payload).map(|(mantissa, scale)| Raw::Decimal(mantissa, scale)).ok_or_else(corrupt)?,
        TEXT | BPCHAR => Raw::Text(payload),
        _ => Raw::Other,
    })
}

#[inline]
fn next_value(bytes: &mut &[u8]) -> Option<Value> {
    let (kind, payload) = next(bytes)?;
    let text = || std::str::from_utf8(payload).ok();
    Some(match kind {
        NULL => Value::Null,
        BOOL => Value::Bool(!payload.is_empty()),
        INT => Value::Int(int(payload)),
        FLOAT => Value::Float(f64::from_le_bytes(payload.try_into().ok()?)),
        DECIMAL => decimal(payload).map(|(mantissa, scale)| Numeric::from_parts(mantissa, scale))?.into(),
        TEXT => Value::Text(text()?.into()),
        BPCHAR => Value::Bpchar(text()?.into()),
        BYTES => Value::Bytes(payload.into()),
        DATE => Value::Date(int(payload).try_into().ok()?),
        TIME => Value::Time(int(payload)),
        TIMESTAMP => Value::Timestamp(int(payload)),
        UUID => Value::Uuid(payload.try_into().ok()?),
        LONG_NUMERIC => Value::Numeric(text()?.parse().ok()?),
        JSONB => json::parser::parse(text()?).ok()?.into(),
        _ => composite(kind, payload)?,
    })
}

fn composite(kind: u8, mut payload: &[u8]) -> Option<Value> {
    let rest = &mut payload;
    if kind == INTERVAL {
        return Some(Interval { months: next_int(rest)?, days: next_int(rest)?, micros: next_int(rest)? }.into());
    }
    match *rest.split_off_first()? {
        ARRAY => {
            let dimensions = (0..next_int::<u8>(rest)?)
                .map(|_| Some(Dimension { lower: next_int(rest)?, length: next_int::<u32>(rest)? as usize }))
                .collect::<Option<_>>()?;
            let values = std::iter::from_fn(|| (!rest.is_empty()).then(|| next_value(rest))).collect::<Option<_>>()?;
            Array::new(dimensions, values).ok().map(Value::from)
        }
        RECORD => {
            // Only an enum has no built-in type, and it is written as text is.
            let field =
                |rest: &mut &[u8]| Some((Type::from_oid(next_int(rest)?).unwrap_or(Type::TEXT), next_value(rest)?));
            std::iter::from_fn(|| (!rest.is_empty()).then(|| field(rest))).collect::<Option<_>>().map(Value::Record)
        }
        ENUM => {
            let (rank, text) = rest.split_first_chunk()?;
            Some(Value::Enum(f32::from_le_bytes(*rank), str::from_utf8(text).ok()?.into()))
        }
        TIMETZ => Some(Value::Timetz(next_int(rest)?, next_int(rest)?)),
        RANGE => {
            let span = |rest: &mut &[u8]| {
                let flags: u8 = next_int(rest)?;
                Some(Span::of([next_value(rest)?, next_value(rest)?], [flags & 1 != 0, flags & 2 != 0]))
            };
            std::iter::from_fn(|| (!rest.is_empty()).then(|| span(rest))).collect::<Option<_>>().map(Value::Range)
        }
        OUT_OF_LINE => Some(Value::OutOfLine((*rest).into())),
        INET => Inet::from_binary(rest).map(Value::Inet),
        _ => None,
    }
}
