//! Arithmetic on dates, times and intervals, their constructors, and the clocks.

use std::time::SystemTime;

use super::Call;
use super::arithmetic::in_range;
use super::registry::Registry;
use super::typed::{Date, Time, Timestamp, Timestamptz, Timetz};
use crate::datetime::calendar::Civil;
use crate::datetime::input::time_of;
use crate::datetime::{
    DAY, HOUR, MINUTE, SECOND, UNIX_OFFSET, add_interval, checked_date, checked_timestamp, combine, is_infinite,
    is_infinite_date, midnight_of, out_of_range, split, utc_time,
};
use crate::{Base, Env, Error, Interval, Result, TimeZone, Type, Value, float, timestamp_of};

pub(super) fn declare(r: &mut Registry) {
    declare_operators(r);
    declare_intervals(r);
    declare_constructors(r);
    declare_zoned_times(r);
    r.dynamic("overlaps", "timetz timetz timetz timetz -> bool", overlaps).accepts_nulls();
    for ty in ["time", "timestamp", "timestamptz"] {
        for [first, second] in [[ty, ty], [ty, "interval"], ["interval", ty], ["interval", "interval"]] {
            r.dynamic("overlaps", &format!("{ty} {first} {ty} {second} -> bool"), overlaps).accepts_nulls().zoned();
        }
    }
    r.scalar("now transaction_timestamp", |env: &Env| Timestamptz(env.transaction_start));
    r.scalar("statement_timestamp", |env: &Env| Timestamptz(env.statement_start));
    r.scalar("clock_timestamp", || Timestamptz(timestamp_of(SystemTime::now()))).volatile();

    r.scalar("isfinite", |date: Date| !is_infinite_date(date.0));
    r.scalar("isfinite", |local: Timestamp| !is_infinite(local.0));
    r.scalar("isfinite", |instant: Timestamptz| !is_infinite(instant.0));
    r.scalar("isfinite", |_: Interval| true);

    r.scalar("timezone", |zone: TimeZone, instant: Timestamptz| Timestamp(zone.to_local(instant.0)));
    r.scalar("timezone", |east: Interval, instant: Timestamptz| {
        fixed_zone(east).map(|zone| Timestamp(zone.to_local(instant.0)))
    });
    r.scalar("timezone", |zone: TimeZone, local: Timestamp| zone.to_utc(local.0).map(Timestamptz));
    r.scalar("timezone", |east: Interval, local: Timestamp| fixed_zone(east)?.to_utc(local.0).map(Timestamptz));

    r.scalar("age", |end: Timestamp, start: Timestamp| age(end.0, start.0));
    r.scalar("age", |end: Timestamptz, start: Timestamptz, env: &Env| {
        age(env.time_zone.to_local(end.0), env.time_zone.to_local(start.0))
    });
    r.scalar("age", |start: Timestamp, env: &Env| age(today(env), start.0));
    r.scalar("age", |start: Timestamptz, env: &Env| age(today(env), env.time_zone.to_local(start.0)));

    r.scalar("date_bin", |stride: Interval, at: Timestamp, origin: Timestamp| {
        bin(stride, at.0, origin.0).map(Timestamp)
    });
    r.scalar("date_bin", |stride: Interval, at: Timestamptz, origin: Timestamptz| {
        bin(stride, at.0, origin.0).map(Timestamptz)
    });
}

fn declare_operators(r: &mut Registry) {
    r.scalar("+", |date: Date, days: i32| add_days(date, days.into()));
    r.scalar("+", |days: i32, date: Date| add_days(date, days.into()));
    r.scalar("-", |date: Date, days: i32| add_days(date, -i64::from(days)));
    r.scalar("-", |Date(end): Date, Date(start): Date| {
        if is_infinite_date(end) || is_infinite_date(start) {
            bail!(DATETIME_FIELD_OVERFLOW, "cannot subtract infinite dates");
        }
        in_range(end.checked_sub(start))
    });

    r.scalar("+", shift_local);
    r.scalar("+", shift_instant);
    r.scalar("+", shift_date);
    r.scalar("-", |local: Timestamp, by: Interval| shift_local(local, by.negate()?));
    r.scalar("-", |instant: Timestamptz, by: Interval, env: &Env| shift_instant(instant, by.negate()?, env));
    r.scalar("-", |date: Date, by: Interval| shift_date(date, by.negate()?));
    r.scalar("+", |by: Interval, local: Timestamp| shift_local(local, by));
    r.scalar("+", |by: Interval, instant: Timestamptz, env: &Env| shift_instant(instant, by, env));
    r.scalar("+", |by: Interval, date: Date| shift_date(date, by));
    r.scalar("+", |date: Date, time: Time| shift_date(date, elapsed(time.0)));
    r.scalar("+", |time: Time, date: Date| shift_date(date, elapsed(time.0)));
    r.scalar("-", |end: Timestamp, start: Timestamp| difference(end.0, start.0));
    r.scalar("-", |end: Timestamptz, start: Timestamptz| difference(end.0, start.0));

    r.scalar("+", |time: Time, by: Interval| Time(around_clock(time.0, by.micros)));
    r.scalar("+", |by: Interval, time: Time| Time(around_clock(time.0, by.micros)));
    r.scalar("-", |time: Time, by: Interval| Time(around_clock(time.0, -(by.micros % DAY))));
    r.scalar("-", |end: Time, start: Time| elapsed(end.0 - start.0));
}

