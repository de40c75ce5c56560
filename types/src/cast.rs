//! Converting a value to another type, and fitting it to a modifier.

use crate::coercion::is_oid;
use crate::datetime::{DAY, date_of, is_infinite, midnight_of, round_seconds, zoned_time};
use crate::{
    Base, Coercion, Env, Interval, Json, Numeric, Result, Type, Value, bits, float, geometry, hstore, integer,
    interrupt, macaddr, money, parse_text, to_text, vector,
};

/// Whether the cast returns every value as it is, so that it can be left out.
pub fn cast_is_identity(from: Type, to: Type) -> bool {
    use Base::*;
    let (from, to) = (from.uncollated(), to.uncollated());
    if from == to || from.unmodified() == to {
        return true;
    } else if from.is_array != to.is_array || to.modifier >= 0 {
        return false;
    } else if let (Some(source), Some(target)) = (from.enumeration(), to.enumeration()) {
        return target.includes(source);
    }
    matches!(
        (from.base, to.base),
        (Int2, Int4 | Int8)
            | (Int4 | Oid, Int8)
            | (Float4, Float8)
            | (Cidr, Inet)
            | (Bit, Varbit)
            | (Varbit, Bit)
            | (Row(_), Record)
            | (Citext, Text | Varchar)
            | (Text | Varchar, Citext)
            | (Unknown | Text | Varchar | Name | Char | PgNodeTree, Text | Varchar)
    ) || is_oid(from) && is_oid(to)
}

/// Performs a cast that [`can_cast`](crate::can_cast) allows. Only an explicit one may cut a string short.
///
/// The `reg*` types convert to and from text as numbers here: their names need the catalog.
pub fn cast(value: Value, from: Type, to: Type, context: Coercion, env: &Env) -> Result<Value> {
    if value.is_null() || from == to {
        return Ok(value);
    }
    let converted = if from.unmodified() == to.unmodified() {
        value
    } else if value.is_large() {
        let env = env.clone();
        interrupt::detached(move || convert(value, from, to, &env))?
    } else {
        interrupt::poll()?;
        convert(value, from, to, env)?
    };
    apply_modifier(converted, to, context)
}

