//! Arithmetic on dates, times and intervals, their constructors, and the clocks.

use std::time::SystemTime;

use super::Call;
use super::registry::Registry;
use crate::datetime::calendar::Civil;
use crate::datetime::input::time_of;
use crate::datetime::{
    DAY, HOUR, MINUTE, UNIX_OFFSET, add_interval, checked_date, checked_timestamp, combine, is_infinite,
    is_infinite_date, midnight_of, out_of_range, split, utc_time, zoned_time,
};
use crate::{Base, Error, Interval, Result, TimeZone, Type, Value, float, timestamp_of};

const INTERVALS: &str = "interval interval -> interval";
const TIMESTAMP_AND_INTERVAL: &str =
    "timestamp interval -> timestamp | timestamptz interval -> timestamptz | date interval -> timestamp";
const TWO_TIMESTAMPS: &str = "timestamp timestamp -> interval | timestamptz timestamptz -> interval";

pub(super) fn declare(r: &mut Registry) {
    declare_operators(r);
    declare_intervals(r);
    declare_constructors(r);
    declare_zoned_times(r);
    for ty in ["time", "timestamp", "timestamptz"] {
        for [first, second] in [[ty, ty], [ty, "interval"], ["interval", ty], ["interval", "interval"]] {
            r.scalar("overlaps", &format!("{ty} {first} {ty} {second} -> bool"), overlaps).accepts_nulls().zoned();
        }
    }
    r.scalar("now transaction_timestamp", "-> timestamptz", |c, _| Ok(Value::Timestamp(c.env.transaction_start)))
        .stable();
    r.scalar("statement_timestamp", "-> timestamptz", |c, _| Ok(Value::Timestamp(c.env.statement_start))).stable();
    r.scalar("clock_timestamp", "-> timestamptz", |_, _| Ok(Value::Timestamp(timestamp_of(SystemTime::now()))))
        .volatile();
    r.scalar("isfinite", "date -> bool | timestamp -> bool | timestamptz -> bool | interval -> bool", |_, a| {
        Ok(match a[0] {
            Value::Date(days) => !is_infinite_date(days),
            Value::Timestamp(micros) => !is_infinite(micros),
            _ => true,
        }
        .into())
    });
    r.scalar("timezone", "text timestamptz -> timestamp | interval timestamptz -> timestamp", |_, a| {
        Ok(Value::Timestamp(named_zone(&a[0])?.to_local(a[1].micros()?)))
    });
    r.scalar("timezone", "text timestamp -> timestamptz | interval timestamp -> timestamptz", |_, a| {
        named_zone(&a[0])?.to_utc(a[1].micros()?).map(Value::Timestamp)
    });
    r.scalar("age", TWO_TIMESTAMPS, |c, a| {
        let zone = zone_of(c, c.types[0]);
        age(zone.to_local(a[0].micros()?), zone.to_local(a[1].micros()?))
    })
    .zoned();
    r.scalar("age", "timestamp -> interval | timestamptz -> interval", |c, a| {
        let today = c.env.time_zone.to_local(c.env.transaction_start).div_euclid(DAY) * DAY;
        age(today, zone_of(c, c.types[0]).to_local(a[0].micros()?))
    })
    .stable();
    let bins = "interval timestamp timestamp -> timestamp | interval timestamptz timestamptz -> timestamptz";
    r.scalar("date_bin", bins, |_, a| bin(a[0].interval()?, a[1].micros()?, a[2].micros()?));
}

