//! Functions that measure, cut, search and join text. Positions count characters from 1.

use std::ops::Range;

use super::call::building;
use super::registry::{Registry, single_column};
use crate::like::lower_case;
use crate::limits::{check_array_elements, check_value_bytes};
use crate::{Result, Value, interrupt};

const TEXT: &str = "text -> text";

pub(super) fn declare(r: &mut Registry) {
    r.scalar("length char_length character_length", "text -> int4", |_, a| Ok(count(a[0].str()?).into()));
    r.scalar("octet_length", "text -> int4 | bpchar -> int4", |_, a| Ok((a[0].str()?.len() as i64).into()));
    r.scalar("bit_length", "text -> int4", |_, a| Ok((a[0].str()?.len() as i64 * 8).into()));
    r.scalar("lower", TEXT, |_, a| Ok(a[0].str()?.chars().map(lower_case).collect::<String>().into()));
    r.scalar("upper", TEXT, |_, a| Ok(a[0].str()?.chars().map(upper_case).collect::<String>().into()));
    r.scalar("initcap", TEXT, |_, a| Ok(initcap(a[0].str()?).into()));
    r.scalar("reverse", TEXT, |_, a| Ok(a[0].str()?.chars().rev().collect::<String>().into()));
    r.scalar("ascii", "text -> int4", |_, a| Ok(a[0].str()?.chars().next().map_or(0, u32::from).into()));
    r.scalar("chr", "int4 -> text", |_, a| chr(a[0].int()?));
    r.scalar("strpos position", "text text -> int4", |_, a| {
        let text = a[0].str()?;
        Ok(text.find(a[1].str()?).map_or(0, |at| count(&text[..at]) + 1).into())
    });
    r.scalar("starts_with ^@", "text text -> bool", |_, a| Ok(a[0].str()?.starts_with(a[1].str()?).into()));
    declare_cutting(r);
    declare_building(r);
}

fn declare_cutting(r: &mut Registry) {
    r.scalar("substring substr", "text int4 -> text | text int4 int4 -> text", |_, a| {
        Ok(slice(a[0].str()?, substring_range(a)?).into())
    });
    r.scalar("left", "text int4 -> text", |_, a| {
        let (text, n) = (a[0].str()?, a[1].int()?);
        Ok(slice(text, 0..if n < 0 { count(text) + n } else { n }).into())
    });
    r.scalar("right", "text int4 -> text", |_, a| {
        let (text, n) = (a[0].str()?, a[1].int()?);
        Ok(slice(text, if n < 0 { -n } else { count(text) - n }..i64::MAX).into())
    });
    let trims = "text -> text | text text -> text";
    r.scalar("btrim", trims, |_, a| trim(a, |text, is_cut| text.trim_matches(is_cut)));
    r.scalar("ltrim", trims, |_, a| trim(a, |text, is_cut| text.trim_start_matches(is_cut)));
    r.scalar("rtrim", trims, |_, a| trim(a, |text, is_cut| text.trim_end_matches(is_cut)));
    r.scalar("split_part", "text text int4 -> text", |_, a| split_part(a[0].str()?, a[1].str()?, a[2].int()?));
    r.scalar("string_to_array", "text text -> _text | text text text -> _text", |_, a| {
        Ok(if a[0].is_null() { Value::Null } else { Value::array(split(a)?) })
    })
    .accepts_nulls();
    r.set("string_to_table", "text text -> text | text text text -> text", |_, a| single_column(split(a)?))
        .accepts_nulls();
}

