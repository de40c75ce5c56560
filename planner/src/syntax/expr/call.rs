//! Calls, and the functions that SQL spells with keywords.

use minuet_types::{Error, Result, bail};
use sqlparser::dialect::Precedence;
use sqlparser::tokenizer::Token;

use crate::syntax::ast::{Call, Expr, Literal, Path, Span};
use crate::syntax::reader::Reader;
use crate::syntax::tokens::is_word;

/// The functions that need no parentheses.
const VALUE_FUNCTIONS: [&str; 11] = [
    "current_catalog",
    "current_date",
    "current_role",
    "current_schema",
    "current_time",
    "current_timestamp",
    "current_user",
    "localtime",
    "localtimestamp",
    "session_user",
    "user",
];

/// The functions with a grammar of their own that Minuet lacks.
const UNSUPPORTED_FUNCTIONS: [&str; 7] =
    ["treat", "xmlelement", "xmlexists", "xmlforest", "xmlpi", "xmlroot", "xmltable"];

impl Reader<'_, '_> {
    pub(in crate::syntax) fn sees_value_function(&self) -> bool {
        let token = self.peek(0);
        VALUE_FUNCTIONS.iter().any(|name| is_word(token, name)) && *self.peek(1) != Token::Period
    }

    /// The call that starts with this word, if it is not written as other calls are.
    pub(super) fn keyword_call(&mut self, word: &str) -> Result<Option<Expr>> {
        let span = self.span();
        if *self.peek(1) != Token::LParen {
            if self.take("collation for") {
                return Ok(Some(Expr::call("pg_collation_for", vec![self.parenthesized(Self::expr)?], span)));
            }
            let is_call = self.sees_value_function() && self.take(word);
            return Ok(is_call.then(|| Expr::call(word, Vec::new(), span)));
        }
        let read = match word {
            "normalize" => Self::normalize,
            "xmlparse" => Self::xml_parse,
            "xmlserialize" => return self.after_word(|reader| reader.parenthesized(Self::xml_serialize)).map(Some),
            "overlay" => Self::overlay,
            "position" => Self::position,
            "substring" => Self::substring,
            "trim" => Self::trim,
            _ if UNSUPPORTED_FUNCTIONS.contains(&word) => return Err(Error::unsupported(word.to_uppercase())),
            _ => return Ok(None),
        };
        let (function, args) = self.after_word(|reader| reader.parenthesized(read))?;
        Ok(Some(Expr::call(function, args, span)))
    }

    /// Reads an argument after each of these words that comes next, and then any that follow commas.
    fn arguments_after(&mut self, mut args: Vec<Expr>, words: &[&str]) -> Result<Vec<Expr>> {
        for word in words {
            if !self.take(word) {
                break;
            }
            args.push(self.expr()?);
        }
        while self.take_token(Token::Comma) {
            args.push(self.expr()?);
        }
        Ok(args)
    }

    fn normalize(&mut self) -> Result<(&'static str, Vec<Expr>)> {
        let mut args = vec![self.expr()?];
        if self.take_token(Token::Comma) {
            let form = ["NFC", "NFD", "NFKC", "NFKD"]
                .into_iter()
                .find(|form| self.take(form))
                .ok_or_else(|| self.unexpected())?;
            args.push(Expr::Literal(Literal::String(form.to_owned()), Span::empty()));
        }
        Ok(("normalize", args))
    }

    fn xml_parse(&mut self) -> Result<(&'static str, Vec<Expr>)> {
        let function = self.choose([("content", "xmlparse_content"), ("document", "xmlparse_document")]);
        let call = (function.ok_or_else(|| self.unexpected())?, vec![self.expr()?]);
        // PostgreSQL too keeps the white space either way.
        _ = self.take("preserve whitespace") || self.take("strip whitespace");
        Ok(call)
    }

    fn xml_serialize(&mut self) -> Result<Expr> {
        let function = self.choose([("content", "xmlserialize_content"), ("document", "xmlserialize_document")]);
        let text = Expr::call(function.ok_or_else(|| self.unexpected())?, vec![self.expr()?], Span::empty());
        self.expect("as")?;
        Ok(Expr::cast(text, self.data_type()?))
    }

    fn overlay(&mut self) -> Result<(&'static str, Vec<Expr>)> {
        let text = self.expr()?;
        Ok(("overlay", self.arguments_after(vec![text], &["placing", "from", "for"])?))
    }

    fn position(&mut self) -> Result<(&'static str, Vec<Expr>)> {
        let sought = self.expr_above(Precedence::Between)?;
        self.expect("in")?;
        Ok(("position", vec![self.expr()?, sought]))
    }

    fn substring(&mut self) -> Result<(&'static str, Vec<Expr>)> {
        // SIMILAR would otherwise be taken for the start of SIMILAR TO.
        let (span, text) = (self.span(), self.expr_above(Precedence::Like)?);
        if self.take("for") {
            let count = self.expr()?;
            let start = if self.take("from") { self.expr()? } else { Expr::Literal(Literal::Number("1".into()), span) };
            return Ok(("substring", vec![text, start, count]));
        }
        let words = if self.sees("similar") { ["similar", "escape"] } else { ["from", "for"] };
        Ok(("substring", self.arguments_after(vec![text], &words)?))
    }

    fn trim(&mut self) -> Result<(&'static str, Vec<Expr>)> {
        let function = self.choose([("leading", "ltrim"), ("trailing", "rtrim"), ("both", "btrim")]).unwrap_or("btrim");
        self.take("from");
        let first = self.list(Self::expr)?;
        let text = if self.take("from") { self.list(Self::expr)? } else { Vec::new() };
        Ok((function, text.into_iter().chain(first).collect()))
    }

    pub(super) fn call(&mut self, name: Path) -> Result<Call> {
        let mut call = Call::of(name);
        self.parenthesized(|reader| {
            call.is_star = reader.take_token(Token::Mul);
            if !call.is_star {
                call.distinct = reader.choose([("distinct", true), ("all", false)]).unwrap_or(false);
                reader.list_or_none(|reader| reader.argument(&mut call))?;
                call.order = reader.order_by()?;
            }
            Ok(())
        })?;
        if self.take("within group") {
            call.within_group = self.parenthesized(Self::order_by)?;
            if !call.order.is_empty() || call.distinct || call.is_variadic {
                bail!(SYNTAX_ERROR, "cannot use ORDER BY, DISTINCT or VARIADIC with WITHIN GROUP");
            }
        }
        if *self.peek(1) == Token::LParen && self.take("filter") {
            call.filter = Some(self.parenthesized(|reader| reader.expect("where").and_then(|()| reader.expr()))?);
        }
        call.over = self.take("over").then(|| self.over()).transpose()?;
        Ok(call)
    }

    fn argument(&mut self, call: &mut Call) -> Result<()> {
        if call.is_variadic {
            return Err(self.unexpected());
        }
        call.is_variadic = self.take("variadic");
        if matches!(self.peek(1), Token::RArrow | Token::Assignment) {
            let name = self.word()?;
            call.named_args.push((name, self.after_word(Self::expr)?));
        } else if call.named_args.is_empty() {
            call.args.push(self.expr()?);
        } else {
            bail!(SYNTAX_ERROR, "positional argument cannot follow named argument");
        }
        Ok(())
    }
}
