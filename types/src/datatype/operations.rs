//! What each type does with its values: its text and binary forms, and its order.
//!
//! A type holds its values as one of the kinds of [`Value`], which also decides how they are stored in rows. It starts
//! from [`DEFAULT`], and states only where it differs.

use super::order::{self, Order};
use crate::array::literal;
use crate::datetime::{DAY, input, interval_text, out_of_range, output};
use crate::limits::MAX_NAME_BYTES;
use crate::{Array, Env, Error, Inet, Interval, Result, Type, Value};
use crate::{binary, bits, bytea, float, integer, json, point, record, system_text, text};

pub(super) use crate::geometry::SHAPE;
pub(super) use crate::hstore::HSTORE;
pub(super) use crate::jsonpath::JSONPATH;
pub(super) use crate::ltree::{LQUERY, LTREE, LTXTQUERY};
pub(super) use crate::macaddr::MACADDR;
pub(super) use crate::money::MONEY;
pub(super) use crate::range::{MULTIRANGE, RANGE};
pub(super) use crate::search::{TSQUERY, TSVECTOR};
pub(super) use crate::vector::{DENSE_VECTOR, SPARSE_VECTOR};
pub(super) use crate::xml::XML;

/// The callers see to nulls, and to the type's modifier.
pub(crate) struct Operations {
    pub parse_text: fn(&str, Type, &Env) -> Result<Value>,
    pub write_text: fn(&Value, Type, &Env, &mut Vec<u8>),
    /// Takes the value from the front of the bytes.
    pub parse_binary: fn(&mut &[u8], Type) -> Result<Value>,
    pub write_binary: fn(&Value, Type, &mut Vec<u8>),
    pub order: Option<&'static Order>,
}

/// It reads any text as it is, in either format. It writes and orders a value as is usual for its kind.
pub(crate) const DEFAULT: Operations = Operations {
    parse_text: |text, _, _| Ok(Value::text(text)),
    write_text: text::write_usual,
    parse_binary: binary::read_text,
    write_binary: binary::write_usual,
    order: Some(&order::NATURAL),
};

pub(super) const VOID: Operations = Operations { parse_text: |_, _, _| Ok(Value::text("")), order: None, ..DEFAULT };

pub(super) const BOOL: Operations = Operations {
    parse_text: |text, ty, _| text::parse_bool(text).map(Value::Bool).ok_or_else(|| Error::invalid_text(ty, text)),
    parse_binary: |bytes, _| Ok((binary::take(bytes)? != [0]).into()),
    ..DEFAULT
};

const INTEGER: Operations = Operations { parse_text: |text, ty, _| integer::parse(text, ty), ..DEFAULT };

pub(super) const INT2: Operations =
    Operations { parse_binary: |bytes, _| Ok(Value::Int(i16::from_be_bytes(binary::take(bytes)?).into())), ..INTEGER };

pub(super) const INT4: Operations =
    Operations { parse_binary: |bytes, _| Ok(i32::from_be_bytes(binary::take(bytes)?).into()), ..INTEGER };

pub(super) const INT8: Operations =
    Operations { parse_binary: |bytes, _| Ok(i64::from_be_bytes(binary::take(bytes)?).into()), ..INTEGER };

pub(super) const OID: Operations =
    Operations { parse_binary: |bytes, _| Ok(u32::from_be_bytes(binary::take(bytes)?).into()), ..INTEGER };

pub(super) const FLOAT8: Operations = Operations {
    parse_text: |text, ty, _| float::parse(text, ty),
    parse_binary: |bytes, _| Ok(f64::from_be_bytes(binary::take(bytes)?).into()),
    ..DEFAULT
};

pub(super) const FLOAT4: Operations = Operations {
    parse_binary: |bytes, _| Ok(Value::Float(f32::from_be_bytes(binary::take(bytes)?).into())),
    write_binary: |value, ty, out| match value {
        Value::Float(float) => out.extend((*float as f32).to_be_bytes()),
        _ => binary::write_usual(value, ty, out),
    },
    ..FLOAT8
};

pub(super) const NUMERIC: Operations = Operations {
    parse_text: |text, _, _| text.parse().map(Value::Numeric),
    parse_binary: |bytes, _| binary::read_numeric(bytes).map(Value::Numeric),
    ..DEFAULT
};

pub(super) const TEXT: Operations = Operations { order: Some(&order::COLLATED), ..DEFAULT };

pub(super) const CITEXT: Operations = Operations { order: Some(&order::CASELESS), ..DEFAULT };

pub(super) const BPCHAR: Operations = Operations { parse_text: |text, _, _| Ok(Value::Bpchar(text.into())), ..TEXT };

pub(super) const NAME: Operations =
    Operations { parse_text: |text, _, _| Ok(Value::text(&text[..text.floor_char_boundary(MAX_NAME_BYTES)])), ..TEXT };

