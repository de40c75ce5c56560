//! Dates and times as text.

use super::calendar::{Civil, MONTHS, WEEKDAYS, weekday};
use super::{HOUR, MINUTE, SECOND, TimeZone, is_infinite, is_infinite_date, split};
use crate::integer::write_padded;
use crate::{DateOrder, DateStyle, Styles};

fn write_civil(date: Civil, styles: Styles, out: &mut Vec<u8>) {
    let (year, month, day) = ((date.year_of_era(), 4), (date.month, 2), (date.day, 2));
    let (parts, separator) = match (styles.date, styles.date_order) {
        (DateStyle::Iso, _) => ([year, month, day], b'-'),
        (DateStyle::German, _) => ([day, month, year], b'.'),
        (DateStyle::Postgres, DateOrder::Dmy) => ([day, month, year], b'-'),
        (DateStyle::Postgres, _) => ([month, day, year], b'-'),
        (DateStyle::Sql, DateOrder::Dmy) => ([day, month, year], b'/'),
        (DateStyle::Sql, _) => ([month, day, year], b'/'),
    };
    for (part, width) in parts {
        write_padded(part, width, out);
        out.push(separator);
    }
    out.pop();
}

fn write_era(date: Civil, out: &mut Vec<u8>) {
    if date.year <= 0 {
        out.extend(b" BC");
    }
}

fn write_infinity(is_negative: bool, out: &mut Vec<u8>) {
    out.extend(if is_negative { "-infinity" } else { "infinity" }.bytes());
}

pub fn write_date(days: i32, styles: Styles, out: &mut Vec<u8>) {
    if is_infinite_date(days) {
        return write_infinity(days < 0, out);
    }
    let date = Civil::from_days(days.into());
    write_civil(date, styles, out);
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
pub fn write_timestamp(timestamp: i64, zone: Option<&TimeZone>, styles: Styles, out: &mut Vec<u8>) {
    if is_infinite(timestamp) {
        return write_infinity(timestamp < 0, out);
    }
    let east = zone.map(|zone| zone.offset_at(timestamp));
    let (date, time) = split(timestamp.saturating_add(east.unwrap_or(0)));
    if styles.date == DateStyle::Postgres {
        let (weekday, month, day) =
            (&WEEKDAYS[weekday(date.days()) as usize][..3], &MONTHS[date.month as usize - 1][..3], date.day);
        out.extend(
            if styles.date_order == DateOrder::Dmy {
                format!("{weekday} {day:02} {month} ")
            } else {
                format!("{weekday} {month} {day:02} ")
            }
            .bytes(),
        );
        write_time(time, out);
        out.extend(format!(" {:04}", date.year_of_era()).bytes());
    } else {
        write_civil(date, styles, out);
        out.push(b' ');
        write_time(time, out);
    }
    match zone.zip(east) {
        Some((_, east)) if styles.date == DateStyle::Iso => out.extend(offset(east).bytes()),
        Some((zone, _)) => out.extend(format!(" {}", zone.abbreviation(timestamp)).bytes()),
        None => {}
    }
    write_era(date, out);
}
