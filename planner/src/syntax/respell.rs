//! PostgreSQL's spellings that sqlparser lacks, put in forms that it takes.

use sqlparser::tokenizer::{Token, TokenWithSpan};

use super::tokens::is_word;
use minuet_types::is_reserved;

/// Stands among an INSERT's columns for OVERRIDING SYSTEM VALUE. No client can write a name with a zero byte.
pub const OVERRIDING: &str = "\0overriding";

/// What the innermost parentheses hold.
#[derive(Clone, Copy, PartialEq)]
enum Group {
    Query,
    Expression,
    /// The VALUES of `IN (VALUES …)`, which sqlparser takes only in FROM.
    Values,
    Substring,
    /// After the SIMILAR of `substring(text SIMILAR pattern ESCAPE character)`.
    SimilarSubstring,
}

/// How many tokens a leading pair of parentheses spans.
fn parenthesized(tokens: &[TokenWithSpan]) -> Option<usize> {
    let mut depth = 0;
    let last = tokens.iter().position(|token| {
        depth += i32::from(token.token == Token::LParen) - i32::from(token.token == Token::RParen);
        depth <= 0
    });
    last.filter(|&last| last > 0).map(|last| last + 1)
}

pub(super) fn respell(tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    let mut cursor =
        Cursor { rest: &tokens, out: Vec::with_capacity(tokens.len()), group: Group::Query, enclosing: Vec::new() };
    while let Some(token) = cursor.rest.first() {
        let innermost = cursor.group;
        cursor.track_group();
        let respelled = match token.token {
            Token::Word(_) => cursor.query().or_else(|| cursor.expression()).or_else(|| cursor.clause()),
            _ => cursor.punctuation(innermost),
        };
        let taken = respelled.as_ref().map_or(1, |(taken, _)| *taken);
        match respelled {
            Some((_, new)) => cursor.out.extend(new.into_iter().map(|new| TokenWithSpan::new(new, token.span))),
            None => cursor.out.push(token.clone()),
        }
        // A clause that is cut short may name more tokens than there are.
        cursor.rest = cursor.rest.get(taken..).unwrap_or_default();
    }
    cursor.out
}

/// How many tokens to take, and what to put in their place.
type Respelled = Option<(usize, Vec<Token>)>;

struct Cursor<'t> {
    rest: &'t [TokenWithSpan],
    out: Vec<TokenWithSpan>,
    group: Group,
    enclosing: Vec<Group>,
}

