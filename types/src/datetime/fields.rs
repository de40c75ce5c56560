//! Reading a date or a time in any of PostgreSQL's forms, by the rules of appendix B of its manual.

use super::calendar::{Civil, MONTHS, WEEKDAYS};
use super::input::time_of;
use super::zone::parse_offset;
use super::{DAY, HOUR, JULIAN_OFFSET, MINUTE, SECOND, TimeZone, UNIX_OFFSET, date_of};
use crate::{Base, DateOrder, Env, Error};

/// PostgreSQL refuses longer text too.
const MAX_TEXT_BYTES: usize = 256;
/// Words that say what the next number is.
const LABELS: [&str; 10] = ["j", "jd", "julian", "t", "y", "m", "d", "h", "mm", "s"];

pub enum Problem {
    Syntax,
    Field,
    Displacement,
    Zone(Error),
}

type Parsed<T> = Result<T, Problem>;

pub struct Fields {
    pub days: Option<i64>,
    pub time: Option<i64>,
    pub zone: Option<TimeZone>,
}

#[derive(Clone, Copy, PartialEq)]
enum Shape {
    Number,
    /// With separators. It may also be a zone's name, or a packed time with an offset.
    Date,
    Clock,
    Offset,
    Word,
}

/// The position of a name or of its abbreviation.
fn position_in(names: &[&str], word: &str) -> Option<i64> {
    let is_start = |name: &&str| name.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word));
    names.iter().position(is_start).filter(|_| word.len() >= 3).map(|at| at as i64)
}

fn take_field(rest: &mut &str) -> Parsed<(Shape, String)> {
    let text = *rest;
    let past = |at: usize, more: &str, letters: bool| {
        let goes_on = |c: char| c.is_ascii_digit() || more.contains(c) || letters && c.is_ascii_alphabetic();
        text[at..].find(|c| !goes_on(c)).map_or(text.len(), |length| at + length)
    };
    let (byte, digits) = (|at: usize| text.as_bytes().get(at).copied().unwrap_or(0), past(0, "", false));
    let (shape, end) = match byte(digits) {
        b':' if digits > 0 => (Shape::Clock, past(digits, ":.", false)),
        b'.' if digits == 0 => (Shape::Number, past(1, "", false)),
        mark @ (b'-' | b'/' | b'.') if digits > 0 => match (&text[digits..=digits], past(digits + 1, "", false)) {
            (mark, second) if second == digits + 1 => (Shape::Date, past(second, mark, true)),
            (separator, second) if byte(second) == mark => (Shape::Date, past(second, separator, false)),
            (_, second) => (if mark == b'.' { Shape::Number } else { Shape::Date }, second),
        },
        _ if digits > 0 => (Shape::Number, digits),
        b'+' | b'-' => {
            let start = text.len() - text[1..].trim_ascii_start().len();
            *rest = &text[past(start, ":.-", false)..];
            return if byte(start).is_ascii_digit() {
                Ok((Shape::Offset, [&text[..1], &text[start..text.len() - rest.len()]].concat()))
            } else {
                Err(Problem::Syntax)
            };
        }
        first if first.is_ascii_alphabetic() => {
            let end = text.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(text.len());
            let is_keyword = LABELS.contains(&&text[..end])
                || matches!(&text[..end], "am" | "pm" | "bc" | "ad")
                || position_in(&MONTHS, &text[..end]).is_some();
            match byte(end) {
                b'-' | b'/' | b'.' => (Shape::Date, past(end, "+-/_.:", true)),
                b'+' | b'0'..=b'9' if !is_keyword => (Shape::Date, past(end, "+-/_.:", true)),
                _ => (Shape::Word, end),
            }
        }
        _ => return Err(Problem::Syntax),
    };
    *rest = &text[end..];
    Ok((shape, text[..end].to_owned()))
}

fn number(text: &str) -> Parsed<i64> {
    if text.is_empty() || !text.bytes().all(|b| b.is_ascii_digit()) {
        return Err(Problem::Syntax);
    }
    text.parse::<i32>().map(i64::from).map_err(|_| Problem::Field)
}

