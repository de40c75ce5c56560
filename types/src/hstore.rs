//! `hstore`. A value is held as a `jsonb` object of strings and nulls, which keeps its keys in the same order.

use crate::binary::{take, take_with_length, write_with_length};
use crate::datatype::operations::{DEFAULT, Operations};
use crate::{Array, Dimension, Json, Result, Type, Value, bytea, interrupt};

pub(crate) const HSTORE: Operations = Operations {
    parse_text: |text, _, _| parse(text),
    write_text: |value, _, _, out| {
        let quoted = |text: &str| format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
        let pairs =
            pairs(value).map(|(key, value)| format!("{}=>{}", quoted(key), value.map_or("NULL".to_owned(), quoted)));
        out.extend(Vec::from_iter(pairs).join(", ").bytes());
    },
    parse_binary: |bytes, _| {
        let count = 2 * u64::from(u32::from_be_bytes(take(bytes)?));
        let texts = (0..count).map(|_| Ok(take_with_length(bytes)?.map(bytea::to_str).transpose()?.into()));
        from_alternating(&texts.collect::<Result<Vec<Value>>>()?)
    },
    write_binary: |value, _, out| {
        out.extend((pairs(value).count() as u32).to_be_bytes());
        alternating(value).iter().for_each(|text| write_with_length(text, Type::TEXT, out));
    },
    ..DEFAULT
};

pub(crate) fn pairs(value: &Value) -> impl Iterator<Item = (&str, Option<&str>)> {
    let members = if let Ok(Json::Object(members)) = value.jsonb() { &members[..] } else { &[] };
    members
        .iter()
        .map(|(key, value)| (key.as_str(), if let Json::String(text) = value { Some(text.as_str()) } else { None }))
}

/// Keys and values in turn.
pub(crate) fn alternating(value: &Value) -> Vec<Value> {
    pairs(value).flat_map(|(key, value)| [key.into(), value.into()]).collect()
}

/// Of pairs with the same key, the first stays.
pub(crate) fn value_of<'t>(pairs: impl Iterator<Item = (&'t str, Option<&'t str>)>) -> Value {
    let mut members = Vec::from_iter(
        pairs.map(|(key, value)| (key.to_owned(), value.map_or(Json::Null, |text| Json::String(text.to_owned())))),
    );
    members.reverse();
    Json::object(members).into()
}

pub(crate) fn from_alternating(texts: &[Value]) -> Result<Value> {
    let pairs =
        texts.chunks_exact(2).map(|pair| Some((pair[0].as_str()?, pair[1].as_str()))).collect::<Option<Vec<_>>>();
    pairs
        .map(|pairs| value_of(pairs.into_iter()))
        .ok_or_else(|| error!(NULL_VALUE_NOT_ALLOWED, "null value not allowed for hstore key"))
}

pub(crate) fn from_array(array: &Array) -> Result<Value> {
    if !matches!(array.dimensions(), [] | [_] | [_, Dimension { length: 2, .. }]) || array.values().len() % 2 == 1 {
        bail!(ARRAY_SUBSCRIPT_ERROR, "array must have even number of elements");
    }
    from_alternating(array.values())
}

fn parse(text: &str) -> Result<Value> {
    let invalid = || error!(SYNTAX_ERROR, "syntax error in hstore: \"{text}\"");
    let (mut texts, mut rest) = (Vec::new(), text.trim_ascii_start());
    while !rest.is_empty() {
        interrupt::poll()?;
        texts.push(word(&mut rest, '=').ok_or_else(invalid)?.into());
        rest = rest.strip_prefix("=>").ok_or_else(invalid)?.trim_ascii_start();
        let is_quoted = rest.starts_with('"');
        let value = word(&mut rest, ',').ok_or_else(invalid)?;
        texts.push((is_quoted || !value.eq_ignore_ascii_case("null")).then_some(value).into());
        if !rest.is_empty() {
            rest = rest.strip_prefix(',').ok_or_else(invalid)?.trim_ascii_start();
        }
    }
    from_alternating(&texts)
}

/// Takes a word in quotes, or a bare one up to `end`, and the space after it.
fn word(rest: &mut &str, end: char) -> Option<String> {
    let is_quoted = rest.starts_with('"');
    let (mut word, mut letters) = (String::new(), rest[usize::from(is_quoted)..].chars());
    loop {
        let before = letters.as_str();
        match letters.next() {
            Some('\\') => word.push(letters.next()?),
            Some(letter) if if is_quoted { letter != '"' } else { letter != end && !letter.is_ascii_whitespace() } => {
                word.push(letter)
            }
            last => {
                *rest = if is_quoted { letters.as_str() } else { before }.trim_ascii_start();
                return if is_quoted { last.is_some() } else { !word.is_empty() }.then_some(word);
            }
        }
    }
}
