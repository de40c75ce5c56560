//! Pattern matching: `LIKE`, `SIMILAR TO` and regular expressions.

use std::ops::Range;

use super::registry::{Registry, single_column};
use super::string::count;
use super::typed::Bpchar;
use crate::limits::{check_array_elements, check_value_bytes};
use crate::regexp::{self, Flags, Match, Regex};
use crate::{LikePattern, Result, Value, interrupt};

const TO_ARRAY: &str = "text text -> _text | text text text -> _text";

pub(super) fn declare(r: &mut Registry) {
    let mut test = |symbol, negation, matches: fn(&str, &str) -> Result<bool>| {
        for (name, wanted) in [(symbol, true), (negation, false)] {
            r.scalar(name, move |text: &str, pattern: &str| matches(text, pattern).map(|found| found == wanted));
            r.scalar(name, move |text: Bpchar, pattern: &str| matches(text.0, pattern).map(|found| found == wanted));
        }
    };
    test("~~", "!~~", |text, pattern| LikePattern::new(pattern, false)?.matches(text));
    test("~~*", "!~~*", |text, pattern| LikePattern::new(pattern, true)?.matches(text));
    test("~", "!~", |text, pattern| is_match(text, pattern, None));
    test("~*", "!~*", |text, pattern| is_match(text, pattern, Some("i")));
    let caseless = "citext citext -> bool | citext text -> bool";
    r.dynamic("~~", caseless, |_, a| Ok(LikePattern::new(a[1].str()?, true)?.matches(a[0].str()?)?.into()));
    r.dynamic("!~~", caseless, |_, a| Ok((!LikePattern::new(a[1].str()?, true)?.matches(a[0].str()?)?).into()));
    r.dynamic("~", caseless, |_, a| Ok(is_match(a[0].str()?, a[1].str()?, Some("i"))?.into()));
    r.dynamic("!~", caseless, |_, a| Ok((!is_match(a[0].str()?, a[1].str()?, Some("i"))?).into()));
    r.scalar("like_escape", |pattern: &str, escape: &str| escape_of(escape).map(|escape| like_escape(pattern, escape)));
    r.scalar("similar_to_escape", from_similar);
    // Dumps of PostgreSQL 12 and earlier call this, with null for the usual escape.
    r.dynamic("similar_escape", "text text -> text", |_, a| {
        Ok(a[0].as_str().map(|pattern| from_similar(pattern, a[1].as_str())).transpose()?.into())
    })
    .accepts_nulls();
    r.dynamic("~~", "bytea bytea -> bool", |_, a| Ok(bytes_are_like(a)?.into()));
    r.dynamic("!~~", "bytea bytea -> bool", |_, a| Ok((!bytes_are_like(a)?).into()));

    r.scalar("regexp_like", is_match);
    r.scalar("substring", substring);
    r.scalar("substring", |text: &str, pattern: &str, escape: &str| {
        substring(text, &from_similar(pattern, Some(escape))?).map(|found| found.map(String::from))
    });
    r.scalar("regexp_count", |text: &str, pattern: &str, start: Option<i32>, letters: Option<&str>| {
        search(text, pattern, single(letters)?, move |regex, text| {
            regex.matches(text, start_of(text, start)?).try_fold(0_i32, |count, found| found.map(|_| count + 1))
        })
    });
    r.scalar("regexp_substr", nth_substring);
    r.scalar("regexp_instr", nth_position);
    r.scalar("regexp_replace", |text: &str, pattern: &str, template: &str, letters: Option<&str>| {
        let flags = Flags::parse(letters.unwrap_or(""))?;
        replace(text, pattern, template, flags, 0, 0..flags.most_matches())
    });
    r.scalar("regexp_replace", replace_nth);
    declare_lists(r);
}

fn declare_lists(r: &mut Registry) {
    r.dynamic("regexp_match", TO_ARRAY, |_, a| {
        search(a[0].str()?, a[1].str()?, single(letters_of(a))?, |regex, text| {
            Ok(regex.matches(text, 0).next().transpose()?.map(groups).into())
        })
    });
    r.set("regexp_matches", TO_ARRAY, |_, a| {
        let flags = Flags::parse(letters_of(a).unwrap_or(""))?;
        search(a[0].str()?, a[1].str()?, flags, move |regex, text| {
            single_column(
                regex
                    .matches(text, 0)
                    .take(flags.most_matches())
                    .map(|found| found.map(groups))
                    .collect::<Result<Vec<_>>>()?,
            )
        })
    });
    r.dynamic("regexp_split_to_array", TO_ARRAY, |_, a| split(a).map(Value::array));
    r.set("regexp_split_to_table", "text text -> text | text text text -> text", |_, a| single_column(split(a)?));
}

fn from_similar(pattern: &str, escape: Option<&str>) -> Result<String> {
    regexp::from_similar(pattern, escape_of(escape.unwrap_or("\\"))?)
}

fn escape_of(escape: &str) -> Result<Option<char>> {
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

/// The flags that follow the text and the pattern.
fn letters_of(args: &[Value]) -> Option<&str> {
    args.get(2).and_then(Value::as_str)
}

fn single(letters: Option<&str>) -> Result<Flags> {
    Flags::single(letters.unwrap_or(""))
}

/// An optional argument that counts from 1, as an offset from 0.
fn ordinal(n: Option<i32>, name: &str) -> Result<usize> {
    match n.unwrap_or(1) {
        n @ ..1 => bail!(INVALID_PARAMETER_VALUE, "invalid value for parameter \"{name}\": {n}"),
        n => Ok(n as usize - 1),
    }
}

/// The byte at which the search starts, which is past the end if the text is too short.
fn start_of(text: &str, start: Option<i32>) -> Result<usize> {
    let mut starts = text.char_indices().map(|(at, _)| at).chain([text.len()]);
    Ok(starts.nth(ordinal(start, "start")?).unwrap_or(usize::MAX))
}

/// Runs `find` with the compiled pattern and the text.
fn search<T: Send + 'static>(
    text: &str,
    pattern: &str,
    flags: Flags,
    find: impl FnOnce(&Regex, &str) -> Result<T> + Send + 'static,
) -> Result<T> {
    let regex = regexp::compile(pattern, flags)?;
    if !regex.may_be_slow_on(text) {
        return find(&regex, text);
    }
    let text = text.to_owned();
    interrupt::detached(move || find(&regex, &text))
}

