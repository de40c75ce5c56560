//! The text and binary forms of ranges and multiranges.

use super::{Span, set, value_of};
use crate::binary::{malformed, take, take_with_length, write_with_length};
use crate::datatype::operations::{DEFAULT, Operations};
use crate::{Env, Error, Result, Type, Value, parse_binary, parse_text, to_text};

const EMPTY: u8 = 0x01;
const INCLUDES: [u8; 2] = [0x02, 0x04];
const IS_ABSENT: [u8; 2] = [0x08, 0x10];

pub(crate) const RANGE: Operations = Operations {
    parse_text: |text, ty, env| {
        let mut parser = Parser { text, rest: text, ty, env };
        let span = parser.range()?;
        parser.finish(value_of(span))
    },
    parse_binary: |bytes, ty| read_range(bytes, ty).map(value_of),
    ..DEFAULT
};

pub(crate) const MULTIRANGE: Operations = Operations {
    parse_text: |text, ty, env| Parser { text, rest: text, ty, env }.multirange(),
    parse_binary: |bytes, ty| {
        let mut spans = Vec::new();
        for _ in 0..u32::from_be_bytes(take(bytes)?) {
            spans.extend(read_range(&mut take_with_length(bytes)?.ok_or_else(malformed)?, ty)?);
        }
        Ok(value_of(set::union(spans)))
    },
    ..DEFAULT
};

/// The range and the subtype. A user's range within an anonymous record has lost its type, and shows its bounds' kinds.
fn parts_of(ty: Type) -> [Type; 2] {
    ty.range_family().map_or([ty, Type::TEXT], |[range, _, subtype]| [range, subtype])
}

struct Parser<'a> {
    text: &'a str,
    rest: &'a str,
    ty: Type,
    env: &'a Env,
}

impl Parser<'_> {
    fn malformed(&self, detail: &str) -> Error {
        let kind = if self.ty.is_multirange() { "multirange" } else { "range" };
        error!(INVALID_TEXT_REPRESENTATION, "malformed {kind} literal: \"{}\"", self.text).with_detail(detail)
    }

    fn eat(&mut self, symbols: &str) -> Option<char> {
        let symbol = self.rest.chars().next().filter(|next| symbols.contains(*next))?;
        self.rest = &self.rest[1..];
        Some(symbol)
    }

    fn eat_after_space(&mut self, symbols: &str) -> Option<char> {
        self.rest = self.rest.trim_ascii_start();
        self.eat(symbols)
    }

    fn finish(self, value: Value) -> Result<Value> {
        if self.rest.trim_ascii().is_empty() { Ok(value) } else { Err(self.malformed("Junk after the end.")) }
    }

    fn multirange(mut self) -> Result<Value> {
        self.eat_after_space("{").ok_or_else(|| self.malformed("Missing left brace."))?;
        let (mut spans, mut is_closed) = (Vec::new(), self.eat_after_space("}").is_some());
        while !is_closed {
            spans.extend(self.range()?);
            is_closed =
                self.eat_after_space(",}").ok_or_else(|| self.malformed("Expected a comma or a brace."))? == '}';
        }
        self.finish(value_of(set::union(spans)))
    }

    fn range(&mut self) -> Result<Option<Span>> {
        let Some(opening) = self.eat_after_space("[(") else {
            let empty =
                self.rest.split_at_checked("empty".len()).filter(|(word, _)| word.eq_ignore_ascii_case("empty"));
            self.rest = empty.ok_or_else(|| self.malformed("Missing left parenthesis or bracket."))?.1;
            return Ok(None);
        };
        let lower = self.bound()?;
        self.eat(",").ok_or_else(|| self.malformed("Missing comma after lower bound."))?;
        let upper = self.bound()?;
        let closing = self.eat("])").ok_or_else(|| self.malformed("Too many commas."))?;
        let [range, subtype] = parts_of(self.ty);
        let read = |bound: Option<String>| bound.map_or(Ok(Value::Null), |text| parse_text(&text, subtype, self.env));
        Span::checked([read(lower)?, read(upper)?], [opening == '[', closing == ']'], range)
    }

    fn bound(&mut self) -> Result<Option<String>> {
        let (mut bound, mut is_quoted, mut letters) = (String::new(), false, self.rest.char_indices().peekable());
        while let Some((at, letter)) = letters.next() {
            match letter {
                ',' | ')' | ']' if !is_quoted => {
                    self.rest = &self.rest[at..];
                    return Ok((at > 0).then_some(bound));
                }
                '\\' => bound.extend(letters.next().map(|(_, escaped)| escaped)),
                '"' if is_quoted && letters.next_if(|(_, next)| *next == '"').is_some() => bound.push('"'),
                '"' => is_quoted = !is_quoted,
                _ => bound.push(letter),
            }
        }
        Err(self.malformed("Unexpected end of input."))
    }
}

pub(crate) fn write_text(spans: &[Span], ty: Type, env: &Env, out: &mut Vec<u8>) {
    let bound = |value: &Value| {
        let text = to_text(value, parts_of(ty)[1], env);
        let is_special = |letter: char| letter.is_ascii_whitespace() || "\"\\()[],".contains(letter);
        if text.is_empty() && !value.is_null() || text.contains(is_special) {
            return format!("\"{}\"", text.replace('"', "\"\"").replace('\\', "\\\\"));
        }
        text
    };
    let spell = |span: &Span| {
        let (opening, closing) =
            (if span.includes_lower() { '[' } else { '(' }, if span.includes_upper() { ']' } else { ')' });
        format!("{opening}{},{}{closing}", bound(span.lower.value()), bound(span.upper.value()))
    };
    let text = match spans {
        [] if !ty.is_multirange() => "empty".to_owned(),
        [only] if !ty.is_multirange() => spell(only),
        _ => format!("{{{}}}", Vec::from_iter(spans.iter().map(spell)).join(",")),
    };
    out.extend(text.bytes());
}

fn read_range(bytes: &mut &[u8], ty: Type) -> Result<Option<Span>> {
    let ([flags], [range, subtype]) = (take(bytes)?, parts_of(ty));
    if flags & EMPTY != 0 {
        return Ok(None);
    }
    let mut bound = |is_absent: u8| match flags & is_absent {
        0 => parse_binary(take_with_length(bytes)?.ok_or_else(malformed)?, subtype),
        _ => Ok(Value::Null),
    };
    Span::checked([bound(IS_ABSENT[0])?, bound(IS_ABSENT[1])?], INCLUDES.map(|flag| flags & flag != 0), range)
}

pub(crate) fn write_binary(spans: &[Span], ty: Type, out: &mut Vec<u8>) {
    let [range, subtype] = parts_of(ty);
    if ty.is_multirange() {
        out.extend((spans.len() as u32).to_be_bytes());
        return spans.iter().for_each(|span| write_with_length(&value_of([span.clone()]), range, out));
    }
    let Some(span) = spans.first() else { return out.push(EMPTY) };
    let (bounds, includes) = ([span.lower.value(), span.upper.value()], [span.includes_lower(), span.includes_upper()]);
    out.push(
        (0..2)
            .map(|end| INCLUDES[end] * u8::from(includes[end]) + IS_ABSENT[end] * u8::from(bounds[end].is_null()))
            .sum(),
    );
    bounds.into_iter().filter(|bound| !bound.is_null()).for_each(|bound| write_with_length(bound, subtype, out));
}
