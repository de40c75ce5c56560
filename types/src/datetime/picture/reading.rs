//! Reading text by a picture.

use std::collections::BTreeMap;

use super::{ROMAN_MONTHS, Token, eat, fraction_digits, tokens};
use crate::datetime::calendar::{Civil, MONTHS, WEEKDAYS, monday_of};
use crate::datetime::{
    HOUR, JULIAN_OFFSET, MINUTE, SECOND, TimeZone, checked_date, combine, round_seconds, zoned_time,
};
use crate::{Error, Result, Type, Value};

pub struct Read {
    pub days: i64,
    pub time: i64,
    pub zone: Option<TimeZone>,
}

/// The numbers read so far, each under the name of the usual field that it sets.
#[derive(Default)]
struct Reader<'t> {
    rest: &'t str,
    numbers: BTreeMap<&'static str, i64>,
    /// The digits that the picture gives the year, and the seconds' fraction.
    year_digits: usize,
    fraction_digits: Option<u32>,
    is_twelve_hour: bool,
    is_by_iso_week: Option<bool>,
    is_west: bool,
}

fn invalid(message: impl std::fmt::Display) -> Error {
    error!(INVALID_DATETIME_FORMAT, "{message}")
}

fn is_separator(letter: char) -> bool {
    letter.is_ascii_punctuation()
}

/// As SQL's standard does it: the text must match the picture exactly, whose fields decide the type.
pub fn read_strictly(text: &str, picture: &str) -> Result<(Value, Type, Option<TimeZone>)> {
    let Read { days, time, zone } = read(text, picture, true)?;
    let names = Vec::from_iter(
        tokens(picture)
            .into_iter()
            .filter_map(|token| if let Token::Field { name, .. } = token { Some(name) } else { None }),
    );
    let is_of_clock = |name: &&str| {
        ["HH", "MI", "SS", "AM", "PM", "A.M", "P.M"].iter().any(|start| name.starts_with(start))
            || fraction_digits(name).is_some()
    };
    let (has_time, has_date) =
        (names.iter().any(is_of_clock), names.iter().any(|name| !is_of_clock(name) && !name.starts_with("TZ")));
    let (value, ty) = match (has_date, has_time, &zone) {
        (true, true, Some(zone)) => (Value::Timestamp(zone.to_utc(combine(days, time)?)?), Type::TIMESTAMPTZ),
        (true, true, None) => (Value::Timestamp(combine(days, time)?), Type::TIMESTAMP),
        (true, false, None) => (Value::Date(checked_date(days)?), Type::DATE),
        (false, true, Some(zone)) => (zoned_time(time, zone.offset_at(0)), Type::TIMETZ),
        (false, true, None) => (Value::Time(time), Type::TIME),
        _ => return Err(invalid("datetime format has no time for its zone, or neither a date nor a time")),
    };
    Ok((value, ty, zone))
}

pub fn read(text: &str, picture: &str, is_strict: bool) -> Result<Read> {
    let (mut reader, tokens) = (Reader { rest: text, ..Reader::default() }, tokens(picture));
    // The spaces that were skipped, less the picture's separators that matched nothing.
    let (mut is_exact, mut skipped) = (is_strict, 0);
    let skip_spaces = |rest: &mut &str| (std::mem::replace(rest, rest.trim_ascii_start()).len() - rest.len()) as i64;
    for (at, token) in tokens.iter().enumerate() {
        if !is_exact && (at == 0 && !matches!(token, Token::Exact) || matches!(token, Token::Field { .. })) {
            skipped += skip_spaces(&mut reader.rest);
        }
        let mut letters = reader.rest.chars();
        let Some(next) = letters.next() else {
            if is_strict && tokens[at..].iter().any(|token| !matches!(token, Token::Literal(' '))) {
                return Err(invalid("input string is too short for datetime format"));
            }
            break;
        };
        match *token {
            Token::Exact => is_exact = true,
            Token::Literal(literal) if is_strict && literal != next => {
                return Err(invalid(format_args!("unmatched format character \"{literal}\"")));
            }
            Token::Literal(_) if is_exact => reader.rest = letters.as_str(),
            Token::Literal(literal) if literal == ' ' || is_separator(literal) => {
                match next.is_ascii_whitespace() || is_separator(next) {
                    true => reader.rest = letters.as_str(),
                    false => skipped -= 1,
                }
            }
            Token::Literal(_) if skipped > 0 => skipped -= 1,
            Token::Literal(_) => reader.rest = letters.as_str(),
            Token::Field { name, is_padded, suffix, .. } => {
                let is_adjacent = match tokens.get(at + 1) {
                    Some(Token::Field { name, .. }) => {
                        !matches!(*name, "MONTH" | "MON" | "DAY" | "DY" | "RM" | "TZ" | "TZH" | "OF")
                            && !is_era(name)
                            && !is_meridiem(name)
                    }
                    Some(Token::Literal(letter)) => letter.is_ascii_digit(),
                    _ => false,
                };
                // A separator of the picture may have taken a zone's sign.
                reader.is_west |= name == "TZH"
                    && !is_strict
                    && skipped > 0
                    && text[..text.len() - reader.rest.len()].ends_with('-')
                    && next != '+';
                reader.field(name, is_padded && suffix.is_none() && is_adjacent)?;
                reader.rest = reader.rest.get(suffix.map_or(0, str::len)..).unwrap_or("");
                skipped = if is_exact { 0 } else { skip_spaces(&mut reader.rest) };
            }
        }
    }
    if is_strict && !reader.rest.trim_ascii().is_empty() {
        return Err(invalid("trailing characters remain in input string after datetime format"));
    }
    let overflow = || error!(DATETIME_FIELD_OVERFLOW, "date/time field value out of range: \"{text}\"");
    let (time, days) = (reader.time()?.ok_or_else(overflow)?, reader.days()?.ok_or_else(overflow)?);
    let zone = match (reader.numbers.get("TZH"), reader.numbers.get("TZM")) {
        (None, None) => None,
        _ if !(0..16).contains(&reader.get("TZH")) || !(0..60).contains(&reader.get("TZM")) => {
            bail!(INVALID_TIME_ZONE_DISPLACEMENT_VALUE, "time zone displacement out of range: \"{text}\"")
        }
        _ => Some(TimeZone::fixed(
            (reader.get("TZH") * HOUR + reader.get("TZM") * MINUTE) * if reader.is_west { -1 } else { 1 },
        )),
    };
    Ok(Read { days, time: round_seconds(time, reader.fraction_digits), zone })
}

