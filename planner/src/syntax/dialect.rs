//! sqlparser's PostgreSQL dialect, with PostgreSQL's operator precedence and reserved words where the two differ.

use std::any::TypeId;

use minuet_types::is_reserved;
use sqlparser::ast::{Expr, Ident, TypedString, UnaryOperator};
use sqlparser::dialect::{Dialect, PostgreSqlDialect, Precedence};
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::Token;

use super::backtracking::{count_reads, remembered_operand};
use super::tokens::is_word;

const BASE: PostgreSqlDialect = PostgreSqlDialect {};

#[derive(Debug)]
pub(super) struct Postgres;

macro_rules! as_in_base {
    ($($flag:ident)*) => { $(fn $flag(&self) -> bool { BASE.$flag() })* };
}

impl Dialect for Postgres {
    as_in_base! {
        supports_unicode_string_literal supports_filter_during_aggregation supports_group_by_expr allow_extract_custom
        allow_extract_single_quotes supports_bitwise_shift_operators supports_nested_comments
        supports_string_escape_constant supports_array_typedef_with_brackets supports_geometric_types
        supports_notnull_operator supports_interval_options supports_insert_table_alias supports_comma_separated_trim
    }

    /// sqlparser asks this once for each SELECT, even one without an operand.
    fn supports_empty_projections(&self) -> bool {
        count_reads(1);
        true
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

    /// sqlparser retries a failed `CASE` or `CAST(` as a plain name or call, which takes time exponential in the
    /// nesting and hides the real error.
    fn is_reserved_for_identifier(&self, keyword: Keyword) -> bool {
        matches!(
            keyword,
            Keyword::CASE | Keyword::CAST | Keyword::NOT | Keyword::ARRAY | Keyword::EXISTS | Keyword::TRIM
        )
    }

    fn is_column_alias(&self, keyword: &Keyword, parser: &mut Parser) -> bool {
        *keyword == Keyword::NoKeyword || !is_reserved(&parser.get_current_token().token.to_string())
    }

    fn is_table_alias(&self, keyword: &Keyword, parser: &mut Parser) -> bool {
        *keyword != Keyword::SET && self.is_column_alias(keyword, parser)
    }

    fn prec_value(&self, precedence: Precedence) -> u8 {
        BASE.prec_value(precedence)
    }

    fn get_next_precedence(&self, parser: &Parser) -> Option<Result<u8, ParserError>> {
        let precedence = match &parser.peek_token_ref().token {
            Token::Tilde
            | Token::TildeAsterisk
            | Token::ExclamationMarkTilde
            | Token::ExclamationMarkTildeAsterisk
            | Token::DoubleTilde
            | Token::DoubleTildeAsterisk
            | Token::ExclamationMarkDoubleTilde
            | Token::ExclamationMarkDoubleTildeAsterisk => Precedence::PgOther,
            Token::Word(word) if word.keyword == Keyword::OPERATOR => Precedence::PgOther,
            _ if peeks_isnull(parser) => Precedence::Is,
            _ => return BASE.get_next_precedence(parser),
        };
        Some(Ok(self.prec_value(precedence)))
    }

    fn parse_prefix(&self, parser: &mut Parser) -> Option<Result<Expr, ParserError>> {
        if let Some(operand) = remembered_operand(parser) {
            return Some(operand);
        }
        let op = match &parser.peek_token_ref().token {
            // sqlparser would read the precision and then drop it.
            token if is_word(token, "interval") && parser.peek_nth_token_ref(1).token == Token::LParen => {
                return Some(typed_string(parser));
            }
            Token::Minus => UnaryOperator::Minus,
            Token::Plus => UnaryOperator::Plus,
            token if is_word(token, "symmetric") || is_word(token, "variadic") => {
                let prefix = Ident::new(parser.next_token().to_string());
                let operand = parser.parse_subexpr(self.prec_value(Precedence::Between));
                return Some(operand.map(|operand| Expr::Prefixed { prefix, value: Box::new(operand) }));
            }
            Token::Word(word)
                if matches!(
                    word.keyword,
                    Keyword::FROM
                        | Keyword::WHERE
                        | Keyword::SELECT
                        | Keyword::AND
                        | Keyword::OR
                        | Keyword::ORDER
                        | Keyword::GROUP
                ) =>
            {
                return Some(parser.expected("an expression", parser.peek_token()));
            }
            _ => return None,
        };
        // A sign binds tighter than `^`.
        parser.advance_token();
        let operand = parser.parse_subexpr(self.prec_value(Precedence::AtTz) + 1);
        Some(operand.map(|operand| Expr::UnaryOp { op, expr: Box::new(operand) }))
    }

    fn parse_infix(&self, parser: &mut Parser, left: &Expr, precedence: u8) -> Option<Result<Expr, ParserError>> {
        use Keyword::{DISTINCT, FROM, IS, NOT};
        if peeks_isnull(parser) {
            parser.advance_token();
            return Some(Ok(Expr::IsNull(Box::new(left.clone()))));
        }
        // sqlparser lets the right side swallow a following AND.
        let test = if parser.parse_keywords(&[IS, DISTINCT, FROM]) {
            Expr::IsDistinctFrom
        } else if parser.parse_keywords(&[IS, NOT, DISTINCT, FROM]) {
            Expr::IsNotDistinctFrom
        } else {
            return None;
        };
        Some(parser.parse_subexpr(precedence).map(|right| test(Box::new(left.clone()), Box::new(right))))
    }
}

fn typed_string(parser: &mut Parser) -> Result<Expr, ParserError> {
    let (data_type, value) = (parser.parse_data_type()?, parser.parse_value()?);
    Ok(Expr::TypedString(TypedString { data_type, value, uses_odbc_syntax: false }))
}

fn peeks_isnull(parser: &Parser) -> bool {
    matches!(&parser.peek_token_ref().token,
        Token::Word(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case("isnull"))
}
