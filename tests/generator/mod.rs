//! Seeded tables and queries that mix what the optimiser and the two executors treat differently.
//!
//! Every relation has the same columns, so any can stand wherever another does. Each query's rows come in one order
//! and equal values are spelled alike, so two right answers are the same text. Sizes are tracked while a query is made,
//! so that even the plainest plan for it reads only so many rows.

mod analytic;
mod correlated;
mod expression;
mod query;
mod relation;
mod tables;

use fastrand::Rng;

pub use self::tables::Size;

/// The most rows that one part of a query may read, counting each time that it runs.
const MAX_WORK: usize = 60_000;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Int,
    Numeric,
    Float,
    Text,
    Date,
    Time,
}

const KINDS: [Kind; 6] = [Kind::Int, Kind::Numeric, Kind::Float, Kind::Text, Kind::Date, Kind::Time];

impl Kind {
    fn columns(self) -> &'static [&'static str] {
        match self {
            Kind::Int => &["id", "a", "b"],
            Kind::Numeric => &["price", "loose"],
            Kind::Float => &["f"],
            Kind::Text => &["s", "s", "c", "c", "note"],
            Kind::Date => &["d"],
            Kind::Time => &["at"],
        }
    }

    fn literals(self) -> &'static [&'static str] {
        match self {
            Kind::Int => &["0", "1", "2", "3", "5", "(-1)", "7"],
            Kind::Numeric => &["0.5", "1.25", "2.0", "2.00", "(-3.125)", "10.0", "0.0"],
            Kind::Float => &["0.5::float8", "2::float8", "'-1.25'::float8", "0::float8"],
            Kind::Text => &["'a'::text", "'ab'::text", "'b'::text", "''::text", "'é'::text", "'a '::text"],
            Kind::Date => &["date '1999-12-31'", "date '2000-01-01'", "date '2024-02-29'", "date '1970-06-15'"],
            Kind::Time => &[
                "timestamptz '2000-01-01 00:00+00'",
                "timestamptz '2024-02-29 23:30'",
                "timestamptz '2024-03-10 06:45+00'",
                "timestamptz '2150-07-01 12:00'",
            ],
        }
    }

    /// One spelling for values that are equal, such as 2.0 and 2.00.
    fn plain(self, value: &str) -> String {
        match self {
            Kind::Numeric => format!("({value})::numeric(30, 12)"),
            Kind::Float => format!("({value} + 0)"),
            Kind::Text => format!("({value})::text"),
            Kind::Int | Kind::Date | Kind::Time => value.to_owned(),
        }
    }
}

/// The place where an expression stands.
#[derive(Clone)]
struct Scope {
    /// The relations of its own query, and those of the enclosing queries that it may read.
    own: Vec<String>,
    outer: Vec<String>,
    /// At most how often it is evaluated.
    runs: usize,
    /// How many more levels of subqueries may follow.
    depth: u8,
}

impl Scope {
    fn top(depth: u8) -> Scope {
        Scope { own: Vec::new(), outer: Vec::new(), runs: 1, depth }
    }

    /// For a subquery that may read this one.
    fn inner(&self) -> Scope {
        let outer = [&self.own[..], &self.outer].concat();
        Scope { own: Vec::new(), outer, runs: self.runs, depth: self.depth.saturating_sub(1) }
    }
}

pub struct Generator {
    random: Rng,
    size: Size,
    aliases: usize,
}

impl Generator {
    pub fn new(seed: u64, size: Size) -> Generator {
        Generator { random: Rng::with_seed(seed), size, aliases: 0 }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    fn one_in(&mut self, chances: u8) -> bool {
        self.random.u8(..chances) == 0
    }

    fn alias(&mut self) -> String {
        self.aliases += 1;
        format!("r{}", self.aliases)
    }

    /// A change to a setting that values are read, computed or shown by.
    pub fn setting(&mut self) -> &'static str {
        self.pick(&[
            "SET TimeZone = 'America/New_York'",
            "SET TimeZone = 'Asia/Kolkata'",
            "SET TimeZone = 'Australia/Lord_Howe'",
            "SET TimeZone = 'UTC'",
            "SET DateStyle = 'SQL, DMY'",
            "SET DateStyle = 'German'",
            "SET DateStyle = 'ISO, MDY'",
            "SET extra_float_digits = -3",
            "RESET extra_float_digits",
            "SET default_transaction_isolation = 'read committed'",
            "SET default_transaction_isolation = 'serializable'",
        ])
    }
}
