//! What follows an operand, where sqlparser would read a subquery itself or lacks one of PostgreSQL's spellings.

use minuet_types::Result;
use sqlparser::ast as foreign;
use sqlparser::dialect::Precedence;
use sqlparser::tokenizer::Token;

use crate::syntax::ast::{Expr, Literal};
use crate::syntax::reader::Reader;
use crate::syntax::tokens::{is_word, operator_symbol};

impl Reader<'_, '_> {
    /// None for the operators that sqlparser reads.
    pub(in crate::syntax) fn predicate(&mut self, left: &foreign::Expr, precedence: u8) -> Result<Option<Expr>> {
        let left = |reader: &Self| reader.convert(left, 0).map(Box::new);
        let is_word_next = matches!(self.peek(0), Token::Word(_));
        if self.sees("operator") || !is_word_next && self.sees_quantifier(1) {
            let (left, operator) = (left(self)?, self.operator()?);
            return self.right_side(left, operator, precedence).map(Some);
        }
        if !is_word_next {
            return Ok(None);
        }

        Ok(Some(if let Some(negated) = self.choose([("in", false), ("not in", true)]) {
            self.membership(left(self)?)?.negated_if(negated)
        } else if let Some(negated) = self.choose([("between", false), ("not between", true)]) {
            self.between(left(self)?)?.negated_if(negated)
        } else if let Some(operator) =
            self.choose([("like", "~~"), ("not like", "!~~"), ("ilike", "~~*"), ("not ilike", "!~~*")])
        {
            self.like_pattern(left(self)?, operator, precedence)?
        } else if let Some(operator) = self.choose([("similar to", "~"), ("not similar to", "!~")]) {
            Expr::Binary(left(self)?, operator.to_owned(), Box::new(self.similar_pattern(precedence)?))
        } else if let Some(negated) = self.choose([("is distinct from", true), ("is not distinct from", false)]) {
            Expr::IsNotDistinct(left(self)?, Box::new(self.subexpr(precedence)?)).negated_if(negated)
        } else if let Some(negated) = self.choose([("is document", false), ("is not document", true)]) {
            Expr::call("xml_is_document", vec![*left(self)?], self.span()).negated_if(negated)
        } else if self.take("isnull") {
            Expr::IsNull { value: left(self)?, negated: false }
        } else if self.take("collate") {
            Expr::Collate(left(self)?, self.path()?)
        } else {
            return Ok(None);
        }))
    }

    /// A symbol, or `OPERATOR(schema.symbol)`.
    pub(in crate::syntax) fn operator(&mut self) -> Result<String> {
        let symbol = |reader: &mut Self| {
            let symbol = operator_symbol(reader.peek(0)).ok_or_else(|| reader.unexpected())?;
            reader.advance();
            Ok(symbol)
        };
        if !self.take("operator") {
            return symbol(self);
        }
        self.parenthesized(|reader| {
            if *reader.peek(1) == Token::Period {
                let schema = reader.word()?;
                reader.advance();
                if schema != "pg_catalog" {
                    return Ok(format!("{schema}.{}", symbol(reader)?));
                }
            }
            symbol(reader)
        })
    }

    fn sees_quantifier(&self, ahead: usize) -> bool {
        ["any", "some", "all"].iter().any(|word| is_word(self.peek(ahead), word))
            && *self.peek(ahead + 1) == Token::LParen
    }

    fn right_side(&mut self, left: Box<Expr>, operator: String, precedence: u8) -> Result<Expr> {
        if !self.sees_quantifier(0) {
            return Ok(Expr::Binary(left, operator, Box::new(self.subexpr(precedence)?)));
        }
        let all = self.word()? == "all";
        let right = self.parenthesized(|reader| match <[Expr; 1]>::try_from(reader.query_or_list()?) {
            Ok([right]) => Ok(Box::new(right)),
            Err(_) => Err(reader.unexpected()),
        })?;
        Ok(Expr::Quantified { left, operator, all, right })
    }

    fn membership(&mut self, left: Box<Expr>) -> Result<Expr> {
        let mut list = self.parenthesized(Self::query_or_list)?;
        Ok(match list[..] {
            [Expr::Subquery(_)] => {
                Expr::Quantified { left, operator: "=".to_owned(), all: false, right: Box::new(list.remove(0)) }
            }
            _ => Expr::InList(left, list),
        })
    }

    fn between(&mut self, value: Box<Expr>) -> Result<Expr> {
        let symmetric = self.choose([("symmetric", true), ("asymmetric", false)]).unwrap_or(false);
        let low = Box::new(self.expr_above(Precedence::UnaryNot)?);
        self.expect("and")?;
        Ok(Expr::Between { value, low, high: Box::new(self.expr_above(Precedence::Between)?), symmetric })
    }

    fn like_pattern(&mut self, text: Box<Expr>, operator: &str, precedence: u8) -> Result<Expr> {
        let span = self.span();
        Ok(match self.right_side(text, operator.to_owned(), precedence)? {
            Expr::Binary(text, operator, pattern) if self.take("escape") => {
                let escaped = Expr::call("like_escape", vec![*pattern, self.subexpr(precedence)?], span);
                Expr::Binary(text, operator, Box::new(escaped))
            }
            test => test,
        })
    }

    fn similar_pattern(&mut self, precedence: u8) -> Result<Expr> {
        let (span, pattern) = (self.span(), self.subexpr(precedence)?);
        let backslash = Expr::Literal(Literal::String("\\".to_owned()), span);
        let escape = if self.take("escape") { self.subexpr(precedence)? } else { backslash };
        Ok(Expr::call("similar_to_escape", vec![pattern, escape], span))
    }
}
