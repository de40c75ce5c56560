//! Pattern matching: `LIKE`, `SIMILAR TO` and regular expressions.

use std::ops::Range;

use super::registry::{Registry, single_column};
use super::string::count;
use crate::limits::{check_array_elements, check_value_bytes};
use crate::regexp::{self, Flags, Match, Regex};
use crate::{LikePattern, Result, Value, interrupt};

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
    r.scalar("substring", "text text -> text", |_, a| substring(a));
    r.scalar("substring", "text text text -> text", |_, a| {
        substring(&[a[0].clone(), regexp::from_similar(a[1].str()?, escape_of(&a[1..])?)?.into()])
    });
    r.scalar("regexp_match", TO_ARRAY, |_, a| {
        search(a, Flags::single(letters(a, 2))?, |regex, a| Ok(regex.matches(a[0].str()?, 0).next().map(groups).into()))
    });
    r.set("regexp_matches", TO_ARRAY, |_, a| {
        let flags = Flags::parse(letters(a, 2))?;
        search(a, flags, move |regex, a| {
            single_column(regex.matches(a[0].str()?, 0).take(flags.most_matches()).map(groups).collect::<Vec<_>>())
        })
    });
    r.scalar("regexp_count", "text text -> int4 | text text int4 -> int4 | text text int4 text -> int4", |_, a| {
        search(a, Flags::single(letters(a, 3))?, |regex, a| {
            Ok((regex.matches(a[0].str()?, start_of(a, 2)?).count() as i64).into())
        })
    });
    r.scalar("regexp_substr", &with_optional("text text", "int4 int4 text int4", "text"), |_, a| {
        Ok(nth_match(a, 4)?.map(|range| a[0].str().map(|text| &text[range])).transpose()?.into())
    });
    r.scalar("regexp_instr", &with_optional("text text", "int4 int4 int4 text int4", "int4"), |_, a| {
        let wants_end = match a.get(4).map_or(Ok(0), Value::int)? {
            option @ (0 | 1) => option == 1,
            option => bail!(INVALID_PARAMETER_VALUE, "invalid value for parameter \"endoption\": {option}"),
        };
        let (text, found) = (a[0].str()?, nth_match(a, 5)?);
        Ok(found.map_or(0, |range| count(&text[..if wants_end { range.end } else { range.start }]) + 1).into())
    });
    r.scalar("regexp_replace", "text text text -> text | text text text text -> text", |_, a| {
        let flags = Flags::parse(letters(a, 3))?;
        replace(a, flags, 0, 0..flags.most_matches())
    });
    r.scalar("regexp_replace", &with_optional("text text text int4", "int4 text", "text"), |_, a| {
        let chosen = match a.get(4).map_or(Ok(1), Value::int)? {
            0 => 0..usize::MAX,
            _ => ordinal(a, 4, "n").map(|n| n..n + 1)?,
        };
        replace(a, Flags::parse(letters(a, 5))?, start_of(a, 3)?, chosen)
    });
    r.scalar("regexp_split_to_array", TO_ARRAY, |_, a| split(a).map(Value::array));
    r.set("regexp_split_to_table", "text text -> text | text text text -> text", |_, a| single_column(split(a)?));
}

