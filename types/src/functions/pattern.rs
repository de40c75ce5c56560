//! Pattern matching: `LIKE`, `SIMILAR TO` and regular expressions.

use regex::Captures;

use super::registry::{Registry, single_column};
use super::string::{count, slice};
use crate::limits::{check_array_elements, check_value_bytes};
use crate::regexp::{self, Flags};
use crate::{LikePattern, Result, Value};

const TEST: &str = "text text -> bool | bpchar text -> bool";
const TO_ARRAY: &str = "text text -> _text | text text text -> _text";

pub(super) fn declare(r: &mut Registry) {
    r.scalar("~~", TEST, |_, a| Ok(is_like(a, false)?.into()));
    r.scalar("~~*", TEST, |_, a| Ok(is_like(a, true)?.into()));
    r.scalar("!~~", TEST, |_, a| Ok((!is_like(a, false)?).into()));
    r.scalar("!~~*", TEST, |_, a| Ok((!is_like(a, true)?).into()));
    r.scalar("like_escape", "text text -> text", |_, a| Ok(like_escape(a[0].str()?, escape_of(a)?).into()));
    r.scalar("similar_to_escape", "text -> text | text text -> text", |_, a| {
        Ok(regexp::from_similar(a[0].str()?, escape_of(a)?)?.into())
    });

    r.scalar("~", TEST, |_, a| Ok(is_match(a, "")?.into()));
    r.scalar("~*", TEST, |_, a| Ok(is_match(a, "i")?.into()));
    r.scalar("!~", TEST, |_, a| Ok((!is_match(a, "")?).into()));
    r.scalar("!~*", TEST, |_, a| Ok((!is_match(a, "i")?).into()));
    r.scalar(
        "regexp_like",
        "text text -> bool | text text text -> bool",
        |_, a| Ok(is_match(a, letters(a, 2))?.into()),
    );
    r.scalar("substring", "text text -> text", |_, a| substring(a[0].str()?, a[1].str()?));
    r.scalar("substring", "text text text -> text", |_, a| {
        substring(a[0].str()?, &regexp::from_similar(a[1].str()?, escape_of(&a[1..])?)?)
    });
    r.scalar("regexp_match", TO_ARRAY, |_, a| {
        let regex = regexp::compile(a[1].str()?, Flags::single(letters(a, 2))?)?;
        Ok(regex.captures(a[0].str()?).map(groups).into())
    });
    r.set("regexp_matches", TO_ARRAY, |_, a| {
        let flags = Flags::parse(letters(a, 2))?;
        let regex = regexp::compile(a[1].str()?, flags)?;
        single_column(regex.captures_iter(a[0].str()?).take(flags.most_matches()).map(groups).collect::<Vec<_>>())
    });
    r.scalar("regexp_count", "text text -> int4 | text text int4 -> int4 | text text int4 text -> int4", |_, a| {
        let regex = regexp::compile(a[1].str()?, Flags::single(letters(a, 3))?)?;
        Ok((regex.find_iter(from_start(a)?).count() as i64).into())
    });
    let nth =
        "text text -> text | text text int4 -> text | text text int4 int4 -> text | text text int4 int4 text -> text";
    r.scalar("regexp_substr", nth, |_, a| {
        let regex = regexp::compile(a[1].str()?, Flags::single(letters(a, 4))?)?;
        Ok(regex.find_iter(from_start(a)?).nth(ordinal(a, 3, "n")? as usize).map(|found| found.as_str()).into())
    });
    r.scalar("regexp_instr", "text text -> int4 | text text int4 -> int4 | text text int4 int4 -> int4", |_, a| {
        let (regex, text, skipped) =
            (regexp::compile(a[1].str()?, Flags::default())?, from_start(a)?, ordinal(a, 2, "start")?);
        let found = regex.find_iter(text).nth(ordinal(a, 3, "n")? as usize);
        Ok(found.map_or(0, |found| skipped + count(&text[..found.start()]) + 1).into())
    });
    r.scalar("regexp_replace", "text text text -> text | text text text text -> text", |_, a| replace(a));
    r.scalar("regexp_split_to_array", TO_ARRAY, |_, a| split(a).map(Value::array));
    r.set("regexp_split_to_table", "text text -> text | text text text -> text", |_, a| single_column(split(a)?));
}

