//! Reading dates and times.
//!
//! Plain ISO text takes a path that does not allocate. Anything else is cut into words, each of which is a date, a
//! part of one, a time of day, a zone or a keyword.

use super::calendar::{Civil, MONTHS, WEEKDAYS};
use super::zone::parse_offset;
use super::{DAY, HOUR, MINUTE, SECOND, TimeZone, UNIX_OFFSET, checked_date, combine, date_of, zoned_time};
use crate::{Base, DateOrder, Env, Error, Result, Type, Value};

/// PostgreSQL refuses longer text too.
const MAX_TEXT_BYTES: usize = 256;

enum Problem {
    Syntax,
    Field,
    Displacement,
    Zone(Error),
}

type Parsed<T> = std::result::Result<T, Problem>;

#[derive(Default)]
struct Fields {
    days: Option<i64>,
    time: Option<i64>,
    zone: Option<TimeZone>,
}

/// The words seen so far.
#[derive(Default)]
struct WordReader<'a> {
    fields: Fields,
    numbers: Vec<&'a str>,
    named_month: Option<i64>,
    order: DateOrder,
    is_bc: bool,
    /// The hours that `am` or `pm` adds.
    meridiem: Option<i64>,
}

#[inline]
fn digits(text: &[u8]) -> Option<i64> {
    text.iter().try_fold(0, |number, byte| byte.is_ascii_digit().then(|| number * 10 + i64::from(byte - b'0')))
}

/// `yyyy-mm-dd[ hh:mm:ss[.ffffff]]`.
#[inline]
fn plain(text: &[u8]) -> Option<Fields> {
    let (date @ [_, _, _, _, b'-', _, _, b'-', _, _], clock) = text.split_at_checked(10)? else { return None };
    let year = digits(&date[..4]).filter(|&year| year > 0)?;
    let days = Civil::new(year, digits(&date[5..7])?, digits(&date[8..])?)?.days();
    let time = match clock {
        [] => None,
        [b' ' | b'T', _, _, b':', _, _, b':', _, _, fraction @ ..] => {
            let micros = match fraction {
                [] => 0,
                [b'.', decimals @ ..] if decimals.len() <= 6 => {
                    digits(decimals)? * 10i64.pow(6 - decimals.len() as u32)
                }
                _ => return None,
            };
            Some(time_of(digits(&clock[1..3])?, digits(&clock[4..6])?, digits(&clock[7..9])? * SECOND + micros)?)
        }
        _ => return None,
    };
    Some(Fields { days: Some(days), time, zone: None })
}

/// A time of day, if the fields are in range; `24:00:00` and a leap second are.
pub fn time_of(hour: i64, minute: i64, micros: i64) -> Option<i64> {
    let in_range = (0..=24).contains(&hour) && (0..60).contains(&minute) && (0..=MINUTE).contains(&micros);
    in_range.then(|| hour * HOUR + minute * MINUTE + micros).filter(|&time| time <= DAY)
}

fn number(text: &str) -> Parsed<i64> {
    if text.is_empty() || !text.bytes().all(|b| b.is_ascii_digit()) {
        return Err(Problem::Syntax);
    }
    text.parse::<i32>().map(i64::from).map_err(|_| Problem::Field)
}

fn seconds(text: &str) -> Parsed<i64> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    if !fraction.bytes().all(|b| b.is_ascii_digit()) {
        return Err(Problem::Syntax);
    }
    let fraction: f64 = format!("0.{fraction}").parse().map_err(|_| Problem::Syntax)?;
    Ok(number(whole)? * SECOND + (fraction * 1e6).round_ties_even() as i64)
}

fn set<T>(slot: &mut Option<T>, value: T) -> Parsed<()> {
    if slot.replace(value).is_some() { Err(Problem::Syntax) } else { Ok(()) }
}

/// The position of a name or of its abbreviation.
fn position_in(names: &[&str], word: &str) -> Option<usize> {
    let is_start = |name: &&str| name.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word));
    names.iter().position(is_start).filter(|_| word.len() >= 3)
}

impl<'a> WordReader<'a> {
    fn word(&mut self, word: &'a str, base: Base, env: &Env) -> Parsed<()> {
        let has_date = self.numbers.len() + usize::from(self.named_month.is_some()) >= 3 || self.fields.days.is_some();
        let starts_with_digit = word.starts_with(|c: char| c.is_ascii_digit());
        let is_separator = |at: &usize| word[at + 1..].starts_with(|c: char| c.is_ascii_digit());
        if let Some(at) = word.find('t').filter(|at| is_separator(at) && (starts_with_digit || *at == 0)) {
            if at > 0 {
                self.date(&word[..at])?;
            }
            self.clock(&word[at + 1..])
        } else if starts_with_digit {
            let is_packed_time = has_date || matches!(base, Base::Time | Base::Timetz) && !word.contains(['-', '/']);
            if word.contains(':') || is_packed_time { self.clock(word) } else { self.date(word) }
        } else if word.starts_with(['+', '-']) {
            self.zone(word)
        } else {
            self.keyword(word, env)
        }
    }