/// The digits before any point, and the fraction after it.
fn split_fraction(text: &str) -> Parsed<(&str, Option<f64>)> {
    let Some((whole, fraction)) = text.split_once('.') else { return Ok((text, None)) };
    format!("0.{fraction}").parse().map(|fraction| (whole, Some(fraction))).map_err(|_| Problem::Syntax)
}

fn micros(fraction: Option<f64>) -> i64 {
    (fraction.unwrap_or(0.0) * 1e6).round_ties_even() as i64
}

fn set<T>(slot: &mut Option<T>, value: T) -> Parsed<()> {
    if slot.replace(value).is_some() { Err(Problem::Syntax) } else { Ok(()) }
}

#[derive(Default)]
struct Reader {
    order: DateOrder,
    is_time_of_day: bool,
    year: Option<i64>,
    month: Option<i64>,
    day: Option<i64>,
    day_of_year: Option<i64>,
    /// A date that is given whole.
    days: Option<i64>,
    time: Option<i64>,
    zone: Option<TimeZone>,
    has_short_year: bool,
    has_named_month: bool,
    is_bc: Option<bool>,
    /// The hours that `am` or `pm` adds.
    meridiem: Option<i64>,
    /// What the next number is.
    label: Option<String>,
}

/// The text is in lower case.
pub fn read(text: &str, base: Base, env: &Env) -> Parsed<Fields> {
    let at = |local: i64, east| Fields {
        days: Some(local.div_euclid(DAY)),
        time: Some(local.rem_euclid(DAY)),
        zone: Some(TimeZone::fixed(east)),
    };
    let (now, is_time_of_day) = (env.transaction_start, matches!(base, Base::Time | Base::Timetz));
    match text {
        "now" => return Ok(at(env.time_zone.to_local(now), env.time_zone.offset_at(now))),
        "epoch" if !is_time_of_day => return Ok(at(-UNIX_OFFSET, 0)),
        _ if text.len() > MAX_TEXT_BYTES => return Err(Problem::Syntax),
        _ => {}
    }
    let (mut reader, mut rest) = (Reader { order: env.styles.date_order, is_time_of_day, ..Reader::default() }, text);
    let is_gap = |c: char| c.is_ascii_whitespace() || c.is_ascii_punctuation() && !"+-.".contains(c);
    while !rest.trim_start_matches(is_gap).is_empty() {
        rest = rest.trim_start_matches(is_gap);
        let (shape, field) = take_field(&mut rest)?;
        match (shape, reader.label.take()) {
            (Shape::Clock, _) => reader.clock(&field)?,
            (Shape::Offset, _) => reader.offset(&field)?,
            (Shape::Word, _) => reader.word(field, env)?,
            (_, Some(label)) => reader.labelled(&label, &field)?,
            (Shape::Date, None) => reader.separated(&field, rest.is_empty())?,
            (Shape::Number, None) => reader.bare_number(&field)?,
        }
    }
    reader.finish()
}

impl Reader {
    fn has_date(&self) -> bool {
        self.days.is_some()
            || self.year.is_some() && (self.day_of_year.is_some() || self.month.is_some() && self.day.is_some())
    }

    fn word(&mut self, word: String, env: &Env) -> Parsed<()> {
        let today = || i64::from(date_of(env.time_zone.to_local(env.transaction_start)));
        match word.as_str() {
            _ if let Some(zone) = TimeZone::abbreviated(&word) => set(&mut self.zone, zone),
            "today" => set(&mut self.days, today()),
            "tomorrow" => set(&mut self.days, today() + 1),
            "yesterday" => set(&mut self.days, today() - 1),
            "allballs" => set(&mut self.time, 0).and_then(|()| set(&mut self.zone, TimeZone::UTC)),
            "am" | "pm" => set(&mut self.meridiem, if word == "am" { 0 } else { 12 }),
            "bc" | "ad" => set(&mut self.is_bc, word == "bc"),
            "dst" => {
                let standard = self.zone.take().filter(TimeZone::is_fixed).ok_or(Problem::Syntax)?;
                set(&mut self.zone, TimeZone::fixed(standard.offset_at(0) + HOUR))
            }
            "at" | "on" => Ok(()),
            _ if position_in(&WEEKDAYS, &word).is_some() => Ok(()),
            _ if LABELS.contains(&word.as_str()) => set(&mut self.label, word),
            _ if let Some(month) = position_in(&MONTHS, &word) => {
                // What was taken for the month is the day, then.
                if !std::mem::replace(&mut self.has_named_month, true) && self.day.is_none() {
                    self.day = self.month.take_if(|number| (1..=31).contains(number));
                }
                set(&mut self.month, month + 1)
            }
            _ => set(&mut self.zone, TimeZone::region(&word).ok_or(Problem::Syntax)?),
        }
    }

