//! SQL text to statements.
//!
//! sqlparser parses queries, writes, expressions and types. Commands and DDL are read here, from its tokens: it accepts
//! many dialects' options in them, and an option must never be accepted and then ignored.

mod command;
mod cursor;
mod ddl;
mod dialect;
mod reader;
mod respell;
mod shape;
mod source;
mod statement;
mod table;
mod tokens;
mod version;

use std::ops::ControlFlow;

use minuet_catalog::Name;
use minuet_types::{Result, bail, error, quote_ident};
pub(crate) use respell::OVERRIDING;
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

/// Parses a relation's name that a function is given as text.
pub(crate) fn parse_name(text: &str) -> Result<Name> {
    let name = Reader::new(text).and_then(|mut reader| Ok((reader.name()?, reader.at_end())));
    name.ok()
        .and_then(|(name, is_all)| is_all.then_some(name))
        .ok_or_else(|| error!(INVALID_NAME, "invalid table name \"{text}\""))
}

/// Parses a stored view.
pub(crate) fn parse_query(sql: &str) -> Result<Box<ast::Query>> {
    Reader::new(sql)?.query()
}

/// Rewrites a stored check so that each column has its new name, and no qualifier.
pub fn rename_columns(sql: &mut String, rename: impl Fn(String) -> String) -> Result<()> {
    let mut expr = parse_expr(sql)?;
    let _ = ast::visit_expressions_mut(&mut expr, |part| {
        let ident = match part {
            ast::Expr::Identifier(ident) => Some(ident.clone()),
            ast::Expr::CompoundIdentifier(idents) => idents.pop(),
            _ => None,
        };
        if let Some(mut ident) = ident {
            let name = rename(identifier(&ident));
            if name != identifier(&ident) {
                ident =
                    if quote_ident(&name) == name { ast::Ident::new(name) } else { ast::Ident::with_quote('"', name) };
            }
            *part = ast::Expr::Identifier(ident);
        }
        ControlFlow::<()>::Continue(())
    });
    *sql = expr.to_string();
    Ok(())
}
