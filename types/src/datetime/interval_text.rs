//! Intervals as text: PostgreSQL's two styles, SQL's and ISO 8601's.

use super::{DAY, HOUR, Interval, MINUTE, SECOND, output};
use crate::{IntervalStyle, Result, Type, integer};

/// A field of a date, a time or an interval.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Unit {
    Microsecond,
    Millisecond,
    Second,
    Minute,
    Hour,
    Day,
    Week,
    Month,
    Quarter,
    Year,
    Decade,
    Century,
    Millennium,
}

impl Unit {
    pub fn named(word: &str) -> Option<Unit> {
        Some(match word {
            "us" | "usec" | "usecs" | "microsecond" | "microseconds" | "usecond" | "useconds" => Unit::Microsecond,
            "ms" | "msec" | "msecs" | "millisecond" | "milliseconds" | "msecond" | "mseconds" => Unit::Millisecond,
            "s" | "sec" | "secs" | "second" | "seconds" => Unit::Second,
            "m" | "min" | "mins" | "minute" | "minutes" => Unit::Minute,
            "h" | "hr" | "hrs" | "hour" | "hours" => Unit::Hour,
            "d" | "day" | "days" => Unit::Day,
            "w" | "week" | "weeks" => Unit::Week,
            "mon" | "mons" | "month" | "months" => Unit::Month,
            "qtr" | "quarter" => Unit::Quarter,
            "y" | "yr" | "yrs" | "year" | "years" => Unit::Year,
            "dec" | "decs" | "decade" | "decades" => Unit::Decade,
            "c" | "cent" | "century" | "centuries" => Unit::Century,
            "mil" | "mils" | "millennium" | "millennia" | "millenniums" => Unit::Millennium,
            _ => return None,
        })
    }

    /// The length in microseconds up to a week, and in months from a month on.
    pub fn length(self) -> i64 {
        [1, 1000, SECOND, MINUTE, HOUR, DAY, 7 * DAY, 1, 3, 12, 120, 1200, 12_000][self as usize]
    }
}

/// The parts read so far, wide enough that only the total can overflow.
#[derive(Default)]
struct Sum {
    months: i128,
    days: i128,
    micros: i128,
    /// One bit for each unit, which may appear once.
    seen: u16,
    /// Whether one number alone is too large for its field.
    overflows: bool,
}

impl Sum {
    fn add(&mut self, number: &str, unit: Unit) -> Option<()> {
        let unsigned = number.strip_prefix(['+', '-']).unwrap_or(number);
        let (whole, decimals) = unsigned.split_once('.').unwrap_or((unsigned, ""));
        let is_number = whole.bytes().chain(decimals.bytes()).all(|b| b.is_ascii_digit());
        if !is_number || whole.len() + decimals.len() == 0 || unit == Unit::Quarter || self.seen & 1 << unit as u8 != 0
        {
            return None;
        }
        self.seen |= 1 << unit as u8;
        if unit == Unit::Second && !decimals.is_empty() {
            self.claim_fractions()?;
        }
        let sign = if number.starts_with('-') { -1 } else { 1 };
        let whole = i128::from(sign) * i128::from(format!("0{whole}").parse().unwrap_or(u64::MAX));
        let fraction = f64::from(sign) * format!("0.{decimals}").parse::<f64>().ok()?;
        let length = unit.length();
        self.overflows |= unit >= Unit::Day
            && i32::try_from(whole * i128::from(if unit > Unit::Year { length / 12 } else { 1 })).is_err();
        if unit > Unit::Month {
            self.months += whole * i128::from(length) + (fraction * length as f64).round_ties_even() as i128;
        } else if unit >= Unit::Day {
            let days = if unit == Unit::Month { 30 } else { length / DAY };
            if unit == Unit::Month {
                self.months += whole
            } else {
                self.days += whole * i128::from(days)
            }
            let spilled = fraction * days as f64;
            self.days += spilled as i128;
            self.micros += (spilled.fract() * DAY as f64).round_ties_even() as i128;
        } else {
            self.micros += whole * i128::from(length) + (fraction * length as f64).round_ties_even() as i128;
        }
        Some(())
    }

    /// A clock, or seconds with a fraction, leave no room for the smaller units.
    fn claim_fractions(&mut self) -> Option<()> {
        let both = 1 << Unit::Microsecond as u8 | 1 << Unit::Millisecond as u8;
        (self.seen & both == 0).then(|| self.seen |= both)
    }

    /// Adds `1:30` or `1-6`, whose sign covers every part.
    fn add_compound(&mut self, word: &str, separator: char, units: &[Unit]) -> Option<()> {
        let sign = if word.starts_with('-') { "-" } else { "" };
        let parts: Vec<_> = word.strip_prefix(['+', '-']).unwrap_or(word).split(separator).collect();
        let bound = if separator == ':' { 60.0 } else { 12.0 };
        if parts.len() > units.len()
            || parts[..parts.len() - 1].iter().any(|part| part.contains('.'))
            || !parts[1..].iter().all(|part| part.parse().is_ok_and(|n: f64| n < bound))
        {
            return None;
        }
        parts.iter().zip(units).try_for_each(|(part, unit)| self.add(&format!("{sign}{part}"), *unit))
    }

