//! Text search.
//!
//! ```text
//! text ── parser ──▶ tokens ── configuration ──▶ lexemes ─┬─▶ document (tsvector) ─┬─▶ matching, rank
//!                                                         └─▶ query (tsquery) ─────┴─▶ headline
//! ```

mod configuration;
pub(crate) mod document;
pub(crate) mod headline;
pub(crate) mod matching;
pub(crate) mod parser;
pub(crate) mod query;
pub(crate) mod query_syntax;
pub(crate) mod rank;
pub(crate) mod rewrite;

pub(crate) use self::configuration::Verdict;
pub use self::configuration::{BuiltIn, Configuration, Dictionary, built_in, options};
pub(crate) use self::document::TSVECTOR;
pub use self::parser::TOKEN_TYPES;
pub(crate) use self::query::TSQUERY;

/// As in PostgreSQL. A longer word is left out of a document.
const MAX_LEXEME_BYTES: usize = 2046;
/// A later word counts as standing here.
const MAX_POSITION: u16 = (1 << 14) - 1;
