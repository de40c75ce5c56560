//! The text form of arrays: `{{1,2},{3,NULL}}`, preceded by `[0:1][1:2]=` when a lower bound is not 1.

use super::{Array, Dimension};
use crate::limits::check_array_dimensions;
use crate::{Env, Error, Result, Type, Value, parse_text, write_text};

struct Parser<'a> {
    text: &'a str,
    rest: &'a str,
    /// The length seen at each depth.
    lengths: Vec<Option<usize>>,
    /// The depth at which elements lie, once one was seen.
    element_depth: Option<usize>,
    elements: Vec<Option<String>>,
    delimiter: char,
}

impl Parser<'_> {
    fn malformed(&self) -> Error {
        error!(INVALID_TEXT_REPRESENTATION, "malformed array literal: \"{}\"", self.text)
    }

    fn eat(&mut self, symbol: char) -> bool {
        self.rest = self.rest.trim_ascii_start();
        self.rest.strip_prefix(symbol).map(|rest| self.rest = rest).is_some()
    }

    fn bounds(&mut self) -> Option<Vec<Dimension>> {
        let mut dimensions = Vec::new();
        while self.eat('[') {
            let (bounds, rest) = self.rest.split_once(']')?;
            let (lower, upper) = bounds.split_once(':').unwrap_or(("1", bounds));
            let (lower, upper) = (lower.parse::<i32>().ok()?, upper.parse::<i32>().ok()?);
            dimensions.push(Dimension { lower, length: (i64::from(upper) - i64::from(lower) + 1).try_into().ok()? });
            self.rest = rest;
        }
        (dimensions.is_empty() || self.eat('=')).then_some(dimensions)
    }

    /// Reads what follows an opening brace.
    fn list(&mut self, depth: usize) -> Result<()> {
        check_array_dimensions(depth + 1)?;
        self.lengths.resize(self.lengths.len().max(depth + 1), None);
        let mut length = 0;
        while !self.eat('}') {
            if length > 0 && !self.eat(self.delimiter) {
                return Err(self.malformed());
            } else if self.eat('{') {
                self.list(depth + 1)?;
            } else if *self.element_depth.get_or_insert(depth) != depth || self.element().is_none() {
                return Err(self.malformed());
            }
            length += 1;
        }
        if *self.lengths[depth].get_or_insert(length) == length { Ok(()) } else { Err(self.malformed()) }
    }

    fn element(&mut self) -> Option<()> {
        let quoted = self.eat('"');
        // Quotes and escapes protect a prefix from trimming and from being read as NULL.
        let (mut element, mut protected, mut chars) = (String::new(), 0, self.rest.chars());
        loop {
            self.rest = chars.as_str();
            match chars.next()? {
                '\\' => {
                    element.push(chars.next()?);
                    protected = element.len();
                }
                '"' if quoted => {
                    self.rest = chars.as_str();
                    self.elements.push(Some(element));
                    return Some(());
                }
                c if !quoted && (c == '}' || c == self.delimiter) => break,
                '"' | '{' if !quoted => return None,
                c => element.push(c),
            }
        }
        element.truncate(element.trim_ascii_end().len().max(protected));
        if element.is_empty() {
            return None;
        }
        self.elements.push((protected > 0 || !element.eq_ignore_ascii_case("null")).then_some(element));
        Some(())
    }
}

pub fn parse(text: &str, element: Type, env: &Env) -> Result<Value> {
    let mut parser = Parser {
        text,
        rest: text,
        lengths: Vec::new(),
        element_depth: None,
        elements: Vec::new(),
        delimiter: element.delimiter(),
    };
    let Some(declared) = parser.bounds().filter(|_| parser.eat('{')) else { return Err(parser.malformed()) };
    parser.list(0)?;
    let lengths = parser.lengths.iter().flatten().copied();
    if !parser.rest.trim_ascii().is_empty()
        || parser.element_depth.is_some_and(|depth| depth + 1 != parser.lengths.len())
        || !(declared.is_empty() || declared.iter().map(|dimension| dimension.length).eq(lengths.clone()))
    {
        return Err(parser.malformed());
    }
    let dimensions =
        if declared.is_empty() { lengths.map(|length| Dimension { lower: 1, length }).collect() } else { declared };
    let parse = |text: &Option<String>| text.as_ref().map_or(Ok(Value::Null), |text| parse_text(text, element, env));
    Ok(Array::new(dimensions, parser.elements.iter().map(parse).collect::<Result<_>>()?)?.into())
}

/// The bounds as `array_dims` shows them.
pub fn format_bounds(array: &Array) -> String {
    array.dimensions.iter().map(|dimension| format!("[{}:{}]", dimension.lower, dimension.upper())).collect()
}

pub fn write(array: &Array, element: Type, env: &Env, out: &mut Vec<u8>) {
    if array.dimensions.iter().any(|dimension| dimension.lower != 1) {
        out.extend(format_bounds(array).bytes().chain([b'=']));
    }
    write_list(&array.dimensions, &array.values, element, env, out);
}

fn write_list(dimensions: &[Dimension], values: &[Value], element: Type, env: &Env, out: &mut Vec<u8>) {
    out.push(b'{');
    if let Some((first, inner)) = dimensions.split_first() {
        for (i, chunk) in values.chunks(values.len() / first.length).enumerate() {
            if i > 0 {
                out.push(element.delimiter() as u8);
            }
            match inner {
                [] => write_element(&chunk[0], element, env, out),
                _ => write_list(inner, chunk, element, env, out),
            }
        }
    }
    out.push(b'}');
}

fn write_element(value: &Value, ty: Type, env: &Env, out: &mut Vec<u8>) {
    if value.is_null() {
        return out.extend(b"NULL");
    }
    let start = out.len();
    write_text(value, ty, env, out);
    let text = &out[start..];
    if text.is_empty()
        || text.eq_ignore_ascii_case(b"null")
        || text.iter().any(|b| *b == ty.delimiter() as u8 || b"\"\\{} \t\n\r\x0b\x0c".contains(b))
    {
        let text = out.split_off(start);
        out.push(b'"');
        for byte in text {
            if matches!(byte, b'"' | b'\\') {
                out.push(b'\\');
            }
            out.push(byte);
        }
        out.push(b'"');
    }
}