    /// Reads what follows the `P` of `P1Y2M3DT4H5M6S`.
    fn add_iso(&mut self, text: &str) -> Option<()> {
        let (date, time) = text.split_once('t').unwrap_or((text, ""));
        for (fields, is_date) in [(date, true), (time, false)] {
            if !fields.is_empty() && !fields.ends_with(|c: char| c.is_ascii_alphabetic()) {
                self.add_alternative(fields, is_date)?;
                continue;
            }
            for field in fields.split_inclusive(|c: char| c.is_ascii_alphabetic()) {
                let (number, letter) = field.split_at_checked(field.len() - 1)?;
                let unit = if is_date && letter == "m" { Unit::Month } else { Unit::named(letter)? };
                self.add(number, Some(unit).filter(|&unit| (unit >= Unit::Day) == is_date)?)?;
            }
        }
        Some(())
    }

    /// The date or the time of `P0001-02-03T04:05:06` or `P00010203T040506`.
    fn add_alternative(&mut self, text: &str, is_date: bool) -> Option<()> {
        let (units, separator, packed) = if is_date {
            ([Unit::Year, Unit::Month, Unit::Day], '-', 8)
        } else {
            ([Unit::Hour, Unit::Minute, Unit::Second], ':', 6)
        };
        let mut parts = Vec::from_iter(text.strip_prefix('-').unwrap_or(text).split(separator));
        parts[0] = &text[..parts[0].len() + usize::from(text.starts_with('-'))];
        if text.len() == packed && text.bytes().all(|byte| byte.is_ascii_digit()) {
            parts = vec![&text[..packed - 4], &text[packed - 4..packed - 2], &text[packed - 2..]];
        }
        parts
            .iter()
            .zip(units)
            .try_for_each(|(part, unit)| self.add(part, unit))
            .filter(|()| parts.len() <= units.len())
    }

    fn add_words(&mut self, text: &str, ty: Type, style: IntervalStyle) -> Option<()> {
        let fields = ty.interval_fields().unwrap_or("second");
        let joined = text.split_inclusive(['+', '-']).map(str::trim_ascii_start).collect::<String>();
        let mut words = words(&joined);
        // In SQL's style, a sole sign at the start covers every field.
        let is_signed = |word: &&str| word.starts_with(['+', '-']);
        let negates_all = style == IntervalStyle::SqlStandard
            && text.starts_with('-')
            && words.iter().filter(|word| is_signed(word)).count() == 1;
        if negates_all {
            words[0] = &words[0][1..];
            words.push("ago");
        }
        let mut words = words.iter().copied().peekable();
        while let Some(word) = words.next() {
            if word == "ago" && words.peek().is_none() {
                (self.months, self.days, self.micros) = (-self.months, -self.days, -self.micros);
            } else if word.contains(':') {
                let lacks_hours =
                    word.matches(':').count() == 1 && (word.contains('.') || fields == "minute to second");
                self.add_compound(word, ':', &[Unit::Hour, Unit::Minute, Unit::Second][usize::from(lacks_hours)..])?;
                if !word.contains('.') {
                    self.claim_fractions()?;
                }
            } else if word.rfind('-').is_some_and(|at| at > 0) {
                self.add_compound(word, '-', &[Unit::Year, Unit::Month])?;
            } else if words
                .peek()
                .is_some_and(|next| next.contains(':') || fields.ends_with("hour") && next.parse::<i64>().is_ok())
            {
                self.add(word, Unit::Day)?;
            } else {
                self.add(word, Unit::named(words.next().or(fields.rsplit(' ').next())?)?)?;
            }
        }
        Some(())
    }
}

/// Cuts at spaces, and between letters and anything else.
fn words(text: &str) -> Vec<&str> {
    let mut words = Vec::new();
    for mut rest in text.split(|c: char| c.is_ascii_whitespace() || c == ',' || c == '@') {
        while let Some(first) = rest.chars().next() {
            let end = rest.find(|c: char| c.is_alphabetic() != first.is_alphabetic()).unwrap_or(rest.len());
            words.push(&rest[..end]);
            rest = &rest[end..];
        }
    }
    words
}

