//! Taking a field of a date, a time or an interval, and truncating to one.

use super::Call;
use super::datetime::{named_zone, zone_of};
use super::registry::Registry;
use crate::datetime::calendar::{Civil, iso_week, monday_of, weekday};
use crate::datetime::interval_text::Unit;
use crate::datetime::{
    DAY, HOUR, JULIAN_OFFSET, MINUTE, SECOND, UNIX_OFFSET, checked_timestamp, combine, is_infinite, is_infinite_date,
    midnight_of, split, utc_time,
};
use crate::{Base, Error, Interval, Numeric, Result, TimeZone, Type, Value};

/// The fields that are not units of length.
const OTHER_FIELDS: [&str; 9] =
    ["epoch", "julian", "isoyear", "dow", "isodow", "doy", "timezone", "timezone_hour", "timezone_minute"];

pub(super) fn declare(r: &mut Registry) {
    for ty in ["date", "time", "timetz", "timestamp", "timestamptz", "interval"] {
        r.scalar("extract", &format!("text {ty} -> numeric"), |c, a| {
            Ok(extract(c, a[0].str()?, &a[1], c.types[1])?.into())
        })
        .zoned();
        r.scalar("date_part", &format!("text {ty} -> float8"), |c, a| {
            let part = match a[1] {
                Value::Date(days) => extract(c, a[0].str()?, &Value::Timestamp(midnight_of(days)?), Type::TIMESTAMP),
                _ => extract(c, a[0].str()?, &a[1], c.types[1]),
            };
            Ok(part?.map(|part| part.to_f64()).into())
        })
        .zoned();
    }
    let timestamps =
        "text timestamp -> timestamp | text timestamptz -> timestamptz | text timestamptz text -> timestamptz";
    r.scalar("date_trunc", timestamps, |c, a| {
        let zone = a.get(2).map_or(Ok(zone_of(c, c.result).clone()), named_zone)?;
        truncate(a[1].micros()?, unit_named(a[0].str()?, c.result)?, &zone).map(Value::Timestamp)
    })
    .zoned();
    r.scalar("date_trunc", "text interval -> interval", |c, a| {
        let Interval { months, days, micros } = a[1].interval()?;
        let unit = unit_named(a[0].str()?, c.result)?;
        Ok(match unit {
            Unit::Week => return Err(unusable("week", c.result)),
            _ if unit > Unit::Week => Interval { months: months - months % unit.length() as i32, days: 0, micros: 0 },
            Unit::Day => Interval { months, days, micros: 0 },
            _ => Interval { months, days, micros: micros - micros % unit.length() },
        }
        .into())
    });
}

fn unusable(field: &str, ty: Type) -> Error {
    if Unit::named(field).is_some() || OTHER_FIELDS.contains(&field) {
        return error!(FEATURE_NOT_SUPPORTED, "unit \"{field}\" not supported for type {ty}");
    }
    error!(INVALID_PARAMETER_VALUE, "unit \"{field}\" not recognized for type {ty}")
}

fn unit_named(field: &str, ty: Type) -> Result<Unit> {
    let field = field.to_ascii_lowercase();
    Unit::named(&field).ok_or_else(|| unusable(&field, ty))
}

fn extract(call: &Call, field: &str, value: &Value, ty: Type) -> Result<Option<Numeric>> {
    let field = &field.to_ascii_lowercase();
    let part = match *value {
        Value::Date(days) if is_infinite_date(days) => return of_infinity(field, days < 0, ty),
        Value::Timestamp(micros) if is_infinite(micros) => return of_infinity(field, micros < 0, ty),
        Value::Date(days) => of_date(field, days.into()).map(Numeric::from),
        Value::Time(micros) => of_time(field, micros),
        Value::Timetz(micros, west) => match field.as_str() {
            "epoch" => of_time(field, utc_time(micros, west)),
            zone if zone.starts_with("timezone") => of_timestamp(field, 0, Some(-i64::from(west) * SECOND)),
            _ => of_time(field, micros),
        },
        Value::Interval(interval) => of_interval(field, interval),
        _ => {
            let instant = value.micros()?;
            of_timestamp(field, instant, (ty.base == Base::Timestamptz).then(|| call.env.time_zone.offset_at(instant)))
        }
    };
    part.map(Some).ok_or_else(|| unusable(field, ty))
}

/// Fields that only grow are infinite; those that cycle are null.
fn of_infinity(field: &str, is_negative: bool, ty: Type) -> Result<Option<Numeric>> {
    let grows = match Unit::named(field) {
        Some(unit) => unit >= Unit::Year,
        None => OTHER_FIELDS.iter().position(|&other| other == field).ok_or_else(|| unusable(field, ty))? < 3,
    };
    Ok(grows.then_some(if is_negative { Numeric::NEGATIVE_INFINITY } else { Numeric::INFINITY }))
}