/// In binary, the empty `"char"` is a zero byte.
pub(super) const CHAR: Operations = Operations {
    parse_text: |text, _, _| {
        Ok(match text.as_bytes() {
            b"\\000" => Value::text(""),
            [b'\\', high @ b'0'..=b'1', middle @ b'0'..=b'7', low @ b'0'..=b'7'] => {
                Value::text(char::from((high & 7) << 6 | (middle & 7) << 3 | low & 7).to_string())
            }
            [b'\\', b'2'..=b'3', b'0'..=b'7', b'0'..=b'7'] => Value::text(text),
            _ => Value::text(&text[..text.ceil_char_boundary(1)]),
        })
    },
    parse_binary: |bytes, ty| match bytes {
        [0] => binary::take::<1>(bytes).map(|_| Value::text("")),
        _ => binary::read_text(bytes, ty),
    },
    write_binary: |value, ty, out| match value.as_str() {
        Some("") => out.push(0),
        _ => binary::write_usual(value, ty, out),
    },
    ..DEFAULT
};

pub(super) const BYTEA: Operations = Operations {
    parse_text: |text, _, _| bytea::parse(text).map(Value::from),
    parse_binary: |bytes, _| Ok(Value::Bytes(std::mem::take(bytes).into())),
    ..DEFAULT
};

pub(super) const BITS: Operations = Operations {
    parse_text: |text, _, _| bits::parse(text),
    parse_binary: |bytes, _| bits::read_binary(bytes),
    write_binary: |value, _, out| bits::write_binary(value.as_str().unwrap_or_default(), out),
    ..DEFAULT
};

const DATETIME: Operations = Operations { parse_text: input::parse, ..DEFAULT };

pub(super) const DATE: Operations = Operations { parse_binary: |bytes, _| binary::read_date(bytes), ..DATETIME };

pub(super) const TIME: Operations = Operations {
    parse_binary: |bytes, _| match i64::from_be_bytes(binary::take(bytes)?) {
        micros @ 0..=DAY => Ok(Value::Time(micros)),
        _ => Err(out_of_range("time")),
    },
    ..DATETIME
};

pub(super) const TIMETZ: Operations = Operations {
    parse_binary: |bytes, _| match (i64::from_be_bytes(binary::take(bytes)?), i32::from_be_bytes(binary::take(bytes)?))
    {
        (micros @ 0..=DAY, west @ -57_599..57_600) => Ok(Value::Timetz(micros, west)),
        _ => Err(out_of_range("time")),
    },
    ..DATETIME
};

pub(super) const TIMESTAMP: Operations =
    Operations { parse_binary: |bytes, _| binary::read_timestamp(bytes), ..DATETIME };

pub(super) const TIMESTAMPTZ: Operations = Operations {
    write_text: |value, ty, env, out| match value {
        Value::Timestamp(micros) => output::write_timestamp(*micros, Some(&env.time_zone), env.styles, out),
        _ => text::write_usual(value, ty, env, out),
    },
    ..TIMESTAMP
};

pub(super) const INTERVAL: Operations = Operations {
    parse_text: |text, ty, env| interval_text::parse(text, ty, env.styles.interval).map(Value::Interval),
    parse_binary: |bytes, _| {
        Ok(Value::Interval(Interval {
            micros: i64::from_be_bytes(binary::take(bytes)?),
            days: i32::from_be_bytes(binary::take(bytes)?),
            months: i32::from_be_bytes(binary::take(bytes)?),
        }))
    },
    ..DEFAULT
};

pub(super) const UUID: Operations = Operations {
    parse_text: |text, ty, _| text::parse_uuid(text).map(Value::Uuid).ok_or_else(|| Error::invalid_text(ty, text)),
    parse_binary: |bytes, _| binary::take(bytes).map(Value::Uuid),
    ..DEFAULT
};

pub(super) const JSON: Operations = Operations {
    parse_text: |text, _, _| json::parser::parse(text).map(|_| Value::text(text)),
    order: None,
    ..DEFAULT
};

pub(super) const JSONB: Operations = Operations {
    parse_text: |text, _, _| json::parser::parse(text).map(Value::from),
    parse_binary: |bytes, ty| match binary::take(bytes)? {
        [binary::JSONB_VERSION] => binary::read_text(bytes, ty),
        _ => Err(binary::malformed()),
    },
    ..DEFAULT
};

pub(super) const INET: Operations = Operations {
    parse_text: |text, ty, _| Inet::parse(text, ty).map(Value::Inet),
    parse_binary: |bytes, _| Inet::from_binary(std::mem::take(bytes)).map(Value::Inet).ok_or_else(binary::malformed),
    ..DEFAULT
};

pub(super) const CIDR: Operations = Operations {
    write_text: |value, ty, env, out| match value {
        Value::Inet(inet) => out.extend(inet.format(true).bytes()),
        _ => text::write_usual(value, ty, env, out),
    },
    parse_binary: |bytes, _| {
        let network = Inet::from_binary(std::mem::take(bytes)).filter(|inet| *inet == inet.network());
        network.map(Value::Inet).ok_or_else(binary::malformed)
    },
    write_binary: |value, ty, out| match value {
        Value::Inet(inet) => out.extend(inet.to_binary(true)),
        _ => binary::write_usual(value, ty, out),
    },
    ..INET
};

