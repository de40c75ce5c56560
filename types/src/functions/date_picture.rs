//! `to_char`, `to_date` and `to_timestamp`: dates and times written and read by a picture such as `YYYY-MM-DD`.

use std::time::SystemTime;

use super::registry::Registry;
use super::typed::{Date, Timestamp, Timestamptz};
use crate::datetime::calendar::{Civil, MONTHS, WEEKDAYS, iso_week, monday_of, weekday};
use crate::datetime::picture::{ROMAN_MONTHS, Token, fraction_digits, read, tokens};
use crate::datetime::{DAY, HOUR, JULIAN_OFFSET, MINUTE, SECOND, checked_date, combine, is_infinite, output, split};
use crate::{Env, Interval, Result, TimeZone, timestamp_of};

pub(super) fn declare(r: &mut Registry) {
    r.scalar("to_char", |local: Timestamp, picture: &str| write_timestamp(local.0, picture, None)).stable();
    r.scalar("to_char", |instant: Timestamptz, picture: &str, env: &Env| {
        write_timestamp(instant.0, picture, Some(&env.time_zone))
    });
    r.scalar("timeofday", |env: &Env| {
        write_timestamp(timestamp_of(SystemTime::now()), "Dy Mon DD HH24:MI:SS.US YYYY TZ", Some(&env.time_zone))
    })
    .volatile();
    r.scalar("to_char", |interval: Interval, picture: &str| {
        write(picture, |field| match field {
            "YYYY" | "YYY" | "YY" | "Y" => Some(Piece::Number((interval.months / 12).into(), field.len())),
            "MM" => Some(Piece::Number((interval.months % 12).into(), 2)),
            "DD" => Some(Piece::Number(interval.days.into(), 2)),
            _ => clock_field(field, interval.micros),
        })
    });
    r.scalar("to_date", |text: &str, picture: &str| checked_date(read(text, picture, false)?.days).map(Date));
    r.scalar("to_timestamp", |text: &str, picture: &str, env: &Env| {
        let read = read(text, picture, false)?;
        read.zone.as_ref().unwrap_or(&env.time_zone).to_utc(combine(read.days, read.time)?).map(Timestamptz)
    });
}

fn write_timestamp(instant: i64, picture: &str, zone: Option<&TimeZone>) -> Result<Option<String>> {
    if is_infinite(instant) {
        return Ok(None);
    }
    let (date, time) = split(zone.map_or(instant, |zone| zone.to_local(instant)));
    let abbreviation = zone.map_or_else(String::new, |zone| zone.abbreviation(instant));
    let east = zone.map_or(0, |zone| zone.offset_at(instant));
    write(picture, |field| {
        clock_field(field, time).or_else(|| zone_field(field, east, &abbreviation)).or_else(|| date_field(field, date))
    })
}

/// A field's value, and the width it is padded to.
enum Piece {
    Number(i64, usize),
    Word(String, usize),
}

fn clock_field(field: &str, micros: i64) -> Option<Piece> {
    let is_morning = micros % DAY < 12 * HOUR;
    let (number, width) = match field {
        "HH24" => (micros / HOUR, 2),
        "HH12" | "HH" => (Some(micros / HOUR % 12).filter(|hour| *hour != 0).unwrap_or(12), 2),
        "MI" => (micros / MINUTE % 60, 2),
        "SS" => (micros / SECOND % 60, 2),
        "SSSS" | "SSSSS" => (micros / SECOND, 1),
        "AM" | "PM" => return Some(Piece::Word(if is_morning { "AM" } else { "PM" }.to_owned(), 0)),
        "A.M." | "P.M." => return Some(Piece::Word(if is_morning { "A.M." } else { "P.M." }.to_owned(), 0)),
        _ => fraction_digits(field).map(|digits| (micros % SECOND / 10i64.pow(6 - digits), digits as usize))?,
    };
    Some(Piece::Number(number, width))
}

fn zone_field(field: &str, east: i64, abbreviation: &str) -> Option<Piece> {
    Some(match field {
        "TZ" => Piece::Word(abbreviation.to_owned(), 0),
        "OF" => Piece::Word(output::offset(east / MINUTE * MINUTE), 0),
        "TZH" => Piece::Word(output::offset(east)[..3].to_owned(), 0),
        "TZM" => Piece::Number((east / MINUTE % 60).abs(), 2),
        _ => return None,
    })
}

