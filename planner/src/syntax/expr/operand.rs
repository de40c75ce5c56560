//! What an expression starts with: a value, a name, a prefix operator or a parenthesis.

use minuet_types::{Result, bail};
use sqlparser::ast::{self as foreign, IntervalFields};
use sqlparser::dialect::Precedence;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::Token;

use crate::syntax::ast::{Body, DataType, Expr, Literal, Span, Step};
use crate::syntax::reader::Reader;
use crate::syntax::tokens::is_constant;

/// A phrase comes before any that it starts with.
const INTERVAL_FIELDS: [(&str, IntervalFields); 13] = [
    ("year to month", IntervalFields::YearToMonth),
    ("day to hour", IntervalFields::DayToHour),
    ("day to minute", IntervalFields::DayToMinute),
    ("day to second", IntervalFields::DayToSecond),
    ("hour to minute", IntervalFields::HourToMinute),
    ("hour to second", IntervalFields::HourToSecond),
    ("minute to second", IntervalFields::MinuteToSecond),
    ("year", IntervalFields::Year),
    ("month", IntervalFields::Month),
    ("day", IntervalFields::Day),
    ("hour", IntervalFields::Hour),
    ("minute", IntervalFields::Minute),
    ("second", IntervalFields::Second),
];

impl Reader<'_, '_> {
    /// None for the operands that sqlparser reads.
    pub(in crate::syntax) fn operand(&mut self) -> Result<Option<Expr>> {
        let operand = match self.peek(0) {
            Token::Word(word) if word.quote_style.is_none() => return self.keyword(&word.value.to_ascii_lowercase()),
            Token::Word(_) => self.named()?,
            Token::LBracket => return Ok(None),
            Token::LParen => {
                let mut items = self.parenthesized(Self::query_or_list)?;
                let inner =
                    if items.len() == 1 { items.remove(0) } else { Expr::Row { fields: items, has_keyword: false } };
                self.indirection(inner)?
            }
            Token::Minus | Token::Plus => self.signed()?,
            Token::Number(..) => self.constant()?,
            token if is_constant(token) => self.constant().and_then(|value| self.indirection(value))?,
            _ => self.prefixed()?,
        };
        Ok(Some(operand))
    }

    fn keyword(&mut self, word: &str) -> Result<Option<Expr>> {
        let operand = match (word, self.peek(1)) {
            ("case" | "cast", _) | ("extract", Token::LParen) | ("array", Token::LBracket) => return Ok(None),
            ("from" | "where" | "select" | "and" | "or" | "order" | "group", _) => return Err(self.unexpected()),
            ("null" | "true" | "false", _) => self.constant()?,
            ("operator", Token::LParen) => self.prefixed()?,
            ("interval", next) if is_constant(next) => self.interval()?,
            ("default", _) => self.after_word(|_| Ok(Expr::Default))?,
            ("not", _) => self.after_word(|reader| reader.expr_above(Precedence::UnaryNot))?.negated_if(true),
            ("exists", Token::LParen) => Expr::Exists(self.after_word(|reader| reader.parenthesized(Self::query))?),
            ("array", _) => Expr::ArraySubquery(self.after_word(|reader| reader.parenthesized(Self::query))?),
            ("row", Token::LParen) => {
                let fields =
                    self.after_word(|reader| reader.parenthesized(|reader| reader.list_or_none(Self::expr)))?;
                self.indirection(Expr::Row { fields, has_keyword: true })?
            }
            _ => match self.keyword_call(word)? {
                Some(call) => call,
                None => self.named()?,
            },
        };
        Ok(Some(operand))
    }

