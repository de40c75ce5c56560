//! The steps that our statements are read with.

use std::cell::{Cell, RefCell};
use std::ops::Range;

use foldhash::HashMap;
use minuet_catalog::Name;
use minuet_types::{Error, bail, error, interrupt, is_reserved};
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Location, Token};

use super::ast::{DataType, Expr, Path, Span};
use super::dialect::Postgres;
use super::expr::array_of;
use super::source::{byte_offset, identifier, parser_error, relation_name, syntax_error};
use super::{Statement, TypeName, tokens};
use crate::limits::MAX_NESTING;

type Result<T, E = Error> = std::result::Result<T, E>;

/// The state of one parse. The dialect holds it, as its hooks are given nothing else.
#[derive(Debug, Default)]
pub(super) struct Context {
    sql: String,
    /// What may qualify a schema.
    pub database: String,
    /// By position, our nodes that have a leaf in a tree that sqlparser is still building.
    pub nodes: RefCell<HashMap<Location, Expr>>,
    /// The error of a hook, which sqlparser's error type cannot carry.
    pub failure: RefCell<Option<Error>>,
    depth: Cell<usize>,
}

/// Fails unless `read` takes the whole text.
pub(super) fn read<T>(sql: &str, database: &str, read: impl FnOnce(&mut Reader) -> Result<T>) -> Result<T> {
    let tokens = tokens::tokenize(sql)?;
    let dialect = Postgres(Context { sql: sql.to_owned(), database: database.to_owned(), ..Context::default() });
    let mut parser = Parser::new(&dialect).with_recursion_limit(MAX_NESTING).with_tokens_with_locations(tokens);
    let mut reader = Reader::new(&dialect.0, &mut parser);
    let value = read(&mut reader)?;
    if reader.at_end() { Ok(value) } else { Err(reader.unexpected()) }
}

pub(super) struct Reader<'a, 'p> {
    pub context: &'a Context,
    parser: &'a mut Parser<'p>,
}

impl<'a, 'p> Reader<'a, 'p> {
    pub fn new(context: &'a Context, parser: &'a mut Parser<'p>) -> Reader<'a, 'p> {
        Reader { context, parser }
    }

    pub fn statements(&mut self) -> Result<Vec<(Statement, std::ops::Range<usize>)>> {
        let (mut statements, mut offsets) = (Vec::new(), super::source::Offsets::new(&self.context.sql));
        loop {
            while self.take_token(Token::SemiColon) {}
            if *self.peek(0) == Token::EOF {
                return Ok(statements);
            }
            let (start, statement) = (self.span().start, self.statement()?);
            statements.push((statement, offsets.of(start)..offsets.of(self.end_of_last_token())));
            if !self.at_end() {
                return Err(self.unexpected());
            }
        }
    }

    pub fn peek(&self, ahead: usize) -> &Token {
        &self.parser.peek_nth_token_ref(ahead).token
    }

    /// Of the next token.
    pub fn span(&self) -> Span {
        self.parser.peek_token_ref().span
    }

    pub fn end_of_last_token(&self) -> Location {
        self.parser.token_at(self.parser.index().saturating_sub(1)).span.end
    }

    pub fn advance(&mut self) {
        self.parser.advance_token();
    }

    pub fn at_end(&self) -> bool {
        matches!(self.peek(0), Token::SemiColon | Token::EOF)
    }

    pub fn unexpected(&self) -> Error {
        let token = self.parser.peek_token_ref();
        syntax_error(&self.context.sql, token.span.start, &token.token.to_string())
    }

    /// Whether these words, separated by spaces, come next.
    pub fn sees(&self, words: &str) -> bool {
        self.sees_at(0, words)
    }

    pub fn sees_at(&self, ahead: usize, words: &str) -> bool {
        matches!(self.peek(ahead), Token::Word(_))
            && words.split(' ').zip(ahead..).all(|(word, ahead)| tokens::is_word(self.peek(ahead), word))
    }