fn of_date(field: &str, days: i64) -> Option<i64> {
    let date = Civil::from_days(days);
    // There is no year, century or millennium 0.
    let skip_zero = |number: i64| number - i64::from(number <= 0);
    Some(match (Unit::named(field), field) {
        (Some(Unit::Day), _) => date.day,
        (Some(Unit::Week), _) => iso_week(days).1,
        (Some(Unit::Month), _) => date.month,
        (Some(Unit::Quarter), _) => (date.month + 2) / 3,
        (Some(Unit::Year), _) => skip_zero(date.year),
        (Some(Unit::Decade), _) => date.year.div_euclid(10),
        (Some(Unit::Century), _) => skip_zero((date.year + 99).div_euclid(100)),
        (Some(Unit::Millennium), _) => skip_zero((date.year + 999).div_euclid(1000)),
        (_, "isoyear") => skip_zero(iso_week(days).0),
        (_, "dow") => weekday(days),
        (_, "isodow") => days - monday_of(days) + 1,
        (_, "doy") => date.day_of_year(),
        (_, "julian") => days + JULIAN_OFFSET,
        (_, "epoch") => days * (DAY / SECOND) + UNIX_OFFSET / SECOND,
        _ => return None,
    })
}

fn of_time(field: &str, micros: i64) -> Option<Numeric> {
    let (mantissa, scale) = match Unit::named(field) {
        Some(Unit::Hour) => (micros / HOUR, 0),
        Some(Unit::Minute) => (micros / MINUTE % 60, 0),
        Some(Unit::Second) => (micros % MINUTE, 6),
        Some(Unit::Millisecond) => (micros % MINUTE, 3),
        Some(Unit::Microsecond) => (micros % MINUTE, 0),
        _ if field == "epoch" => (micros, 6),
        _ => return None,
    };
    Some(Numeric::from_parts(mantissa.into(), scale))
}

fn of_timestamp(field: &str, instant: i64, east: Option<i64>) -> Option<Numeric> {
    let local = instant + east.unwrap_or(0);
    let (days, time) = (local.div_euclid(DAY), local.rem_euclid(DAY));
    match field {
        "epoch" => Some(Numeric::from_parts(i128::from(instant) + i128::from(UNIX_OFFSET), 6)),
        "julian" => Numeric::from(time).div(&DAY.into()).and_then(|part| part.add(&(days + JULIAN_OFFSET).into())).ok(),
        "timezone" => Some((east? / SECOND).into()),
        "timezone_hour" => Some((east? / HOUR).into()),
        "timezone_minute" => Some((east? / MINUTE % 60).into()),
        _ => of_time(field, time).or_else(|| of_date(field, days).map(Numeric::from)),
    }
}

fn of_interval(field: &str, interval: Interval) -> Option<Numeric> {
    let months = i64::from(interval.months);
    Some(match Unit::named(field) {
        Some(Unit::Day) => i64::from(interval.days).into(),
        Some(Unit::Month) => (months % 12).into(),
        Some(Unit::Quarter) => (months % 12 / 3 + 1).into(),
        Some(unit) if unit >= Unit::Year => (months / unit.length()).into(),
        // A year counts 365.25 days here, not twelve months of 30.
        _ if field == "epoch" => {
            Numeric::from_parts(interval.span() + i128::from(months / 12) * i128::from(DAY * 21 / 4), 6)
        }
        _ => return of_time(field, interval.micros),
    })
}

fn truncate(instant: i64, unit: Unit, zone: &TimeZone) -> Result<i64> {
    if is_infinite(instant) {
        return Ok(instant);
    }
    let (date, time) = split(zone.to_local(instant));
    let new_year = |year| Civil { year, month: 1, day: 1 }.days();
    let days = match unit {
        Unit::Day => date.days(),
        Unit::Week => monday_of(date.days()),
        Unit::Month | Unit::Quarter | Unit::Year => {
            Civil { month: date.month - (date.month - 1) % unit.length(), day: 1, ..date }.days()
        }
        Unit::Decade => new_year(date.year - date.year.rem_euclid(10)),
        Unit::Century | Unit::Millennium => new_year(date.year - (date.year - 1).rem_euclid(unit.length() / 12)),
        _ => return checked_timestamp(Some(instant - time % unit.length())),
    };
    zone.to_utc(combine(days, 0)?)
}