fn declare_building(r: &mut Registry) {
    r.scalar("||", "text text -> text", |_, a| join(&[a[0].str()?, a[1].str()?], ""));
    r.scalar("repeat", "text int4 -> text", |_, a| {
        let (text, times) = (a[0].clone(), a[1].int()?.max(0) as usize);
        let bytes = text.str()?.len().saturating_mul(times);
        check_value_bytes(bytes)?;
        building(bytes, move || Ok(text.str()?.repeat(times).into()))
    });
    let pads = "text int4 -> text | text int4 text -> text";
    r.scalar("lpad", pads, |_, a| pad(a, |text, padding| join(&[padding, text], "")));
    r.scalar("rpad", pads, |_, a| pad(a, |text, padding| join(&[text, padding], "")));
    r.scalar("replace", "text text text -> text", |_, a| {
        let (text, from, to) = (a[0].str()?, a[1].str()?, a[2].str()?);
        if from.is_empty() {
            return Ok(text.into());
        }
        check_value_bytes(text.len() + text.matches(from).count().saturating_mul(to.len().saturating_sub(from.len())))?;
        Ok(text.replace(from, to).into())
    });
    r.scalar("translate", "text text text -> text", |_, a| {
        let (from, to) = (a[1].str()?, a[2].str()?);
        let mut translated = String::new();
        for c in a[0].str()?.chars() {
            interrupt::poll()?;
            translated.extend(from.chars().position(|from| from == c).map_or(Some(c), |at| to.chars().nth(at)));
        }
        Ok(translated.into())
    });
    r.scalar("overlay", "text text int4 -> text | text text int4 int4 -> text", |_, a| {
        let (text, inserted, start) = (a[0].str()?, a[1].str()?, a[2].int()? - 1);
        let length = a.get(3).map_or(Ok(count(inserted)), Value::int)?;
        if start < 0 {
            bail!(SUBSTRING_ERROR, "negative substring length not allowed");
        }
        join(&[slice(text, 0..start), inserted, slice(text, start + length..i64::MAX)], "")
    });
}

/// Joins strings, unless the result would be too long.
pub(super) fn join<S: std::borrow::Borrow<str>>(parts: &[S], separator: &str) -> Result<Value> {
    check_value_bytes(parts.iter().map(|part| part.borrow().len() + separator.len()).sum())?;
    Ok(parts.join(separator).into())
}

pub(super) fn count(text: &str) -> i64 {
    text.chars().count() as i64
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
pub(super) fn substring_range(args: &[Value]) -> Result<Range<i64>> {
    let start = args[1].int()? - 1;
    match args.get(2).map(Value::int).transpose()? {
        Some(..0) => bail!(SUBSTRING_ERROR, "negative substring length not allowed"),
        length => Ok(start..length.map_or(i64::MAX, |length| start + length)),
    }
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

fn chr(code: i64) -> Result<Value> {
    match (code, char::from_u32(code as u32)) {
        (..0, _) => bail!(INVALID_PARAMETER_VALUE, "character number must be positive"),
        (0, _) => bail!(PROGRAM_LIMIT_EXCEEDED, "null character not permitted"),
        (_, Some(c)) => Ok(c.to_string().into()),
        (0x11_0000.., _) => bail!(PROGRAM_LIMIT_EXCEEDED, "requested character too large for encoding: {code}"),
        _ => bail!(PROGRAM_LIMIT_EXCEEDED, "requested character not valid for encoding: {code}"),
    }
}

fn trim(args: &[Value], cut: impl for<'t> Fn(&'t str, &dyn Fn(char) -> bool) -> &'t str) -> Result<Value> {
    let characters = args.get(1).and_then(Value::as_str).unwrap_or(" ");
    let rest = cut(args[0].str()?, &|c| characters.contains(c) && interrupt::poll().is_ok());
    interrupt::poll().map(|()| rest.into())
}

/// `assemble` gets the text cut to the length, and what fills the rest.
fn pad(args: &[Value], assemble: fn(&str, &str) -> Result<Value>) -> Result<Value> {
    let (length, text, fill) = (args[1].int()?.max(0), args[0].clone(), args.get(2).cloned());
    check_value_bytes(length as usize)?;
    building(length as usize, move || {
        let (text, fill) = (slice(text.str()?, 0..length), fill.as_ref().map_or(Ok(" "), Value::str)?);
        assemble(text, &fill.chars().cycle().take((length - count(text)) as usize).collect::<String>())
    })
}

fn split_part(text: &str, delimiter: &str, field: i64) -> Result<Value> {
    let part = match field {
        0 => bail!(INVALID_PARAMETER_VALUE, "field position must not be zero"),
        _ if delimiter.is_empty() => (field.abs() == 1).then_some(text),
        1.. => text.split(delimiter).nth(field as usize - 1),
        _ => usize::try_from(text.split(delimiter).count() as i64 + field)
            .ok()
            .and_then(|n| text.split(delimiter).nth(n)),
    };
    Ok(part.unwrap_or("").into())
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