fn declare_zoned_times(r: &mut Registry) {
    fn in_zone(zone: TimeZone, Timetz(time, west): Timetz, env: &Env) -> Timetz {
        let east = zone.offset_at(env.transaction_start);
        Timetz((utc_time(time, west) + east).rem_euclid(DAY), (-east / SECOND) as i32)
    }
    r.scalar("+", |Timetz(time, west): Timetz, by: Interval| Timetz(around_clock(time, by.micros), west));
    r.scalar("-", |Timetz(time, west): Timetz, by: Interval| Timetz(around_clock(time, -(by.micros % DAY)), west));
    r.scalar("+", |Date(days): Date, Timetz(time, west): Timetz| {
        if is_infinite_date(days) { midnight_of(days) } else { combine(days.into(), utc_time(time, west)) }
            .map(Timestamptz)
    });
    r.scalar("timezone", in_zone);
    r.scalar("+", |by: Interval, Timetz(time, west): Timetz| Timetz(around_clock(time, by.micros), west));
    r.scalar("timestamptz", |Date(days): Date, Timetz(time, west): Timetz| {
        combine(days.into(), utc_time(time, west)).map(Timestamptz)
    });
    r.scalar("timestamptz", |date: Date, time: Time, env: &Env| {
        env.time_zone.to_utc(shift_date(date, elapsed(time.0))?.0).map(Timestamptz)
    });
    r.scalar("timestamp", |date: Date, time: Time| shift_date(date, elapsed(time.0)));
    r.scalar("timezone", |east: Interval, time: Timetz, env: &Env| {
        fixed_zone(east).map(|zone| in_zone(zone, time, env))
    });
}

/// Whether two periods, each without its end, share an instant. With an end unknown, the starts may still tell.
fn overlaps(call: &Call, args: &[Value]) -> Result<Value> {
    let period = |start: &Value, end: &Value| -> Result<[Value; 2]> {
        let end = match (start, end) {
            (Value::Null, Value::Interval(_)) => Value::Null,
            (Value::Time(start), Value::Interval(length)) => Value::Time(around_clock(*start, length.micros)),
            (_, Value::Interval(length)) => {
                Value::Timestamp(add_interval(start.micros()?, *length, zone_of(call, call.types[0]))?)
            }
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
    r.scalar("+", |left: Interval, right: Interval| left.plus(right));
    r.scalar("-", |left: Interval, right: Interval| left.plus(right.negate()?));
    r.scalar("-", |interval: Interval| interval.negate());
    r.scalar("*", |interval: Interval, factor: f64| interval.scale(|part| part * factor));
    r.scalar("*", |factor: f64, interval: Interval| interval.scale(|part| part * factor));
    r.scalar(
        "/",
        |interval: Interval, divisor: f64| {
            if divisor == 0.0 { Err(Error::division_by_zero()) } else { interval.scale(|part| part / divisor) }
        },
    );
    r.scalar("justify_hours", |interval: Interval| interval.justify_hours());
    r.scalar("justify_days", |interval: Interval| interval.justify_days());
    r.scalar("justify_interval", |interval: Interval| interval.justify());
}

fn declare_constructors(r: &mut Registry) {
    r.scalar("make_date", |year: i32, month: i32, day: i32| checked_date(make_days(year, month, day)?).map(Date));
    r.scalar("make_time", |hour: i32, minute: i32, second: f64| make_time(hour, minute, second).map(Time));
    r.scalar("make_timestamp", make_timestamp);
    r.scalar(
        "make_timestamptz",
        |year: i32, month: i32, day: i32, hour: i32, minute: i32, second: f64, zone: Option<&str>, env: &Env| {
            let zone = zone.map_or_else(|| Ok(env.time_zone.clone()), TimeZone::offset_or_name)?;
            zone.to_utc(make_timestamp(year, month, day, hour, minute, second)?.0).map(Timestamptz)
        },
    );
    r.scalar("make_interval", make_interval);
    r.scalar("to_timestamp", |seconds: f64| {
        if seconds.is_infinite() {
            return Ok(Timestamptz(seconds as i64));
        }
        checked_timestamp(float::to_i64((seconds - UNIX_OFFSET as f64 / 1e6) * 1e6)).map(Timestamptz)
    });
}

/// The zone on whose wall clock a value of this type is read.
pub(super) fn zone_of<'a>(call: &Call<'a>, ty: Type) -> &'a TimeZone {
    static UTC: TimeZone = TimeZone::UTC;
    if ty.base == Base::Timestamptz { &call.env.time_zone } else { &UTC }
}