fn convert(value: Value, from: Type, to: Type, env: &Env) -> Result<Value> {
    let zone = &env.time_zone;
    let Some(target) = to.scalar() else {
        return match (&value, from.element()) {
            (Value::Array(array), Some(element)) => {
                // An integer gives as many bits as the modifier asks for.
                let target = if element.is_integer() && to.base == Base::Bit {
                    Type { is_array: false, ..to }
                } else {
                    Type::of(to.base)
                };
                let convert = |item: &Value| cast(item.clone(), element, target, Coercion::Explicit, env);
                Ok(array.try_map(convert)?.into())
            }
            (Value::Bytes(_), _) => Ok(vector::to_array(&value)),
            _ => parse_text(value.str()?, to.unmodified(), env),
        };
    };
    let is_number = to.category() == 'N';
    let is_text = from.category() == 'S' || to.category() == 'S' || from == Type::UNKNOWN;
    Ok(match (&value, target) {
        (_, Base::Money) if !is_text => money::from_number(&value)?,
        (Value::Int(cents), Base::Numeric) if from == Type::MONEY => Numeric::from_parts((*cents).into(), 2).into(),
        (Value::Int(xid), Base::Xid) if from == Type::XID8 => (*xid as u32).into(),
        (Value::Bytes(address), Base::Macaddr | Base::Macaddr8) => macaddr::resized(address, to)?,
        (Value::Range(_), _) if !is_text => value,
        (Value::Jsonb(_), Base::Jsonb) => value,
        (Value::Jsonb(pairs), Base::Json) if from == Type::HSTORE => pairs.to_string().into(),
        (Value::Array(items), Base::Hstore) => hstore::from_array(items)?,
        (_, Base::Vector | Base::Halfvec | Base::Sparsevec) if !is_text => vector::convert(&value, from, to)?,
        _ if to.category() == 'G' && !is_text => geometry::convert(&value, from, to)?,
        (Value::Enum(..), Base::Enum(id)) if let Some(source) = from.enumeration() => {
            id.get().definition.adopt(value, source)
        }
        (Value::Record(fields), Base::Row(_)) => crate::record::convert(fields, from, to, env)?,
        (Value::Record(_), Base::Record) | (Value::Inet(_), Base::Inet) => value,
        (Value::Inet(inet), Base::Cidr) => inet.network().into(),
        (Value::Inet(inet), Base::Text | Base::Varchar | Base::Bpchar) => {
            parse_text(&inet.format(true), to.unmodified(), env)?
        }
        (Value::Timetz(micros, _), Base::Time) => Value::Time(*micros),
        (Value::Time(micros), Base::Timetz) => zoned_time(*micros, zone.offset_at(env.transaction_start)),
        (Value::Timestamp(instant), Base::Timetz) if is_infinite(*instant) => Value::Null,
        (Value::Timestamp(instant), Base::Timetz) => {
            zoned_time(zone.to_local(*instant).rem_euclid(DAY), zone.offset_at(*instant))
        }
        (Value::Int(int), Base::Bit) => bits::from_integer(*int, to),
        (Value::Text(digits), Base::Int4 | Base::Int8) if from.base == Base::Bit => bits::to_integer(digits, to)?,
        (Value::Int(int), Base::Bool) => (*int != 0).into(),
        (Value::Int(int), Base::Char) => match u8::try_from(*int) {
            Ok(0) => Value::text(""),
            Ok(byte @ ..128) => char::from(byte).to_string().into(),
            _ => bail!(NUMERIC_VALUE_OUT_OF_RANGE, "\"char\" out of range"),
        },
        (Value::Int(int), _) if is_number => from_integer(*int, from, to)?,
        (Value::Float(float), _) if is_number => from_float(*float, from, to)?,
        (Value::Numeric(number), _) if is_number => from_numeric(number, to)?,
        (Value::Bool(bool), Base::Int4) => i64::from(*bool).into(),
        (Value::Bool(bool), Base::Text | Base::Varchar | Base::Bpchar) => {
            parse_text(&bool.to_string(), to.unmodified(), env)?
        }
        (Value::Text(text), Base::Int4) if from == Type::CHAR => {
            i64::from(text.bytes().next().unwrap_or(0) as i8).into()
        }
        (Value::Text(_), Base::Text | Base::Varchar) => value,
        // An interval's modifier gives the unit of a bare number.
        (Value::Text(text), Base::Interval) => parse_text(text, to, env)?,
        (Value::Text(text), _) => parse_text(text, to.unmodified(), env)?,
        (Value::Bpchar(text), _) => parse_text(text.trim_end_matches(' '), to.unmodified(), env)?,
        (Value::Date(days), Base::Timestamp) => Value::Timestamp(midnight_of(*days)?),
        (Value::Date(days), Base::Timestamptz) => Value::Timestamp(zone.to_utc(midnight_of(*days)?)?),
        (Value::Timestamp(local), Base::Timestamptz) => Value::Timestamp(zone.to_utc(*local)?),
        (Value::Timestamp(micros), Base::Timestamp | Base::Date | Base::Time) => {
            let local = if from.base == Base::Timestamptz { zone.to_local(*micros) } else { *micros };
            match target {
                Base::Timestamp => Value::Timestamp(local),
                Base::Date => Value::Date(date_of(local)),
                _ if is_infinite(local) => Value::Null,
                _ => Value::Time(local.rem_euclid(DAY)),
            }
        }
        (Value::Time(micros), Base::Interval) => Interval { micros: *micros, ..Interval::default() }.into(),
        (Value::Interval(interval), Base::Time) => Value::Time(interval.micros.rem_euclid(DAY)),
        (Value::Jsonb(json), _) if is_number || target == Base::Bool => match &**json {
            Json::Bool(bool) if !is_number => (*bool).into(),
            Json::Number(number) if is_number => from_numeric(number, to)?,
            Json::Number(_) => bail!(INVALID_PARAMETER_VALUE, "cannot cast jsonb numeric to type {to}"),
            other => bail!(INVALID_PARAMETER_VALUE, "cannot cast jsonb {} to type {to}", other.kind()),
        },
        _ => parse_text(&to_text(&value, from, env), to.unmodified(), env)?,
    })
}

