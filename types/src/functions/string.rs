//! Functions that measure, cut, search and join text. Positions count characters from 1.

use std::ops::Range;
use std::sync::Arc;

use super::arithmetic::in_range;
use super::call::building;
use super::registry::{Registry, single_column};
use super::typed::Bpchar;
use crate::like::lower_case;
use crate::limits::{check_array_elements, check_value_bytes};
use crate::{Result, Value, interrupt};

pub(super) fn declare(r: &mut Registry) {
    // The operators of `text_pattern_ops`, which compare bytes whatever the collation.
    r.scalar("~<~", |left: &str, right: &str| left < right);
    r.scalar("~<=~", |left: &str, right: &str| left <= right);
    r.scalar("~>=~", |left: &str, right: &str| left >= right);
    r.scalar("~>~", |left: &str, right: &str| left > right);
    r.scalar("length char_length character_length", |text: &str| count(text) as i32);
    r.scalar("octet_length", |text: &str| text.len() as i32);
    r.scalar("octet_length", |text: Bpchar| text.0.len() as i32);
    r.scalar("bit_length", |text: &str| in_range((text.len() as i32).checked_mul(8)));
    r.scalar(
        "lower",
        |text: &str| if text.is_ascii() { text.to_ascii_lowercase() } else { text.chars().map(lower_case).collect() },
    );
    r.scalar(
        "upper",
        |text: &str| if text.is_ascii() { text.to_ascii_uppercase() } else { text.chars().map(upper_case).collect() },
    );
    r.scalar("initcap", initcap);
    r.scalar("reverse", |text: &str| text.chars().rev().collect::<String>());
    r.scalar("ascii", |text: &str| text.chars().next().map_or(0, |first| first as i32));
    r.scalar("chr", chr);
    r.scalar("strpos position", |text: &str, part: &str| text.find(part).map_or(0, |at| count(&text[..at]) as i32 + 1));
    r.scalar("starts_with ^@", |text: &str, prefix: &str| text.starts_with(prefix));
    declare_cutting(r);
    declare_building(r);
}

fn declare_cutting(r: &mut Registry) {
    r.scalar("substring substr", substring);
    r.scalar("left", left);
    r.scalar("right", right);
    r.scalar("btrim", btrim);
    r.scalar("ltrim", ltrim);
    r.scalar("rtrim", rtrim);
    r.scalar("split_part", split_part);
    r.dynamic("string_to_array", "text text -> _text | text text text -> _text", |_, a| {
        Ok(if a[0].is_null() { Value::Null } else { Value::array(split(a)?) })
    })
    .accepts_nulls();
    r.set("string_to_table", "text text -> text | text text text -> text", |_, a| single_column(split(a)?))
        .accepts_nulls();
}

fn declare_building(r: &mut Registry) {
    r.scalar("||", |left: &str, right: &str| concatenate(&[left, right]));
    r.scalar("repeat", repeat);
    r.scalar("lpad", |text: &str, length: i32, fill: Option<&str>| {
        pad(text, length, fill, |text, padding| concatenate(&[padding, text]))
    });
    r.scalar("rpad", |text: &str, length: i32, fill: Option<&str>| {
        pad(text, length, fill, |text, padding| concatenate(&[text, padding]))
    });
    r.scalar("replace", replace);
    r.scalar("translate", translate);
    r.scalar("overlay", overlay);
}

fn concatenate(parts: &[&str]) -> Result<String> {
    check_value_bytes(parts.iter().map(|part| part.len()).sum())?;
    Ok(parts.concat())
}

/// Joins strings, unless the result would be too long.
pub(super) fn join<S: std::borrow::Borrow<str>>(parts: &[S], separator: &str) -> Result<Value> {
    check_value_bytes(parts.iter().map(|part| part.borrow().len() + separator.len()).sum())?;
    Ok(parts.join(separator).into())
}

pub(super) fn count(text: &str) -> i64 {
    (if text.is_ascii() { text.len() } else { text.chars().count() }) as i64
}

/// The characters at these offsets from 0, of those that exist.
pub(super) fn slice(text: &str, range: Range<i64>) -> &str {
    let offset = |text: &str, n: i64| match usize::try_from(n).unwrap_or(0) {
        n if n >= text.len() => text.len(),
        n => text.char_indices().nth(n).map_or(text.len(), |(at, _)| at),
    };
    let head = &text[..offset(text, range.end)];
    &head[offset(head, range.start)..]
}

/// The offsets that `substring(_, start [, length])` covers.
pub(super) fn substring_range(start: i32, length: Option<i32>) -> Result<Range<i64>> {
    let start = i64::from(start) - 1;
    match length {
        Some(..0) => bail!(SUBSTRING_ERROR, "negative substring length not allowed"),
        _ => Ok(start..length.map_or(i64::MAX, |length| start + i64::from(length))),
    }
}

fn substring(text: &str, start: i32, length: Option<i32>) -> Result<&str> {
    Ok(slice(text, substring_range(start, length)?))
}

fn left(text: &str, n: i32) -> &str {
    let n = i64::from(n);
    slice(text, 0..if n < 0 { count(text) + n } else { n })
}

fn right(text: &str, n: i32) -> &str {
    let n = i64::from(n);
    slice(text, if n < 0 { -n } else { count(text) - n }..i64::MAX)
}

