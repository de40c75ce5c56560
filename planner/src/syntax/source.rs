//! What the parser's names, types and locations mean.

use minuet_catalog::Name;
use minuet_types::{Error, Result, Type, bail, error};
use sqlparser::ast::{DataType, Ident, ObjectName};
use sqlparser::parser::ParserError;
use sqlparser::tokenizer::Location;

use crate::limits::{MAX_IDENTIFIER_BYTES, MAX_NESTING};

pub fn identifier(ident: &Ident) -> String {
    let mut name = if ident.quote_style.is_some() { ident.value.clone() } else { ident.value.to_ascii_lowercase() };
    name.truncate(name.floor_char_boundary(MAX_IDENTIFIER_BYTES));
    name
}

pub fn name_parts(name: &ObjectName) -> Vec<String> {
    name.0.iter().filter_map(|part| part.as_ident()).map(identifier).collect()
}

/// `database`, which is what the client connected to, may stand before the schema, with or without its branch.
pub fn relation_name(mut parts: Vec<String>, database: &str) -> Result<Name> {
    let is_own = |given: &str| given == database || database.split_once('/').is_some_and(|(name, _)| name == given);
    if parts.len() > 3 || parts.len() == 3 && !is_own(&parts[0]) {
        bail!(FEATURE_NOT_SUPPORTED, "cross-database references are not implemented: \"{}\"", parts.join("."));
    }
    Ok(Name { name: parts.pop().unwrap_or_default(), schema: parts.pop() })
}

pub fn type_of(data_type: &DataType) -> Result<Type> {
    Type::parse_name(&data_type.to_string())
}

/// Like [`byte_offset`], for locations that ascend. It passes over the text once.
pub(super) struct Offsets<'a> {
    rest: std::str::CharIndices<'a>,
    reached: Location,
}

impl<'a> Offsets<'a> {
    pub fn new(sql: &'a str) -> Offsets<'a> {
        Offsets { rest: sql.char_indices(), reached: Location::new(1, 1) }
    }

    /// An empty location stands for the end.
    pub fn of(&mut self, location: Location) -> usize {
        while (self.reached < location || location.line == 0)
            && let Some((_, char)) = self.rest.next()
        {
            let Location { line, column } = self.reached;
            self.reached = if char == '\n' { Location::new(line + 1, 1) } else { Location::new(line, column + 1) };
        }
        self.rest.offset()
    }
}

pub(super) fn byte_offset(sql: &str, location: Location) -> usize {
    let lines = sql.split_inclusive('\n').take((location.line as usize).saturating_sub(1));
    let line_start: usize = lines.map(str::len).sum();
    let column = sql[line_start..].char_indices().nth((location.column as usize).saturating_sub(1));
    column.map_or(sql.len(), |(offset, _)| line_start + offset)
}

/// Counts characters from 1, as the protocol does.
pub fn position(sql: &str, location: Location) -> usize {
    sql[..byte_offset(sql, location)].chars().count() + 1
}

/// The error for the token at `location`; line 0 is the end of the input.
pub(super) fn syntax_error(sql: &str, location: Location, token: &str) -> Error {
    if location.line == 0 {
        return error!(SYNTAX_ERROR, "syntax error at end of input").with_position(sql.chars().count() + 1);
    }
    error!(SYNTAX_ERROR, "syntax error at or near \"{token}\"").with_position(position(sql, location))
}

pub(super) fn parser_error(sql: &str, error: ParserError) -> Error {
    let (ParserError::ParserError(message) | ParserError::TokenizerError(message)) = error else {
        return error!(STATEMENT_TOO_COMPLEX, "statement is nested more than {MAX_NESTING} levels deep");
    };
    // sqlparser gives the token and its place only as text. They choose the wording and the position, never the outcome.
    let located = message.rsplit_once(" at Line: ").and_then(|(text, place)| {
        let (line, column) = place.split_once(", Column: ")?;
        Some((text, Location::new(line.parse().ok()?, column.parse().ok()?)))
    });
    let (text, location) = located.unwrap_or((&message, Location::empty()));
    match text.rsplit_once("found: ") {
        Some((_, token)) => syntax_error(sql, location, token),
        None if location.line == 0 => error!(SYNTAX_ERROR, "syntax error: {text}"),
        None => error!(SYNTAX_ERROR, "syntax error: {text}").with_position(position(sql, location)),
    }
}

/// For a place that can have no collation but code point order.
pub fn check_collation(name: &[String]) -> Result<()> {
    match name.last().map(String::as_str) {
        Some("default" | "C" | "POSIX" | "C.utf8" | "C.UTF-8" | "ucs_basic") => Ok(()),
        _ => Err(Error::unsupported(format!("collation \"{}\" in this place", name.join(".")))),
    }
}
