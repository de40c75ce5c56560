//! SQL text to statements.
//!
//! sqlparser parses queries, writes, expressions and types. Commands and DDL are read here, from its tokens: it accepts
//! many dialects' options in them, and an option must never be accepted and then ignored.

mod access;
mod as_of;
mod backtracking;
mod command;
mod conflict;
mod cursor;
mod ddl;
mod dialect;
mod reader;
mod respell;
mod shape;
mod source;
mod statement;
mod stored;
mod tokens;
mod version;

pub use access::*;
pub(crate) use as_of::{AS_OF_SNAPSHOT, AS_OF_TIMESTAMP};
pub(crate) use conflict::INFERRED_INDEX;
pub use ddl::*;
use minuet_catalog::Name;
use minuet_types::{Result, bail, error};
pub(crate) use respell::OVERRIDING;
pub use shape::Shape;
pub(crate) use source::{check_collation, identifier, name_parts, position, relation_name, type_of};
pub use sqlparser::ast;
pub use statement::*;
pub use stored::parse_expr;
pub use stored::{TypeName, rename_columns, respell_types, sequence_called, string_literal, type_mentions};
pub(crate) use stored::{aliased_relations, bytes_of, bytes_of_string, parse_query};

use crate::limits::MAX_SQL_BYTES;
use reader::Reader;

/// Parses any number of statements. An error in one fails them all.
pub fn parse(sql: &str, database: &str) -> Result<Vec<Statement>> {
    if sql.len() > MAX_SQL_BYTES {
        bail!(PROGRAM_LIMIT_EXCEEDED, "statement is longer than {} MB", MAX_SQL_BYTES >> 20);
    }
    let mut reader = Reader::new(sql)?;
    reader.database = database;
    reader.statements()
}

/// Parses a relation's name that a function is given as text.
pub(crate) fn parse_name(text: &str) -> Result<Name> {
    let name = Reader::new(text).and_then(|mut reader| Ok((reader.name()?, reader.at_end())));
    name.ok()
        .and_then(|(name, is_all)| is_all.then_some(name))
        .ok_or_else(|| error!(INVALID_NAME, "invalid table name \"{text}\""))
}