    fn offset(&mut self, text: &str) -> Parsed<()> {
        let is_well_formed = text[1..].split(':').all(|part| number(part).is_ok());
        let east = parse_offset(text).filter(|east| east.abs() < 16 * HOUR);
        set(
            &mut self.zone,
            TimeZone::fixed(east.ok_or(if is_well_formed { Problem::Displacement } else { Problem::Syntax })?),
        )
    }

    fn set_time(&mut self, parts: [&str; 3], fraction: Option<f64>) -> Parsed<()> {
        let time = time_of(number(parts[0])?, number(parts[1])?, number(parts[2])? * SECOND + micros(fraction));
        set(&mut self.time, time.ok_or(Problem::Field)?)
    }

    fn clock(&mut self, text: &str) -> Parsed<()> {
        let (whole, fraction) = split_fraction(text)?;
        match Vec::from_iter(whole.split(':'))[..] {
            [hour, minute, second] => self.set_time([hour, minute, second], fraction),
            [minute, second] if fraction.is_some() => self.set_time(["0", minute, second], fraction),
            [hour, minute] => self.set_time([hour, minute, "0"], None),
            _ => Err(Problem::Syntax),
        }
    }

    /// `hhmm` or `hhmmss`, perhaps with a fraction and a western offset.
    fn packed_time(&mut self, text: &str) -> Parsed<()> {
        let (time, offset) = text.split_at(text.find('-').unwrap_or(text.len()));
        match split_fraction(time)? {
            (digits, fraction) if digits.len() == 6 => {
                self.set_time([&digits[..2], &digits[2..4], &digits[4..]], fraction)?
            }
            (digits, fraction) if digits.len() == 4 => self.set_time([&digits[..2], &digits[2..], "0"], fraction)?,
            _ => return Err(Problem::Syntax),
        }
        if offset.is_empty() { Ok(()) } else { self.offset(offset) }
    }

    fn labelled(&mut self, label: &str, text: &str) -> Parsed<()> {
        if label == "t" {
            return self.packed_time(text);
        }
        let (amount, offset) = text.split_at(text.find('-').unwrap_or(text.len()));
        let (whole, fraction) = split_fraction(amount)?;
        let (whole, has_clock) = (number(whole)?, self.time.is_some());
        let mut add = |micros: i64| _ = self.time.insert(self.time.unwrap_or(0) + micros);
        match label {
            "y" => set(&mut self.year, whole)?,
            "m" if !has_clock => set(&mut self.month, whole)?,
            "d" => set(&mut self.day, whole)?,
            "h" if whole < 24 => add(whole * HOUR),
            "m" | "mm" if whole < 60 => add(whole * MINUTE),
            "s" if whole <= 60 => add(whole * SECOND + micros(fraction)),
            "h" | "m" | "mm" | "s" => return Err(Problem::Field),
            _ => {
                fraction.into_iter().for_each(|part| add((part * DAY as f64) as i64));
                set(&mut self.days, whole - JULIAN_OFFSET)?;
            }
        }
        if offset.is_empty() { Ok(()) } else { self.offset(offset) }
    }

