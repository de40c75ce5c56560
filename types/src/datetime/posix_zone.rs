//! A zone with a summer time, in POSIX's notation, such as `CET-1CEST,M3.5.0,M10.5.0/3`.

use super::calendar::{Civil, weekday};
use super::zone::parse_offset;
use super::{DAY, HOUR};

/// The rules of the United States apply where none are given.
const DEFAULT_RULES: &str = "M3.2.0,M11.1.0";

#[derive(Debug)]
pub struct PosixZone {
    pub name: String,
    /// The abbreviation and the microseconds east of Greenwich, in winter and in summer.
    seasons: [(String, i64); 2],
    /// When summer starts and ends: the month, the week in it, the day of the week, and the time.
    changes: [[i64; 4]; 2],
}

fn season<'t>(rest: &mut &'t str) -> Option<(String, &'t str)> {
    let (name, after) = match rest.strip_prefix('<') {
        Some(quoted) => quoted.split_once('>')?,
        None => rest.split_at(rest.find(|letter: char| !letter.is_ascii_alphabetic()).unwrap_or(rest.len())),
    };
    let offset;
    (offset, *rest) = after.split_at(
        after.find(|letter: char| !letter.is_ascii_digit() && !"+-:".contains(letter)).unwrap_or(after.len()),
    );
    (!name.is_empty()).then(|| (name.to_owned(), offset))
}

fn change(rule: &str) -> Option<[i64; 4]> {
    let (day, time) = rule.split_once('/').unwrap_or((rule, "2"));
    match day.strip_prefix('M')?.split('.').map(|part| part.parse().ok()).collect::<Option<Vec<_>>>()?[..] {
        [month @ 1..=12, week @ 1..=5, day @ 0..=6] => Some([month, week, day, parse_offset(time)?]),
        _ => None,
    }
}

impl PosixZone {
    pub fn parse(name: &str) -> Option<PosixZone> {
        let name = name.to_ascii_uppercase();
        let (mut rest, rules) = name.split_once(',').unwrap_or((&name, DEFAULT_RULES));
        let ((winter, west), (summer, summer_west), (start, end)) =
            (season(&mut rest)?, season(&mut rest)?, rules.split_once(',')?);
        let east = -parse_offset(west)?;
        let summer_east = if summer_west.is_empty() { east + HOUR } else { -parse_offset(summer_west)? };
        let changes = [change(start)?, change(end)?];
        (rest.is_empty() && east.abs().max(summer_east.abs()) < DAY).then(|| PosixZone {
            seasons: [(winter, east), (summer, summer_east)],
            changes,
            name: name.clone(),
        })
    }

    pub fn season_at(&self, instant: i64) -> &(String, i64) {
        let year = Civil::from_days(instant.div_euclid(DAY)).year;
        let [start, end] = [0, 1].map(|at| {
            let [month, week, day, time] = self.changes[at];
            let first = Civil { year, month, day: 1 };
            let offset = (day - weekday(first.days())).rem_euclid(7) + 7 * (week - 1);
            (first.days() + if offset < first.days_in_month() { offset } else { offset - 7 })
                .saturating_mul(DAY)
                .saturating_add(time - self.seasons[at].1)
        });
        &self.seasons[usize::from((start.min(end)..start.max(end)).contains(&instant) == (start < end))]
    }
}
