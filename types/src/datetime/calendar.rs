//! Calendar arithmetic. It is done here because PostgreSQL's years run to 5874897, far past `chrono`'s.

pub const MONTHS: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];
pub const WEEKDAYS: [&str; 7] = ["Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday"];

const DAYS_BEFORE_MONTH: [i64; 13] = [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365];
const DAYS_IN_400_YEARS: i64 = 146_097;

/// A day of the calendar. Year 0 is 1 BC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Civil {
    pub year: i64,
    pub month: i64,
    pub day: i64,
}

/// The day number of January 1.
fn new_year(year: i64) -> i64 {
    let years = year - 2000;
    years * 365 + (years + 3).div_euclid(4) - (years + 99).div_euclid(100) + (years + 399).div_euclid(400)
}

fn days_before(year: i64, month: i64) -> i64 {
    let is_leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
    DAYS_BEFORE_MONTH[month as usize - 1] + i64::from(is_leap && month > 2)
}

/// 0 for Sunday.
pub fn weekday(days: i64) -> i64 {
    (days + 6).rem_euclid(7)
}

/// The Monday on or before a day.
pub fn monday_of(days: i64) -> i64 {
    days - (weekday(days) + 6) % 7
}

/// The ISO 8601 year and week, which are those of the week's Thursday.
pub fn iso_week(days: i64) -> (i64, i64) {
    let thursday = Civil::from_days(monday_of(days) + 3);
    (thursday.year, (thursday.day_of_year() - 1) / 7 + 1)
}

impl Civil {
    /// `None` for a day that does not exist.
    #[inline]
    pub fn new(year: i64, month: i64, day: i64) -> Option<Civil> {
        let date = Civil { year, month, day };
        let exists = i32::try_from(year).is_ok() && (1..=12).contains(&month);
        (exists && (1..=date.days_in_month()).contains(&day)).then_some(date)
    }

    pub fn from_days(days: i64) -> Civil {
        // The mean length of a year gives the year or a neighbour.
        let estimate = 2000 + (days * 400).div_euclid(DAYS_IN_400_YEARS);
        let year = estimate + i64::from(new_year(estimate + 1) <= days) - i64::from(new_year(estimate) > days);
        let elapsed = days - new_year(year);
        let estimate = elapsed / 32 + 1;
        let month = estimate + i64::from(days_before(year, estimate + 1) <= elapsed);
        Civil { year, month, day: elapsed - days_before(year, month) + 1 }
    }

    /// Days from 2000-01-01.
    #[inline]
    pub fn days(self) -> i64 {
        new_year(self.year) + self.day_of_year() - 1
    }

    pub fn day_of_year(self) -> i64 {
        days_before(self.year, self.month) + self.day
    }

    pub fn days_in_month(self) -> i64 {
        days_before(self.year, self.month + 1) - days_before(self.year, self.month)
    }

    /// The year as it is written, before any `BC`.
    pub fn year_of_era(self) -> i64 {
        if self.year > 0 { self.year } else { 1 - self.year }
    }

    /// The same day of another month, or that month's last.
    pub fn add_months(self, months: i64) -> Civil {
        let months = self.year * 12 + self.month - 1 + months;
        let first = Civil { year: months.div_euclid(12), month: months.rem_euclid(12) + 1, day: 1 };
        Civil { day: self.day.min(first.days_in_month()), ..first }
    }
}
