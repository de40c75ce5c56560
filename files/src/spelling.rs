//! How people write numbers, dates and times, and how the server wants them.

use std::borrow::Cow;
use std::fmt::Display;

use chrono::{Datelike, NaiveDate, NaiveTime};
use minuet_types::{Error, clipped, error};

use crate::amount;
use crate::input::{Audience, Line};

const SHOWN_BYTES: usize = 60;
const GROUP_SPACES: [char; 5] = [' ', '\u{a0}', '\u{202f}', '\'', '\u{2019}'];
const UNAMBIGUOUS_DATES: [&str; 9] =
    ["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d %B %Y", "%d-%B-%Y", "%B %d, %Y", "%B %d %Y", "%A, %B %d, %Y"];
const TIMES: [&str; 4] = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S%.f %p", "%I:%M %p"];

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum DateOrder {
    Dmy,
    Mdy,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum DecimalMark {
    Point,
    Comma,
}

/// A type, and a way of writing it.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Boolean,
    Integer(DecimalMark),
    Numeric(DecimalMark),
    /// Numbers among which is an infinity or a NaN.
    Float(DecimalMark),
    /// Numbers that may have a currency or a percent sign.
    Amount(DecimalMark),
    /// Numbers that go to the server as they are.
    PlainNumber,
    Date(DateOrder),
    Timestamp(DateOrder),
    Timestamptz(DateOrder),
    Time,
    Uuid,
    Text,
}

/// A value that a message can point to.
pub struct Example {
    pub line: String,
    pub value: String,
}

impl Example {
    pub fn new(line: Line<'_>, value: &str) -> Example {
        Example { line: line.to_string(), value: clipped(value, SHOWN_BYTES).to_string() }
    }

    pub fn error(&self, column: &str, problem: impl Display) -> Error {
        error!(INVALID_TEXT_REPRESENTATION, "{}, column {column}: \"{}\" {problem}", self.line, self.value)
    }
}

/// For a value that has two readings.
pub(crate) fn choose_between(audience: &dyn Audience, option: &str, values: [&str; 2]) -> String {
    let [one, other] = values.map(|value| audience.option(option, value));
    format!("Pass {one} or {other}.")
}

impl Kind {
    pub fn is_number(self) -> bool {
        matches!(self, Kind::Integer(_) | Kind::Numeric(_) | Kind::Float(_) | Kind::Amount(_) | Kind::PlainNumber)
    }

    pub fn sql_type(self) -> &'static str {
        match self {
            Kind::Boolean => "boolean",
            Kind::Integer(_) => "bigint",
            Kind::Numeric(_) | Kind::Amount(_) | Kind::PlainNumber => "numeric",
            Kind::Float(_) => "double precision",
            Kind::Date(_) => "date",
            Kind::Timestamp(_) => "timestamp",
            Kind::Timestamptz(_) => "timestamptz",
            Kind::Time => "time",
            Kind::Uuid => "uuid",
            Kind::Text => "text",
        }
    }

    /// The value in the server's spelling, if the text is one of this kind.
    pub fn read(self, text: &str) -> Option<Cow<'_, str>> {
        let is_among = |words: &[&str], text: &str| words.iter().any(|word| word.eq_ignore_ascii_case(text));
        match self {
            Kind::Boolean => is_among(&["true", "false", "yes", "no"], text).then_some(text.into()),
            Kind::Integer(mark) => number(text, mark).filter(|digits| digits.parse::<i64>().is_ok()),
            Kind::Float(_) if is_among(&["nan", "inf", "-inf", "infinity", "-infinity"], text) => Some(text.into()),
            Kind::Numeric(mark) | Kind::Float(mark) => number(text, mark),
            Kind::Amount(mark) => amount::read(text, mark),
            Kind::Date(order) => date(text, order).map(|date| date.to_string().into()),
            Kind::Timestamp(order) => {
                date(text, order).map(|date| date.to_string()).or_else(|| timestamp(text, order)).map(Cow::from)
            }
            Kind::Timestamptz(order) => {
                let (local, zone) = split_zone(text)?;
                Some(format!("{}{zone}", timestamp(local, order)?).into())
            }
            Kind::Time => time(text).map(|time| time.to_string().into()),
            Kind::Uuid => (text.len() == 36 && uuid::Uuid::try_parse(text).is_ok()).then_some(text.into()),
            Kind::PlainNumber | Kind::Text => Some(text.into()),
        }
    }
}