    fn separated(&mut self, text: &str, is_last: bool) -> Parsed<()> {
        let expects_date = if self.is_time_of_day {
            self.time.is_none() && !is_last && !self.has_date()
        } else {
            self.days.is_none() && self.month.and(self.day).is_none()
        };
        if !expects_date && text.starts_with(|c: char| c.is_ascii_digit()) {
            return self.packed_time(text);
        } else if !expects_date {
            return set(&mut self.zone, TimeZone::lookup(text).map_err(Problem::Zone)?);
        }
        let parts = text
            .split(|c: char| !c.is_ascii_alphanumeric())
            .flat_map(|part| part.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit()));
        let (numbers, names): (Vec<_>, Vec<_>) =
            parts.flat_map(str::from_utf8).partition(|part| part.starts_with(|c: char| c.is_ascii_digit()));
        for name in names {
            set(&mut self.month, position_in(&MONTHS, name).ok_or(Problem::Syntax)? + 1)?;
            self.has_named_month = true;
        }
        numbers.into_iter().try_for_each(|digits| self.date_part(digits))?;
        if self.has_date() && self.time.is_none() { Ok(()) } else { Err(Problem::Syntax) }
    }

    fn bare_number(&mut self, text: &str) -> Parsed<()> {
        let is_begun = self.year.or(self.month).or(self.day).is_some();
        if self.has_date() || self.is_time_of_day {
            self.packed_time(text)
        } else if text.contains('.') {
            if is_begun { self.packed_time(text) } else { self.separated(text, false) }
        } else if text.len() >= 6 && is_begun && self.time.is_none() {
            self.packed_time(text)
        } else if text.len() >= 6 && !is_begun {
            let (year, rest) = text.split_at(text.len() - 4);
            (self.year, self.month, self.day, self.has_short_year) =
                (Some(number(year)?), Some(number(&rest[..2])?), Some(number(&rest[2..])?), year.len() == 2);
            Ok(())
        } else {
            self.date_part(text)
        }
    }

    /// Which part a number is follows from its length, from those that are known, and from the setting.
    fn date_part(&mut self, digits: &str) -> Parsed<()> {
        let (value, is_long) = (number(digits)?, digits.len() > 2);
        let is_year = match (self.year, self.month, self.day) {
            (Some(_), None, None) if digits.len() == 3 && (1..=366).contains(&value) => {
                return set(&mut self.day_of_year, value);
            }
            (None, None, None) if !is_long && self.order == DateOrder::Mdy => return set(&mut self.month, value),
            (Some(_), None, None) | (None, None, Some(_)) => return set(&mut self.month, value),
            (None, None, None) => is_long || self.order == DateOrder::Ymd,
            (None, Some(_), None) => self.has_named_month && (is_long || self.order == DateOrder::Ymd),
            (Some(_), Some(_), None) if self.has_named_month && is_long && self.has_short_year => {
                self.day = self.year.take();
                true
            }
            (Some(_), Some(_), None) => false,
            (None, Some(_), Some(_)) => true,
            _ => return Err(Problem::Syntax),
        };
        if is_year {
            self.has_short_year = !is_long;
        }
        set(if is_year { &mut self.year } else { &mut self.day }, value)
    }

    fn finish(mut self) -> Parsed<Fields> {
        let year = match self.year {
            Some(short) if self.has_short_year && self.is_bc != Some(true) => {
                Some(short + if short < 70 { 2000 } else { 1900 })
            }
            Some(0) => return Err(Problem::Field),
            year => year.map(|year| if self.is_bc == Some(true) { 1 - year } else { year }),
        };
        let civil = |year, month, day| Civil::new(year, month, day).map(Civil::days).ok_or(Problem::Field);
        match (year, self.month, self.day, self.day_of_year) {
            (None, None, None, None) => {}
            (Some(year), None, None, Some(ordinal)) => set(&mut self.days, civil(year, 1, 1)? + ordinal - 1)?,
            (Some(year), Some(month), Some(day), None) => set(&mut self.days, civil(year, month, day)?)?,
            (_, month, day, _) => {
                return civil(2000, month.unwrap_or(1), 1)
                    .and(civil(2000, 1, day.unwrap_or(1)))
                    .and(Err(Problem::Syntax));
            }
        }
        if let Some(hours) = self.meridiem {
            let time =
                Some(self.time.ok_or(Problem::Syntax)?).filter(|time| *time < 13 * HOUR).ok_or(Problem::Field)?;
            self.time = Some(time % (12 * HOUR) + hours * HOUR);
        }
        // Such a zone's offset depends on the date.
        if self.days.is_none() && self.zone.as_ref().is_some_and(|zone| !zone.is_fixed()) {
            return Err(Problem::Syntax);
        }
        Ok(Fields { days: self.days, time: self.time, zone: self.zone })
    }
}
