//! Functions that describe their arguments, whatever the type.

use super::registry::Registry;
use super::{Body, Call, Rows};
use crate::limits::MAX_NAME_BYTES;
use crate::quote::{COLUMN_ONLY, RESERVED};
use crate::{Encoding, Result, Type, Value};

const KEYWORD_COLUMNS: &[(&str, Type)] = &[("word", Type::TEXT), ("catcode", Type::CHAR), ("catdesc", Type::TEXT)];
const OPTION_COLUMNS: &[(&str, Type)] = &[("option_name", Type::TEXT), ("option_value", Type::TEXT)];

pub(super) fn declare(r: &mut Registry) {
    r.dynamic("pg_typeof", "any -> regtype", |c, _| Ok(c.types[0].oid().into())).accepts_nulls();
    r.dynamic("getdatabaseencoding", "-> name", |_, _| Ok(Encoding::default().name().into()));
    r.dynamic("pg_client_encoding", "-> name", |c, _| Ok(c.env.styles.encoding.name().into())).stable();
    r.dynamic("name_element", "name int4 -> char", |_, a| {
        let (name, index) =
            (a[0].str()?.as_bytes(), usize::try_from(a[1].int()?).ok().filter(|at| *at <= MAX_NAME_BYTES));
        let spell = |byte: &u8| if byte.is_ascii() { char::from(*byte).to_string() } else { format!("\\{byte:o}") };
        Ok(index.map(|index| name.get(index).map_or_else(String::new, spell)).into())
    });
    r.add("pg_options_to_table", "_text -> record", Body::Set { columns: OPTION_COLUMNS, rows: options });
    r.add("pg_get_keywords", "-> record", Body::Set { columns: KEYWORD_COLUMNS, rows: keywords });
    r.dynamic("parse_ident", "text -> _text | text bool -> _text", |_, a| {
        let (text, is_strict) = (a[0].str()?, a.get(1).and_then(Value::as_bool) != Some(false));
        match identifier_parts(text) {
            Some((parts, rest)) if rest.is_empty() || !is_strict => Ok(Value::array(parts)),
            _ => bail!(INVALID_PARAMETER_VALUE, "string is not a valid identifier: \"{text}\""),
        }
    });
    r.dynamic("num_nulls", "any... -> int4", |_, a| Ok((a.iter().filter(|v| v.is_null()).count() as i64).into()))
        .accepts_nulls();
    r.dynamic("num_nonnulls", "any... -> int4", |_, a| Ok((a.iter().filter(|v| !v.is_null()).count() as i64).into()))
        .accepts_nulls();
}

/// Splits each `name=value`.
fn options(_: &Call, args: &[Value]) -> Result<Rows> {
    let split = |option: &str| {
        option.split_once('=').map_or([option.into(), Value::Null], |(name, value)| [name.into(), value.into()])
    };
    let rows: Vec<_> =
        args[0].elements()?.values().iter().filter_map(Value::as_str).map(|option| Ok(split(option).into())).collect();
    Ok(Box::new(rows.into_iter()))
}

/// Words that are free to name anything are not listed.
fn keywords(_: &Call, _: &[Value]) -> Result<Rows> {
    let kinds = [(RESERVED, "R", "reserved"), (COLUMN_ONLY, "C", "unreserved (cannot be function or type name)")];
    let rows = kinds.into_iter().flat_map(|(words, code, description)| {
        words.split(' ').map(move |word| Ok(vec![word.into(), code.into(), description.into()]))
    });
    Ok(Box::new(rows))
}

/// The dotted names that the text starts with, at any length, and what follows them.
fn identifier_parts(mut text: &str) -> Option<(Vec<Value>, &str)> {
    let (mut parts, is_letter) =
        (Vec::new(), |letter: char| letter.is_ascii_alphabetic() || letter == '_' || !letter.is_ascii());
    loop {
        text = text.trim_ascii_start();
        let (part, rest) = if let Some(quoted) = text.strip_prefix('"') {
            let mut end = quoted.find('"')?;
            while quoted[end + 1..].starts_with('"') {
                end += 2 + quoted[end + 2..].find('"')?;
            }
            (quoted[..end].replace("\"\"", "\""), &quoted[end + 1..])
        } else {
            let rest = text
                .strip_prefix(is_letter)?
                .trim_start_matches(|letter: char| is_letter(letter) || letter.is_ascii_digit() || letter == '$');
            (text[..text.len() - rest.len()].to_ascii_lowercase(), rest)
        };
        parts.push(Some(part).filter(|part| !part.is_empty())?.into());
        match rest.trim_ascii_start().strip_prefix('.') {
            Some(more) => text = more,
            None => return Some((parts, rest.trim_ascii_start())),
        }
    }
}
