//! The tokens of a `jsonpath`.

use crate::{Error, Numeric, Result, interrupt};

/// Each comes before any that is its prefix.
const SYMBOLS: &str = "&& || ** <= >= == <> != ? % $ . [ ] { } ( ) ! < > @ , * - + /";
const SPECIAL: &str = "?%$.[]{}()|&!=<>@#,*:-+/\"";

#[derive(Clone, PartialEq)]
pub(super) enum Token {
    Symbol(&'static str),
    Word(String),
    String(String),
    Variable(String),
    Number(Numeric),
    End,
}

pub(super) fn invalid(near: &str) -> Error {
    error!(SYNTAX_ERROR, "syntax error {near} of jsonpath input")
}

fn is_in_word(letter: char) -> bool {
    !SPECIAL.contains(letter) && !letter.is_ascii_whitespace()
}

pub(super) fn tokens(mut rest: &str) -> Result<Vec<Token>> {
    let mut tokens = Vec::new();
    loop {
        interrupt::poll()?;
        rest = rest.trim_ascii_start();
        let is_digit = |letter: char| letter.is_ascii_digit();
        if let Some(comment) = rest.strip_prefix("/*") {
            rest = comment.split_once("*/").ok_or_else(|| invalid("in a comment"))?.1;
        } else if rest.strip_prefix('.').unwrap_or(rest).starts_with(is_digit) {
            tokens.push(Token::Number(number(&mut rest)?));
        } else if let Some(name) =
            rest.strip_prefix('$').filter(|name| name.starts_with(|next| next == '"' || is_in_word(next)))
        {
            rest = name;
            tokens.push(Token::Variable(text(&mut rest)?));
        } else if let Some(symbol) = SYMBOLS.split(' ').find(|symbol| rest.starts_with(symbol)) {
            rest = &rest[symbol.len()..];
            tokens.push(Token::Symbol(if symbol == "<>" { "!=" } else { symbol }));
        } else {
            match rest.chars().next() {
                None => return Ok(tokens),
                Some('"') => tokens.push(Token::String(text(&mut rest)?)),
                Some(first) if is_in_word(first) => tokens.push(Token::Word(text(&mut rest)?)),
                Some(other) => return Err(invalid(&format!("at or near \"{other}\""))),
            }
        }
    }
}

fn number(rest: &mut &str) -> Result<Numeric> {
    let digits = |text: &str| text.len() - text.trim_start_matches(|letter: char| letter.is_ascii_digit()).len();
    let mut end = if rest.starts_with('0') { 1 } else { digits(rest) };
    if rest[end..].starts_with('.') {
        end += 1 + digits(&rest[end + 1..]);
    }
    if let Some(exponent) =
        rest[end..].strip_prefix(['e', 'E']).map(|after| after.strip_prefix(['+', '-']).unwrap_or(after))
        && digits(exponent) > 0
    {
        end = rest.len() - exponent.len() + digits(exponent);
    }
    let number;
    (number, *rest) = rest.split_at(end);
    if rest.starts_with(is_in_word) { Err(invalid(&format!("after the number {number}"))) } else { number.parse() }
}

/// A string or a word, with its escapes read.
fn text(rest: &mut &str) -> Result<String> {
    let is_quoted = rest.starts_with('"');
    let (mut units, mut letters) = (Vec::new(), rest[usize::from(is_quoted)..].chars());
    loop {
        *rest = letters.as_str();
        let letter = match letters.next() {
            Some('\\') => match letters.next().ok_or_else(|| invalid("after a backslash"))? {
                kind @ ('u' | 'x') => {
                    let mut after = letters.as_str();
                    units.extend(escaped_units(&mut after, kind)?);
                    letters = after.chars();
                    continue;
                }
                other => "bfnrtv".find(other).map_or(other, |at| ['\x08', '\x0c', '\n', '\r', '\t', '\x0b'][at]),
            },
            Some('"') if is_quoted => {
                *rest = letters.as_str();
                break;
            }
            Some(letter) if is_quoted || is_in_word(letter) => letter,
            _ if is_quoted => return Err(invalid("in a string")),
            _ => break,
        };
        units.extend_from_slice(letter.encode_utf16(&mut [0; 2]));
    }
    String::from_utf16(&units).map_err(|_| Error::invalid_text("jsonpath", "a lone Unicode surrogate"))
}

/// What follows `\x` or `\u`.
fn escaped_units(rest: &mut &str, kind: char) -> Result<Vec<u16>> {
    let split = match rest.strip_prefix('{').filter(|_| kind == 'u') {
        Some(braced) => braced.split_once('}'),
        None => rest.split_at_checked(if kind == 'u' { 4 } else { 2 }),
    };
    let split =
        split.filter(|(hex, _)| (1..=6).contains(&hex.len()) && hex.bytes().all(|byte| byte.is_ascii_hexdigit()));
    let hex;
    (hex, *rest) = split.ok_or_else(|| invalid("in an escape sequence"))?;
    match u32::from_str_radix(hex, 16).unwrap_or_default() {
        0 => bail!(UNTRANSLATABLE_CHARACTER, "unsupported Unicode escape sequence"),
        unit @ ..=0xFFFF => Ok(vec![unit as u16]),
        code => {
            Ok(char::from_u32(code).ok_or_else(|| invalid("in an escape sequence"))?.encode_utf16(&mut [0; 2]).to_vec())
        }
    }
}
