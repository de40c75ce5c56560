//! Dates and times as text, in the ISO style.

use super::calendar::Civil;
use super::{HOUR, MINUTE, SECOND, TimeZone, is_infinite, is_infinite_date, split};
use crate::integer::write_padded;

fn write_civil(date: Civil, out: &mut Vec<u8>) {
    write_padded(date.year_of_era(), 4, out);
    for part in [date.month, date.day] {
        out.push(b'-');
        write_padded(part, 2, out);
    }
}

fn write_era(date: Civil, out: &mut Vec<u8>) {
    if date.year <= 0 {
        out.extend(b" BC");
    }
}

fn write_infinity(is_negative: bool, out: &mut Vec<u8>) {
    out.extend(if is_negative { "-infinity" } else { "infinity" }.bytes());
}

pub fn write_date(days: i32, out: &mut Vec<u8>) {
    if is_infinite_date(days) {
        return write_infinity(days < 0, out);
    }
    let date = Civil::from_days(days.into());
    write_civil(date, out);
    write_era(date, out);
}

/// Writes the magnitude of a duration as `hh:mm:ss[.ffffff]`.
pub fn write_time(micros: i64, out: &mut Vec<u8>) {
    write_padded((micros / HOUR).abs(), 2, out);
    for part in [micros / MINUTE, micros / SECOND] {
        out.push(b':');
        write_padded((part % 60).abs(), 2, out);
    }
    if micros % SECOND != 0 {
        out.push(b'.');
        write_padded((micros % SECOND).abs(), 6, out);
        while out.pop_if(|digit| *digit == b'0').is_some() {}
    }
}

/// `+hh[:mm[:ss]]`.
pub fn offset(east_micros: i64) -> String {
    let (sign, seconds) = (if east_micros < 0 { '-' } else { '+' }, (east_micros / SECOND).abs());
    match (seconds / 3600, seconds / 60 % 60, seconds % 60) {
        (hours, 0, 0) => format!("{sign}{hours:02}"),
        (hours, minutes, 0) => format!("{sign}{hours:02}:{minutes:02}"),
        (hours, minutes, seconds) => format!("{sign}{hours:02}:{minutes:02}:{seconds:02}"),
    }
}

/// With a zone, writes the local time and its offset.
pub fn write_timestamp(timestamp: i64, zone: Option<&TimeZone>, out: &mut Vec<u8>) {
    if is_infinite(timestamp) {
        return write_infinity(timestamp < 0, out);
    }
    let east = zone.map(|zone| zone.offset_at(timestamp));
    let (date, time) = split(timestamp.saturating_add(east.unwrap_or(0)));
    write_civil(date, out);
    out.push(b' ');
    write_time(time, out);
    if let Some(east) = east {
        out.extend(offset(east).bytes());
    }
    write_era(date, out);
}
