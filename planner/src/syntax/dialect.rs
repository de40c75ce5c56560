//! sqlparser's PostgreSQL dialect, with PostgreSQL's operator precedence, and with the hooks that call our reader.

use std::any::TypeId;

use sqlparser::ast::Expr;
use sqlparser::dialect::{Dialect, PostgreSqlDialect, Precedence};
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::Token;

use super::reader::{Context, Reader};
use super::tokens::is_word;

const BASE: PostgreSqlDialect = PostgreSqlDialect {};

#[derive(Debug, Default)]
pub(super) struct Postgres(pub Context);

macro_rules! as_in_base {
    ($($flag:ident)*) => { $(fn $flag(&self) -> bool { BASE.$flag() })* };
}

impl Dialect for Postgres {
    as_in_base! {
        supports_unicode_string_literal allow_extract_custom allow_extract_single_quotes
        supports_bitwise_shift_operators supports_nested_comments supports_string_escape_constant
        supports_array_typedef_with_brackets supports_geometric_types supports_notnull_operator
        supports_interval_options
    }

    fn dialect(&self) -> TypeId {
        BASE.dialect()
    }

    fn identifier_quote_style(&self, identifier: &str) -> Option<char> {
        BASE.identifier_quote_style(identifier)
    }

    fn is_delimited_identifier_start(&self, ch: char) -> bool {
        BASE.is_delimited_identifier_start(ch)
    }

    fn is_identifier_start(&self, ch: char) -> bool {
        BASE.is_identifier_start(ch)
    }

    fn is_identifier_part(&self, ch: char) -> bool {
        BASE.is_identifier_part(ch)
    }

    fn is_custom_operator_part(&self, ch: char) -> bool {
        BASE.is_custom_operator_part(ch)
    }

    /// sqlparser would retry a failed `CASE` or `CAST(` as a plain name or call, which takes time exponential in the
    /// nesting and hides the real error. It is never left to read a name.
    fn is_reserved_for_identifier(&self, _: Keyword) -> bool {
        true
    }

    fn prec_value(&self, precedence: Precedence) -> u8 {
        precedence_of(precedence)
    }

    fn get_next_precedence(&self, parser: &Parser) -> Option<Result<u8, ParserError>> {
        use Keyword::{DIV, MATCH, MEMBER, OPERATOR, REGEXP, RLIKE, XOR};
        let precedence = match &parser.peek_token_ref().token {
            Token::Tilde
            | Token::TildeAsterisk
            | Token::ExclamationMarkTilde
            | Token::ExclamationMarkTildeAsterisk
            | Token::DoubleTilde
            | Token::DoubleTildeAsterisk
            | Token::ExclamationMarkDoubleTilde
            | Token::ExclamationMarkDoubleTildeAsterisk
            | Token::Spaceship => Precedence::PgOther,
            Token::Word(word) if word.keyword == OPERATOR && parser.peek_nth_token_ref(1).token == Token::LParen => {
                Precedence::PgOther
            }
            // These are operators only in other dialects.
            Token::Word(word) if matches!(word.keyword, DIV | MATCH | MEMBER | OPERATOR | REGEXP | RLIKE | XOR) => {
                return Some(Ok(self.prec_unknown()));
            }
            Token::Assignment => return Some(Ok(self.prec_unknown())),
            token if is_word(token, "isnull") => Precedence::Is,
            _ => return BASE.get_next_precedence(parser),
        };
        Some(Ok(precedence_of(precedence)))
    }

    fn parse_prefix(&self, parser: &mut Parser) -> Option<Result<Expr, ParserError>> {
        Reader::new(&self.0, parser).own_node(Reader::operand)
    }

    fn parse_infix(&self, parser: &mut Parser, left: &Expr, precedence: u8) -> Option<Result<Expr, ParserError>> {
        Reader::new(&self.0, parser).own_node(|reader| reader.predicate(left, precedence))
    }
}

pub(super) fn precedence_of(precedence: Precedence) -> u8 {
    BASE.prec_value(precedence)
}
