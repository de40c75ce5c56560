//! The format of values in index keys.

use crate::datetime::utc_time;
use crate::{Array, Edge, Json, Numeric, Type, Value, float};

/// The key of a null that sorts before every value.
pub const NULL_FIRST: u8 = 0x00;
/// The key of a null that sorts after every value. It leaves `0xFF` free to mean "past every key".
pub const NULL_LAST: u8 = 0xFE;

const MARKER: u8 = 0x40;
const END: u8 = 0x00;
const ESCAPE: u8 = 0x01;
const NUMERIC: u8 = 0x10;
const JSON: u8 = 0x20;

/// Appends the value's key.
#[inline]
pub fn encode_key(value: &Value, ty: Type, descending: bool, nulls_first: bool, out: &mut Vec<u8>) {
    if value.is_null() {
        return out.push(if nulls_first { NULL_FIRST } else { NULL_LAST });
    }
    let start = out.len();
    ascending(value, ty, out);
    if descending {
        flip(&mut out[start..]);
    }
}

fn flip(bytes: &mut [u8]) {
    bytes.iter_mut().for_each(|byte| *byte = !*byte);
}

#[inline]
fn ascending(value: &Value, ty: Type, out: &mut Vec<u8>) {
    match value {
        Value::Null => out.push(NULL_LAST),
        Value::Int(int) => integer((*int).into(), out),
        _ => (ty.order().encode_key)(value, ty, out),
    }
}

/// The key for the order that a [`Value`] has by itself.
pub(crate) fn natural(value: &Value, out: &mut Vec<u8>) {
    match value {
        Value::Null => out.push(NULL_LAST),
        Value::Bool(bool) => integer((*bool).into(), out),
        Value::Int(int) | Value::Time(int) | Value::Timestamp(int) => integer((*int).into(), out),
        Value::Date(days) => integer((*days).into(), out),
        Value::Interval(interval) => integer(interval.span(), out),
        Value::Float(number) => out.extend([MARKER].into_iter().chain(float::ordered_bits(*number).to_be_bytes())),
        Value::Numeric(number) => numeric(number, out),
        Value::Text(text) => string(text.as_bytes(), out),
        Value::Bpchar(text) => string(text.trim_end_matches(' ').as_bytes(), out),
        Value::Bytes(bytes) | Value::OutOfLine(bytes) => string(bytes, out),
        Value::Uuid(bytes) => out.extend([MARKER].iter().chain(bytes)),
        Value::Jsonb(document) if document.is_empty_array() => out.push(JSON - 1),
        Value::Jsonb(document) => json(document, out),
        Value::Array(elements) => array(elements, Type::UNKNOWN, out),
        Value::Enum(rank, text) => {
            natural(&Value::Float((*rank).into()), out);
            string(text.as_bytes(), out);
        }
        Value::Timetz(micros, west) => {
            integer(utc_time(*micros, *west).into(), out);
            integer((*west).into(), out);
        }
        Value::Inet(inet) => {
            let ((is_v6, network, prefix, address), length) = (inet.sort_key(), usize::from(inet.width() / 8));
            out.extend(
                [MARKER + u8::from(is_v6)].iter().chain(&network[..length]).chain(&[prefix]).chain(&address[..length]),
            );
        }
        Value::Range(spans) => {
            out.push(MARKER);
            for edge in spans.iter().flat_map(|span| [&span.lower, &span.upper]) {
                match edge {
                    Edge::Least => out.push(MARKER - 1),
                    Edge::At(value, side) => {
                        out.push(MARKER);
                        natural(value, out);
                        out.push(*side as u8);
                    }
                    Edge::Greatest => out.push(MARKER + 1),
                }
            }
            out.push(END);
        }
        Value::Record(fields) => sequence(fields.iter().map(|(ty, value)| (value, *ty)), out),
    }
}

pub(crate) fn array(array: &Array, element: Type, out: &mut Vec<u8>) {
    sequence(array.values().iter().map(|value| (value, element)), out);
    array.shape_key().for_each(|part| integer(part.into(), out));
}

#[inline]
fn integer(int: i128, out: &mut Vec<u8>) {
    let length = 16 - (if int < 0 { !int } else { int }).leading_zeros() as u8 / 8;
    out.push(if int < 0 { 0x7F - length } else { 0x80 + length });
    out.extend_from_slice(&int.to_be_bytes()[usize::from(16 - length)..]);
}

pub(crate) fn string(mut bytes: &[u8], out: &mut Vec<u8>) {
    out.push(MARKER);
    while let Some(at) = memchr::memchr2(END, ESCAPE, bytes) {
        out.extend_from_slice(&bytes[..at]);
        out.extend([ESCAPE, bytes[at] + 1]);
        bytes = &bytes[at + 1..];
    }
    out.extend_from_slice(bytes);
    out.push(END);
}

pub(crate) fn sequence<'a>(values: impl Iterator<Item = (&'a Value, Type)>, out: &mut Vec<u8>) {
    out.push(MARKER);
    values.for_each(|(value, ty)| ascending(value, ty, out));
    out.push(END);
}

pub(crate) fn numeric(number: &Numeric, out: &mut Vec<u8>) {
    let distance = if number.is_nan() { 3 } else { number.signum() * if number.is_finite() { 1 } else { 2 } };
    out.push(NUMERIC + (2 + distance) as u8);
    if distance.abs() != 1 {
        return;
    }
    let start = out.len();
    integer(number.integer_digits().into(), out);
    number.with_digits(|digits| {
        let pairs = digits.trim_end_matches('0').as_bytes().chunks(2);
        out.extend(pairs.map(|pair| (pair[0] - b'0') * 10 + pair.get(1).map_or(0, |digit| digit - b'0') + 1));
    });
    out.push(END);
    if distance < 0 {
        flip(&mut out[start..]);
    }
}

fn json(node: &Json, out: &mut Vec<u8>) {
    out.push(JSON + node.rank());
    match node {
        Json::Null => {}
        Json::String(text) => string(text.as_bytes(), out),
        Json::Number(number) => numeric(number, out),
        Json::Bool(bool) => integer((*bool).into(), out),
        Json::Array(items) => {
            integer(items.len() as i128, out);
            items.iter().for_each(|item| json(item, out));
        }
        Json::Object(members) => {
            integer(members.len() as i128, out);
            for (key, value) in members {
                string(key.as_bytes(), out);
                json(value, out);
            }
        }
    }
}
