//! The syntax tree of queries and writes. It has a place for PostgreSQL's clauses and Minuet's, and for no other dialect's.
//!
//! Names are already folded to lower case. Parentheses leave no node, and a form that only spells a call, such as
//! `trim(LEADING FROM x)`, is that call.

mod expr;
mod query;
mod write;

pub use expr::*;
pub use query::*;
pub use sqlparser::ast::DataType;
pub use sqlparser::tokenizer::Span;
pub use write::*;

#[derive(Clone, Debug)]
pub enum Statement {
    Query(Box<Query>),
    Write(Box<Write>),
}

/// Names joined by dots. There is at least one.
#[derive(Clone, Debug)]
pub struct Path {
    pub parts: Vec<String>,
    pub span: Span,
}

impl Path {
    pub fn last(&self) -> &str {
        self.parts.last().map_or("", String::as_str)
    }
}
