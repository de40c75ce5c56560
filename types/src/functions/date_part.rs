//! Taking a field of a date, a time or an interval, and truncating to one.

use std::rc::Rc;

use super::registry::Registry;
use super::typed::{Argument, ArgumentColumn, Date, ParameterKind, Time, Timestamp, Timestamptz, Timetz};
use crate::datetime::calendar::{Civil, iso_week, monday_of, weekday};
use crate::datetime::interval_text::Unit;
use crate::datetime::{
    DAY, HOUR, JULIAN_OFFSET, MINUTE, SECOND, UNIX_OFFSET, checked_timestamp, combine, is_infinite, is_infinite_date,
    midnight_of, split, utc_time,
};
use crate::{Env, Error, Interval, Numeric, Result, TimeZone, Type, Value};

/// The fields that are not units of length.
const OTHER_FIELDS: [&str; 9] =
    ["epoch", "julian", "isoyear", "dow", "isodow", "doy", "timezone", "timezone_hour", "timezone_minute"];

/// The name of a field, as an argument. A constant one is looked up once for a batch.
#[derive(Clone)]
struct DateField {
    name: Rc<str>,
    unit: Option<Unit>,
}

impl DateField {
    fn named(name: &str) -> DateField {
        let name = match name.to_ascii_lowercase() {
            short if short == "timezone_h" => short + "our",
            short if short == "timezone_m" => short + "inute",
            name => name,
        };
        DateField { unit: Unit::named(&name), name: name.into() }
    }

    fn unit_for(&self, ty: Type) -> Result<Unit> {
        self.unit.ok_or_else(|| unusable(&self.name, ty))
    }

    /// The field's value, if the type has the field.
    fn found(&self, part: Option<Numeric>, ty: Type) -> Result<Option<Numeric>> {
        part.map(Some).ok_or_else(|| unusable(&self.name, ty))
    }
}

impl Argument for DateField {
    const KIND: ParameterKind = ParameterKind::Required(Type::TEXT);
    type Item<'a> = DateField;

    fn from_value(value: &Value) -> Result<DateField> {
        value.str().map(DateField::named)
    }

    fn from_column<'a>(column: &ArgumentColumn<'a>, row: usize) -> Result<Self::Item<'a>> {
        column.text(row).map(DateField::named)
    }
}

pub(super) fn declare(r: &mut Registry) {
    r.scalar("extract", extract_date);
    r.scalar("extract", extract_time);
    r.scalar("extract", extract_timetz);
    r.scalar("extract", extract_timestamp);
    r.scalar("extract", extract_timestamptz);
    r.scalar("extract", extract_interval);

    r.scalar("date_part", |field: DateField, date: Date| {
        as_float(extract_timestamp(field, Timestamp(midnight_of(date.0)?)))
    });
    r.scalar("date_part", |field: DateField, time: Time| as_float(extract_time(field, time)));
    r.scalar("date_part", |field: DateField, time: Timetz| as_float(extract_timetz(field, time)));
    r.scalar("date_part", |field: DateField, local: Timestamp| as_float(extract_timestamp(field, local)));
    r.scalar("date_part", |field: DateField, instant: Timestamptz, env: &Env| {
        as_float(extract_timestamptz(field, instant, env))
    });
    r.scalar("date_part", |field: DateField, interval: Interval| as_float(extract_interval(field, interval)));

    r.scalar("date_trunc", |field: DateField, local: Timestamp| {
        truncate(local.0, field.unit_for(Type::TIMESTAMP)?, &TimeZone::UTC).map(Timestamp)
    });
    r.scalar("date_trunc", |field: DateField, instant: Timestamptz, zone: Option<TimeZone>, env: &Env| {
        let zone = zone.as_ref().unwrap_or(&env.time_zone);
        truncate(instant.0, field.unit_for(Type::TIMESTAMPTZ)?, zone).map(Timestamptz)
    });
    r.scalar("date_trunc", truncate_interval);
}

fn unusable(field: &str, ty: Type) -> Error {
    if Unit::named(field).is_some() || OTHER_FIELDS.contains(&field) {
        return error!(FEATURE_NOT_SUPPORTED, "unit \"{field}\" not supported for type {ty}");
    }
    error!(INVALID_PARAMETER_VALUE, "unit \"{field}\" not recognized for type {ty}")
}

fn as_float(part: Result<Option<Numeric>>) -> Result<Option<f64>> {
    Ok(part?.map(|part| part.to_f64()))
}

fn extract_date(field: DateField, Date(days): Date) -> Result<Option<Numeric>> {
    if is_infinite_date(days) {
        return of_infinity(&field, days < 0, Type::DATE);
    }
    field.found(of_date(&field, days.into()).map(Numeric::from), Type::DATE)
}

fn extract_time(field: DateField, Time(micros): Time) -> Result<Option<Numeric>> {
    field.found(of_time(&field, micros), Type::TIME)
}

fn extract_timetz(field: DateField, Timetz(micros, west): Timetz) -> Result<Option<Numeric>> {
    let part = match &*field.name {
        "epoch" => of_time(&field, utc_time(micros, west)),
        zone if zone.starts_with("timezone") => of_timestamp(&field, 0, Some(-i64::from(west) * SECOND)),
        _ => of_time(&field, micros),
    };
    field.found(part, Type::TIMETZ)
}