fn declare_operators(r: &mut Registry) {
    r.scalar("+", "date int4 -> date", |_, a| add_days(a[0].date()?, a[1].int()?));
    r.scalar("+", "int4 date -> date", |_, a| add_days(a[1].date()?, a[0].int()?));
    r.scalar("-", "date int4 -> date", |_, a| add_days(a[0].date()?, -a[1].int()?));
    r.scalar("-", "date date -> int4", |_, a| match (a[0].date()?, a[1].date()?) {
        (x, y) if is_infinite_date(x) || is_infinite_date(y) => {
            bail!(DATETIME_FIELD_OVERFLOW, "cannot subtract infinite dates")
        }
        (x, y) => Ok((i64::from(x) - i64::from(y)).into()),
    });
    r.scalar("+", TIMESTAMP_AND_INTERVAL, |c, a| shift(c, &a[0], a[1].interval()?)).zoned();
    r.scalar("-", TIMESTAMP_AND_INTERVAL, |c, a| shift(c, &a[0], a[1].interval()?.negate()?)).zoned();
    let commuted = "interval timestamp -> timestamp | interval timestamptz -> timestamptz | interval date -> timestamp";
    r.scalar("+", commuted, |c, a| shift(c, &a[1], a[0].interval()?)).zoned();
    r.scalar("+", "date time -> timestamp", |c, a| shift(c, &a[0], elapsed(a[1].micros()?)));
    r.scalar("+", "time date -> timestamp", |c, a| shift(c, &a[1], elapsed(a[0].micros()?)));
    r.scalar("-", TWO_TIMESTAMPS, |_, a| match (a[0].micros()?, a[1].micros()?) {
        (x, y) if is_infinite(x) || is_infinite(y) => {
            bail!(DATETIME_FIELD_OVERFLOW, "cannot subtract infinite timestamps")
        }
        (x, y) => Ok(Interval::new(0, 0, i128::from(x) - i128::from(y))?.justify_hours()?.into()),
    });
    r.scalar("+", "time interval -> time", |_, a| Ok(wrap(a[0].micros()? + a[1].interval()?.micros % DAY)));
    r.scalar("+", "interval time -> time", |_, a| Ok(wrap(a[1].micros()? + a[0].interval()?.micros % DAY)));
    r.scalar("-", "time interval -> time", |_, a| Ok(wrap(a[0].micros()? - a[1].interval()?.micros % DAY)));
    r.scalar("-", "time time -> interval", |_, a| Ok(elapsed(a[0].micros()? - a[1].micros()?).into()));
}

fn declare_zoned_times(r: &mut Registry) {
    fn moved(time: &Value, micros: i64) -> Result<Value> {
        let Value::Timetz(time, west) = time else { return Err(time.mismatch("timetz")) };
        Ok(Value::Timetz((time + micros % DAY).rem_euclid(DAY), *west))
    }
    fn in_greenwich(time: &Value) -> Result<i64> {
        if let Value::Timetz(time, west) = time { Ok(utc_time(*time, *west)) } else { Err(time.mismatch("timetz")) }
    }
    r.scalar("+", "timetz interval -> timetz", |_, a| moved(&a[0], a[1].interval()?.micros));
    r.scalar("-", "timetz interval -> timetz", |_, a| moved(&a[0], -(a[1].interval()?.micros % DAY)));
    r.scalar("+", "date timetz -> timestamptz", |_, a| match a[0].date()? {
        days if is_infinite_date(days) => midnight_of(days).map(Value::Timestamp),
        days => combine(days.into(), in_greenwich(&a[1])?).map(Value::Timestamp),
    });
    r.scalar("timezone", "text timetz -> timetz | interval timetz -> timetz", |c, a| {
        let east = named_zone(&a[0])?.offset_at(c.env.transaction_start);
        Ok(zoned_time((in_greenwich(&a[1])? + east).rem_euclid(DAY), east))
    })
    .stable();
}

/// Whether two periods, each without its end, share an instant. With an end unknown, the starts may still tell.
fn overlaps(call: &Call, args: &[Value]) -> Result<Value> {
    let period = |start: &Value, end: &Value| -> Result<[Value; 2]> {
        let end = match (start, end) {
            (Value::Null, Value::Interval(_)) => Value::Null,
            (Value::Time(start), Value::Interval(length)) => wrap(start + length.micros % DAY),
            (_, Value::Interval(length)) => shift(&Call { result: call.types[0], ..*call }, start, *length)?,
            _ => end.clone(),
        };
        // Null sorts last, so a start is null only if the end is too.
        Ok([start.min(&end).clone(), start.max(&end).clone()])
    };
    let mut periods = [period(&args[0], &args[1])?, period(&args[2], &args[3])?];
    periods.sort();
    let [[start, end], [later_start, later_end]] = &periods;
    Ok(if later_start.is_null() || end.is_null() {
        Value::Null
    } else if later_start < end && start != later_start {
        true.into()
    } else {
        (!later_end.is_null()).then_some(start == later_start).into()
    })
}