fn is_like(args: &[Value], ignores_case: bool) -> Result<bool> {
    Ok(LikePattern::new(args[1].str()?, ignores_case)?.matches(args[0].str()?))
}

fn escape_of(args: &[Value]) -> Result<Option<char>> {
    let escape = args.get(1).map_or(Ok("\\"), Value::str)?;
    if count(escape) > 1 {
        return Err(error!(INVALID_ESCAPE_SEQUENCE, "invalid escape string")
            .with_hint("Escape string must be empty or one character."));
    }
    Ok(escape.chars().next())
}

/// Rewrites a pattern so that its escape is the backslash.
fn like_escape(pattern: &str, escape: Option<char>) -> String {
    let (mut out, mut chars) = (String::new(), pattern.chars());
    while let Some(c) = chars.next() {
        match c {
            _ if Some(c) == escape => out.extend(['\\'].into_iter().chain(chars.next())),
            '\\' => out += "\\\\",
            _ => out.push(c),
        }
    }
    out
}

fn letters(args: &[Value], position: usize) -> &str {
    args.get(position).and_then(Value::as_str).unwrap_or("")
}

/// An optional argument that counts from 1, as an offset from 0.
fn ordinal(args: &[Value], position: usize, name: &str) -> Result<i64> {
    match args.get(position).map_or(Ok(1), Value::int)? {
        n @ ..1 => bail!(INVALID_PARAMETER_VALUE, "invalid value for parameter \"{name}\": {n}"),
        n => Ok(n - 1),
    }
}

fn from_start(args: &[Value]) -> Result<&str> {
    Ok(slice(args[0].str()?, ordinal(args, 2, "start")?..i64::MAX))
}

fn is_match(args: &[Value], letters: &str) -> Result<bool> {
    Ok(regexp::compile(args[1].str()?, Flags::single(letters)?)?.is_match(args[0].str()?))
}

/// The parenthesized groups, or the whole match if there are none.
fn reported<'a>(captures: &Captures<'a>) -> impl Iterator<Item = Value> {
    captures.iter().skip(usize::from(captures.len() > 1)).map(|group| group.map(|group| group.as_str()).into())
}

fn groups(captures: Captures) -> Value {
    Value::array(reported(&captures).collect())
}

fn substring(text: &str, pattern: &str) -> Result<Value> {
    Ok(regexp::compile(pattern, Flags::default())?
        .captures(text)
        .and_then(|captures| reported(&captures).next())
        .into())
}

fn replace(args: &[Value]) -> Result<Value> {
    let (text, flags) = (args[0].str()?, Flags::parse(letters(args, 3))?);
    let (mut out, mut copied) = (String::new(), 0);
    for captures in regexp::compile(args[1].str()?, flags)?.captures_iter(text).take(flags.most_matches()) {
        out += &text[copied..captures.get_match().start()];
        copied = captures.get_match().end();
        let mut template = args[2].str()?.chars().peekable();
        while let Some(c) = template.next() {
            match template.next_if(|next| c == '\\' && matches!(next, '1'..='9' | '&' | '\\')) {
                None | Some('\\') => out.push(c),
                Some(group) => out += captures.get(group.to_digit(10).unwrap_or(0) as usize).map_or("", |g| g.as_str()),
            }
            check_value_bytes(out.len())?;
        }
    }
    Ok((out + &text[copied..]).into())
}

/// An empty match at either end, or right after another match, does not split.
fn split(args: &[Value]) -> Result<Vec<Value>> {
    let (text, mut parts, mut start) = (args[0].str()?, Vec::new(), 0);
    for found in regexp::compile(args[1].str()?, Flags::single(letters(args, 2))?)?.find_iter(text) {
        if found.start() < text.len() && found.end() > start {
            parts.push(text[start..found.start()].into());
            check_array_elements(parts.len())?;
            start = found.end();
        }
    }
    parts.push(text[start..].into());
    Ok(parts)
}