    pub fn take(&mut self, words: &str) -> bool {
        let seen = self.sees(words);
        if seen {
            words.split(' ').for_each(|_| self.advance());
        }
        seen
    }

    /// The value beside the first of these phrases that comes next.
    pub fn choose<T, const N: usize>(&mut self, choices: [(&str, T); N]) -> Option<T> {
        choices.into_iter().find(|(words, _)| self.take(words)).map(|(_, value)| value)
    }

    pub fn expect(&mut self, words: &str) -> Result<()> {
        words.split(' ').try_for_each(|word| if self.take(word) { Ok(()) } else { Err(self.unexpected()) })
    }

    /// Fails if one of these phrases, which PostgreSQL takes here, comes next.
    pub fn refuse(&self, context: &str, phrases: &[&str]) -> Result<()> {
        match phrases.iter().find(|words| self.sees(words)) {
            Some(words) => Err(Error::unsupported(format!("{context} {}", words.to_uppercase()).trim_start())),
            None => Ok(()),
        }
    }

    pub fn take_token(&mut self, token: Token) -> bool {
        self.parser.consume_token(&token)
    }

    pub fn expect_token(&mut self, token: Token) -> Result<()> {
        if self.take_token(token) { Ok(()) } else { Err(self.unexpected()) }
    }