/// A leading zero or a plus marks a code, such as a postcode or a telephone number, which is no number.
pub fn number(text: &str, mark: DecimalMark) -> Option<Cow<'_, str>> {
    let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    if is_digits(text) {
        return (text == "0" || !text.starts_with('0')).then_some(text.into());
    }
    let bracketed = text.strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
    let negated = text.strip_prefix(['-', '\u{2212}']).or(bracketed).or(text.strip_suffix('-'));
    let unsigned = negated.unwrap_or(text);
    let (mantissa, exponent) = unsigned.split_at(unsigned.find(['e', 'E']).unwrap_or(unsigned.len()));
    let (point, group) = if mark == DecimalMark::Point { ('.', ',') } else { (',', '.') };
    let (whole, fraction) =
        mantissa.split_once(point).map_or((mantissa, None), |(whole, fraction)| (whole, Some(fraction)));
    let groups: Vec<&str> = whole.split(|c| c == group || GROUP_SPACES.contains(&c)).collect();
    let is_whole = match groups[..] {
        [""] => fraction.is_some(),
        ["0"] => true,
        [first, ref rest @ ..] => {
            is_digits(first)
                && !first.starts_with('0')
                && (rest.is_empty() || first.len() <= 3)
                && rest.iter().all(|each| each.len() == 3 && is_digits(each))
        }
        [] => false,
    };
    // Without a sign or a fraction, 12e34 is more likely a piece of a hash.
    let is_exponent = exponent.is_empty()
        || exponent.len() <= 5
            && exponent[1..].parse::<i16>().is_ok()
            && (fraction.is_some() || exponent.contains(['+', '-']));
    let (sign, tail) = (negated.map_or("", |_| "-"), fraction.map_or(String::new(), |digits| format!(".{digits}")));
    (is_whole && is_exponent && fraction.is_none_or(is_digits))
        .then(|| format!("{sign}{}{tail}{exponent}", groups.concat()).into())
}

/// A year has four digits: with two, too many orders are possible.
fn date(text: &str, order: DateOrder) -> Option<NaiveDate> {
    let ordered = if order == DateOrder::Dmy { ["%d/%m/%Y", "%d-%m-%Y"] } else { ["%m/%d/%Y", "%m-%d-%Y"] };
    let dates =
        UNAMBIGUOUS_DATES.into_iter().chain(ordered).filter_map(|format| NaiveDate::parse_from_str(text, format).ok());
    dates.into_iter().find(|date| date.year() >= 1000 && date.year() <= 9999)
}

fn time(text: &str) -> Option<NaiveTime> {
    TIMES.into_iter().find_map(|format| NaiveTime::parse_from_str(text, format).ok())
}

fn timestamp(text: &str, order: DateOrder) -> Option<String> {
    let at = text[..text.find(':')?].rfind([' ', 'T'])?;
    Some(format!("{} {}", date(text[..at].trim_end_matches([' ', ',']), order)?, time(&text[at + 1..])?))
}

/// What stands before the zone, and the zone as an offset.
fn split_zone(text: &str) -> Option<(&str, &str)> {
    if let Some(local) = ["Z", "UTC", "GMT"].into_iter().find_map(|name| text.strip_suffix(name)) {
        return Some((local.trim_end(), "+00"));
    }
    let (local, zone) = text.split_at(text.rfind(['+', '-'])?);
    let digits = zone[1..].replacen(':', "", 1);
    let is_offset =
        matches!(digits.len(), 2 | 4) && digits.bytes().all(|byte| byte.is_ascii_digit()) && digits[..2] <= *"15";
    is_offset.then(|| (local.trim_end(), zone))
}
