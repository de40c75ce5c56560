//! Time zones: the IANA database, fixed offsets, and common abbreviations.

use std::ops::RangeInclusive;
use std::sync::Arc;

use chrono::{DateTime, NaiveDateTime, Offset, TimeZone as _};
use chrono_tz::{OffsetComponents, TZ_VARIANTS, Tz};

use super::abbreviations::{self, CHANGING, FIXED};
use super::calendar::Civil;
use super::posix_zone::PosixZone;
use super::{DAY, HOUR, MINUTE, SECOND, UNIX_OFFSET, checked_timestamp, is_infinite, output};
use crate::Result;

/// Every zone follows its lasting rule by then, and each month starts on each weekday in one of these years.
const LAST_TABULATED_YEARS: RangeInclusive<i64> = 2088..=2099;

/// The rule that turns an instant into a wall-clock time. The default is UTC.
#[derive(Clone, Debug, Default)]
pub struct TimeZone(Rule);

#[derive(Clone, Debug, Default)]
enum Rule {
    #[default]
    Utc,
    Fixed {
        east_micros: i64,
        name: Arc<str>,
    },
    Iana(Tz),
    /// Without its summer time.
    Standard(Tz, &'static str),
    Posix(Arc<PosixZone>),
}

/// Reads `[+-]h[:mm[:ss]]` or `[+-]hhmm` as microseconds.
pub(super) fn parse_offset(text: &str) -> Option<i64> {
    let digits = text.strip_prefix(['+', '-']).unwrap_or(text);
    let parts: Vec<i64> =
        digits.split(':').map(|part| part.parse::<u16>().ok().map(i64::from)).collect::<Option<_>>()?;
    let (hours, minutes, seconds) = match parts[..] {
        [packed] if digits.len() > 2 => (packed / 100, packed % 100, 0),
        [hours] => (hours, 0, 0),
        [hours, minutes] => (hours, minutes, 0),
        [hours, minutes, seconds] => (hours, minutes, seconds),
        _ => return None,
    };
    let micros = hours * HOUR + minutes * MINUTE + seconds * SECOND;
    (minutes < 60 && seconds < 60).then_some(if text.starts_with('-') { -micros } else { micros })
}

/// The instant to look up in `chrono`'s tables, which end with [`LAST_TABULATED_YEARS`].
///
/// A later instant becomes the same day of one of those years in which that day is the same weekday, since rules such
/// as "the last Sunday of March" then give the same offset.
fn naive(timestamp: i64) -> NaiveDateTime {
    let (first, last) = (*LAST_TABULATED_YEARS.start(), *LAST_TABULATED_YEARS.end());
    let mut instant = timestamp.max(-3_000_000 * DAY);
    if instant > (first - 2000) * 365 * DAY
        && let date = Civil::from_days(instant / DAY)
        && date.year > last
    {
        let month_start = |year| Civil { year, month: date.month, day: 1 }.days();
        let mut shifts = LAST_TABULATED_YEARS.map(|year| month_start(date.year) - month_start(year));
        instant -= shifts.find(|days| days % 7 == 0).unwrap_or(0) * DAY;
    }
    DateTime::from_timestamp_micros(instant.saturating_add(UNIX_OFFSET)).unwrap_or_default().naive_utc()
}

impl TimeZone {
    pub const UTC: TimeZone = TimeZone(Rule::Utc);

