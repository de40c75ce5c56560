//! A statement with its literals lifted out, so that statements that differ only in them share a plan.
//!
//! This is one pass over the bytes and no parse. It lifts a literal only where one is sure to be a plain value, and
//! gives up on anything unusual; the statement is then parsed as it stands.

use std::ops::Range;

use minuet_types::{Env, Result, Type, Value, parse_text};

/// Longer statements rarely repeat.
const MAX_BYTES: usize = 4096;
const STATEMENTS: [&str; 5] = ["select", "insert", "update", "delete", "call"];
/// A literal after any other word may belong to it, as in `date '2026-01-31'`.
const WORDS_BEFORE_VALUES: [&str; 10] =
    ["select", "where", "and", "or", "between", "like", "then", "else", "limit", "offset"];
/// In these clauses a number can be a position, and an expression must match its twin in the select list.
const WORDS_THAT_KEEP_LITERALS: [&str; 2] = ["by", "on"];

#[derive(Default)]
pub struct NormalizedQuery {
    /// The statement with `$n` for each literal, then a zero byte and a letter for each literal's type.
    key: String,
    text_bytes: usize,
    literals: Vec<(Range<usize>, Type)>,
}

impl NormalizedQuery {
    /// Normalises `sql`. False unless it is one short SELECT, INSERT, UPDATE, DELETE or CALL.
    pub fn read(&mut self, sql: &str) -> bool {
        self.key.clear();
        self.literals.clear();
        let first_word =
            sql.trim_start().split(|letter: char| !letter.is_ascii_alphabetic()).next().unwrap_or_default();
        if sql.len() > MAX_BYTES || !is_one_of(first_word, &STATEMENTS) || self.find_literals(sql).is_none() {
            return false;
        }
        let mut copied = 0;
        for (number, (range, _)) in (1usize..).zip(&self.literals) {
            self.key.push_str(&sql[copied..range.start]);
            self.key.push('$');
            self.key.push_str(itoa::Buffer::new().format(number));
            copied = range.end;
        }
        self.key.push_str(&sql[copied..]);
        self.text_bytes = self.key.len();
        self.key.push('\0');
        self.key.extend(self.literals.iter().filter_map(|(_, ty)| char::from_u32(ty.oid())));
        true
    }

    pub fn key(&self) -> &str {
        &self.key
    }

    /// The statement with parameters for its literals.
    pub fn text(&self) -> &str {
        &self.key[..self.text_bytes]
    }

    /// The type of each literal: unknown for a string.
    pub fn types(&self) -> Vec<Type> {
        self.literals.iter().map(|(_, ty)| *ty).collect()
    }

    /// The literals of `sql`, which this was read from, as values of the types that binding gave them.
    pub fn values(&self, sql: &str, types: &[Type], env: &Env) -> Result<Vec<Value>> {
        let value = |((range, _), ty): (&(Range<usize>, Type), &Type)| match sql[range.clone()].strip_prefix('\'') {
            Some(quoted) => parse_text(&quoted[..quoted.len() - 1].replace("''", "'"), *ty, env),
            None => parse_text(&sql[range.clone()], *ty, env),
        };
        self.literals.iter().zip(types).map(value).collect()
    }

    fn find_literals(&mut self, sql: &str) -> Option<()> {
        let bytes = sql.as_bytes();
        let end_of =
            |from: usize, is_part: fn(u8) -> bool| from + bytes[from..].iter().take_while(|b| is_part(**b)).count();
        let (mut at, mut expects_value, mut keeps_literals) = (0, false, false);
        while let Some(&byte) = bytes.get(at) {
            let start = at;
            let next = bytes.get(at + 1).copied();
            let mut literal = None;
            at += 1;
            match byte {
                _ if byte.is_ascii_whitespace() => continue,
                b'\'' | b'"' => {
                    at = end_of_quoted(bytes, start)?;
                    // A prefix, as in E'…', changes how the text reads.
                    if start > 0 && (is_word_part(bytes[start - 1]) || bytes[start - 1] == b'&') {
                        return None;
                    }
                    literal = (byte == b'\'').then_some(Type::UNKNOWN);
                }
                b'0'..=b'9' => {
                    at = end_of(at, |byte| is_word_part(byte) || byte == b'.');
                    literal = number_type(&sql[start..at]);
                }
                b'$' | b'\0' => return None,
                b'-' if next == Some(b'-') => return None,
                b'/' if next == Some(b'*') => return None,
                b';' => return sql[at..].trim().is_empty().then_some(()),
                _ if is_word_part(byte) => {
                    at = end_of(at, is_word_part);
                    let word = &sql[start..at];
                    expects_value = is_one_of(word, &WORDS_BEFORE_VALUES);
                    keeps_literals = is_one_of(word, &WORDS_THAT_KEEP_LITERALS)
                        || keeps_literals && !is_one_of(word, &["where", "limit", "offset", "set"]);
                    continue;
                }
                _ => {}
            }
            let touches_word = bytes.get(at).is_some_and(|byte| is_word_part(*byte));
            if let Some(ty) = literal.filter(|_| expects_value && !keeps_literals && !touches_word) {
                self.literals.push((start..at, ty));
            }
            expects_value = b"(,=<>+-*/%|".contains(&byte);
        }
        Some(())
    }
}

fn is_one_of(word: &str, words: &[&str]) -> bool {
    words.iter().any(|candidate| candidate.eq_ignore_ascii_case(word))
}

pub(super) fn is_word_part(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || !byte.is_ascii()
}

fn end_of_quoted(bytes: &[u8], start: usize) -> Option<usize> {
    let mut at = start;
    while bytes.get(at) == Some(&bytes[start]) {
        at += 2 + bytes[at + 1..].iter().position(|byte| *byte == bytes[start])?;
    }
    Some(at)
}

/// None for the numbers whose type depends on a sign before them, and for exponents.
fn number_type(text: &str) -> Option<Type> {
    match text.parse::<i64>() {
        Ok(0x8000_0000) => None,
        Ok(number) => Some(if i32::try_from(number).is_ok() { Type::INT4 } else { Type::INT8 }),
        Err(_) => {
            let (whole, fraction) = text.split_once('.')?;
            whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit()).then_some(Type::NUMERIC)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lifted(sql: &str) -> Option<String> {
        let mut query = NormalizedQuery::default();
        query.read(sql).then(|| query.text().to_owned())
    }

    #[test]
    fn lifts_plain_values() {
        let sql = "UPDATE t1 SET a = a + -5, b = 'it''s' WHERE id = 1.5;";
        assert_eq!(lifted(sql).unwrap(), "UPDATE t1 SET a = a + -$1, b = $2 WHERE id = $3;");
    }

    #[test]
    fn keeps_literals_that_are_syntax() {
        let sql = "select date '2026-01-31', 1e5, \"a = 1\" from t order by 1, 2 limit 3";
        assert_eq!(lifted(sql).unwrap(), sql.replace("limit 3", "limit $1"));
    }

    #[test]
    fn gives_up_on_the_unusual() {
        for sql in ["select 1; select 2", "select E'\\''", "select $$a$$", "select 1 -- x", "select 'a", "begin"] {
            assert_eq!(lifted(sql), None, "{sql}");
        }
    }
}
