//! Splits a body into tokens. It needs to know only where SQL's strings and comments end, and not its operators.

use minuet_types::{Result, bail, interrupt};

use crate::limits::MAX_IDENTIFIER_BYTES;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// A keyword, a name without quotes, or `$1`.
    Word,
    QuotedName,
    String,
    Number,
    Symbol,
    End,
}

#[derive(Clone, Copy)]
pub(super) struct Token<'s> {
    pub kind: Kind,
    pub text: &'s str,
    /// In bytes.
    pub start: usize,
    pub line: u32,
}

impl Token<'_> {
    /// Whether it is this keyword or symbol.
    pub fn is(&self, text: &str) -> bool {
        matches!(self.kind, Kind::Word | Kind::Symbol) && self.text.eq_ignore_ascii_case(text)
    }

    pub fn end(&self) -> usize {
        self.start + self.text.len()
    }

    pub fn name(&self) -> Option<String> {
        let mut name = match self.kind {
            Kind::Word => self.text.to_ascii_lowercase(),
            Kind::QuotedName => self.text[1..self.text.len() - 1].replace("\"\"", "\""),
            _ => return None,
        };
        name.truncate(name.floor_char_boundary(MAX_IDENTIFIER_BYTES));
        Some(name)
    }
}

/// The last token is of [`Kind::End`].
pub(super) fn tokenize(source: &str) -> Result<Vec<Token<'_>>> {
    let (mut tokens, mut start, mut line) = (Vec::new(), 0, 1);
    while start < source.len() {
        interrupt::poll()?;
        let (kind, length) = next_token(&source[start..])?;
        let text = &source[start..start + length];
        tokens.extend(kind.map(|kind| Token { kind, text, start, line }));
        line += text.bytes().filter(|byte| *byte == b'\n').count() as u32;
        start += length;
    }
    tokens.push(Token { kind: Kind::End, text: "", start, line });
    Ok(tokens)
}

/// Its kind and its length. White space and comments have no kind.
fn next_token(text: &str) -> Result<(Option<Kind>, usize)> {
    let bytes = text.as_bytes();
    let run = |from: usize, is_part: fn(u8) -> bool| from + bytes[from..].iter().take_while(|b| is_part(**b)).count();
    Ok(match bytes {
        [first, ..] if first.is_ascii_whitespace() => (None, run(1, |byte| byte.is_ascii_whitespace())),
        [b'-', b'-', ..] => (None, run(2, |byte| byte != b'\n' && byte != b'\r')),
        [b'/', b'*', ..] => (None, comment_length(bytes)?),
        [b'e' | b'E', b'\'', ..] => (Some(Kind::String), 1 + quoted_length(&bytes[1..], true)?),
        [b'\'', ..] => (Some(Kind::String), quoted_length(bytes, false)?),
        [b'"', ..] => (Some(Kind::QuotedName), quoted_length(bytes, false)?),
        [b'$', b'0'..=b'9', ..] => (Some(Kind::Word), run(1, |byte| byte.is_ascii_digit())),
        [b'$', ..] if bytes.get(run(1, is_name_part)) == Some(&b'$') => {
            let tag = &text[..=run(1, is_name_part)];
            let Some(inner) = text[tag.len()..].find(tag) else {
                bail!(SYNTAX_ERROR, "unterminated dollar-quoted string");
            };
            (Some(Kind::String), inner + 2 * tag.len())
        }
        [b'0'..=b'9', ..] => (Some(Kind::Number), run(1, |byte| byte.is_ascii_digit())),
        [first, ..] if is_name_part(*first) => (Some(Kind::Word), run(1, |byte| is_name_part(byte) || byte == b'$')),
        [b':', b'=' | b':', ..] | [b'.', b'.', ..] | [b'<', b'<', ..] | [b'>', b'>', ..] | [b'=', b'>', ..] => {
            (Some(Kind::Symbol), 2)
        }
        _ => (Some(Kind::Symbol), 1),
    })
}

fn is_name_part(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || !byte.is_ascii()
}

fn quoted_length(bytes: &[u8], has_escapes: bool) -> Result<usize> {
    let (quote, mut at) = (bytes[0], 1);
    while let Some(&byte) = bytes.get(at) {
        if byte == quote && bytes.get(at + 1) != Some(&quote) {
            return Ok(at + 1);
        }
        at += if byte == quote || has_escapes && byte == b'\\' { 2 } else { 1 };
    }
    bail!(SYNTAX_ERROR, "unterminated quoted {}", if quote == b'"' { "identifier" } else { "string" })
}

fn comment_length(bytes: &[u8]) -> Result<usize> {
    let (mut depth, mut at) = (1, 2);
    while depth > 0 {
        match bytes.get(at..at + 2) {
            Some(b"/*") => (depth, at) = (depth + 1, at + 2),
            Some(b"*/") => (depth, at) = (depth - 1, at + 2),
            Some(_) => at += 1,
            None => bail!(SYNTAX_ERROR, "unterminated /* comment"),
        }
    }
    Ok(at)
}