    pub(super) fn after_word<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.advance();
        read(self)
    }

    /// What parentheses hold. A query is returned as a list of one subquery.
    pub(super) fn query_or_list(&mut self) -> Result<Vec<Expr>> {
        if self.sees_query(0) {
            return Ok(vec![Expr::Subquery(self.query()?)]);
        }
        match <[Expr; 1]>::try_from(self.list(Self::expr)?) {
            // It may only be the start, as in `((SELECT 1) UNION (SELECT 2))`.
            Ok([Expr::Subquery(first)]) => Ok(vec![Expr::Subquery(self.rest_of_query(None, Body::Query(first))?)]),
            Ok(only) => Ok(only.into()),
            Err(several) => Ok(several),
        }
    }

    fn prefixed(&mut self) -> Result<Expr> {
        let operator = self.operator()?;
        Ok(Expr::Prefix(operator, Box::new(self.expr_above(Precedence::PgOther)?)))
    }

    /// A sign binds tighter than `^`. It is part of a number, so that the least integer is an integer.
    fn signed(&mut self) -> Result<Expr> {
        let sign = self.operator()?;
        Ok(match self.expr_above(Precedence::AtTz)? {
            Expr::Literal(Literal::Number(digits), span) if sign == "-" && !digits.starts_with('-') => {
                Expr::Literal(Literal::Number(format!("-{digits}")), span)
            }
            operand => Expr::Prefix(sign, Box::new(operand)),
        })
    }

    /// A literal or a parameter.
    pub(in crate::syntax) fn constant(&mut self) -> Result<Expr> {
        use foreign::Value::*;

        let foreign::ValueWithSpan { value, mut span } = self.delegate(Parser::parse_value)?;
        let literal = match value {
            // `1_000` would otherwise be 1, under the alias `_000`.
            Number(digits, is_long) if is_long || self.span().start == span.end && self.sees_bare_name() => {
                bail!(SYNTAX_ERROR, "trailing junk after numeric literal at or near \"{digits}\"")
            }
            Number(digits, _) => Literal::Number(digits),
            Boolean(value) => Literal::Boolean(value),
            Null => Literal::Null,
            SingleQuotedString(text) => Literal::String(self.continued(text, &mut span)),
            SingleQuotedByteStringLiteral(digits) => Literal::Bits(self.continued(format!("b{digits}"), &mut span)),
            HexStringLiteral(digits) => Literal::Bits(self.continued(format!("x{digits}"), &mut span)),
            EscapedStringLiteral(text) | UnicodeStringLiteral(text) => Literal::String(text),
            DollarQuotedString(quoted) => Literal::String(quoted.value),
            NationalStringLiteral(text) => {
                return Ok(Expr::cast(Expr::Literal(Literal::String(text), span), of_any_length("bpchar")));
            }
            Placeholder(name) if let Some(Ok(number)) = name.strip_prefix('$').map(str::parse) => {
                return Ok(Expr::Parameter(number, span));
            }
            other => bail!(SYNTAX_ERROR, "syntax error at or near \"{other}\""),
        };
        self.refuse("", &["uescape"])?;
        Ok(Expr::Literal(literal, span))
    }

    /// SQL joins strings that only a line break separates.
    fn continued(&mut self, mut text: String, span: &mut Span) -> String {
        while let Token::SingleQuotedString(more) = self.peek(0)
            && self.span().start.line > span.end.line
        {
            text.push_str(more);
            span.end = self.span().end;
            self.advance();
        }
        text
    }

    fn sees_bare_name(&self) -> bool {
        matches!(self.peek(0), Token::Word(word) if word.quote_style.is_none()) && self.sees_identifier()
    }

    /// `interval '3' month` is a cast to `interval month`.
    fn interval(&mut self) -> Result<Expr> {
        let (value, fields) = (self.after_word(Self::constant)?, self.choose(INTERVAL_FIELDS));
        let precision = self.delegate(Parser::parse_optional_precision)?;
        Ok(Expr::cast(value, DataType::Interval { fields, precision }))
    }

    /// A column, a call, or a type and its literal.
    fn named(&mut self) -> Result<Expr> {
        if let Some(data_type) = self.type_of_literal()? {
            // Before a literal, these keywords do not mean a length of 1.
            let data_type = match data_type {
                DataType::Bit(None) => of_any_length("bit"),
                DataType::Char(None) | DataType::Character(None) => of_any_length("bpchar"),
                other => other,
            };
            return self.constant().map(|value| Expr::cast(value, data_type));
        }
        let path = self.path()?;
        let operand = if self.sees_parenthesis() {
            Expr::Call(Box::new(self.call(path)?))
        } else if self.take_token(Token::Period) {
            return self.expect_token(Token::Mul).map(|()| Expr::WholeRow(path));
        } else {
            Expr::Column(path)
        };
        self.indirection(operand)
    }

    fn type_of_literal(&mut self) -> Result<Option<DataType>> {
        if !matches!(self.peek(1), Token::Word(_) | Token::LParen | Token::Period) && !is_constant(self.peek(1)) {
            return Ok(None);
        }
        self.delegate(|parser| {
            parser.maybe_parse(|parser| {
                let (data_type, next) = (parser.parse_data_type()?, parser.peek_token_ref());
                if is_constant(&next.token) { Ok(data_type) } else { parser.expected_ref("a string", next) }
            })
        })
    }

    fn indirection(&mut self, root: Expr) -> Result<Expr> {
        let steps = self.steps()?;
        Ok(if steps.is_empty() { root } else { Expr::Indirection(Box::new(root), steps) })
    }

    pub(in crate::syntax) fn steps(&mut self) -> Result<Vec<Step>> {
        let mut steps = Vec::new();
        loop {
            steps.push(if self.take_token(Token::LBracket) {
                self.subscript()?
            } else if !self.take_token(Token::Period) {
                return Ok(steps);
            } else if self.take_token(Token::Mul) {
                Step::AllFields
            } else {
                let span = self.span();
                Step::Field(self.word()?, span)
            });
        }
    }

    fn subscript(&mut self) -> Result<Step> {
        let lower = (*self.peek(0) != Token::Colon).then(|| self.expr()).transpose()?;
        let step = match (lower, self.take_token(Token::Colon)) {
            (Some(index), false) => Step::Index(index),
            (lower, _) => Step::Slice(lower, (*self.peek(0) != Token::RBracket).then(|| self.expr()).transpose()?),
        };
        self.expect_token(Token::RBracket).map(|()| step)
    }
}

fn of_any_length(name: &str) -> DataType {
    DataType::Custom(vec![foreign::Ident::with_quote('"', name)].into(), Vec::new())
}
