//! Reading dates and times.
//!
//! Plain ISO text takes a path that does not allocate. Anything else is read [field by field](super::fields).

use super::calendar::Civil;
use super::fields::{self, Fields, Problem};
use super::{DAY, HOUR, MINUTE, SECOND, checked_date, combine, date_of, zoned_time};
use crate::{Base, Env, Error, Result, Type, Value};

#[inline]
fn digits(text: &[u8]) -> Option<i64> {
    text.iter().try_fold(0, |number, byte| byte.is_ascii_digit().then(|| number * 10 + i64::from(byte - b'0')))
}

/// `yyyy-mm-dd[ hh:mm:ss[.ffffff]]`.
#[inline]
fn plain(text: &[u8]) -> Option<Fields> {
    let (date @ [_, _, _, _, b'-', _, _, b'-', _, _], clock) = text.split_at_checked(10)? else { return None };
    let year = digits(&date[..4]).filter(|&year| year > 0)?;
    let days = Civil::new(year, digits(&date[5..7])?, digits(&date[8..])?)?.days();
    let time = match clock {
        [] => None,
        [b' ' | b'T', _, _, b':', _, _, b':', _, _, fraction @ ..] => {
            let micros = match fraction {
                [] => 0,
                [b'.', decimals @ ..] if decimals.len() <= 6 => {
                    digits(decimals)? * 10i64.pow(6 - decimals.len() as u32)
                }
                _ => return None,
            };
            Some(time_of(digits(&clock[1..3])?, digits(&clock[4..6])?, digits(&clock[7..9])? * SECOND + micros)?)
        }
        _ => return None,
    };
    Some(Fields { days: Some(days), time, zone: None })
}

/// A time of day, if the fields are in range; `24:00:00` and a leap second are.
pub fn time_of(hour: i64, minute: i64, micros: i64) -> Option<i64> {
    let in_range = (0..=24).contains(&hour) && (0..60).contains(&minute) && (0..=MINUTE).contains(&micros);
    in_range.then(|| hour * HOUR + minute * MINUTE + micros).filter(|&time| time <= DAY)
}

#[cold]
fn report(problem: Problem, text: &str, ty: Type) -> Error {
    let name =
        if matches!(ty.base, Base::Timestamptz | Base::Timetz) { ty.to_string() } else { ty.typname().to_owned() };
    match problem {
        Problem::Syntax => error!(INVALID_DATETIME_FORMAT, "invalid input syntax for type {name}: \"{text}\""),
        Problem::Field => error!(DATETIME_FIELD_OVERFLOW, "date/time field value out of range: \"{text}\""),
        Problem::Displacement => {
            error!(INVALID_TIME_ZONE_DISPLACEMENT_VALUE, "time zone displacement out of range: \"{text}\"")
        }
        Problem::Zone(error) => error,
    }
}

/// Reads a `date`, `time`, `timetz`, `timestamp` or `timestamptz`.
pub fn parse(text: &str, ty: Type, env: &Env) -> Result<Value> {
    let fields = match plain(text.as_bytes()) {
        Some(fields) => fields,
        None => match (text.trim_ascii().to_ascii_lowercase().as_str(), ty.base) {
            ("infinity", Base::Date) => return Ok(Value::Date(i32::MAX)),
            ("-infinity", Base::Date) => return Ok(Value::Date(i32::MIN)),
            ("infinity", Base::Timestamp | Base::Timestamptz) => return Ok(Value::Timestamp(i64::MAX)),
            ("-infinity", Base::Timestamp | Base::Timestamptz) => return Ok(Value::Timestamp(i64::MIN)),
            (words, base) => fields::read(words, base, env).map_err(|problem| report(problem, text, ty))?,
        },
    };
    let local = |days| combine(days, fields.time.unwrap_or(0));
    let zone = fields.zone.as_ref().unwrap_or(&env.time_zone);
    let value = match (ty.base, fields.days, fields.time) {
        (Base::Time, _, Some(time)) => Ok(Value::Time(time)),
        (Base::Timetz, days, Some(time)) => {
            let today = date_of(zone.to_local(env.transaction_start)).into();
            let instant = local(days.unwrap_or(today)).and_then(|local| zone.to_utc(local));
            match instant.map(|instant| zone.offset_at(instant)) {
                Ok(east) if east.abs() >= 16 * HOUR => return Err(report(Problem::Displacement, text, ty)),
                east => east.map(|east| zoned_time(time, east)),
            }
        }
        (Base::Date, Some(days), _) => checked_date(days).map(Value::Date),
        (Base::Timestamp, Some(days), _) => local(days).map(Value::Timestamp),
        // The first and the last instant may be a day out of range on a wall clock.
        (Base::Timestamptz, Some(days), time) => zone
            .to_utc(days.saturating_mul(DAY).saturating_add(time.unwrap_or(0)).clamp(i64::MIN + DAY, i64::MAX - DAY))
            .map(Value::Timestamp),
        _ => return Err(report(Problem::Syntax, text, ty)),
    };
    value.map_err(|error| Error::new(error.state, format!("{error}: \"{text}\"")))
}