    pub fn sees_parenthesis(&self) -> bool {
        *self.peek(0) == Token::LParen
    }

    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.take_token(Token::Comma) {
            interrupt::poll()?;
            items.push(item(self)?);
        }
        Ok(items)
    }

    /// A list, or an empty one before a closing parenthesis.
    pub fn list_or_none<T>(&mut self, item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        if *self.peek(0) == Token::RParen { Ok(Vec::new()) } else { self.list(item) }
    }

    /// For recursion that needs no parentheses, whose depth is limited already.
    pub fn nested<T>(&mut self, inner: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let depth = self.context.depth.get();
        if depth >= MAX_NESTING {
            bail!(STATEMENT_TOO_COMPLEX, "statement is nested more than {MAX_NESTING} levels deep");
        }
        self.context.depth.set(depth + 1);
        let value = inner(self);
        self.context.depth.set(depth);
        value
    }

    pub fn parenthesized<T>(&mut self, inner: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.expect_token(Token::LParen)?;
        let value = inner(self)?;
        self.expect_token(Token::RParen)?;
        Ok(value)
    }

    /// A list in parentheses, or an empty one if no parenthesis comes next.
    pub fn optional_list<T>(&mut self, item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        if self.sees_parenthesis() { self.parenthesized(|reader| reader.list(item)) } else { Ok(Vec::new()) }
    }

    pub fn identifier_list(&mut self) -> Result<Vec<String>> {
        self.parenthesized(|reader| reader.list(Self::identifier))
    }

    pub fn sees_identifier(&self) -> bool {
        matches!(self.peek(0), Token::Word(word) if word.quote_style.is_some() || !is_reserved(&word.value))
    }

    pub fn identifier(&mut self) -> Result<String> {
        if self.sees_identifier() { self.word() } else { Err(self.unexpected()) }
    }

    /// An identifier, or any keyword.
    pub fn word(&mut self) -> Result<String> {
        let token = self.parser.peek_token_ref();
        let Token::Word(word) = &token.token else { return Err(self.unexpected()) };
        if word.value.is_empty() {
            bail!(SYNTAX_ERROR, "zero-length delimited identifier");
        }
        let word = identifier(&word.to_ident(token.span));
        self.advance();
        Ok(word)
    }

    /// Words joined by dots. It stops before `.*`.
    pub fn path(&mut self) -> Result<Path> {
        let (start, mut parts) = (self.span().start, vec![self.word()?]);
        while *self.peek(1) != Token::Mul && self.take_token(Token::Period) {
            parts.push(self.word()?);
        }
        Ok(Path { parts, span: Span::new(start, self.end_of_last_token()) })
    }

    pub fn dotted(&mut self) -> Result<Vec<String>> {
        if self.sees_identifier() { Ok(self.path()?.parts) } else { Err(self.unexpected()) }
    }

    pub fn name(&mut self) -> Result<Name> {
        relation_name(self.dotted()?, &self.context.database)
    }

    /// A word, a string or a number, as the value of a setting or an option.
    pub fn option_value(&mut self) -> Result<String> {
        let sign = if self.take_token(Token::Minus) { "-" } else { "" };
        self.take_token(Token::Plus);
        let value = match self.peek(0) {
            Token::Number(digits, _) => format!("{sign}{digits}"),
            _ if !sign.is_empty() => return Err(self.unexpected()),
            Token::SingleQuotedString(text) | Token::EscapedStringLiteral(text) => text.clone(),
            Token::DollarQuotedString(text) => text.value.clone(),
            _ => return self.word(),
        };
        self.advance();
        Ok(value)
    }

    pub fn string(&mut self) -> Result<String> {
        match self.peek(0) {
            Token::SingleQuotedString(_) | Token::EscapedStringLiteral(_) | Token::DollarQuotedString(_) => {
                self.option_value()
            }
            _ => Err(self.unexpected()),
        }
    }

    pub fn sees_integer(&self) -> bool {
        matches!(self.peek(0), Token::Number(..) | Token::Minus | Token::Plus)
    }

    pub fn integer(&mut self) -> Result<i64> {
        if !self.sees_integer() {
            return Err(self.unexpected());
        }
        let text = self.option_value()?;
        text.parse().map_err(|_| error!(NUMERIC_VALUE_OUT_OF_RANGE, "value \"{text}\" is out of range for type bigint"))
    }

    /// Hands over to sqlparser.
    pub fn delegate<T>(&mut self, parse: impl FnOnce(&mut Parser<'p>) -> Result<T, ParserError>) -> Result<T> {
        let parsed = parse(self.parser);
        self.context.failure.take().map_or(Ok(()), Err)?;
        parsed.map_err(|error| parser_error(&self.context.sql, error))
    }

    pub fn data_type(&mut self) -> Result<DataType> {
        let data_type = self.delegate(Parser::parse_data_type)?;
        if !self.take("array") {
            return Ok(data_type);
        }
        // As in PostgreSQL, a declared size means nothing.
        if self.take_token(Token::LBracket) {
            self.integer()?;
            self.expect_token(Token::RBracket)?;
        }
        Ok(array_of(data_type))
    }

    pub fn type_name(&mut self) -> Result<TypeName> {
        TypeName::of(&self.data_type()?)
    }

    /// The text that `read` passes over.
    pub fn text_of<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<String> {
        self.with_tokens(read).map(|(_, tokens)| self.text_at(tokens))
    }

    /// Also returns the positions of the tokens that `read` passes over.
    pub fn with_tokens<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<(T, Range<usize>)> {
        let start = self.parser.index();
        read(self).map(|value| (value, start..self.parser.index()))
    }

    pub fn text_at(&self, tokens: Range<usize>) -> String {
        let sql = &self.context.sql;
        let start = byte_offset(sql, self.parser.token_at(tokens.start).span.start);
        let last = self.parser.token_at(tokens.end.saturating_sub(1)).span.end;
        let end = if last.line == 0 { sql.len() } else { byte_offset(sql, last) };
        sql.get(start..end).unwrap_or_default().to_owned()
    }

    /// Without the parentheses that enclose all of them. The first and the last need not be a pair, as in `(a) AND (b)`.
    pub fn within_parentheses(&self, mut tokens: Range<usize>) -> Range<usize> {
        let is_enclosed = |tokens: &Range<usize>| {
            let mut depth = 0;
            let first_at_top = tokens.clone().find(|at| {
                match self.parser.token_at(*at).token {
                    Token::LParen => depth += 1,
                    Token::RParen => depth -= 1,
                    _ => {}
                }
                depth == 0
            });
            tokens.len() > 2 && first_at_top == Some(tokens.end - 1)
        };
        while is_enclosed(&tokens) {
            tokens = tokens.start + 1..tokens.end - 1;
        }
        tokens
    }
}
