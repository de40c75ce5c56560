//! SQL as a client writes it while `standard_conforming_strings` is off.

use std::borrow::Cow;

use super::normalize::is_word_part;

/// The same statements with `E` before each plain string that has a backslash, so that they read alike under any setting.
pub fn with_escape_strings(sql: &str) -> Cow<'_, str> {
    if !sql.contains('\\') {
        return sql.into();
    }
    let (mut text, mut rest) = (String::with_capacity(sql.len()), sql);
    while !rest.is_empty() {
        let token;
        (token, rest) = rest.split_at(token_length(rest).unwrap_or(rest.len()));
        if token.starts_with('\'') && token.contains('\\') {
            text.push_str(" E");
        }
        text.push_str(token);
    }
    text.into()
}

/// None if the token runs to the end.
fn token_length(sql: &str) -> Option<usize> {
    let length_with = |from: usize, closer: &str| Some(from + sql[from..].find(closer)? + closer.len());
    match sql.as_bytes() {
        [b'\'', ..] => string_length(sql.as_bytes(), 1),
        [b'e' | b'E', b'\'', ..] => string_length(sql.as_bytes(), 2),
        [b'"', ..] => length_with(1, "\""),
        [b'-', b'-', ..] => sql.find(['\n', '\r']),
        [b'/', b'*', ..] => comment_length(sql.as_bytes()),
        [b'$', rest @ ..] => match rest.iter().position(|byte| !is_word_part(*byte))? {
            tag if rest[tag] == b'$' && !rest[0].is_ascii_digit() => length_with(tag + 2, &sql[..tag + 2]),
            _ => Some(1),
        },
        [first, ..] if is_word_part(*first) && !first.is_ascii_digit() => {
            sql.bytes().position(|byte| !is_word_part(byte) && byte != b'$')
        }
        _ => Some(1),
    }
}

fn string_length(sql: &[u8], mut at: usize) -> Option<usize> {
    loop {
        at += match sql.get(at..)? {
            [b'\\', ..] | [b'\'', b'\'', ..] => 2,
            [b'\'', ..] => return Some(at + 1),
            _ => 1,
        };
    }
}

fn comment_length(sql: &[u8]) -> Option<usize> {
    let (mut at, mut depth) = (2, 1usize);
    while depth > 0 {
        (at, depth) = match sql.get(at..)? {
            [b'/', b'*', ..] => (at + 2, depth + 1),
            [b'*', b'/', ..] => (at + 2, depth - 1),
            _ => (at + 1, depth),
        };
    }
    Some(at)
}
