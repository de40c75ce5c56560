//! SQL text to statements.
//!
//! sqlparser parses queries, writes, expressions and types. Commands and DDL are read here, from its tokens: it accepts
//! many dialects' options in them, and an option must never be accepted and then ignored.

mod command;
mod ddl;
mod dialect;
mod reader;
mod shape;
mod source;
mod statement;
mod table;
mod tokens;

use minuet_types::{Result, bail};
pub use shape::Shape;
pub(crate) use source::{check_collation, identifier, name_parts, position, relation_name, type_of};
pub use sqlparser::ast;
pub use statement::*;
pub(crate) use tokens::{AS_OF_SNAPSHOT, AS_OF_TIMESTAMP};

use crate::limits::MAX_SQL_BYTES;
use reader::Reader;

/// Parses any number of statements. An error in one fails them all.
pub fn parse(sql: &str) -> Result<Vec<Statement>> {
    if sql.len() > MAX_SQL_BYTES {
        bail!(PROGRAM_LIMIT_EXCEEDED, "statement is longer than {} MB", MAX_SQL_BYTES >> 20);
    }
    Reader::new(sql)?.statements()
}

/// Parses a stored default or check.
pub(crate) fn parse_expr(sql: &str) -> Result<ast::Expr> {
    Reader::new(sql)?.expr()
}

/// Parses a stored view.
pub(crate) fn parse_query(sql: &str) -> Result<Box<ast::Query>> {
    Reader::new(sql)?.query()
}