fn from_integer(int: i64, from: Type, to: Type) -> Result<Value> {
    Ok(match to.base {
        Base::Numeric => Numeric::from(int).into(),
        Base::Float4 => Value::Float((int as f32).into()),
        Base::Float8 => Value::Float(int as f64),
        // An OID and an `integer` share their 32 bits.
        Base::Int4 if is_oid(from) => (int as i32).into(),
        _ if is_oid(to) && from.base != Base::Int8 => (int as u32).into(),
        _ => integer::checked(Some(int), to)?,
    })
}

fn from_float(number: f64, from: Type, to: Type) -> Result<Value> {
    match to.base {
        Base::Numeric => Ok(Numeric::from_f64(number, if from.base == Base::Float4 { 6 } else { 15 })?.into()),
        Base::Float4 | Base::Float8 => {
            float::checked(number, to, number.is_infinite(), number == 0.0).map(Value::Float)
        }
        _ => integer::checked(float::to_i64(number), to),
    }
}

fn from_numeric(number: &Numeric, to: Type) -> Result<Value> {
    match to.base {
        Base::Numeric => Ok(number.clone().into()),
        Base::Float8 if number.to_f64().is_normal() => Ok(number.to_f64().into()),
        Base::Float4 | Base::Float8 => float::parse(&number.to_string(), to),
        _ if number.is_nan() => bail!(FEATURE_NOT_SUPPORTED, "cannot convert NaN to {to}"),
        _ if !number.is_finite() => bail!(FEATURE_NOT_SUPPORTED, "cannot convert infinity to {to}"),
        _ => integer::checked(number.to_i64(), to),
    }
}

/// Rounds, pads or cuts a value of type `ty` as its modifier demands.
pub(crate) fn apply_modifier(value: Value, ty: Type, context: Coercion) -> Result<Value> {
    if ty.modifier < 0 {
        return Ok(value);
    }
    Ok(match (&value, ty.precision_scale(), ty.max_length()) {
        (Value::Numeric(number), Some((precision, scale)), _) => number.constrain(precision, scale)?.into(),
        (Value::Text(digits), ..) if let Some(length) = ty.bit_length() => bits::fit(digits, length, ty, context)?,
        (Value::Text(text), _, Some(length)) if text.len() > length => Value::text(cut(text, length, ty, context)?),
        (Value::Bpchar(text), _, Some(length)) => match text.chars().count() {
            count if count < length => Value::Bpchar([&**text, &" ".repeat(length - count)].concat().into()),
            count if count > length => Value::Bpchar(cut(text, length, ty, context)?.into()),
            _ => value,
        },
        (Value::Bytes(_), ..) if let Some(expected) = ty.vector_dimensions() => {
            vector::require_dimensions(&value, ty, expected).map(|()| value)?
        }
        (Value::Time(micros), ..) => Value::Time(round_seconds(*micros, ty.second_digits())),
        (Value::Timetz(micros, west), ..) => Value::Timetz(round_seconds(*micros, ty.second_digits()), *west),
        (Value::Timestamp(micros), ..) => Value::Timestamp(round_seconds(*micros, ty.second_digits())),
        (Value::Interval(interval), ..) => interval.constrain(ty).into(),
        (Value::Array(array), ..) => {
            array.try_map(|item| apply_modifier(item.clone(), Type { is_array: false, ..ty }, context))?.into()
        }
        _ => value,
    })
}

fn cut(text: &str, length: usize, ty: Type, context: Coercion) -> Result<&str> {
    let (kept, excess) = text.split_at(text.char_indices().nth(length).map_or(text.len(), |(at, _)| at));
    if context != Coercion::Explicit && excess.bytes().any(|b| b != b' ') {
        bail!(STRING_DATA_RIGHT_TRUNCATION, "value too long for type {}", ty.format());
    }
    Ok(kept)
}