impl<'t> Cursor<'t> {
    fn next(&self, distance: usize) -> &'t Token {
        self.rest.get(distance).map_or(&Token::EOF, |next| &next.token)
    }

    fn is_next(&self, distance: usize, words: &[&str]) -> bool {
        words.iter().any(|word| is_word(self.next(distance), word))
    }

    fn sees(&self, words: &[&str]) -> bool {
        words.iter().enumerate().all(|(distance, word)| is_word(self.next(distance), word))
    }

    fn follows(&self, words: &[&str]) -> bool {
        self.out.last().is_some_and(|last| words.iter().any(|word| is_word(&last.token, word)))
    }

    fn names_table(&self) -> bool {
        matches!(self.next(1), Token::Word(_))
    }

    fn starts_query(&self) -> bool {
        self.out.last().is_none_or(|last| matches!(last.token, Token::SemiColon | Token::LParen))
            || self.follows(&["union", "intersect", "except", "all"])
            || self.follows(&["as"]) && self.rest.get(1).is_some_and(|next| !is_reserved(&next.token.to_string()))
    }

    fn track_group(&mut self) {
        match self.next(0) {
            Token::LParen => {
                self.enclosing.push(self.group);
                self.group = if self.follows(&["substring"]) { Group::Substring } else { Group::Expression };
            }
            Token::RParen => self.group = self.enclosing.pop().unwrap_or(Group::Query),
            _ if self.is_next(0, &["select", "returning"]) && self.group != Group::Values => self.group = Group::Query,
            _ => {}
        }
    }

    /// `innermost` is the group before this token.
    fn punctuation(&mut self, innermost: Group) -> Respelled {
        let ends_value = self.out.last().is_some_and(|last| matches!(last.token, Token::RParen | Token::RBracket));
        match self.next(0) {
            // sqlparser takes `t.*` only as an item of a select list. No client can write this name without quotes.
            Token::Period if *self.next(1) == Token::Mul && (self.group != Group::Query || ends_value) => {
                Some((2, vec![Token::Period, Token::make_word("*", None)]))
            }
            Token::LParen
                if self.follows(&["in", "any", "some", "all"])
                    && self.is_next(1, &["values"])
                    && *self.next(2) == Token::LParen =>
            {
                self.group = Group::Values;
                Some((1, [&[Token::LParen][..], &select_all_from(), &[Token::LParen]].concat()))
            }
            Token::RParen if innermost == Group::Values => {
                Some((1, vec![Token::RParen, Token::make_word("listed", None), Token::RParen]))
            }
            _ => None,
        }
    }

    fn query(&mut self) -> Respelled {
        let is_bare =
            || matches!(self.next(1), Token::EOF | Token::SemiColon | Token::RParen) || self.is_next(1, &["where"]);
        if self.sees(&["select"]) && is_bare() && self.starts_query() {
            let one_row = [Token::LParen, self.next(0).clone(), Token::make_keyword("TRUE"), Token::RParen];
            let select = [self.next(0).clone(), Token::make_keyword("FROM")];
            Some((1, [&select[..], &one_row, &[Token::make_word("one", None)]].concat()))
        } else if self.sees(&["table"]) && self.names_table() && self.starts_query() {
            Some((1, select_all_from().into()))
        } else if self.sees(&["only"]) && self.follows(&["from", "join", "update"]) && self.names_table() {
            // No table has descendants.
            Some((1, Vec::new()))
        } else if self.sees(&["overriding", "system", "value"]) {
            let has_columns = self.out.pop_if(|last| last.token == Token::RParen).is_some();
            let opening = if has_columns { Token::Comma } else { Token::LParen };
            Some((3, vec![opening, Token::make_word(OVERRIDING, Some('"')), Token::RParen]))
        } else {
            None
        }
    }

    fn expression(&mut self) -> Respelled {
        let is_trim = self.follows(&["both", "leading", "trailing"]) && self.group == Group::Expression;
        if self.sees(&["asymmetric"]) && self.follows(&["between"]) || self.sees(&["from"]) && is_trim {
            Some((1, Vec::new()))
        } else if self.group == Group::Substring && self.sees(&["similar"]) && !self.is_next(1, &["to"]) {
            self.group = Group::SimilarSubstring;
            Some((1, vec![Token::make_keyword("FROM")]))
        } else if self.group == Group::SimilarSubstring && self.sees(&["escape"]) {
            Some((1, vec![Token::make_keyword("FOR")]))
        } else if self.sees(&["operator"])
            && self.is_next(2, &["pg_catalog"])
            && *self.next(5) == Token::RParen
            && self.is_next(6, &["any", "some", "all"])
        {
            Some((6, vec![self.next(4).clone()]))
        } else {
            None
        }
    }

    fn clause(&self) -> Respelled {
        if self.sees(&["exclude", "no", "others"]) {
            Some((3, Vec::new()))
        } else if self.sees(&["using"]) && matches!(self.next(1), Token::Lt | Token::Gt) {
            Some((2, vec![Token::make_keyword(if *self.next(1) == Token::Lt { "ASC" } else { "DESC" })]))
        } else if self.sees(&["fetch"]) && self.is_next(1, &["first", "next"]) {
            self.fetch_of_expression()
        } else if self.sees(&["of"]) && self.follows(&["update", "share"]) && *self.next(2) == Token::Comma {
            self.locked_tables()
        } else if self.sees(&["for", "no", "key", "update"]) {
            // Our row locks have two modes, and this and the next each get the stronger one beside it.
            Some((3, vec![self.next(0).clone()]))
        } else if self.sees(&["for", "key", "share"]) {
            Some((2, vec![self.next(0).clone()]))
        } else {
            None
        }
    }

    fn fetch_of_expression(&self) -> Respelled {
        let length = parenthesized(&self.rest[2..])?;
        let count = self.rest[2..][..length].iter().map(|token| token.token.clone());
        Some(if self.is_next(length + 2, &["row", "rows"]) && self.is_next(length + 3, &["only"]) {
            (length + 4, [Token::make_keyword("LIMIT")].into_iter().chain(count).collect())
        } else {
            let fetch = [self.next(0).clone(), self.next(1).clone()];
            (length + 2, fetch.into_iter().chain(count.skip(1).take(length - 2)).collect())
        })
    }

    /// `FOR UPDATE OF a, b NOWAIT` becomes one clause for each table.
    fn locked_tables(&self) -> Respelled {
        let [lock, mode] = self.out.last_chunk().filter(|[lock, _]| is_word(&lock.token, "for"))?;
        let tables = 1 + (1..).take_while(|table| *self.next(2 * table) == Token::Comma).count();
        let waiting = (2 * tables..).take(2).take_while(|&at| self.is_next(at, &["nowait", "skip", "locked"]));
        let waiting: Vec<Token> = waiting.map(|at| self.next(at).clone()).collect();
        let clause =
            |table| [&lock.token, &mode.token, self.next(0), self.next(2 * table + 1)].into_iter().chain(&waiting);
        Some((2 * tables + waiting.len(), (0..tables).flat_map(clause).skip(2).cloned().collect()))
    }
}

fn select_all_from() -> [Token; 3] {
    [Token::make_keyword("SELECT"), Token::Mul, Token::make_keyword("FROM")]
}