    fn keyword(&mut self, word: &'a str, env: &Env) -> Parsed<()> {
        let today = || i64::from(date_of(env.time_zone.to_local(env.transaction_start)));
        match word {
            "today" => set(&mut self.fields.days, today()),
            "tomorrow" => set(&mut self.fields.days, today() + 1),
            "yesterday" => set(&mut self.fields.days, today() - 1),
            "allballs" => set(&mut self.fields.time, 0),
            "am" | "pm" => set(&mut self.meridiem, if word == "am" { 0 } else { 12 }),
            "bc" | "ad" => {
                self.is_bc = word == "bc";
                Ok(())
            }
            "at" | "on" | "t" => Ok(()),
            _ if position_in(&WEEKDAYS, word).is_some() => Ok(()),
            _ if word.split(['-', '/', '.']).next().is_some_and(|name| position_in(&MONTHS, name).is_some()) => {
                self.date(word)
            }
            _ => self.zone(word),
        }
    }

    fn zone(&mut self, word: &str) -> Parsed<()> {
        let zone = if word.starts_with(['+', '-']) {
            let east = parse_offset(word).ok_or(Problem::Syntax)?;
            if east.abs() >= 16 * HOUR {
                return Err(Problem::Displacement);
            }
            TimeZone::fixed(east)
        } else {
            TimeZone::lookup(word)
                .map_err(|error| if word.contains('/') { Problem::Zone(error) } else { Problem::Syntax })?
        };
        set(&mut self.fields.zone, zone)
    }

    fn date(&mut self, word: &'a str) -> Parsed<()> {
        if matches!(word.len(), 6 | 8) && self.numbers.is_empty() && word.bytes().all(|b| b.is_ascii_digit()) {
            let (year, rest) = word.split_at(word.len() - 4);
            (self.numbers, self.order) = (vec![&rest[2..], year], DateOrder::Dmy);
            return set(&mut self.named_month, number(&rest[..2])?);
        }
        for part in word.split(['-', '/', '.']).filter(|part| !part.is_empty()) {
            match position_in(&MONTHS, part) {
                Some(month) => set(&mut self.named_month, month as i64 + 1)?,
                None => self.numbers.push(part),
            }
        }
        Ok(())
    }

    fn clock(&mut self, word: &str) -> Parsed<()> {
        let (clock, suffix) =
            word.split_at(word.find(|c: char| !matches!(c, '0'..='9' | ':' | '.')).unwrap_or(word.len()));
        let (hour, minute, second) = match clock.split(':').collect::<Vec<_>>()[..] {
            [hour, minute, second] => (hour, minute, second),
            [minute, second] if second.contains('.') => ("0", minute, second),
            [hour, minute] => (hour, minute, "0"),
            [hour] if matches!(suffix, "am" | "pm") => (hour, "0", "0"),
            [packed] if packed.len() == 4 => (&packed[..2], &packed[2..], "0"),
            [packed] if packed.find('.').unwrap_or(packed.len()) == 6 => (&packed[..2], &packed[2..4], &packed[4..]),
            _ => return Err(Problem::Syntax),
        };
        set(&mut self.fields.time, time_of(number(hour)?, number(minute)?, seconds(second)?).ok_or(Problem::Field)?)?;
        match suffix {
            "" => Ok(()),
            "am" | "pm" => set(&mut self.meridiem, if suffix == "am" { 0 } else { 12 }),
            _ => self.zone(suffix),
        }
    }

    fn civil(&self) -> Parsed<Option<Civil>> {
        let (year, month, day) = match (&self.numbers[..], self.named_month) {
            ([], None) => return Ok(None),
            (&[year, month, day], None) if year.len() > 2 || self.order == DateOrder::Ymd => {
                (year, number(month)?, day)
            }
            (&[day, month, year], None) if self.order == DateOrder::Dmy => (year, number(month)?, day),
            (&[month, day, year], None) => (year, number(month)?, day),
            (&[year, day], Some(month)) if year.len() > 2 || self.order == DateOrder::Ymd && day.len() <= 2 => {
                (year, month, day)
            }
            (&[day, year], Some(month)) => (year, month, day),
            _ => return Err(Problem::Syntax),
        };
        let year = match number(year)? {
            short if year.len() <= 2 && !self.is_bc => short + if short < 70 { 2000 } else { 1900 },
            0 => return Err(Problem::Field),
            year if self.is_bc => 1 - year,
            year => year,
        };
        Civil::new(year, month, number(day)?).map(Some).ok_or(Problem::Field)
    }