fn extract_timestamp(field: DateField, Timestamp(local): Timestamp) -> Result<Option<Numeric>> {
    if is_infinite(local) {
        return of_infinity(&field, local < 0, Type::TIMESTAMP);
    }
    field.found(of_timestamp(&field, local, None), Type::TIMESTAMP)
}

fn extract_timestamptz(field: DateField, Timestamptz(instant): Timestamptz, env: &Env) -> Result<Option<Numeric>> {
    if is_infinite(instant) {
        return of_infinity(&field, instant < 0, Type::TIMESTAMPTZ);
    }
    field.found(of_timestamp(&field, instant, Some(env.time_zone.offset_at(instant))), Type::TIMESTAMPTZ)
}

fn extract_interval(field: DateField, interval: Interval) -> Result<Option<Numeric>> {
    field.found(of_interval(&field, interval), Type::INTERVAL)
}

/// Fields that only grow are infinite; those that cycle are null.
fn of_infinity(field: &DateField, is_negative: bool, ty: Type) -> Result<Option<Numeric>> {
    let name = &*field.name;
    let grows = match field.unit {
        Some(unit) => unit >= Unit::Year,
        None => OTHER_FIELDS.iter().position(|&other| other == name).ok_or_else(|| unusable(name, ty))? < 3,
    };
    Ok(grows.then_some(if is_negative { Numeric::NEGATIVE_INFINITY } else { Numeric::INFINITY }))
}

fn of_date(field: &DateField, days: i64) -> Option<i64> {
    let date = Civil::from_days(days);
    // There is no year, century or millennium 0.
    let skip_zero = |number: i64| number - i64::from(number <= 0);
    Some(match (field.unit, &*field.name) {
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

fn of_time(field: &DateField, micros: i64) -> Option<Numeric> {
    let (mantissa, scale) = match field.unit {
        Some(Unit::Hour) => (micros / HOUR, 0),
        Some(Unit::Minute) => (micros / MINUTE % 60, 0),
        Some(Unit::Second) => (micros % MINUTE, 6),
        Some(Unit::Millisecond) => (micros % MINUTE, 3),
        Some(Unit::Microsecond) => (micros % MINUTE, 0),
        _ if &*field.name == "epoch" => (micros, 6),
        _ => return None,
    };
    Some(Numeric::from_parts(mantissa.into(), scale))
}

fn of_timestamp(field: &DateField, instant: i64, east: Option<i64>) -> Option<Numeric> {
    let local = instant + east.unwrap_or(0);
    let (days, time) = (local.div_euclid(DAY), local.rem_euclid(DAY));
    match &*field.name {
        "epoch" => Some(Numeric::from_parts(i128::from(instant) + i128::from(UNIX_OFFSET), 6)),
        "julian" => Numeric::from(time).div(&DAY.into()).and_then(|part| part.add(&(days + JULIAN_OFFSET).into())).ok(),
        "timezone" => Some((east? / SECOND).into()),
        "timezone_hour" => Some((east? / HOUR).into()),
        "timezone_minute" => Some((east? / MINUTE % 60).into()),
        _ => of_time(field, time).or_else(|| of_date(field, days).map(Numeric::from)),
    }
}

fn of_interval(field: &DateField, interval: Interval) -> Option<Numeric> {
    let months = i64::from(interval.months);
    Some(match field.unit {
        Some(Unit::Day) => i64::from(interval.days).into(),
        Some(Unit::Month) => (months % 12).into(),
        Some(Unit::Quarter) => (months % 12 / 3 + 1).into(),
        Some(unit) if unit >= Unit::Year => (months / unit.length()).into(),
        // A year counts 365.25 days here, not twelve months of 30.
        _ if &*field.name == "epoch" => {
            Numeric::from_parts(interval.span() + i128::from(months / 12) * i128::from(DAY * 21 / 4), 6)
        }
        _ => return of_time(field, interval.micros),
    })
}

fn truncate(instant: i64, unit: Unit, zone: &TimeZone) -> Result<i64> {
    if is_infinite(instant) {
        return Ok(instant);
    }
    let local = zone.to_local(instant);
    if unit < Unit::Day {
        return checked_timestamp(Some(instant - local.rem_euclid(DAY) % unit.length()));
    }
    let (date, _) = split(local);
    let new_year = |year| Civil { year, month: 1, day: 1 }.days();
    let days = match unit {
        Unit::Week => monday_of(date.days()),
        Unit::Month | Unit::Quarter | Unit::Year => {
            Civil { month: date.month - (date.month - 1) % unit.length(), day: 1, ..date }.days()
        }
        Unit::Decade => new_year(date.year - date.year.rem_euclid(10)),
        Unit::Century | Unit::Millennium => new_year(date.year - (date.year - 1).rem_euclid(unit.length() / 12)),
        _ => date.days(),
    };
    zone.to_utc(combine(days, 0)?)
}

fn truncate_interval(field: DateField, Interval { months, days, micros }: Interval) -> Result<Interval> {
    Ok(match field.unit_for(Type::INTERVAL)? {
        Unit::Week => return Err(unusable("week", Type::INTERVAL)),
        unit if unit > Unit::Week => Interval { months: months - months % unit.length() as i32, days: 0, micros: 0 },
        Unit::Day => Interval { months, days, micros: 0 },
        unit => Interval { months, days, micros: micros - micros % unit.length() },
    })
}