/// The matches with these numbers, and any error before them.
fn within<'t>(
    matches: impl Iterator<Item = Result<Match<'t>>>,
    numbers: Range<usize>,
) -> impl Iterator<Item = Result<Match<'t>>> {
    matches
        .take(numbers.end)
        .enumerate()
        .filter(move |(at, found)| *at >= numbers.start || found.is_err())
        .map(|(_, found)| found)
}

/// Where a group of the `n`th match lies.
fn nth_match(
    text: &str,
    pattern: &str,
    start: Option<i32>,
    n: Option<i32>,
    letters: Option<&str>,
    group: Option<i32>,
) -> Result<Option<Range<usize>>> {
    let group = match group.unwrap_or(0) {
        group @ ..0 => bail!(INVALID_PARAMETER_VALUE, "invalid value for parameter \"subexpr\": {group}"),
        group => group as usize,
    };
    search(text, pattern, single(letters)?, move |regex, text| {
        let (matches, wanted) = (regex.matches(text, start_of(text, start)?), ordinal(n, "n")?);
        let found = within(matches, wanted..wanted + 1).next().transpose()?;
        Ok(found.and_then(|found| found.group_range(if group == 1 && found.groups() == 0 { 0 } else { group })))
    })
}

fn nth_substring<'t>(
    text: &'t str,
    pattern: &str,
    start: Option<i32>,
    n: Option<i32>,
    letters: Option<&str>,
    group: Option<i32>,
) -> Result<Option<&'t str>> {
    Ok(nth_match(text, pattern, start, n, letters, group)?.map(|range| &text[range]))
}

fn nth_position(
    text: &str,
    pattern: &str,
    start: Option<i32>,
    n: Option<i32>,
    end_option: Option<i32>,
    letters: Option<&str>,
    group: Option<i32>,
) -> Result<i32> {
    let wants_end = match end_option.unwrap_or(0) {
        option @ (0 | 1) => option == 1,
        option => bail!(INVALID_PARAMETER_VALUE, "invalid value for parameter \"endoption\": {option}"),
    };
    let found = nth_match(text, pattern, start, n, letters, group)?;
    Ok(found.map_or(0, |range| count(&text[..if wants_end { range.end } else { range.start }]) as i32 + 1))
}

fn is_match(text: &str, pattern: &str, letters: Option<&str>) -> Result<bool> {
    search(text, pattern, single(letters)?, |regex, text| regex.is_match(text))
}

/// The parenthesized groups, or the whole match if there are none.
fn groups(found: Match) -> Value {
    Value::array((found.groups().min(1)..=found.groups()).map(|number| found.group(number).into()).collect())
}

/// The first parenthesized group, or the whole match if there is none.
fn substring<'t>(text: &'t str, pattern: &str) -> Result<Option<&'t str>> {
    nth_substring(text, pattern, None, None, None, Some(1))
}

/// An `n` of zero stands for every match.
fn replace_nth(
    text: &str,
    pattern: &str,
    template: &str,
    start: i32,
    n: Option<i32>,
    letters: Option<&str>,
) -> Result<String> {
    let chosen = if n == Some(0) { 0..usize::MAX } else { ordinal(n, "n").map(|n| n..n + 1)? };
    replace(text, pattern, template, Flags::parse(letters.unwrap_or(""))?, start_of(text, Some(start))?, chosen)
}

fn replace(
    text: &str,
    pattern: &str,
    template: &str,
    flags: Flags,
    start: usize,
    chosen: Range<usize>,
) -> Result<String> {
    let template = template.to_owned();
    search(text, pattern, flags, move |regex, text| {
        let (mut out, mut copied) = (String::new(), 0);
        for found in within(regex.matches(text, start), chosen) {
            let found = found?;
            out += &text[copied..found.range.start];
            copied = found.range.end;
            let mut template = template.chars().peekable();
            while let Some(c) = template.next() {
                match template.next_if(|next| c == '\\' && matches!(next, '1'..='9' | '&' | '\\')) {
                    None | Some('\\') => out.push(c),
                    Some(group) => out += found.group(group.to_digit(10).unwrap_or(0) as usize).unwrap_or(""),
                }
                check_value_bytes(out.len())?;
            }
        }
        Ok(out + &text[copied..])
    })
}

/// An empty match at either end, or right after another match, does not split.
fn split(args: &[Value]) -> Result<Vec<Value>> {
    search(args[0].str()?, args[1].str()?, single(letters_of(args))?, |regex, text| {
        let (mut parts, mut start) = (Vec::new(), 0);
        for found in regex.matches(text, 0) {
            let found = found?.range;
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

fn bytes_are_like(args: &[Value]) -> Result<bool> {
    let letters = |value: &Value| value.bytes().map(|bytes| String::from_iter(bytes.iter().copied().map(char::from)));
    LikePattern::new(&letters(&args[1])?, false)?.matches(&letters(&args[0])?)
}
