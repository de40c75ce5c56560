//! Making a query of text: with operators, as plain words, as a phrase, or as people type into a search box.

use super::document::{take_lexeme, weight_of};
use super::query::{AND, OR, Query, Term, checked_distance};
use super::{Configuration, MAX_POSITION};
use crate::limits::check_nesting;
use crate::{Error, Result};

const OPERATORS: &str = "!&|()<";

/// Gives None for a stop word.
type Normalize<'n> = &'n dyn Fn(Term) -> Result<Option<Query>>;

/// A part of a query. Stop words that it has lost at its ends widen the distances to its neighbours in a phrase.
struct Part {
    query: Option<Query>,
    /// Before it and after it. Without a query, both are its whole width.
    gaps: [u32; 2],
}

struct Parser<'a> {
    text: &'a str,
    rest: &'a str,
    normalize: Normalize<'a>,
}

pub fn parse(text: &str, normalize: Normalize) -> Result<Option<Query>> {
    if text.trim().is_empty() {
        return Ok(None);
    }
    let mut parser = Parser { text, rest: text, normalize };
    let whole = parser.list(OR, 0)?;
    if parser.rest.trim().is_empty() { Ok(whole.query) } else { Err(parser.invalid()) }
}

impl Parser<'_> {
    fn invalid(&self) -> Error {
        error!(SYNTAX_ERROR, "syntax error in tsquery: \"{}\"", self.text)
    }

    fn eat(&mut self, symbol: char) -> bool {
        self.rest = self.rest.trim_start();
        self.rest.strip_prefix(symbol).map(|rest| self.rest = rest).is_some()
    }

    fn list(&mut self, operator: u8, depth: usize) -> Result<Part> {
        let mut parts = Vec::new();
        while parts.is_empty() || self.eat(if operator == OR { '|' } else { '&' }) {
            parts.push(if operator == OR { self.list(AND, depth)? } else { self.phrase(depth)? });
        }
        let gaps = match Vec::from_iter(parts.iter().filter(|part| part.query.is_some()))[..] {
            [only] => only.gaps,
            [] if parts.iter().all(|part| part.gaps == parts[0].gaps) => parts[0].gaps,
            _ => [0; 2],
        };
        Ok(Part { query: Query::joined(operator, parts.into_iter().filter_map(|part| part.query)), gaps })
    }

    fn phrase(&mut self, depth: usize) -> Result<Part> {
        let mut left = self.operand(depth)?;
        while self.eat('<') {
            let (distance, rest) = self.rest.split_once('>').ok_or_else(|| self.invalid())?;
            let distance = match distance {
                "-" => 1,
                _ if distance.is_empty() || !distance.bytes().all(|byte| byte.is_ascii_digit()) => {
                    return Err(self.invalid());
                }
                _ => checked_distance(distance.parse().unwrap_or(i64::MAX))?,
            };
            self.rest = rest;
            let right = self.operand(depth)?;
            let between = (left.gaps[1] + u32::from(distance) + right.gaps[0]).min(u32::from(MAX_POSITION) + 1);
            left = match (left.query, right.query) {
                (Some(first), Some(second)) => Part {
                    query: Some(Query::phrase(first, between as u16, second)?),
                    gaps: [left.gaps[0], right.gaps[1]],
                },
                (None, None) => Part { query: None, gaps: [between; 2] },
                (None, query) => Part { query, gaps: [between, right.gaps[1]] },
                (query, None) => Part { query, gaps: [left.gaps[0], between] },
            };
        }
        Ok(left)
    }

    fn operand(&mut self, depth: usize) -> Result<Part> {
        check_nesting(depth, "a tsquery")?;
        if self.eat('!') {
            let inner = self.operand(depth + 1)?;
            return Ok(Part { query: inner.query.map(|query| Query::Not(Box::new(query))), ..inner });
        } else if self.eat('(') {
            let inner = self.list(OR, depth + 1)?;
            return if self.eat(')') { Ok(inner) } else { Err(self.invalid()) };
        }
        let lexeme = if self.rest.starts_with(':') { None } else { take_lexeme(&mut self.rest, OPERATORS) };
        let mut term = Term { lexeme: lexeme.ok_or_else(|| self.invalid())?, weights: 0, is_prefix: false };
        if let Some(marks) = self.rest.strip_prefix(':') {
            self.rest = marks.trim_start_matches(|mark| {
                term.is_prefix |= mark == '*';
                term.weights |= weight_of(mark).map_or(0, |weight| 1 << weight);
                mark == '*' || weight_of(mark).is_some()
            });
        }
        Ok(Part { query: (self.normalize)(term)?, gaps: [0; 2] })
    }
}

/// The lexemes of the term's text in their order, each with the term's weights.
pub fn phrase(configuration: &Configuration, term: &Term) -> Result<Option<Query>> {
    let (mut whole, mut last) = (None, 0);
    for word in configuration.words(&term.lexeme) {
        let Some(lexeme) = word.lexeme else { continue };
        let next = Query::Term(Term { lexeme, weights: term.weights, is_prefix: term.is_prefix });
        whole = Some(if let Some(before) = whole { Query::phrase(before, word.position - last, next)? } else { next });
        last = word.position;
    }
    Ok(whole)
}

pub fn plain_term(text: &str) -> Term {
    Term { lexeme: text.to_owned(), weights: 0, is_prefix: false }
}

/// No text is a syntax error here. Quotes make a phrase, `or` separates alternatives and `-` negates.
pub fn web_search(configuration: &Configuration, text: &str) -> Result<Option<Query>> {
    let is_break = |letter: char| letter.is_whitespace() || OPERATORS.contains(letter);
    let (mut alternatives, mut all, mut rest) = (Vec::new(), Vec::new(), text.trim_start_matches(is_break));
    let (mut negations, mut follows_word) = (0, false);
    while let Some(first) = rest.chars().next() {
        let after_or =
            rest.split_at_checked(2).filter(|(word, _)| word.eq_ignore_ascii_case("or")).map(|(_, after)| after);
        let ends_word = |after: &&str| after.starts_with(|next: char| !next.is_alphanumeric() && !"-_".contains(next));
        if let Some(after) = after_or
            .filter(|after| follows_word && ends_word(after) && after.chars().skip(1).any(|next| !next.is_whitespace()))
        {
            alternatives.extend(Query::joined(AND, all.drain(..)));
            (rest, follows_word) = (after, false);
        } else if first == '-' {
            negations += 1;
            check_nesting(negations, "a tsquery")?;
            (rest, follows_word) = (&rest[1..], false);
        } else {
            let (start, words) = (first.len_utf8(), rest);
            let end = match first {
                '"' => rest[start..].find('"').map_or(rest.len(), |length| length + 2),
                _ => rest[start..]
                    .find(|next| is_break(next) || "\":".contains(next))
                    .map_or(rest.len(), |length| start + length),
            };
            let query = phrase(configuration, &plain_term(words[..end].trim_matches('"')))?;
            all.extend(query.map(|query| (0..negations).fold(query, |query, _| Query::Not(Box::new(query)))));
            (rest, negations, follows_word) = (&rest[end..], 0, true);
        }
        rest = rest.trim_start_matches(is_break);
    }
    Ok(Query::joined(OR, alternatives.into_iter().chain(Query::joined(AND, all))))
}
