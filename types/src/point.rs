//! `point`. A value is held as the text that reads back as exactly its coordinates.

use crate::{Error, Result, Type, Value, float};

pub(crate) fn of(x: f64, y: f64) -> Value {
    format!("({},{})", float::format(x, Type::FLOAT8), float::format(y, Type::FLOAT8)).into()
}

/// Reads `(x,y)`, with or without the parentheses.
pub(crate) fn coordinates(text: &str) -> Result<[f64; 2]> {
    let (trimmed, invalid) = (text.trim_ascii(), || Error::invalid_text(Type::POINT, text));
    let bare = trimmed.strip_prefix('(').and_then(|rest| rest.strip_suffix(')')).unwrap_or(trimmed);
    let (x, y) = bare.split_once(',').ok_or_else(invalid)?;
    let read = |number| match float::parse(number, Type::FLOAT8) {
        Err(error) if error.state == invalid().state => Err(invalid()),
        other => other?.float(),
    };
    Ok([read(x)?, read(y)?])
}
