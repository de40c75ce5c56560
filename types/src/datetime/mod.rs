//! Dates, times and intervals, counted from 2000-01-01 in the proleptic Gregorian calendar.

mod abbreviations;
pub(crate) mod calendar;
mod fields;
pub(crate) mod input;
mod interval;
pub(crate) mod interval_text;
pub(crate) mod output;
pub(crate) mod picture;
mod posix_zone;
mod zone;

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use self::calendar::Civil;
pub use self::interval::Interval;
pub use self::zone::TimeZone;
use crate::{Error, Result, Value};

/// The first day of 1970, from which Arrow and Parquet count, as a date.
pub const UNIX_EPOCH_DAYS: i64 = -10_957;
pub(crate) const SECOND: i64 = 1_000_000;
pub(crate) const MINUTE: i64 = 60 * SECOND;
pub(crate) const HOUR: i64 = 60 * MINUTE;
pub(crate) const DAY: i64 = 24 * HOUR;
/// Microseconds from 1970 to 2000.
pub(crate) const UNIX_OFFSET: i64 = 10_957 * DAY;
/// The Julian day of 2000-01-01. Julian day 0 is the earliest date.
pub(crate) const JULIAN_OFFSET: i64 = 2_451_545;
const END_OF_DATES: i64 = 2_145_031_949;
const END_OF_TIMESTAMPS: i64 = 106_751_983 * DAY;

/// The `timestamptz` of a clock reading.
pub fn timestamp_of(time: SystemTime) -> i64 {
    let micros = |duration: Duration| i64::try_from(duration.as_micros()).unwrap_or(i64::MAX);
    time.duration_since(UNIX_EPOCH).map_or_else(|before| -micros(before.duration()), micros).saturating_sub(UNIX_OFFSET)
}

/// The clock reading of a `timestamptz`; times before 1970 give 1970.
pub fn system_time_of(timestamp: i64) -> SystemTime {
    UNIX_EPOCH + Duration::from_micros(timestamp.saturating_add(UNIX_OFFSET).max(0) as u64)
}

pub(crate) fn out_of_range(what: &str) -> Error {
    error!(DATETIME_FIELD_OVERFLOW, "{what} out of range")
}

pub(crate) fn is_infinite(timestamp: i64) -> bool {
    timestamp == i64::MIN || timestamp == i64::MAX
}

pub(crate) fn is_infinite_date(date: i32) -> bool {
    date == i32::MIN || date == i32::MAX
}

pub(crate) fn checked_date(days: i64) -> Result<i32> {
    if (-JULIAN_OFFSET..END_OF_DATES).contains(&days) { Ok(days as i32) } else { Err(out_of_range("date")) }
}

pub(crate) fn checked_timestamp(micros: Option<i64>) -> Result<i64> {
    let range = -JULIAN_OFFSET * DAY..END_OF_TIMESTAMPS;
    micros.filter(|micros| range.contains(micros)).ok_or_else(|| out_of_range("timestamp"))
}

pub(crate) fn combine(days: i64, time: i64) -> Result<i64> {
    checked_timestamp(i64::try_from(i128::from(days) * i128::from(DAY) + i128::from(time)).ok())
}

/// The date and the time of day of a finite timestamp.
pub(crate) fn split(timestamp: i64) -> (Civil, i64) {
    (Civil::from_days(timestamp.div_euclid(DAY)), timestamp.rem_euclid(DAY))
}

/// The time in Greenwich of a `timetz`, which may lie in the day before or after.
pub(crate) fn utc_time(micros: i64, west_seconds: i32) -> i64 {
    micros + i64::from(west_seconds) * SECOND
}

pub(crate) fn zoned_time(micros: i64, east_micros: i64) -> Value {
    Value::Timetz(micros, (-east_micros / SECOND) as i32)
}

pub(crate) fn midnight_of(date: i32) -> Result<i64> {
    match date {
        i32::MIN => Ok(i64::MIN),
        i32::MAX => Ok(i64::MAX),
        _ => combine(date.into(), 0).map_err(|_| error!(DATETIME_FIELD_OVERFLOW, "date out of range for timestamp")),
    }
}

pub(crate) fn date_of(timestamp: i64) -> i32 {
    match timestamp {
        i64::MIN => i32::MIN,
        i64::MAX => i32::MAX,
        _ => timestamp.div_euclid(DAY) as i32,
    }
}

/// Keeps `digits` decimals of the seconds, rounding halves away from zero.
pub(crate) fn round_seconds(micros: i64, digits: Option<u32>) -> i64 {
    match digits {
        Some(digits @ ..6) if !is_infinite(micros) => {
            let unit = 10i64.pow(6 - digits);
            micros.saturating_add(micros.signum() * unit / 2) / unit * unit
        }
        _ => micros,
    }
}

/// Adds months and days on the wall clock of `zone`, then the rest as elapsed time.
pub(crate) fn add_interval(mut timestamp: i64, interval: Interval, zone: &TimeZone) -> Result<i64> {
    if is_infinite(timestamp) {
        return Ok(timestamp);
    }
    if interval.months != 0 {
        let (date, time) = split(zone.to_local(timestamp));
        timestamp = zone.to_utc(combine(date.add_months(interval.months.into()).days(), time)?)?;
    }
    if interval.days != 0 {
        timestamp = zone.to_utc(combine(interval.days.into(), zone.to_local(timestamp))?)?;
    }
    checked_timestamp(timestamp.checked_add(interval.micros))
}
