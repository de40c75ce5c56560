//! `to_char`, `to_date` and `to_timestamp`: dates and times written and read by a picture such as `YYYY-MM-DD`.

use std::time::SystemTime;

use super::registry::Registry;
use super::typed::{Date, Timestamp, Timestamptz};
use crate::datetime::calendar::{Civil, MONTHS, WEEKDAYS, iso_week, monday_of, weekday};
use crate::datetime::input::time_of;
use crate::datetime::{DAY, HOUR, JULIAN_OFFSET, MINUTE, SECOND, checked_date, combine, is_infinite, output, split};
use crate::{Env, Error, Interval, Result, TimeZone, timestamp_of};

/// Each comes before any that is its prefix.
const FIELDS: &str = "HH24 HH12 HH MI SSSSS SSSS SS MS US FF1 FF2 FF3 FF4 FF5 FF6 AM PM A.M. P.M. Y,YYY YYYY YYY YY Y \
    IYYY IYY IY IW IDDD ID I BC AD B.C. A.D. MONTH MON MM RM DAY DY DDD DD D WW W CC J Q TZH TZM TZ OF";
const ROMAN_MONTHS: [&str; 12] = ["I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII"];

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
    r.scalar("to_date", |text: &str, picture: &str| checked_date(read(text, picture)?.0).map(Date));
    r.scalar("to_timestamp", |text: &str, picture: &str, env: &Env| {
        let (days, time, zone) = read(text, picture)?;
        zone.as_ref().unwrap_or(&env.time_zone).to_utc(combine(days, time)?).map(Timestamptz)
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

enum Token<'a> {
    Literal(char),
    /// `FX`: on input, each literal that follows stands for exactly one character.
    Exact,
    /// `spelling` and `suffix` are as written, since their case is that of the output.
    Field {
        name: &'static str,
        spelling: &'a str,
        is_padded: bool,
        suffix: Option<&'a str>,
    },
}

/// Takes a prefix in any case.
fn eat<'a>(rest: &mut &'a str, prefix: &str) -> Option<&'a str> {
    let (head, tail) = rest.split_at_checked(prefix.len()).filter(|(head, _)| head.eq_ignore_ascii_case(prefix))?;
    *rest = tail;
    Some(head)
}

/// Takes a keyword, which is all in upper or all in lower case. The names of months and days can be capitalised too.
fn eat_keyword<'a>(rest: &mut &'a str, keyword: &str) -> Option<&'a str> {
    let (initial, others) = rest.get(..keyword.len())?.split_at_checked(1)?;
    let may_be_mixed = matches!(keyword, "MONTH" | "MON" | "DAY" | "DY") && initial == &keyword[..1];
    let is_lower = !others.contains(char::is_uppercase) && (may_be_mixed || !initial.contains(char::is_uppercase));
    if is_lower || rest.starts_with(keyword) { eat(rest, keyword) } else { None }
}

fn tokens(mut rest: &str) -> Vec<Token<'_>> {
    let (mut tokens, mut is_quoted) = (Vec::new(), false);
    loop {
        if !is_quoted {
            let is_padded = eat_keyword(&mut rest, "FM").or_else(|| eat_keyword(&mut rest, "TM")).is_none();
            if eat_keyword(&mut rest, "FX").is_some() {
                tokens.push(Token::Exact);
                continue;
            }
            if let Some((name, spelling)) =
                FIELDS.split(' ').find_map(|name| Some((name, eat_keyword(&mut rest, name)?)))
            {
                let suffix = eat_keyword(&mut rest, "TH");
                // PostgreSQL reserves the suffix `SP`, and does nothing with it.
                rest = rest.strip_prefix("SP").filter(|_| suffix.is_none()).unwrap_or(rest);
                tokens.push(Token::Field { name, spelling, is_padded, suffix });
                continue;
            }
        }
        let mut chars = rest.chars();
        match chars.next() {
            None => return tokens,
            Some('"') => is_quoted = !is_quoted,
            Some('\\') if is_quoted || chars.as_str().starts_with('"') => {
                tokens.extend(chars.next().map(Token::Literal))
            }
            Some(c) => tokens.push(Token::Literal(c)),
        }
        rest = chars.as_str();
    }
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

