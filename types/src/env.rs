//! The part of a session that expressions can see.

use serde::{Deserialize, Serialize};
use std::sync::{Arc, LazyLock};

use crate::{Encoding, TimeZone};

/// The settings and clocks that stable functions read. Times are microseconds from 2000-01-01 UTC.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Env {
    pub time_zone: TimeZone,
    pub styles: Styles,
    /// None for the defaults.
    pub search: Option<Arc<SearchSettings>>,
    pub transaction_start: i64,
    pub statement_start: i64,
}

impl Env {
    pub fn search(&self) -> &SearchSettings {
        static DEFAULTS: LazyLock<SearchSettings> = LazyLock::new(SearchSettings::default);
        self.search.as_deref().unwrap_or(&DEFAULTS)
    }
}

/// The settings that choose among text forms.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Styles {
    /// The client's. Text forms are made in UTF-8, and converted on their way out.
    pub encoding: Encoding,
    pub date: DateStyle,
    pub date_order: DateOrder,
    pub interval: IntervalStyle,
    /// `bytea_output = escape`.
    pub escapes_bytes: bool,
    /// An `extra_float_digits` of zero or less. Otherwise a float has the fewest digits that read back exactly.
    pub extra_float_digits: Option<i8>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum DateStyle {
    #[default]
    Iso,
    Sql,
    German,
    Postgres,
}

/// How a date such as `01/02/03` is read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum DateOrder {
    #[default]
    Mdy,
    Dmy,
    Ymd,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum IntervalStyle {
    #[default]
    Postgres,
    Iso8601,
    PostgresVerbose,
    SqlStandard,
}

/// The settings of text search and of `pg_trgm`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SearchSettings {
    /// The name of the default configuration.
    pub configuration: String,
    pub similarity_threshold: f64,
    pub word_similarity_threshold: f64,
    pub strict_word_similarity_threshold: f64,
}

impl Default for SearchSettings {
    fn default() -> SearchSettings {
        SearchSettings {
            configuration: "pg_catalog.simple".to_owned(),
            similarity_threshold: 0.3,
            word_similarity_threshold: 0.6,
            strict_word_similarity_threshold: 0.5,
        }
    }
}
