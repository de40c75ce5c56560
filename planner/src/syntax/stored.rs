//! The SQL text that the catalog keeps.

use std::ops::Range;

use minuet_catalog::Name;
use minuet_types::{Result, SqlState, Type};
use sqlparser::ast::{ArrayElemTypeDef, ObjectName, Spanned};
use sqlparser::tokenizer::Token;

use super::ast::{DataType, Expr, Literal, Query, Span};
use super::reader::read;
use super::source::byte_offset;
use super::tokens::tokenize;
use super::{name_parts, relation_name, type_of};

/// A type as a statement names it.
#[derive(Clone, Debug)]
pub enum TypeName {
    Known(Type),
    /// It can only be an enum or a domain.
    User {
        name: Name,
        is_array: bool,
    },
}

impl TypeName {
    pub fn of(data_type: &DataType) -> Result<TypeName> {
        let known = type_of(data_type);
        match custom_name(data_type) {
            // The name of a type that Minuet lacks is free for users.
            Some(name) if known.as_ref().is_err_and(|error| error.state != SqlState::INVALID_PARAMETER_VALUE) => {
                let is_array = matches!(data_type, DataType::Array(_));
                Ok(TypeName::User { name: relation_name(name_parts(name), "")?, is_array })
            }
            _ => known.map(TypeName::Known),
        }
    }

    /// Where the name stands, unless it is a keyword.
    pub(crate) fn span_of(data_type: &DataType) -> Span {
        custom_name(data_type).map_or(Span::empty(), Spanned::span)
    }
}

fn custom_name(data_type: &DataType) -> Option<&ObjectName> {
    match data_type {
        DataType::Custom(name, modifiers) if modifiers.is_empty() => Some(name),
        DataType::Array(ArrayElemTypeDef::SquareBracket(element, _)) => custom_name(element),
        _ => None,
    }
}

pub(crate) fn parse_expr(sql: &str) -> Result<Expr> {
    read(sql, "", |reader| reader.expr())
}

pub(crate) fn parse_query(sql: &str) -> Result<Box<Query>> {
    read(sql, "", |reader| reader.query())
}

/// The text's tokens, so that two texts are equal however they are spaced and capitalised.
pub fn normalized(sql: &str) -> Result<String> {
    let spelling = |token: &Token| match token {
        Token::Word(word) if word.quote_style.is_none() => word.value.to_ascii_lowercase(),
        other => other.to_string(),
    };
    Ok(tokenize(sql)?.iter().map(|token| spelling(&token.token)).collect::<Vec<_>>().join(" "))
}

pub(crate) fn bytes_of(sql: &str, span: Span) -> Option<Range<usize>> {
    (span.start.line > 0).then(|| byte_offset(sql, span.start)..byte_offset(sql, span.end))
}

/// The bytes of the text that a string takes, with its quotes. None if the span holds anything else.
pub(crate) fn bytes_of_string(sql: &str, span: Span, string: &str) -> Option<Range<usize>> {
    let at = bytes_of(sql, span)?;
    (string_literal(sql.get(at.clone())?)? == string).then_some(at)
}

/// The string that an expression consists of, if it is nothing more.
pub fn string_literal(sql: &str) -> Option<String> {
    if let Ok(Expr::Literal(Literal::String(string), _)) = parse_expr(sql) { Some(string) } else { None }
}

/// The name that an expression passes to `nextval`, if that call is all of it.
pub fn sequence_called(sql: &str) -> Option<Name> {
    let Expr::Call(call) = parse_expr(sql).ok()? else { return None };
    let ("nextval", [argument]) = (call.name.last(), &call.args[..]) else { return None };
    let mut argument = argument;
    while let Expr::Cast(value, _) = argument {
        argument = value;
    }
    let Expr::Literal(Literal::String(name), _) = argument else { return None };
    super::parse_name(name).ok()
}