pub(super) const POINT: Operations = Operations {
    parse_text: |text, _, _| point::coordinates(text).map(|[x, y]| point::of(x, y)),
    write_text: |value, _, env, out| {
        for (coordinate, before) in
            point::coordinates(value.as_str().unwrap_or_default()).into_iter().flatten().zip(*b"(,")
        {
            out.push(before);
            text::write_usual(&coordinate.into(), Type::FLOAT8, env, out);
        }
        out.push(b')');
    },
    parse_binary: |bytes, _| {
        Ok(point::of(f64::from_be_bytes(binary::take(bytes)?), f64::from_be_bytes(binary::take(bytes)?)))
    },
    write_binary: |value, _, out| {
        out.extend(
            point::coordinates(value.as_str().unwrap_or_default()).into_iter().flatten().flat_map(f64::to_be_bytes),
        )
    },
    order: None,
};

pub(super) const ACLITEM: Operations =
    Operations { parse_text: |text, _, _| system_text::parse_aclitem(text), ..DEFAULT };

pub(super) const TID: Operations = Operations {
    parse_text: |text, ty, _| system_text::parse_tid(text).ok_or_else(|| Error::invalid_text(ty, text)),
    write_text: |value, ty, env, out| match value {
        Value::Int(tid) => out.extend(system_text::format_tid(*tid).bytes()),
        _ => text::write_usual(value, ty, env, out),
    },
    parse_binary: |bytes, _| {
        Ok(Value::Int(binary::take::<6>(bytes)?.iter().fold(0, |tid, &byte| tid << 8 | i64::from(byte))))
    },
    ..DEFAULT
};

pub(super) const PG_LSN: Operations = Operations {
    parse_text: |text, ty, _| system_text::parse_lsn(text).ok_or_else(|| Error::invalid_text(ty, text)),
    write_text: |value, ty, env, out| match value {
        Value::Int(lsn) => out.extend(system_text::format_lsn(*lsn).bytes()),
        _ => text::write_usual(value, ty, env, out),
    },
    parse_binary: |bytes, _| Ok(Value::Int(i64::from_be_bytes(binary::take(bytes)?) ^ i64::MIN)),
    write_binary: |value, ty, out| match value {
        Value::Int(lsn) => out.extend((lsn ^ i64::MIN).to_be_bytes()),
        _ => binary::write_usual(value, ty, out),
    },
    ..DEFAULT
};

/// Unsigned, so it is held as a `pg_lsn` is.
pub(super) const XID8: Operations = Operations {
    parse_text: |text, ty, _| {
        text.trim_ascii()
            .parse()
            .map(|xid: u64| Value::Int(xid as i64 ^ i64::MIN))
            .map_err(|_| Error::invalid_text(ty, text))
    },
    write_text: |value, _, _, out| integer::write((value.as_int().unwrap_or_default() ^ i64::MIN) as u64, out),
    ..PG_LSN
};

pub(super) const SNAPSHOT: Operations = Operations {
    parse_text: |text, ty, _| {
        system_text::Snapshot::parse(text).map(|it| it.to_value()).ok_or_else(|| Error::invalid_text(ty, text))
    },
    parse_binary: |bytes, _| system_text::Snapshot::read_binary(bytes).map(|snapshot| snapshot.to_value()),
    write_binary: |value, _, out| {
        if let Some(snapshot) = value.as_str().and_then(system_text::Snapshot::parse) {
            snapshot.write_binary(out);
        }
    },
    order: None,
    ..DEFAULT
};

pub(super) const ENUM: Operations = Operations {
    parse_text: |text, ty, _| match ty.enumeration() {
        Some(definition) => definition.parse(text),
        None => Err(Error::internal("not an enum")),
    },
    ..DEFAULT
};

pub(super) const RECORD: Operations =
    Operations { parse_text: record::parse, parse_binary: record::read_binary, order: Some(&order::RECORD), ..DEFAULT };

/// Of any element type.
pub(super) const ARRAY: Operations = Operations {
    parse_text: |text, ty, env| literal::parse(text, Type { is_array: false, ..ty }, env),
    parse_binary: |bytes, ty| binary::read_array(bytes, ty.element().unwrap_or(ty)),
    order: Some(&order::ARRAY),
    ..DEFAULT
};

/// `int2vector` and `oidvector`: arrays whose text is their elements between spaces.
pub(super) const VECTOR: Operations = Operations {
    parse_text: |text, ty, _| {
        let items = text.split_ascii_whitespace().map(|item| integer::parse(item, ty.element().unwrap_or(ty)));
        items.collect::<Result<_>>().map(Array::vector)
    },
    write_text: |value, ty, env, out| match value.as_array() {
        Some(vector) => {
            let items: Vec<_> = vector.values().iter().map(|item| text::to_text(item, Type::INT8, env)).collect();
            out.extend(items.join(" ").bytes());
        }
        None => text::write_usual(value, ty, env, out),
    },
    ..ARRAY
};