    fn finish(mut self) -> Parsed<Fields> {
        if let Some(date) = self.civil()? {
            set(&mut self.fields.days, date.days())?;
        }
        if let Some(hours) = self.meridiem {
            let time = self.fields.time.ok_or(Problem::Syntax)?;
            if time >= 13 * HOUR {
                return Err(Problem::Field);
            }
            self.fields.time = Some(time % (12 * HOUR) + hours * HOUR);
        }
        Ok(self.fields)
    }
}

fn fields(text: &str, base: Base, env: &Env) -> Parsed<Fields> {
    let at = |local: i64, east| Fields {
        days: Some(local.div_euclid(DAY)),
        time: Some(local.rem_euclid(DAY)),
        zone: Some(TimeZone::fixed(east)),
    };
    let now = env.transaction_start;
    match text {
        "now" => Ok(at(env.time_zone.to_local(now), env.time_zone.offset_at(now))),
        "epoch" if !matches!(base, Base::Time | Base::Timetz) => Ok(at(-UNIX_OFFSET, 0)),
        _ if text.len() > MAX_TEXT_BYTES => Err(Problem::Syntax),
        _ => {
            let mut reader = WordReader { order: env.styles.date_order, ..WordReader::default() };
            let mut words = text.split(|c: char| c.is_ascii_whitespace() || c == ',').filter(|word| !word.is_empty());
            words.try_for_each(|word| reader.word(word, base, env))?;
            reader.finish()
        }
    }
}

#[cold]
fn report(problem: Problem, text: &str, ty: Type) -> Error {
    let name =
        if matches!(ty.base, Base::Timestamptz | Base::Timetz) { ty.to_string() } else { ty.typname().to_owned() };
    match problem {
        Problem::Syntax => error!(INVALID_DATETIME_FORMAT, "invalid input syntax for type {name}: \"{text}\""),
        Problem::Field => error!(DATETIME_FIELD_OVERFLOW, "date/time field value out of range: \"{text}\""),
        Problem::Displacement => {
            error!(INVALID_TIME_ZONE_DISPLACEMENT_VALUE, "time zone displacement out of range: \"{text}\"")
        }
        Problem::Zone(error) => error,
    }
}

/// Reads a `date`, `time`, `timetz`, `timestamp` or `timestamptz`.
pub fn parse(text: &str, ty: Type, env: &Env) -> Result<Value> {
    let fields = match plain(text.as_bytes()) {
        Some(fields) => fields,
        None => match (text.trim_ascii().to_ascii_lowercase().as_str(), ty.base) {
            ("infinity", Base::Date) => return Ok(Value::Date(i32::MAX)),
            ("-infinity", Base::Date) => return Ok(Value::Date(i32::MIN)),
            ("infinity", Base::Timestamp | Base::Timestamptz) => return Ok(Value::Timestamp(i64::MAX)),
            ("-infinity", Base::Timestamp | Base::Timestamptz) => return Ok(Value::Timestamp(i64::MIN)),
            (words, base) => fields(words, base, env).map_err(|problem| report(problem, text, ty))?,
        },
    };
    let local = |days| combine(days, fields.time.unwrap_or(0));
    let zone = fields.zone.as_ref().unwrap_or(&env.time_zone);
    let value = match (ty.base, fields.days, fields.time) {
        (Base::Time, _, Some(time)) => Ok(Value::Time(time)),
        (Base::Timetz, days, Some(time)) => {
            let today = date_of(zone.to_local(env.transaction_start)).into();
            let instant = local(days.unwrap_or(today)).and_then(|local| zone.to_utc(local));
            match instant.map(|instant| zone.offset_at(instant)) {
                Ok(east) if east.abs() >= 16 * HOUR => return Err(report(Problem::Displacement, text, ty)),
                east => east.map(|east| zoned_time(time, east)),
            }
        }
        (Base::Date, Some(days), _) => checked_date(days).map(Value::Date),
        (Base::Timestamp, Some(days), _) => local(days).map(Value::Timestamp),
        (Base::Timestamptz, Some(days), _) => local(days).and_then(|local| zone.to_utc(local)).map(Value::Timestamp),
        _ => return Err(report(Problem::Syntax, text, ty)),
    };
    value.map_err(|error| Error::new(error.state, format!("{error}: \"{text}\"")))
}