fn fraction_digits(field: &str) -> Option<u32> {
    match field {
        "MS" => Some(3),
        "US" => Some(6),
        _ => field.strip_prefix("FF")?.parse().ok(),
    }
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

/// The fields read so far.
#[derive(Default)]
struct Reading {
    year: Option<i64>,
    month: Option<i64>,
    day: Option<i64>,
    day_of_year: Option<i64>,
    hour: i64,
    minute: i64,
    micros: i64,
    is_twelve_hour: bool,
    is_afternoon: bool,
    is_bc: bool,
    east: Option<i64>,
    is_west: bool,
    /// FF1 to FF6 round the time to a multiple of this.
    unit_micros: Option<i64>,
    /// Each number so far, under the field that it set.
    numbers: Vec<(&'static str, i64)>,
}

fn invalid(rest: &str, field: &str) -> Error {
    error!(
        INVALID_DATETIME_FORMAT,
        "invalid value \"{}\" for \"{field}\"",
        rest.chars().take(field.len()).take_while(|c| !c.is_whitespace()).collect::<String>()
    )
}

impl Reading {
    /// A number that another field follows directly has its usual width; otherwise it takes every digit.
    fn field(&mut self, name: &'static str, rest: &mut &str, is_adjacent: bool) -> Result<()> {
        self.is_twelve_hour |= matches!(name, "HH" | "HH12" | "AM" | "PM" | "A.M." | "P.M.");
        let mut one_of = |words: &[&str], length: usize| {
            let found = words.iter().position(|word| eat(rest, &word[..length.min(word.len())]).is_some());
            found.map(|at| at as i64).ok_or_else(|| invalid(rest, name))
        };
        match name {
            "MONTH" | "MON" => self.month = Some(one_of(&MONTHS, if name == "MON" { 3 } else { 9 })? + 1),
            "DAY" | "DY" => drop(one_of(&WEEKDAYS, if name == "DY" { 3 } else { 9 })?),
            "AM" | "PM" | "A.M." | "P.M." => self.is_afternoon = one_of(&["AM", "A.M.", "PM", "P.M."], 4)? >= 2,
            "BC" | "AD" => self.is_bc = one_of(&["AD", "BC"], 2)? == 1,
            _ => {
                if name == "TZH" {
                    self.is_west = one_of(&["-", "+", ""], 1)? == 0;
                }
                let usual = fraction_digits(name).map_or(name.trim_end_matches(['1', '2', '4']).len(), |n| n as usize);
                let most = if !is_adjacent {
                    9
                } else if name.starts_with("TZ") {
                    2
                } else {
                    usual
                };
                let digits = rest.bytes().take(most).take_while(u8::is_ascii_digit).count();
                let number = rest[..digits].parse().map_err(|_| invalid(rest, name))?;
                *rest = &rest[digits..];
                self.number(name, number, digits as u32)?;
            }
        }
        Ok(())
    }

    fn number(&mut self, name: &'static str, number: i64, digits: u32) -> Result<()> {
        let field = if name.starts_with("HH") { "HH" } else { name };
        match self.numbers.iter().find(|(known, earlier)| *known == field && *earlier != 0) {
            Some((_, earlier)) if *earlier == number => return Ok(()),
            Some(_) => bail!(INVALID_DATETIME_FORMAT, "conflicting values for \"{name}\" field in formatting string"),
            None => self.numbers.push((field, number)),
        }
        match name {
            // A short year is the one nearest to 2020.
            "YYY" | "YY" | "Y" if digits < 4 => {
                self.year = Some(
                    number
                        + if matches!(number, ..70 | 100..520) {
                            2000
                        } else if number < 100 {
                            1900
                        } else {
                            1000
                        },
                );
            }
            "YYYY" | "YYY" | "YY" | "Y" => self.year = Some(number),
            "MM" => self.month = Some(number),
            "DD" => self.day = Some(number),
            "DDD" => self.day_of_year = Some(number),
            "HH24" | "HH12" | "HH" => self.hour = number,
            "MI" => self.minute = number,
            "SS" => self.micros = self.micros % SECOND + number * SECOND,
            "TZH" => self.east = Some(number.min(99) * HOUR),
            "TZM" => self.east = Some(self.east.unwrap_or(0) % (100 * HOUR) + number.min(99) * MINUTE),
            "D" | "Q" => {}
            _ if let Some(kept) = fraction_digits(name) => {
                self.micros += number * SECOND / 10i64.pow(digits);
                self.unit_micros = name.starts_with("FF").then(|| SECOND / 10i64.pow(kept));
            }
            _ => return Err(Error::unsupported(format_args!("reading the field \"{name}\""))),
        }
        Ok(())
    }

    fn finish(self) -> Option<(i64, i64, Option<TimeZone>)> {
        let year = self.year.map_or(0, |year| if self.is_bc { 1 - year } else { year });
        let mut days = Civil::new(year, self.month.unwrap_or(1), self.day.unwrap_or(1))?.days();
        if let Some(ordinal) = self.day_of_year.filter(|_| self.month.is_none() || self.day.is_none()) {
            days = Some(Civil::new(year, 1, 1)?.days() + ordinal - 1)
                .filter(|&days| Civil::from_days(days).year == year)?;
        }
        let hour = match self.hour {
            hour if self.is_twelve_hour => hour % 12 + 12 * i64::from(self.is_afternoon),
            hour @ ..24 => hour,
            _ => return None,
        };
        let zone = self.east.map(|east| TimeZone::fixed(if self.is_west { -east } else { east }));
        let (time, unit) = (time_of(hour, self.minute, self.micros)?, self.unit_micros.unwrap_or(1));
        (self.micros < MINUTE && self.east < Some(16 * HOUR)).then_some((days, (time + unit / 2) / unit * unit, zone))
    }
}

/// The day, the time of day, and the zone if the text has one.
fn read(text: &str, picture: &str) -> Result<(i64, i64, Option<TimeZone>)> {
    let (mut reading, mut rest, tokens) = (Reading::default(), text, tokens(picture));
    let mut is_exact = false;
    for (i, token) in tokens.iter().enumerate() {
        let next = tokens.get(i + 1);
        match *token {
            _ if rest.trim_ascii().is_empty() => break,
            Token::Exact => is_exact = true,
            Token::Literal(_) if is_exact => rest = rest.strip_prefix(|_| true).unwrap_or(rest),
            // A separator stands for any separator, but leaves a zone its sign.
            Token::Literal(literal) => {
                let precedes_zone = matches!(next, Some(Token::Field { name: "TZH", .. }));
                let matches =
                    |c: char| (literal.is_alphanumeric() || !c.is_alphanumeric()) && !(precedes_zone && c == '-');
                rest = rest.strip_prefix(matches).unwrap_or(rest);
            }
            Token::Field { name, is_padded, suffix, .. } => {
                if !is_exact || !matches!(name, "MONTH" | "MON" | "DAY" | "DY" | "AM" | "PM" | "BC" | "AD") {
                    rest = rest.trim_ascii_start();
                }
                reading.field(name, &mut rest, is_padded && matches!(next, Some(Token::Field { .. })))?;
                rest = rest.get(suffix.map_or(0, str::len)..).unwrap_or("");
            }
        }
    }
    if reading.is_twelve_hour && !(1..=12).contains(&reading.hour) {
        bail!(INVALID_DATETIME_FORMAT, "hour \"{}\" is invalid for the 12-hour clock", reading.hour);
    } else if reading.day_of_year.is_some() && reading.year.is_none() && reading.month.and(reading.day).is_none() {
        bail!(INVALID_DATETIME_FORMAT, "cannot calculate day of year without year information");
    }
    reading.finish().ok_or_else(|| error!(DATETIME_FIELD_OVERFLOW, "date/time field value out of range: \"{text}\""))
}