fn date_field(field: &str, date: Civil) -> Option<Piece> {
    let days = date.days();
    let (month, day) = (MONTHS[date.month as usize - 1], WEEKDAYS[weekday(days) as usize]);
    let iso_year = || Civil { year: iso_week(days).0, ..date }.year_of_era();
    Some(match field {
        "YYYY" => Piece::Number(date.year_of_era(), 4),
        "YYY" | "YY" | "Y" => Piece::Number(date.year_of_era() % 10i64.pow(field.len() as u32), field.len()),
        "IYYY" => Piece::Number(iso_year(), 4),
        "IYY" | "IY" | "I" => Piece::Number(iso_year() % 10i64.pow(field.len() as u32), field.len()),
        "Y,YYY" => Piece::Word(format!("{},{:03}", date.year_of_era() / 1000, date.year_of_era() % 1000), 0),
        "IDDD" => Piece::Number((iso_week(days).1 - 1) * 7 + days - monday_of(days) + 1, 3),
        "RM" => Piece::Word(ROMAN_MONTHS[date.month as usize - 1].to_owned(), 4),
        "B.C." | "A.D." => Piece::Word(if date.year > 0 { "A.D." } else { "B.C." }.to_owned(), 0),
        "IW" => Piece::Number(iso_week(days).1, 2),
        "ID" => Piece::Number(days - monday_of(days) + 1, 1),
        "BC" | "AD" => Piece::Word(if date.year > 0 { "AD" } else { "BC" }.to_owned(), 0),
        "MONTH" => Piece::Word(month.to_owned(), 9),
        "MON" => Piece::Word(month[..3].to_owned(), 0),
        "MM" => Piece::Number(date.month, 2),
        "DAY" => Piece::Word(day.to_owned(), 9),
        "DY" => Piece::Word(day[..3].to_owned(), 0),
        "DDD" => Piece::Number(date.day_of_year(), 3),
        "DD" => Piece::Number(date.day, 2),
        "D" => Piece::Number(weekday(days) + 1, 1),
        "WW" => Piece::Number((date.day_of_year() + 6) / 7, 2),
        "W" => Piece::Number((date.day + 6) / 7, 1),
        "CC" => Piece::Number((date.year_of_era() + 99) / 100 * if date.year > 0 { 1 } else { -1 }, 2),
        "J" => Piece::Number(days + JULIAN_OFFSET, 1),
        "Q" => Piece::Number((date.month + 2) / 3, 1),
        _ => return None,
    })
}

fn in_case_of(spelling: &str, word: &str) -> String {
    match (spelling.contains(char::is_uppercase), spelling.contains(char::is_lowercase)) {
        (true, false) => word.to_uppercase(),
        (false, _) => word.to_lowercase(),
        (true, true) => word.to_owned(),
    }
}

/// The `st` of `1st`, in the case of `spelling`.
pub(super) fn ordinal_suffix(number: i64, spelling: &str) -> String {
    let suffix = match ((number % 100).abs(), (number % 10).abs()) {
        (11..=13, _) => "th",
        (_, 1) => "st",
        (_, 2) => "nd",
        (_, 3) => "rd",
        _ => "th",
    };
    in_case_of(spelling, suffix)
}

fn write(picture: &str, value_of: impl Fn(&str) -> Option<Piece>) -> Result<Option<String>> {
    let mut out = String::new();
    for token in tokens(picture) {
        match token {
            Token::Literal(c) => out.push(c),
            Token::Exact => {}
            Token::Field { name, spelling, is_padded, suffix } => match value_of(name) {
                Some(Piece::Number(number, width)) => {
                    let width = if is_padded || fraction_digits(name).is_some() { width } else { 0 };
                    // Only an interval's fields can be negative, and in these two kinds the sign takes a digit's place.
                    let sign_adds = number < 0 && name != "DD" && fraction_digits(name).is_none();
                    out += &format!("{number:00$}", width + usize::from(sign_adds));
                    out.extend(suffix.map(|spelling| ordinal_suffix(number, spelling)));
                }
                Some(Piece::Word(word, width)) => {
                    out += &format!("{:1$}", in_case_of(spelling, &word), if is_padded { width } else { 0 })
                }
                None => bail!(INVALID_DATETIME_FORMAT, "invalid format specification for an interval value"),
            },
        }
    }
    Ok((!picture.is_empty()).then_some(out))
}