/// A number without a unit counts the last field of the type, as in `interval '3' day`.
pub fn parse(text: &str, ty: Type, style: IntervalStyle) -> Result<Interval> {
    let (lower, mut sum) = (text.trim_ascii().to_ascii_lowercase(), Sum::default());
    let outcome = match lower.strip_prefix('p') {
        Some(fields) => sum.add_iso(fields),
        None => sum.add_words(&lower, ty, style),
    };
    if outcome.is_none() || sum.seen == 0 {
        bail!(INVALID_DATETIME_FORMAT, "invalid input syntax for type interval: \"{text}\"");
    }
    // Years and months that each fit can only overflow together.
    let has_years = sum.seen & 1 << Unit::Year as u8 != 0 && i32::try_from(sum.months / 12).is_ok();
    if sum.overflows || Interval::new(if has_years { 0 } else { sum.months }, sum.days, sum.micros).is_err() {
        bail!(INTERVAL_FIELD_OVERFLOW, "interval field value out of range: \"{text}\"");
    }
    Interval::new(sum.months, sum.days, sum.micros)
}

pub fn write(interval: Interval, style: IntervalStyle, out: &mut Vec<u8>) {
    match style {
        IntervalStyle::Postgres => write_plain(interval, out),
        IntervalStyle::PostgresVerbose => write_verbose(interval, out),
        IntervalStyle::SqlStandard => write_standard(interval, out),
        IntervalStyle::Iso8601 => write_iso(interval, out),
    }
}

/// Such as `@ 1 day -2 hours ago`.
fn write_verbose(Interval { months, days, micros }: Interval, out: &mut Vec<u8>) {
    let counts =
        [(months / 12).into(), (months % 12).into(), days.into(), micros / HOUR, micros / MINUTE % 60, micros % MINUTE];
    let sign = counts.into_iter().find(|count| *count != 0).map_or(0, i64::signum);
    out.extend(if sign == 0 { "@ 0" } else { "@" }.bytes());
    for (count, unit) in
        counts.into_iter().zip(["year", "mon", "day", "hour", "min", "sec"]).filter(|(count, _)| *count != 0)
    {
        let amount = (count * sign) as f64 / if unit == "sec" { SECOND as f64 } else { 1.0 };
        out.extend(
            format!(" {amount} {unit}{}", if amount == 1.0 || amount == -1.0 && unit == "sec" { "" } else { "s" })
                .bytes(),
        );
    }
    out.extend(if sign < 0 { " ago" } else { "" }.bytes());
}

/// Such as `1-2` or `-3 4:05:06`. What the standard cannot say has all three parts, each with its sign.
fn write_standard(Interval { months, days, micros }: Interval, out: &mut Vec<u8>) {
    let mut clock = Vec::new();
    output::write_time(micros, &mut clock);
    let clock = String::from_utf8_lossy(clock.strip_prefix(b"0").unwrap_or(&clock)).into_owned();
    let (years, whole_days) = (format!("{}-{}", (months / 12).abs(), (months % 12).abs()), days.unsigned_abs());
    let [of_months, of_days, of_clock] =
        [months < 0, days < 0, micros < 0].map(|is_negative| if is_negative { '-' } else { '+' });
    let sign = if months < 0 || days < 0 || micros < 0 { "-" } else { "" };
    let text = match (months, days, micros) {
        (0, 0, 0) => "0".to_owned(),
        (_, 0, 0) => format!("{sign}{years}"),
        (0, 0, _) => format!("{sign}{clock}"),
        (0, ..) if micros == 0 || of_days == of_clock => format!("{sign}{whole_days} {clock}"),
        _ => format!("{of_months}{years} {of_days}{whole_days} {of_clock}{clock}"),
    };
    out.extend(text.bytes());
}

fn write_plain(interval: Interval, out: &mut Vec<u8>) {
    let (start, mut follows_negative) = (out.len(), false);
    let mut begin = |is_negative: bool, out: &mut Vec<u8>| {
        if out.len() > start {
            out.push(b' ');
        }
        if is_negative || follows_negative {
            out.push(if is_negative { b'-' } else { b'+' });
        }
        follows_negative = is_negative;
    };
    for (count, unit) in [(interval.months / 12, " year"), (interval.months % 12, " mon"), (interval.days, " day")] {
        if count != 0 {
            begin(count < 0, out);
            integer::write(count.unsigned_abs(), out);
            out.extend(unit.bytes().chain((count != 1).then_some(b's')));
        }
    }
    if interval.micros != 0 || out.len() == start {
        begin(interval.micros < 0, out);
        output::write_time(interval.micros, out);
    }
}

/// As ISO 8601 does, such as `P1Y2M3DT4H5M6.5S`.
fn write_iso(interval: Interval, out: &mut Vec<u8>) {
    let Interval { months, days, micros } = interval;
    let part = |count: i64, unit: char| if count == 0 { String::new() } else { format!("{count}{unit}") };
    let date = part((months / 12).into(), 'Y') + &part((months % 12).into(), 'M') + &part(days.into(), 'D');
    let mut time = part(micros / HOUR, 'H') + &part(micros / MINUTE % 60, 'M');
    if micros % MINUTE != 0 || time.is_empty() && date.is_empty() {
        time += &format!("{}S", (micros % MINUTE) as f64 / SECOND as f64);
    }
    out.extend(format!("P{date}{}{time}", if time.is_empty() { "" } else { "T" }).bytes());
}
