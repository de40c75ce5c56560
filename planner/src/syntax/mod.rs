//! SQL text to statements.
//!
//! sqlparser splits the text into tokens, and parses [expressions](expr) and types. Statements and their clauses are read
//! here, through its parser's API, into [our own nodes](ast). Its own have no place for some of PostgreSQL's clauses, and
//! have many for other dialects' options, which must never be accepted and then ignored.

mod access;
pub mod ast;
mod command;
mod cursor;
mod ddl;
mod dialect;
mod escapes;
mod expr;
mod normalize;
pub mod plpgsql;
mod query;
mod reader;
mod source;
mod statement;
mod stored;
mod tokens;
mod version;

pub use access::*;
pub use ddl::*;
pub use escapes::with_escape_strings;
use minuet_catalog::Name;
use minuet_types::{Result, bail, error, interrupt};
pub use normalize::NormalizedQuery;
use source::name_parts;
pub(crate) use source::{check_collation, position, relation_name, type_of};
pub use statement::*;
pub use stored::{TypeName, normalized, sequence_called, string_literal};
pub(crate) use stored::{byte_ranges, parse_expr, parse_query};

use crate::limits::MAX_SQL_BYTES;

/// Parses any number of statements. An error in one fails them all.
pub fn parse(sql: &str, database: &str) -> Result<Vec<Statement>> {
    Ok(parse_script(sql, database)?.into_iter().map(|(statement, _)| statement).collect())
}

/// Like [`parse`], with the bytes that each statement spans.
pub fn parse_script(sql: &str, database: &str) -> Result<Vec<(Statement, std::ops::Range<usize>)>> {
    if sql.len() > MAX_SQL_BYTES {
        bail!(PROGRAM_LIMIT_EXCEEDED, "statement is longer than {} MB", MAX_SQL_BYTES >> 20);
    }
    reader::read(sql, database, |reader| reader.statements())
}

/// Parses a relation's name that a function is given as text.
pub(crate) fn parse_name(text: &str) -> Result<Name> {
    let name = reader::read(text, "", |reader| reader.name());
    interrupt::poll()?;
    name.map_err(|_| error!(INVALID_NAME, "invalid table name \"{text}\""))
}