fn is_era(field: &str) -> bool {
    matches!(field, "BC" | "AD" | "B.C." | "A.D.")
}

fn is_meridiem(field: &str) -> bool {
    matches!(field, "AM" | "PM" | "A.M." | "P.M.")
}

impl Reader<'_> {
    /// Zero for a field that has not been read.
    fn get(&self, name: &str) -> i64 {
        self.numbers.get(name).copied().unwrap_or(0)
    }

    fn unreadable(&self, field: &str) -> Error {
        let text: String = self.rest.chars().take(field.len()).take_while(|letter| !letter.is_whitespace()).collect();
        invalid(format_args!("invalid value \"{text}\" for \"{field}\""))
    }

    /// The position of the longest word that comes next, when each is cut to `length`.
    fn one_of(&mut self, field: &str, words: &[&str], length: usize) -> Result<i64> {
        let cut = |at: &usize| &words[*at][..length.min(words[*at].len())];
        let found =
            (0..words.len()).filter(|at| eat(&mut { self.rest }, cut(at)).is_some()).max_by_key(|at| cut(at).len());
        let at = found.ok_or_else(|| self.unreadable(field))?;
        self.rest = &self.rest[cut(&at).len()..];
        Ok(at as i64)
    }

    /// With how many characters it has. It has exactly `width` of them, if that is given.
    fn number(&mut self, field: &str, width: Option<usize>) -> Result<(i64, usize)> {
        self.rest = self.rest.trim_ascii_start();
        let unsigned = self.rest.strip_prefix(['+', '-']).unwrap_or(self.rest);
        let length = self.rest.len() - unsigned.trim_start_matches(|letter: char| letter.is_ascii_digit()).len();
        let digits = &self.rest[..width.unwrap_or(length).min(length)];
        if width.is_some_and(|width| length < width) || !digits.ends_with(|letter: char| letter.is_ascii_digit()) {
            return Err(self.unreadable(field));
        }
        self.rest = &self.rest[digits.len()..];
        let number = digits
            .parse::<i32>()
            .map_err(|_| error!(DATETIME_FIELD_OVERFLOW, "value for \"{field}\" in source string is out of range"))?;
        Ok((number.into(), digits.len()))
    }

    /// A number that another follows directly has its usual width; otherwise it takes every digit.
    fn field(&mut self, name: &'static str, is_adjacent: bool) -> Result<()> {
        let is_gregorian = name.starts_with(['Y', 'D', 'W']) && !matches!(name, "DAY" | "DY")
            || matches!(name, "MM" | "MON" | "MONTH" | "RM");
        if (is_gregorian || name.starts_with('I')) && *self.is_by_iso_week.get_or_insert(!is_gregorian) == is_gregorian
        {
            return Err(invalid("invalid combination of date conventions"));
        }
        self.is_twelve_hour |= matches!(name, "HH" | "HH12") || is_meridiem(name);
        let (key, value) = match name {
            "MONTH" | "MON" => ("MM", self.one_of(name, &MONTHS, if name == "MON" { 3 } else { 9 })? + 1),
            "RM" => ("MM", self.one_of(name, &ROMAN_MONTHS, 4)? + 1),
            "DAY" | "DY" => ("D", self.one_of(name, &WEEKDAYS, if name == "DY" { 3 } else { 9 })? + 1),
            _ if is_meridiem(name) => ("PM", self.one_of(name, &["AM", "A.M.", "PM", "P.M."], 4)? / 2),
            _ if is_era(name) => ("BC", self.one_of(name, &["AD", "A.D.", "BC", "B.C."], 4)? / 2),
            "TZ" | "OF" => bail!(FEATURE_NOT_SUPPORTED, "formatting field \"{name}\" is only supported in to_char"),
            "Y,YYY" => {
                let thousands = self.number(name, None)?.0;
                self.year_digits = self.one_of(name, &[","], 1).map(|_| 4)?;
                ("YYYY", thousands * 1000 + self.number(name, Some(3))?.0)
            }
            _ => self.numeric_field(name, is_adjacent)?,
        };
        match self.numbers.insert(key, value) {
            Some(earlier) if earlier != 0 && earlier != value => {
                Err(invalid(format_args!("conflicting values for \"{name}\" field in formatting string")))
            }
            _ => Ok(()),
        }
    }

    fn numeric_field(&mut self, name: &'static str, is_adjacent: bool) -> Result<(&'static str, i64)> {
        if name == "TZH" {
            self.is_west |= self.one_of(name, &["-", "+", ""], 1)? == 0;
        }
        let width = match name {
            "HH24" | "HH12" | "TZH" | "TZM" => 2,
            "ID" => 1,
            "IDDD" => 3,
            _ => fraction_digits(name).map_or(name.len(), |digits| digits as usize),
        };
        let (number, digits) = self.number(name, is_adjacent.then_some(width))?;
        Ok(match name {
            "YYYY" | "IYYY" | "YYY" | "IYY" | "YY" | "IY" | "Y" | "I" => {
                self.year_digits = width;
                // A short year is the one nearest to 2020.
                let century = match number {
                    _ if width == 4 || digits >= 4 => 0,
                    ..70 | 100..520 => 2000,
                    70..100 => 1900,
                    _ => 1000,
                };
                ("YYYY", century + number)
            }
            "HH24" | "HH12" => ("HH", number),
            "SSSSS" => ("SSSS", number),
            "IW" => ("WW", number),
            "IDDD" => ("DDD", number),
            "ID" => ("D", number % 7 + 1),
            "MS" => (name, number * 10_i64.pow(3_u32.saturating_sub(digits as u32))),
            _ if let Some(kept) = fraction_digits(name) => {
                self.fraction_digits = Some(kept);
                ("US", number * 10_i64.pow(6_u32.saturating_sub(digits as u32)))
            }
            _ => (name, number),
        })
    }

    /// None if a field is out of range.
    fn time(&self) -> Result<Option<i64>> {
        let of_day = self.get("SSSS");
        let [mut hour, minute, second] = [("HH", of_day / 3600), ("MI", of_day / 60 % 60), ("SS", of_day % 60)]
            .map(|(name, implied)| Some(self.get(name)).filter(|given| *given != 0).unwrap_or(implied));
        if self.is_twelve_hour {
            if !(1..=12).contains(&hour) {
                return Err(invalid(format_args!("hour \"{hour}\" is invalid for the 12-hour clock")));
            }
            hour = hour % 12 + 12 * self.get("PM");
        }
        let micros = self.get("MS") * 1000 + self.get("US");
        let is_valid = [(hour, 24), (minute, 60), (second, 60), (micros, SECOND)]
            .iter()
            .all(|(value, bound)| (0..*bound).contains(value));
        Ok(is_valid.then(|| hour * HOUR + minute * MINUTE + second * SECOND + micros))
    }

    /// Counted so that 1 BC is 0.
    fn year(&self) -> Option<i64> {
        let [year, century] = ["YYYY", "CC"].map(|name| self.get(name) * if self.get("BC") == 1 { -1 } else { 1 });
        let within = match (year.abs() % 100, year) {
            _ if century == 0 || year != 0 && self.year_digits > 2 => {
                return (year != 0).then_some(year + i64::from(year < 0));
            }
            (_, 0) => {
                if century > 0 {
                    1
                } else {
                    100
                }
            }
            (0, _) => 100,
            (within, _) => within,
        };
        Some(if century > 0 { (century - 1) * 100 + within } else { (century + 1) * 100 - within + 1 })
    }

    /// None if a field is out of range.
    fn days(&self) -> Result<Option<i64>> {
        let (year, given) = (self.year().unwrap_or(0), |name| Some(self.get(name)).filter(|number| *number != 0));
        let Some(new_year) = Civil::new(year, 1, 1).map(Civil::days) else { return Ok(None) };
        let (day, first_monday) = (given("DD").or(given("W").map(|week| 7 * week - 6)), monday_of(new_year + 3));
        let ordinal = given("WW").map(|week| 7 * week - 6).or(given("DDD")).filter(|_| given("MM").and(day).is_none());
        Ok(match ordinal {
            _ if let Some(julian) = given("J") => Some(julian - JULIAN_OFFSET),
            Some(_) if self.year().is_none() && given("WW").is_none() => {
                return Err(invalid("cannot calculate day of year without year information"));
            }
            Some(ordinal) if self.is_by_iso_week == Some(true) => {
                Some(first_monday + ordinal - 1 + given("WW").and(given("D")).map_or(0, |weekday| (weekday + 5) % 7))
            }
            Some(ordinal) => Some(new_year + ordinal - 1).filter(|days| Civil::from_days(*days).year == year),
            None => Civil::new(year, given("MM").unwrap_or(1), day.unwrap_or(1)).map(Civil::days),
        })
    }
}