fn declare_intervals(r: &mut Registry) {
    r.scalar("+", INTERVALS, |_, a| Ok(a[0].interval()?.plus(a[1].interval()?)?.into()));
    r.scalar("-", INTERVALS, |_, a| Ok(a[0].interval()?.plus(a[1].interval()?.negate()?)?.into()));
    r.scalar("-", "interval -> interval", |_, a| Ok(a[0].interval()?.negate()?.into()));
    r.scalar("*", "interval float8 -> interval", |_, a| multiply(a[0].interval()?, a[1].float()?));
    r.scalar("*", "float8 interval -> interval", |_, a| multiply(a[1].interval()?, a[0].float()?));
    r.scalar("/", "interval float8 -> interval", |_, a| match a[1].float()? {
        0.0 => Err(Error::division_by_zero()),
        divisor => Ok(a[0].interval()?.scale(|part| part / divisor)?.into()),
    });
    r.scalar("justify_hours", "interval -> interval", |_, a| Ok(a[0].interval()?.justify_hours()?.into()));
    r.scalar("justify_days", "interval -> interval", |_, a| Ok(a[0].interval()?.justify_days()?.into()));
    r.scalar("justify_interval", "interval -> interval", |_, a| Ok(a[0].interval()?.justify()?.into()));
}

fn declare_constructors(r: &mut Registry) {
    r.scalar("make_date", "int4 int4 int4 -> date", |_, a| checked_date(make_days(a)?).map(Value::Date));
    r.scalar("make_time", "int4 int4 float8 -> time", |_, a| make_time(a).map(Value::Time));
    r.scalar("make_timestamp", "int4 int4 int4 int4 int4 float8 -> timestamp", |_, a| {
        combine(make_days(a)?, make_time(&a[3..])?).map(Value::Timestamp)
    });
    let zoned = "int4 int4 int4 int4 int4 float8 -> timestamptz | int4 int4 int4 int4 int4 float8 text -> timestamptz";
    r.scalar("make_timestamptz", zoned, |c, a| {
        let zone = a.get(6).map_or(Ok(c.env.time_zone.clone()), |zone| TimeZone::offset_or_name(zone.str()?))?;
        zone.to_utc(combine(make_days(a)?, make_time(&a[3..])?)?).map(Value::Timestamp)
    })
    .stable();
    let parameters = ["int4", "int4", "int4", "int4", "int4", "int4", "float8"];
    for count in 0..=parameters.len() {
        r.scalar("make_interval", &format!("{} -> interval", parameters[..count].join(" ")), |_, a| {
            let part = |i: usize| i128::from(a.get(i).and_then(Value::as_int).unwrap_or(0));
            let seconds = a.get(6).map_or(Ok(0.0), Value::float)?;
            let micros = float::to_i64(seconds * 1e6).ok_or_else(|| out_of_range("interval"))?;
            let micros = part(4) * i128::from(HOUR) + part(5) * i128::from(MINUTE) + i128::from(micros);
            Ok(Interval::new(part(0) * 12 + part(1), part(2) * 7 + part(3), micros)?.into())
        });
    }
    r.scalar("to_timestamp", "float8 -> timestamptz", |_, a| match a[0].float()? {
        seconds if seconds.is_infinite() => Ok(Value::Timestamp(seconds as i64)),
        seconds => checked_timestamp(float::to_i64((seconds - UNIX_OFFSET as f64 / 1e6) * 1e6)).map(Value::Timestamp),
    });
}