/// The zone that lies so far east of Greenwich.
fn fixed_zone(east: Interval) -> Result<TimeZone> {
    if east.months != 0 || east.days != 0 || east.micros / DAY != 0 {
        bail!(INVALID_PARAMETER_VALUE, "interval time zone must not include months or days");
    }
    Ok(TimeZone::fixed(east.micros))
}

/// The session's last midnight, on its wall clock.
fn today(env: &Env) -> i64 {
    env.time_zone.to_local(env.transaction_start).div_euclid(DAY) * DAY
}

fn elapsed(micros: i64) -> Interval {
    Interval { micros, ..Interval::default() }
}

fn around_clock(time: i64, micros: i64) -> i64 {
    (time + micros % DAY).rem_euclid(DAY)
}

fn add_days(Date(date): Date, days: i64) -> Result<Date> {
    Ok(Date(if is_infinite_date(date) { date } else { checked_date(i64::from(date) + days)? }))
}

fn shift_local(local: Timestamp, by: Interval) -> Result<Timestamp> {
    add_interval(local.0, by, &TimeZone::UTC).map(Timestamp)
}

fn shift_instant(instant: Timestamptz, by: Interval, env: &Env) -> Result<Timestamptz> {
    add_interval(instant.0, by, &env.time_zone).map(Timestamptz)
}

fn shift_date(date: Date, by: Interval) -> Result<Timestamp> {
    shift_local(Timestamp(midnight_of(date.0)?), by)
}

fn difference(end: i64, start: i64) -> Result<Interval> {
    if is_infinite(end) || is_infinite(start) {
        bail!(DATETIME_FIELD_OVERFLOW, "cannot subtract infinite timestamps");
    }
    Interval::new(0, 0, i128::from(end) - i128::from(start))?.justify_hours()
}

/// Subtracts field by field. A borrowed month is as long as that of the earlier time.
fn age(end: i64, start: i64) -> Result<Interval> {
    if is_infinite(end) || is_infinite(start) {
        return Err(out_of_range("timestamp"));
    }
    let ((later, later_time), (earlier, earlier_time)) = (split(end.max(start)), split(end.min(start)));
    let days = later.day - earlier.day - i64::from(later_time < earlier_time);
    let months = (later.year - earlier.year) * 12 + later.month - earlier.month - i64::from(days < 0);
    let days = if days < 0 { days + earlier.days_in_month() } else { days };
    let age = Interval::new(months.into(), days.into(), (later_time - earlier_time).rem_euclid(DAY).into())?;
    if end < start { age.negate() } else { Ok(age) }
}

fn bin(stride: Interval, timestamp: i64, origin: i64) -> Result<i64> {
    if is_infinite(timestamp) {
        return Ok(timestamp);
    } else if is_infinite(origin) {
        return Err(out_of_range("origin"));
    } else if stride.months != 0 {
        bail!(FEATURE_NOT_SUPPORTED, "timestamps cannot be binned into intervals containing months or years");
    } else if stride.span() <= 0 {
        bail!(DATETIME_FIELD_OVERFLOW, "stride must be greater than zero");
    }
    let excess = (i128::from(timestamp) - i128::from(origin)).rem_euclid(stride.span());
    checked_timestamp((i128::from(timestamp) - excess).try_into().ok())
}

/// A negative year is BC.
fn make_days(year: i32, month: i32, day: i32) -> Result<i64> {
    let [year, month, day] = [year, month, day].map(i64::from);
    let date = Civil::new(year + i64::from(year < 0), month, day).filter(|_| year != 0);
    date.map(Civil::days)
        .ok_or_else(|| error!(DATETIME_FIELD_OVERFLOW, "date field value out of range: {year}-{month:02}-{day:02}"))
}

fn make_time(hour: i32, minute: i32, second: f64) -> Result<i64> {
    let time = float::to_i64(second * 1e6).and_then(|micros| time_of(hour.into(), minute.into(), micros));
    time.ok_or_else(|| error!(DATETIME_FIELD_OVERFLOW, "time field value out of range: {hour}:{minute:02}:{second:02}"))
}

fn make_timestamp(year: i32, month: i32, day: i32, hour: i32, minute: i32, second: f64) -> Result<Timestamp> {
    combine(make_days(year, month, day)?, make_time(hour, minute, second)?).map(Timestamp)
}

fn make_interval(
    years: Option<i32>,
    months: Option<i32>,
    weeks: Option<i32>,
    days: Option<i32>,
    hours: Option<i32>,
    minutes: Option<i32>,
    seconds: Option<f64>,
) -> Result<Interval> {
    let part = |count: Option<i32>| i128::from(count.unwrap_or(0));
    let micros = float::to_i64(seconds.unwrap_or(0.0) * 1e6).ok_or_else(|| out_of_range("interval"))?;
    let micros = part(hours) * i128::from(HOUR) + part(minutes) * i128::from(MINUTE) + i128::from(micros);
    Interval::new(part(years) * 12 + part(months), part(weeks) * 7 + part(days), micros)
}
