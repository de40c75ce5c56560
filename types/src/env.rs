//! The part of a session that expressions can see.

use crate::TimeZone;

/// The settings and clocks that stable functions read. Times are microseconds from 2000-01-01 UTC.
#[derive(Clone, Debug, Default)]
pub struct Env {
    pub time_zone: TimeZone,
    pub transaction_start: i64,
    pub statement_start: i64,
}