/// The zone on whose wall clock a value of this type is read.
pub(super) fn zone_of<'a>(call: &Call<'a>, ty: Type) -> &'a TimeZone {
    static UTC: TimeZone = TimeZone::UTC;
    if ty.base == Base::Timestamptz { &call.env.time_zone } else { &UTC }
}

/// A zone given by name, or as an interval east of Greenwich.
pub(super) fn named_zone(zone: &Value) -> Result<TimeZone> {
    match zone {
        Value::Interval(Interval { months: 0, days: 0, micros }) if micros / DAY == 0 => Ok(TimeZone::fixed(*micros)),
        Value::Interval(_) => bail!(INVALID_PARAMETER_VALUE, "interval time zone must not include months or days"),
        name => TimeZone::lookup(name.str()?),
    }
}

fn elapsed(micros: i64) -> Interval {
    Interval { micros, ..Interval::default() }
}

fn wrap(micros: i64) -> Value {
    Value::Time(micros.rem_euclid(DAY))
}

fn multiply(interval: Interval, factor: f64) -> Result<Value> {
    Ok(interval.scale(|part| part * factor)?.into())
}

fn add_days(date: i32, days: i64) -> Result<Value> {
    Ok(Value::Date(if is_infinite_date(date) { date } else { checked_date(i64::from(date) + days)? }))
}

fn shift(call: &Call, start: &Value, interval: Interval) -> Result<Value> {
    let start = if let Value::Date(days) = start { midnight_of(*days)? } else { start.micros()? };
    add_interval(start, interval, zone_of(call, call.result)).map(Value::Timestamp)
}

/// Subtracts field by field. A borrowed month is as long as that of the earlier time.
fn age(end: i64, start: i64) -> Result<Value> {
    if is_infinite(end) || is_infinite(start) {
        return Err(out_of_range("timestamp"));
    }
    let ((later, later_time), (earlier, earlier_time)) = (split(end.max(start)), split(end.min(start)));
    let days = later.day - earlier.day - i64::from(later_time < earlier_time);
    let months = (later.year - earlier.year) * 12 + later.month - earlier.month - i64::from(days < 0);
    let days = if days < 0 { days + earlier.days_in_month() } else { days };
    let age = Interval::new(months.into(), days.into(), (later_time - earlier_time).rem_euclid(DAY).into())?;
    Ok(if end < start { age.negate()? } else { age }.into())
}

fn bin(stride: Interval, timestamp: i64, origin: i64) -> Result<Value> {
    if is_infinite(timestamp) {
        return Ok(Value::Timestamp(timestamp));
    } else if is_infinite(origin) {
        return Err(out_of_range("origin"));
    } else if stride.months != 0 {
        bail!(FEATURE_NOT_SUPPORTED, "timestamps cannot be binned into intervals containing months or years");
    } else if stride.span() <= 0 {
        bail!(DATETIME_FIELD_OVERFLOW, "stride must be greater than zero");
    }
    let excess = (i128::from(timestamp) - i128::from(origin)).rem_euclid(stride.span());
    checked_timestamp((i128::from(timestamp) - excess).try_into().ok()).map(Value::Timestamp)
}

/// A negative year is BC.
fn make_days(args: &[Value]) -> Result<i64> {
    let (year, month, day) = (args[0].int()?, args[1].int()?, args[2].int()?);
    let date = Civil::new(year + i64::from(year < 0), month, day).filter(|_| year != 0);
    date.map(Civil::days)
        .ok_or_else(|| error!(DATETIME_FIELD_OVERFLOW, "date field value out of range: {year}-{month:02}-{day:02}"))
}

fn make_time(args: &[Value]) -> Result<i64> {
    let (hour, minute, second) = (args[0].int()?, args[1].int()?, args[2].float()?);
    let time = float::to_i64(second * 1e6).and_then(|micros| time_of(hour, minute, micros));
    time.ok_or_else(|| error!(DATETIME_FIELD_OVERFLOW, "time field value out of range: {hour}:{minute:02}:{second:02}"))
}
