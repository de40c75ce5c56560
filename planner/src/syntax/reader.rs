//! The steps that our statements are read with.

use minuet_catalog::Name;
use minuet_types::{Error, bail, error};
use sqlparser::ast;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::Token;

use super::source::{byte_offset, identifier, parser_error, relation_name, syntax_error};
use super::{Statement, TypeName, backtracking, tokens};
use minuet_types::is_reserved;

type Result<T, E = Error> = std::result::Result<T, E>;

pub(super) struct Reader<'a> {
    sql: &'a str,
    /// What may qualify a schema.
    pub database: &'a str,
    parser: Parser<'static>,
}

impl<'a> Reader<'a> {
    pub fn new(sql: &'a str) -> Result<Reader<'a>> {
        Ok(Reader { sql, database: "", parser: tokens::parser(tokens::tokenize(sql)?) })
    }

    pub fn statements(mut self) -> Result<Vec<Statement>> {
        let mut statements = Vec::new();
        loop {
            while self.take_token(Token::SemiColon) {}
            if *self.peek(0) == Token::EOF {
                return Ok(statements);
            }
            statements.push(self.statement()?);
            if !self.at_end() {
                return Err(self.unexpected());
            }
        }
    }

    pub fn peek(&self, ahead: usize) -> &Token {
        &self.parser.peek_nth_token_ref(ahead).token
    }

    pub fn advance(&mut self) {
        self.parser.advance_token();
    }

    pub fn at_end(&self) -> bool {
        matches!(self.peek(0), Token::SemiColon | Token::EOF)
    }

    pub fn unexpected(&self) -> Error {
        let token = self.parser.peek_token_ref();
        syntax_error(self.sql, token.span.start, &token.token.to_string())
    }

    /// Whether these words, separated by spaces, come next.
    pub fn sees(&self, words: &str) -> bool {
        words.split(' ').enumerate().all(|(ahead, word)| tokens::is_word(self.peek(ahead), word))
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
            items.push(item(self)?);
        }
        Ok(items)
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

    pub fn identifier(&mut self) -> Result<String> {
        match self.peek(0) {
            Token::Word(word) if word.quote_style.is_none() && is_reserved(&word.value) => Err(self.unexpected()),
            _ => self.word(),
        }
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

    pub fn dotted(&mut self) -> Result<Vec<String>> {
        let mut parts = vec![self.identifier()?];
        while self.take_token(Token::Period) {
            parts.push(self.word()?);
        }
        Ok(parts)
    }

    pub fn name(&mut self) -> Result<Name> {
        relation_name(self.dotted()?, self.database)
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
    pub fn delegate<T>(&mut self, parse: impl FnOnce(&mut Parser<'static>) -> Result<T, ParserError>) -> Result<T> {
        backtracking::bounded(|| parse(&mut self.parser))?.map_err(|error| parser_error(self.sql, error))
    }

    pub fn expr(&mut self) -> Result<ast::Expr> {
        self.delegate(Parser::parse_expr)
    }

    pub fn query(&mut self) -> Result<Box<ast::Query>> {
        self.delegate(Parser::parse_query)
    }

    pub fn type_name(&mut self) -> Result<TypeName> {
        TypeName::of(&self.delegate(Parser::parse_data_type)?)
    }

    /// The text that `read` passes over.
    pub fn text_of<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<String> {
        let start = byte_offset(self.sql, self.parser.peek_token_ref().span.start);
        read(self)?;
        let last = self.parser.token_at(self.parser.index().saturating_sub(1)).span.end;
        let end = if last.line == 0 { self.sql.len() } else { byte_offset(self.sql, last) };
        Ok(self.sql.get(start..end).unwrap_or_default().to_owned())
    }
}