/// One character for one, as the C library does it: `ß` stays.
fn upper_case(c: char) -> char {
    let mut upper = c.to_uppercase();
    if upper.len() == 1 { upper.next().unwrap_or(c) } else { c }
}

fn initcap(text: &str) -> String {
    let previous = [' '].into_iter().chain(text.chars());
    text.chars()
        .zip(previous)
        .map(|(c, previous)| if previous.is_alphanumeric() { lower_case(c) } else { upper_case(c) })
        .collect()
}

fn chr(code: i32) -> Result<String> {
    match (code, char::from_u32(code as u32)) {
        (..0, _) => bail!(INVALID_PARAMETER_VALUE, "character number must be positive"),
        (0, _) => bail!(PROGRAM_LIMIT_EXCEEDED, "null character not permitted"),
        (_, Some(c)) => Ok(c.to_string()),
        (0x11_0000.., _) => bail!(PROGRAM_LIMIT_EXCEEDED, "requested character too large for encoding: {code}"),
        _ => bail!(PROGRAM_LIMIT_EXCEEDED, "requested character not valid for encoding: {code}"),
    }
}

/// Trimming ends early if the statement is interrupted.
fn is_trimmed(characters: Option<&str>) -> impl Fn(char) -> bool {
    move |c| characters.unwrap_or(" ").contains(c) && interrupt::poll().is_ok()
}

fn btrim<'t>(text: &'t str, characters: Option<&str>) -> &'t str {
    text.trim_matches(is_trimmed(characters))
}

fn ltrim<'t>(text: &'t str, characters: Option<&str>) -> &'t str {
    text.trim_start_matches(is_trimmed(characters))
}

fn rtrim<'t>(text: &'t str, characters: Option<&str>) -> &'t str {
    text.trim_end_matches(is_trimmed(characters))
}

/// The result is already in the form that a value holds, so that the last copy of a long one is detached too.
fn repeat(text: &str, times: i32) -> Result<Arc<str>> {
    let (text, times) = (text.to_owned(), times.max(0) as usize);
    let bytes = text.len().saturating_mul(times);
    check_value_bytes(bytes)?;
    building(bytes, move || Ok(text.repeat(times).into()))
}

/// `assemble` gets the text cut to the length, and what fills the rest.
fn pad(text: &str, length: i32, fill: Option<&str>, assemble: fn(&str, &str) -> Result<String>) -> Result<Arc<str>> {
    let length = i64::from(length.max(0));
    check_value_bytes(length as usize)?;
    let (text, fill) = (slice(text, 0..length).to_owned(), fill.unwrap_or(" ").to_owned());
    building(length as usize, move || {
        let padding: String = fill.chars().cycle().take((length - count(&text)) as usize).collect();
        assemble(&text, &padding).map(Arc::from)
    })
}

fn replace(text: &str, from: &str, to: &str) -> Result<String> {
    if from.is_empty() {
        return Ok(text.to_owned());
    }
    check_value_bytes(text.len() + text.matches(from).count().saturating_mul(to.len().saturating_sub(from.len())))?;
    Ok(text.replace(from, to))
}

fn translate(text: &str, from: &str, to: &str) -> Result<String> {
    let mut translated = String::new();
    for c in text.chars() {
        interrupt::poll()?;
        translated.extend(from.chars().position(|from| from == c).map_or(Some(c), |at| to.chars().nth(at)));
    }
    Ok(translated)
}

fn overlay(text: &str, inserted: &str, start: i32, length: Option<i32>) -> Result<String> {
    let (start, length) = (i64::from(start) - 1, length.map_or_else(|| count(inserted), i64::from));
    if start < 0 {
        bail!(SUBSTRING_ERROR, "negative substring length not allowed");
    }
    concatenate(&[slice(text, 0..start), inserted, slice(text, start + length..i64::MAX)])
}

fn split_part<'t>(text: &'t str, delimiter: &str, field: i32) -> Result<&'t str> {
    let field = i64::from(field);
    let part = match field {
        0 => bail!(INVALID_PARAMETER_VALUE, "field position must not be zero"),
        _ if delimiter.is_empty() => (field.abs() == 1).then_some(text),
        1.. => text.split(delimiter).nth(field as usize - 1),
        _ => usize::try_from(text.split(delimiter).count() as i64 + field)
            .ok()
            .and_then(|n| text.split(delimiter).nth(n)),
    };
    Ok(part.unwrap_or(""))
}

/// A null delimiter splits into characters; the third argument is the spelling of null.
fn split(args: &[Value]) -> Result<Vec<Value>> {
    let (text, null) = (args[0].as_str().unwrap_or(""), args.get(2).and_then(Value::as_str));
    let field = |part: &str| Value::from((Some(part) != null).then_some(part));
    Ok(match args[1].as_str() {
        _ if text.is_empty() => Vec::new(),
        Some("") => vec![field(text)],
        Some(delimiter) => {
            check_array_elements(text.split(delimiter).count())?;
            text.split(delimiter).map(field).collect()
        }
        None => {
            check_array_elements(text.chars().count())?;
            text.split_inclusive(|_| true).map(field).collect()
        }
    })
}