    /// Reads the `TimeZone` setting, in which a bare number is hours east of Greenwich.
    pub fn parse(name: &str) -> Result<TimeZone> {
        let zone = match name.parse::<f64>() {
            Ok(hours) => (hours.abs() < 24.0).then(|| TimeZone::fixed((hours * 3600.0) as i64 * SECOND)),
            Err(_) => TimeZone::region(name),
        };
        zone.ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "invalid value for parameter \"TimeZone\": \"{name}\""))
    }

    /// Reads the zone of a literal or of `AT TIME ZONE`, where abbreviations come first.
    pub(crate) fn lookup(name: &str) -> Result<TimeZone> {
        let zone = TimeZone::abbreviated(name).or_else(|| TimeZone::region(name));
        zone.ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "time zone \"{name}\" not recognized"))
    }

    pub(crate) fn abbreviated(name: &str) -> Option<TimeZone> {
        let fixed = abbreviations::find(FIXED, name)
            .and_then(|minutes| Some(TimeZone::fixed(minutes.parse::<i64>().ok()? * MINUTE)));
        fixed.or_else(|| {
            let (known, zone) = abbreviations::entries(CHANGING).find(|(known, _)| known.eq_ignore_ascii_case(name))?;
            Some(TimeZone(Rule::Standard(zone.parse().ok()?, known)))
        })
    }

    /// Whether its offset is the same at all times.
    pub(crate) fn is_fixed(&self) -> bool {
        match &self.0 {
            Rule::Iana(zone) => zone.name().starts_with("Etc/") || zone.name().starts_with("GMT"),
            rule => !matches!(rule, Rule::Posix(_)),
        }
    }

    /// The name of each zone, and at an instant its abbreviation, its offset and whether that is a summer time.
    pub fn all_names(instant: i64) -> impl Iterator<Item = (&'static str, String, i64, bool)> {
        TZ_VARIANTS.iter().map(move |zone| {
            let is_summer = !zone.offset_from_utc_datetime(&naive(instant)).dst_offset().is_zero();
            (
                zone.name(),
                TimeZone(Rule::Iana(*zone)).abbreviation(instant),
                TimeZone(Rule::Iana(*zone)).offset_at(instant),
                is_summer,
            )
        })
    }

    /// Each abbreviation, its offset at an instant, and whether that is a summer time.
    pub fn all_abbreviations(instant: i64) -> impl Iterator<Item = (String, i64, bool)> {
        abbreviations::entries(FIXED).chain(abbreviations::entries(CHANGING)).filter_map(move |(marked, _)| {
            let name = marked.trim_end_matches('*');
            Some((name.to_ascii_uppercase(), TimeZone::abbreviated(name)?.offset_at(instant), name != marked))
        })
    }

    /// Reads the zone of `make_timestamptz`. As in a literal, a signed number counts eastward.
    pub(crate) fn offset_or_name(text: &str) -> Result<TimeZone> {
        if !text.starts_with(|c: char| c.is_ascii_digit() || c == '+' || c == '-') {
            return TimeZone::lookup(text);
        }
        match parse_offset(text).filter(|east| text.starts_with(['+', '-']) && east.abs() < 16 * 60 * MINUTE) {
            Some(east) => Ok(TimeZone::fixed(east)),
            None => bail!(INVALID_PARAMETER_VALUE, "invalid numeric time zone \"{text}\""),
        }
    }

    /// An IANA name, or a POSIX one such as `UTC+3`, whose offset counts westward.
    pub(crate) fn region(name: &str) -> Option<TimeZone> {
        if let Some(&zone) = TZ_VARIANTS.iter().find(|zone| zone.name().eq_ignore_ascii_case(name)) {
            return Some(TimeZone(if zone == Tz::UTC { Rule::Utc } else { Rule::Iana(zone) }));
        }
        if let Some(zone) = PosixZone::parse(name) {
            return Some(TimeZone(Rule::Posix(Arc::new(zone))));
        }
        let offset = match name.split_once('>') {
            Some((_, offset)) => offset,
            None => name.trim_start_matches(|c: char| c.is_ascii_alphabetic()),
        };
        let west = parse_offset(offset).filter(|west| west.abs() < DAY)?;
        Some(TimeZone(Rule::Fixed { east_micros: -west, name: name.to_ascii_uppercase().into() }))
    }

    pub(crate) fn fixed(east_micros: i64) -> TimeZone {
        let name = format!("<{}>{}", output::offset(east_micros), output::offset(-east_micros));
        TimeZone(Rule::Fixed { east_micros, name: name.into() })
    }

    pub fn name(&self) -> &str {
        match &self.0 {
            Rule::Utc => "UTC",
            Rule::Fixed { name, .. } => name,
            Rule::Iana(zone) => zone.name(),
            Rule::Standard(_, name) => name,
            Rule::Posix(zone) => &zone.name,
        }
    }

    pub(crate) fn abbreviation(&self, instant: i64) -> String {
        match &self.0 {
            Rule::Utc => "UTC".to_owned(),
            Rule::Fixed { name, .. }
                if let Some((letters, _)) =
                    name.split_once(|c: char| !c.is_ascii_alphabetic()).filter(|(letters, _)| !letters.is_empty()) =>
            {
                letters.to_owned()
            }
            Rule::Fixed { east_micros, .. } => output::offset(*east_micros),
            Rule::Standard(_, name) => name.to_ascii_uppercase(),
            Rule::Posix(zone) => zone.season_at(instant).0.clone(),
            Rule::Iana(zone) => zone.offset_from_utc_datetime(&naive(instant)).to_string(),
        }
    }

    /// Microseconds east of Greenwich at an instant.
    #[inline]
    pub(crate) fn offset_at(&self, instant: i64) -> i64 {
        match &self.0 {
            Rule::Utc => 0,
            Rule::Fixed { east_micros, .. } => *east_micros,
            Rule::Standard(zone, _) => {
                zone.offset_from_utc_datetime(&naive(instant)).base_utc_offset().num_seconds() * SECOND
            }
            Rule::Posix(zone) => zone.season_at(instant).1,
            Rule::Iana(zone) => {
                i64::from(zone.offset_from_utc_datetime(&naive(instant)).fix().local_minus_utc()) * SECOND
            }
        }
    }

    /// The wall-clock time at an instant.
    #[inline]
    pub fn to_local(&self, instant: i64) -> i64 {
        if is_infinite(instant) { instant } else { instant.saturating_add(self.offset_at(instant)) }
    }

    /// A skipped wall-clock time takes the offset from before the change, and a repeated one that from after it.
    pub(crate) fn to_utc(&self, local: i64) -> Result<i64> {
        if is_infinite(local) {
            return Ok(local);
        }
        let (before, after) = (self.offset_at(local.saturating_sub(DAY)), self.offset_at(local.saturating_add(DAY)));
        let is_after = before == after || self.offset_at(local.saturating_sub(after)) == after;
        checked_timestamp(local.checked_sub(if is_after { after } else { before }))
    }
}
