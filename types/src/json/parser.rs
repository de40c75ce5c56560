//! Reading JSON. `serde_json` handles only the strings: it would round numbers, and forget each member's own text.

use super::Json;
use crate::limits::check_json_depth;
use crate::{Error, Result, interrupt};

struct Parser<'a> {
    rest: &'a str,
}

fn is_number(token: &str) -> bool {
    let all_digits = |part: &str| !part.is_empty() && part.bytes().all(|b| b.is_ascii_digit());
    let unsigned = token.strip_prefix('-').unwrap_or(token);
    let (number, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let (whole, fraction) = number.split_once('.').unwrap_or((number, "0"));
    [whole, fraction, exponent.strip_prefix(['+', '-']).unwrap_or(exponent)].into_iter().all(all_digits)
        && (whole == "0" || !whole.starts_with('0'))
}

impl Parser<'_> {
    fn invalid(&self) -> Error {
        let detail = match self.rest.chars().take(20).collect::<String>().as_str() {
            "" => "The input string ended unexpectedly.".to_owned(),
            near => format!("Unexpected input at \"{near}\"."),
        };
        error!(INVALID_TEXT_REPRESENTATION, "invalid input syntax for type json").with_detail(detail)
    }

    fn eat(&mut self, symbol: char) -> bool {
        self.rest = self.rest.trim_ascii_start();
        self.rest.strip_prefix(symbol).map(|rest| self.rest = rest).is_some()
    }

    fn expect(&mut self, symbol: char) -> Result<()> {
        if self.eat(symbol) { Ok(()) } else { Err(self.invalid()) }
    }

    fn string(&mut self) -> Result<String> {
        let mut strings = serde_json::Deserializer::from_str(self.rest).into_iter::<String>();
        let Some(Ok(string)) = strings.next() else { return Err(self.invalid()) };
        if string.contains('\0') {
            return Err(error!(UNTRANSLATABLE_CHARACTER, "unsupported Unicode escape sequence")
                .with_detail("\\u0000 cannot be converted to text."));
        }
        self.rest = &self.rest[strings.byte_offset()..];
        Ok(string)
    }

    /// Reads the members of an array or an object, if one is next. An array's keys are empty.
    fn members<T>(&mut self, mut value: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<(String, T)>> {
        let (is_object, mut members) = (self.eat('{'), Vec::new());
        if !is_object && !self.eat('[') {
            return Ok(members);
        }
        while !self.eat(if is_object { '}' } else { ']' }) {
            if !members.is_empty() {
                self.expect(',')?;
                interrupt::poll()?;
            }
            let mut key = String::new();
            if is_object {
                key = self.string()?;
                self.expect(':')?;
            }
            members.push((key, value(self)?));
        }
        Ok(members)
    }

    fn value(&mut self, depth: usize) -> Result<Json> {
        check_json_depth(depth)?;
        self.rest = self.rest.trim_ascii_start();
        let inner = |parser: &mut Self| parser.value(depth + 1);
        match self.rest.bytes().next() {
            Some(b'{') => Ok(Json::object(self.members(inner)?)),
            Some(b'[') => Ok(Json::Array(self.members(inner)?.into_iter().map(|(_, item)| item).collect())),
            Some(b'"') => self.string().map(Json::String),
            _ => {
                let end = self.rest.find(|c: char| !c.is_ascii_alphanumeric() && !"+-.".contains(c));
                let (token, rest) = self.rest.split_at(end.unwrap_or(self.rest.len()));
                let scalar = match token {
                    "null" => Json::Null,
                    "true" | "false" => Json::Bool(token == "true"),
                    _ if is_number(token) => Json::Number(token.parse()?),
                    _ => return Err(self.invalid()),
                };
                self.rest = rest;
                Ok(scalar)
            }
        }
    }
}

pub fn parse(text: &str) -> Result<Json> {
    let mut parser = Parser { rest: text };
    let json = parser.value(0)?;
    if parser.rest.trim_ascii().is_empty() { Ok(json) } else { Err(parser.invalid()) }
}

/// The key and the text of each member of an object or an array, in order. A scalar has none.
pub fn members(text: &str) -> Result<Vec<(String, &str)>> {
    Parser { rest: text }.members(|parser| {
        let start = parser.rest.trim_ascii_start();
        parser.value(0)?;
        Ok(&start[..start.len() - parser.rest.len()])
    })
}
