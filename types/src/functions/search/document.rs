//! Taking a `tsvector` apart, and putting one together.

use std::collections::{BTreeMap, HashSet};

use crate::functions::registry::Registry;
use crate::functions::{Body, Rows};
use crate::search::document::{Builder, Entry, Position, entries, letter_of, weight_of};
use crate::{Call, Result, Type, Value};

pub(super) fn declare(r: &mut Registry) {
    r.dynamic("length", "tsvector -> int4", |_, a| Ok((entries(a[0].bytes()?).count() as i64).into()));
    r.dynamic("strip", "tsvector -> tsvector", |_, a| changed(&a[0], |_| Some(Vec::new())));
    r.dynamic("setweight", "tsvector char -> tsvector | tsvector char _text -> tsvector", |_, a| {
        let (weight, chosen) = (weight(&a[1])?, a.get(2).map(lexemes));
        changed(&a[0], |entry| {
            let is_chosen = chosen.as_ref().is_none_or(|chosen| chosen.contains(entry.text()));
            Some(
                entry.positions().map(|old| if is_chosen { Position::new(old.place(), weight) } else { old }).collect(),
            )
        })
    });
    r.dynamic("ts_delete", "tsvector text -> tsvector | tsvector _text -> tsvector", |_, a| {
        let doomed = lexemes(&a[1]);
        changed(&a[0], |entry| (!doomed.contains(entry.text())).then(|| entry.positions().collect()))
    });
    r.dynamic("ts_filter", "tsvector _char -> tsvector", |_, a| {
        let weights = a[1].elements()?.values().iter().map(weight).collect::<Result<Vec<_>>>()?;
        changed(&a[0], |entry| {
            Some(Vec::from_iter(entry.positions().filter(|it| weights.contains(&it.weight()))))
                .filter(|kept| !kept.is_empty())
        })
    });
    r.dynamic("|| tsvector_concat", "tsvector tsvector -> tsvector", |_, a| {
        let (mut builder, first) = (Builder::default(), a[0].bytes()?);
        let length = entries(first).flat_map(Entry::positions).map(Position::place).max().unwrap_or(0);
        entries(first).for_each(|entry| builder.add(entry.text(), entry.positions()));
        for entry in entries(a[1].bytes()?) {
            builder.add(entry.text(), entry.positions().map(|old| Position::new(length + old.place(), old.weight())));
        }
        builder.finish()
    });
    r.dynamic("tsvector_to_array", "tsvector -> _text", |_, a| {
        Ok(Value::array(entries(a[0].bytes()?).map(|entry| entry.text().into()).collect()))
    });
    r.dynamic("array_to_tsvector", "_text -> tsvector", |_, a| {
        let mut builder = Builder::default();
        for lexeme in a[0].elements()?.values() {
            match lexeme.as_str() {
                None => bail!(NULL_VALUE_NOT_ALLOWED, "lexeme array may not contain nulls"),
                Some("") => bail!(ZERO_LENGTH_CHARACTER_STRING, "lexeme array may not contain empty strings"),
                Some(lexeme) => builder.add(lexeme, []),
            }
        }
        builder.finish()
    });
    const PARTS: &[(&str, Type)] =
        &[("lexeme", Type::TEXT), ("positions", Type::INT2.array()), ("weights", Type::TEXT.array())];
    r.add("unnest", "tsvector -> record", Body::Set { columns: PARTS, rows: parts });
    // What `ts_stat` makes of its query's rows.
    let columns = &[("word", Type::TEXT), ("ndoc", Type::INT4), ("nentry", Type::INT4)];
    r.add("tsvector_statistics", "_tsvector text -> record", Body::Set { columns, rows: statistics });
}

fn weight(letter: &Value) -> Result<u8> {
    let Some(letter) = letter.as_str() else { bail!(NULL_VALUE_NOT_ALLOWED, "weight array may not contain nulls") };
    letter
        .parse()
        .ok()
        .and_then(weight_of)
        .ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "unrecognized weight: \"{letter}\""))
}

/// The strings of a `text` or a `text[]`.
fn lexemes(value: &Value) -> HashSet<&str> {
    value
        .as_array()
        .map_or(std::slice::from_ref(value), |array| array.values())
        .iter()
        .filter_map(Value::as_str)
        .collect()
}

/// `change` gives each lexeme's new positions, or None to drop it.
fn changed(document: &Value, change: impl Fn(Entry) -> Option<Vec<Position>>) -> Result<Value> {
    let mut builder = Builder::default();
    for entry in entries(document.bytes()?) {
        change(entry).into_iter().for_each(|positions| builder.add(entry.text(), positions));
    }
    builder.finish()
}

fn parts(_: &Call, args: &[Value]) -> Result<Rows> {
    let row = |entry: Entry| {
        let list = |of: fn(Position) -> Value| {
            (entry.positions().len() > 0).then(|| Value::array(entry.positions().map(of).collect()))
        };
        Ok(vec![
            entry.text().into(),
            list(|it| it.place().into()).into(),
            list(|it| letter_of(it.weight()).to_string().into()).into(),
        ])
    };
    Ok(Box::new(Vec::from_iter(entries(args[0].bytes()?).map(row)).into_iter()))
}

fn statistics(_: &Call, args: &[Value]) -> Result<Rows> {
    let (weights, mut counts) =
        (Vec::from_iter(args[1].str()?.chars().filter_map(weight_of)), BTreeMap::<_, [i64; 2]>::new());
    for entry in args[0].elements()?.values().iter().filter_map(|document| document.bytes().ok()).flat_map(entries) {
        let weighted = entry.positions().filter(|position| weights.contains(&position.weight())).count();
        if let occurrences @ 1.. = if weights.is_empty() { entry.positions().len().max(1) } else { weighted } {
            let count = counts.entry(entry.text()).or_default();
            *count = [count[0] + 1, count[1] + occurrences as i64];
        }
    }
    let rows = counts
        .into_iter()
        .rev()
        .map(|(word, [documents, occurrences])| Ok(vec![word.into(), documents.into(), occurrences.into()]));
    Ok(Box::new(Vec::from_iter(rows).into_iter()))
}
