//! `tsvector`. A value is held as its binary form, with the lexemes in order, and is searched in place.

use std::collections::BTreeMap;

use super::{MAX_LEXEME_BYTES, MAX_POSITION};
use crate::binary::{malformed, take};
use crate::datatype::operations::{DEFAULT, Operations};
use crate::{Result, Value, bytea, interrupt};

/// Of one lexeme. Later ones are dropped.
const MAX_POSITIONS: usize = 256;
/// Of all lexemes and positions, as in PostgreSQL.
const MAX_DOCUMENT_BYTES: usize = (1 << 20) - 1;

pub(crate) const TSVECTOR: Operations = Operations {
    parse_text: |text, _, _| parse(text),
    write_text: |value, _, _, out| out.extend(format(value.bytes().unwrap_or_default()).bytes()),
    parse_binary: |bytes, _| read_binary(bytes),
    ..DEFAULT
};

/// A place in a document, with a weight in the two highest bits: from 0 for D to 3 for A.
#[derive(Clone, Copy, PartialEq)]
pub struct Position(u16);

impl Position {
    pub fn new(place: u32, weight: u8) -> Position {
        Position(place.min(MAX_POSITION.into()) as u16 | u16::from(weight) << 14)
    }

    pub fn place(self) -> u32 {
        (self.0 & MAX_POSITION).into()
    }

    pub fn weight(self) -> u8 {
        (self.0 >> 14) as u8
    }
}

pub fn weight_of(letter: char) -> Option<u8> {
    "DCBA".find(letter.to_ascii_uppercase()).map(|weight| weight as u8)
}

pub fn letter_of(weight: u8) -> char {
    char::from(b'D' - weight)
}

#[derive(Clone, Copy)]
pub struct Entry<'d> {
    pub lexeme: &'d [u8],
    positions: &'d [[u8; 2]],
}

impl<'d> Entry<'d> {
    pub fn text(self) -> &'d str {
        str::from_utf8(self.lexeme).unwrap_or_default()
    }

    /// None if the document is stripped.
    pub fn positions(self) -> impl ExactSizeIterator<Item = Position> + 'd {
        self.positions.iter().map(|bytes| Position(u16::from_be_bytes(*bytes)))
    }
}

fn take_entry<'d>(bytes: &mut &'d [u8]) -> Option<Entry<'d>> {
    let lexeme = bytes.split_off(..memchr::memchr(0, bytes)?)?;
    let [_, high, low] = *bytes.split_off(..3)? else { return None };
    Some(Entry {
        lexeme,
        positions: bytes.split_off(..2 * usize::from(u16::from_be_bytes([high, low])))?.as_chunks().0,
    })
}

pub fn entries(document: &[u8]) -> impl Iterator<Item = Entry<'_>> {
    let mut rest = document.get(size_of::<u32>()..).unwrap_or_default();
    std::iter::from_fn(move || take_entry(&mut rest))
}

/// Lexemes and positions in any order, from which a value is made.
#[derive(Default)]
pub struct Builder(BTreeMap<String, Vec<Position>>);

impl Builder {
    pub fn add(&mut self, lexeme: impl Into<String>, positions: impl IntoIterator<Item = Position>) {
        self.0.entry(lexeme.into()).or_default().extend(positions);
    }

    /// Of two positions at one place, the one with more weight stays.
    pub fn finish(self) -> Result<Value> {
        let (mut out, mut bytes) = ((self.0.len() as u32).to_be_bytes().to_vec(), 0);
        for (lexeme, mut positions) in self.0 {
            if lexeme.len() > MAX_LEXEME_BYTES {
                bail!(
                    PROGRAM_LIMIT_EXCEEDED,
                    "word is too long ({} bytes, max {MAX_LEXEME_BYTES} bytes)",
                    lexeme.len()
                );
            }
            positions.sort_unstable_by_key(|position| (position.place(), !position.weight()));
            positions.dedup_by_key(|position| position.place());
            positions.truncate(MAX_POSITIONS);
            bytes += lexeme.len() + 2 * positions.len();
            out.extend(lexeme.bytes().chain([0]).chain((positions.len() as u16).to_be_bytes()));
            out.extend(positions.iter().flat_map(|position| position.0.to_be_bytes()));
        }
        if bytes > MAX_DOCUMENT_BYTES {
            bail!(
                PROGRAM_LIMIT_EXCEEDED,
                "string is too long for tsvector ({bytes} bytes, max {MAX_DOCUMENT_BYTES} bytes)"
            );
        }
        interrupt::poll().map(|()| out.into())
    }
}