fn is_like(args: &[Value], ignores_case: bool) -> Result<bool> {
    LikePattern::new(args[1].str()?, ignores_case)?.matches(args[0].str()?)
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

/// The overloads that take any number of the optional parameters.
fn with_optional(required: &str, optional: &str, result: &str) -> String {
    let optional: Vec<_> = optional.split(' ').collect();
    let overloads = (0..=optional.len()).map(|count| format!("{required} {} -> {result}", optional[..count].join(" ")));
    overloads.collect::<Vec<_>>().join(" | ")
}

/// An optional argument that counts from 1, as an offset from 0.
fn ordinal(args: &[Value], position: usize, name: &str) -> Result<usize> {
    match args.get(position).map_or(Ok(1), Value::int)? {
        n @ ..1 => bail!(INVALID_PARAMETER_VALUE, "invalid value for parameter \"{name}\": {n}"),
        n => Ok(n as usize - 1),
    }
}

/// The byte at which the search starts, which is past the end if the text is too short.
fn start_of(args: &[Value], position: usize) -> Result<usize> {
    let text = args[0].str()?;
    let mut starts = text.char_indices().map(|(at, _)| at).chain([text.len()]);
    Ok(starts.nth(ordinal(args, position, "start")?).unwrap_or(usize::MAX))
}

/// Runs `find` with the compiled pattern. The first two arguments are the text and the pattern.
fn search<T: Send + 'static>(
    args: &[Value],
    flags: Flags,
    find: impl FnOnce(&Regex, &[Value]) -> Result<T> + Send + 'static,
) -> Result<T> {
    let regex = regexp::compile(args[1].str()?, flags)?;
    let found = if regex.may_be_slow_on(args[0].str()?) {
        let args = args.to_vec();
        interrupt::detached(move || find(&regex, &args))?
    } else {
        find(&regex, args)?
    };
    // An interrupt cuts the list of matches short.
    interrupt::poll().map(|()| found)
}

/// The flags may be followed by the number of a group.
fn nth_match(args: &[Value], flags_position: usize) -> Result<Option<Range<usize>>> {
    let group = match args.get(flags_position + 1).map_or(Ok(0), Value::int)? {
        group @ ..0 => bail!(INVALID_PARAMETER_VALUE, "invalid value for parameter \"subexpr\": {group}"),
        group => group as usize,
    };
    search(args, Flags::single(letters(args, flags_position))?, move |regex, args| {
        let found = regex.matches(args[0].str()?, start_of(args, 2)?).nth(ordinal(args, 3, "n")?);
        Ok(found.and_then(|found| found.group_range(if group == 1 && found.groups() == 0 { 0 } else { group })))
    })
}

fn is_match(args: &[Value], letters: &str) -> Result<bool> {
    search(args, Flags::single(letters)?, |regex, args| Ok(regex.is_match(args[0].str()?)))
}

/// The parenthesized groups, or the whole match if there are none.
fn reported(found: &Match) -> impl Iterator<Item = Value> {
    (found.groups().min(1)..=found.groups()).map(|number| found.group(number).into())
}

fn groups(found: Match) -> Value {
    Value::array(reported(&found).collect())
}

fn substring(args: &[Value]) -> Result<Value> {
    search(args, Flags::default(), |regex, args| {
        Ok(regex.matches(args[0].str()?, 0).next().and_then(|found| reported(&found).next()).into())
    })
}

fn replace(args: &[Value], flags: Flags, start: usize, chosen: Range<usize>) -> Result<Value> {
    search(args, flags, move |regex, args| {
        let (text, mut out, mut copied) = (args[0].str()?, String::new(), 0);
        for found in regex.matches(text, start).take(chosen.end).skip(chosen.start) {
            out += &text[copied..found.range.start];
            copied = found.range.end;
            let mut template = args[2].str()?.chars().peekable();
            while let Some(c) = template.next() {
                match template.next_if(|next| c == '\\' && matches!(next, '1'..='9' | '&' | '\\')) {
                    None | Some('\\') => out.push(c),
                    Some(group) => out += found.group(group.to_digit(10).unwrap_or(0) as usize).unwrap_or(""),
                }
                check_value_bytes(out.len())?;
            }
        }
        Ok((out + &text[copied..]).into())
    })
}

/// An empty match at either end, or right after another match, does not split.
fn split(args: &[Value]) -> Result<Vec<Value>> {
    search(args, Flags::single(letters(args, 2))?, |regex, args| {
        let (text, mut parts, mut start) = (args[0].str()?, Vec::new(), 0);
        for found in regex.matches(text, 0).map(|found| found.range) {
            if found.start < text.len() && found.end > start {
                parts.push(text[start..found.start].into());
                check_array_elements(parts.len())?;
                start = found.end;
            }
        }
        parts.push(text[start..].into());
        Ok(parts)
    })
}
