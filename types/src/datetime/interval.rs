//! Intervals. Months, days and time are kept apart, because neither a month nor a day has a fixed length.

use super::{DAY, HOUR, MINUTE, out_of_range, round_seconds};
use crate::{Result, Type};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Interval {
    pub months: i32,
    pub days: i32,
    pub micros: i64,
}

impl Interval {
    pub(crate) fn new(months: i128, days: i128, micros: i128) -> Result<Interval> {
        match (months.try_into(), days.try_into(), micros.try_into()) {
            (Ok(months), Ok(days), Ok(micros)) => Ok(Interval { months, days, micros }),
            _ => Err(out_of_range("interval")),
        }
    }

    fn wide(self) -> (i128, i128, i128) {
        (self.months.into(), self.days.into(), self.micros.into())
    }

    /// The length in microseconds, with months of 30 days and days of 24 hours. Intervals compare by this.
    pub fn span(self) -> i128 {
        let (months, days, micros) = self.wide();
        (months * 30 + days) * i128::from(DAY) + micros
    }

    pub(crate) fn plus(self, other: Interval) -> Result<Interval> {
        let (a, b) = (self.wide(), other.wide());
        Interval::new(a.0 + b.0, a.1 + b.1, a.2 + b.2)
    }

    pub(crate) fn negate(self) -> Result<Interval> {
        let (months, days, micros) = self.wide();
        Interval::new(-months, -days, -micros)
    }

    /// Multiplies or divides each part. Fractions of months spill into days, and those of days into the time.
    pub(crate) fn scale(self, apply: impl Fn(f64) -> f64) -> Result<Interval> {
        let tidy = |x: f64| (x * 1e6).round_ties_even() / 1e6;
        let (months, days, micros) = (apply(self.months.into()), apply(self.days.into()), apply(self.micros as f64));
        if [months, days, micros].iter().any(|part| part.is_nan() || part.abs() > 1e19) {
            return Err(out_of_range("interval"));
        }
        let spilled_days = tidy(months.fract() * 30.0);
        let spilled_seconds = tidy((days.fract() + spilled_days.fract()) * 86_400.0);
        let days = days.trunc() + spilled_days.trunc() + (spilled_seconds / 86_400.0).trunc();
        let micros = (micros + spilled_seconds % 86_400.0 * 1e6).round_ties_even();
        Interval::new(months as i128, days as i128, micros as i128)
    }

    /// Turns each 24 hours into a day.
    pub(crate) fn justify_hours(self) -> Result<Interval> {
        let ((months, days, micros), day) = (self.wide(), i128::from(DAY));
        let total = days * day + micros;
        Interval::new(months, total / day, total % day)
    }

    /// Turns each 30 days into a month.
    pub(crate) fn justify_days(self) -> Result<Interval> {
        let (months, days, micros) = self.wide();
        let total = months * 30 + days;
        Interval::new(total / 30, total % 30, micros)
    }

    pub(crate) fn justify(self) -> Result<Interval> {
        let (span, day) = (self.span(), i128::from(DAY));
        Interval::new(span / day / 30, span / day % 30, span % day)
    }

    /// Drops what is finer than the type's last field or precision.
    pub(crate) fn constrain(self, ty: Type) -> Interval {
        match ty.interval_fields().and_then(|fields| fields.rsplit(' ').next()) {
            Some("year") => Interval { months: self.months / 12 * 12, days: 0, micros: 0 },
            Some("month") => Interval { days: 0, micros: 0, ..self },
            Some("day") => Interval { micros: 0, ..self },
            Some("hour") => Interval { micros: self.micros / HOUR * HOUR, ..self },
            Some("minute") => Interval { micros: self.micros / MINUTE * MINUTE, ..self },
            _ => Interval { micros: round_seconds(self.micros, ty.second_digits()), ..self },
        }
    }
}