/// Takes a lexeme in quotes, or a bare one up to white space, a colon or one of `ends`. None if it is malformed.
pub(super) fn take_lexeme(rest: &mut &str, ends: &str) -> Option<String> {
    let is_quoted = rest.starts_with('\'');
    let (mut lexeme, mut letters) = (String::new(), rest[usize::from(is_quoted)..].chars());
    loop {
        *rest = letters.as_str();
        match letters.next() {
            None if is_quoted => return None,
            None => break,
            Some('\\') => lexeme.push(letters.next()?),
            Some('\'') if is_quoted && letters.as_str().starts_with('\'') => lexeme.extend(letters.next()),
            Some('\'') if is_quoted => {
                *rest = letters.as_str();
                break;
            }
            Some(end)
                if !is_quoted && (end.is_whitespace() || ends.contains(end) || end == ':' && !lexeme.is_empty()) =>
            {
                break;
            }
            Some(letter) => lexeme.push(letter),
        }
    }
    Some(lexeme).filter(|lexeme| !lexeme.is_empty())
}

pub(super) fn quoted(lexeme: &str) -> String {
    format!("'{}'", lexeme.replace('\'', "''").replace('\\', "\\\\"))
}

fn parse(text: &str) -> Result<Value> {
    let invalid = || error!(SYNTAX_ERROR, "syntax error in tsvector: \"{text}\"");
    let position = |word: &str| {
        let (digits, weight) = word.split_at(word.find(|letter: char| !letter.is_ascii_digit()).unwrap_or(word.len()));
        let weight = match weight.parse() {
            _ if weight.is_empty() => 0,
            Ok('*') => 3,
            letter => weight_of(letter.ok()?)?,
        };
        Some(Position::new(digits.parse().unwrap_or(u32::MAX), weight))
            .filter(|position| !digits.is_empty() && position.place() > 0)
    };
    let (mut builder, mut rest) = (Builder::default(), text.trim_start());
    while !rest.is_empty() {
        interrupt::poll()?;
        let (lexeme, mut positions) = (take_lexeme(&mut rest, "").ok_or_else(invalid)?, Vec::new());
        if let Some(after) = rest.strip_prefix(':') {
            let list;
            (list, rest) = after.split_once(char::is_whitespace).unwrap_or((after, ""));
            positions = list.split(',').map(position).collect::<Option<_>>().ok_or_else(invalid)?;
        }
        builder.add(lexeme, positions);
        rest = rest.trim_start();
    }
    builder.finish()
}

fn format(document: &[u8]) -> String {
    let spell = |entry: Entry| {
        let mut text = quoted(entry.text());
        for (at, position) in entry.positions().enumerate() {
            text += &format!("{}{}", if at == 0 { ':' } else { ',' }, position.place());
            text.extend((position.weight() > 0).then(|| letter_of(position.weight())));
        }
        text
    };
    Vec::from_iter(entries(document).map(spell)).join(" ")
}

fn read_binary(bytes: &mut &[u8]) -> Result<Value> {
    let mut builder = Builder::default();
    for _ in 0..u32::from_be_bytes(take(bytes)?) {
        let entry =
            take_entry(bytes).filter(|entry| !entry.lexeme.is_empty() && entry.positions().all(|it| it.place() > 0));
        let entry = entry.ok_or_else(malformed)?;
        builder.add(bytea::to_str(entry.lexeme)?, entry.positions());
    }
    builder.finish()
}
