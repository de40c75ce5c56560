//! The text of definitions, and the names of their types.

use std::ops::Range;

use minuet_catalog::Name;
use minuet_types::{Result, SqlState, Type};
use sqlparser::ast::{ArrayElemTypeDef, ObjectName, Spanned};
use sqlparser::tokenizer::{Location, Token};

use super::ast::{DataType, Expr, Literal, Query, Span};
use super::reader::read;
use super::tokens::tokenize;
use super::{name_parts, relation_name, type_of};

/// A type as a statement names it.
#[derive(Clone, Debug)]
pub enum TypeName {
    Known(Type),
    /// It is not built in.
    User {
        name: Name,
        is_array: bool,
        modifiers: Vec<i64>,
    },
    Collated(Box<TypeName>, Name),
}

impl TypeName {
    pub fn of(data_type: &DataType) -> Result<TypeName> {
        let known = type_of(data_type);
        match custom_name(data_type) {
            // The name of a type that Minuet lacks is free for users.
            Some((name, modifiers))
                if known.as_ref().is_err_and(|error| error.state != SqlState::INVALID_PARAMETER_VALUE) =>
            {
                let is_array = matches!(data_type, DataType::Array(_));
                let Ok(modifiers) = modifiers.iter().map(|modifier| modifier.parse()).collect() else {
                    return known.map(TypeName::Known);
                };
                Ok(TypeName::User { name: relation_name(name_parts(name), "")?, is_array, modifiers })
            }
            _ => known.map(TypeName::Known),
        }
    }

    /// Where the name stands, unless it is a keyword.
    pub(crate) fn span_of(data_type: &DataType) -> Span {
        custom_name(data_type).map_or(Span::empty(), |(name, _)| name.span())
    }
}

fn custom_name(data_type: &DataType) -> Option<(&ObjectName, &[String])> {
    match data_type {
        DataType::Custom(name, modifiers) => Some((name, modifiers)),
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

/// The bytes that each span takes. The spans are in order, so the text is passed over once.
pub(crate) fn byte_ranges(sql: &str, spans: impl Iterator<Item = Span>) -> Vec<Range<usize>> {
    let (mut here, mut letters) = (Location::new(1, 1), sql.char_indices());
    let mut offset_of = |wanted: Location| {
        while here < wanted
            && let Some((_, letter)) = letters.next()
        {
            here = if letter == '\n' {
                Location::new(here.line + 1, 1)
            } else {
                Location::new(here.line, here.column + 1)
            };
        }
        letters.offset()
    };
    spans.map(|span| offset_of(span.start)..offset_of(span.end)).collect()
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
