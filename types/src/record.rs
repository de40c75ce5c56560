//! Reading a composite value from its text or binary form, and converting one to another row type.

use crate::binary::{malformed, take};
use crate::{Coercion, Env, Error, Field, Result, Type, Value, can_cast, cast, parse_binary, parse_text};

fn known_fields(ty: Type) -> Result<&'static [Field]> {
    ty.fields().ok_or_else(|| error!(FEATURE_NOT_SUPPORTED, "input of anonymous composite types is not implemented"))
}

pub(crate) fn parse(text: &str, ty: Type, env: &Env) -> Result<Value> {
    let fields = known_fields(ty)?;
    let invalid =
        |detail: &str| error!(INVALID_TEXT_REPRESENTATION, "malformed record literal: \"{text}\"").with_detail(detail);
    let mut rest = text.trim_ascii_start().strip_prefix('(').ok_or_else(|| invalid("Missing left parenthesis."))?;
    let mut values = Vec::with_capacity(fields.len());
    for (_, ty) in fields {
        if !values.is_empty() {
            rest = rest.strip_prefix(',').ok_or_else(|| invalid("Too few columns."))?;
        }
        values.push(if rest.starts_with([',', ')']) {
            Value::Null
        } else {
            parse_text(&take_field(&mut rest).ok_or_else(|| invalid("Unexpected end of input."))?, *ty, env)?
        });
    }
    match rest.strip_prefix(')').map(str::trim_ascii) {
        Some("") => Ok(ty.record(values)),
        Some(_) => Err(invalid("Junk after right parenthesis.")),
        None => Err(invalid("Too many columns.")),
    }
}

/// Reads up to the next comma or closing parenthesis outside quotes. None if there is none.
fn take_field(rest: &mut &str) -> Option<String> {
    let (mut field, mut is_quoted, mut letters) = (String::new(), false, rest.char_indices().peekable());
    loop {
        match letters.next()? {
            (at, ',' | ')') if !is_quoted => {
                *rest = &rest[at..];
                return Some(field);
            }
            (_, '\\') => field.push(letters.next()?.1),
            (_, '"') if is_quoted && letters.next_if(|(_, next)| *next == '"').is_some() => field.push('"'),
            (_, '"') => is_quoted = !is_quoted,
            (_, letter) => field.push(letter),
        }
    }
}

pub(crate) fn read_binary(bytes: &mut &[u8], ty: Type) -> Result<Value> {
    let (fields, int) = (known_fields(ty)?, |bytes: &mut &[u8]| take(bytes).map(i32::from_be_bytes));
    let count = int(bytes)?;
    if usize::try_from(count) != Ok(fields.len()) {
        bail!(DATATYPE_MISMATCH, "wrong number of columns: {count}, expected {}", fields.len());
    }
    let mut values = Vec::with_capacity(fields.len());
    for (_, field) in fields {
        let oid = int(bytes)? as u32;
        // Only a built-in type has the same oid on every server.
        if oid != field.oid() && Type::from_oid(oid).is_some() && Type::from_oid(field.oid()).is_some() {
            bail!(DATATYPE_MISMATCH, "binary data has type {oid} instead of expected {}", field.oid());
        }
        values.push(match usize::try_from(int(bytes)?) {
            Ok(length) => parse_binary(bytes.split_off(..length).ok_or_else(malformed)?, *field)?,
            Err(_) => Value::Null,
        });
    }
    Ok(ty.record(values))
}

/// Converts field by field. Two definitions of one named type are matched by the fields' names, and others by position.
pub(crate) fn convert(values: &[(Type, Value)], from: Type, to: Type, env: &Env) -> Result<Value> {
    // Texts without a type are each read as their field's. Any that are left over, on either side, are ignored.
    if let [(ty, Value::Array(texts))] = values
        && *ty == Type::UNKNOWN.array()
    {
        let read = |(at, (_, ty)): (usize, &Field)| match texts.values().get(at) {
            Some(text @ Value::Text(_)) => cast(text.clone(), Type::TEXT, *ty, Coercion::Assignment, env),
            _ => Ok(Value::Null),
        };
        return Ok(to.record(known_fields(to)?.iter().enumerate().map(read).collect::<Result<Vec<_>>>()?));
    }
    let (fields, values) = (known_fields(to)?, from.typed_fields(values).collect::<Vec<_>>());
    let refusal = |detail: String| error!(CANNOT_COERCE, "cannot cast type {from} to {to}").with_detail(detail);
    let old_fields = from.fields().filter(|old| from.relation() == to.relation() && old.len() != fields.len());
    let old_fields = old_fields.filter(|_| to.relation().is_some());
    if old_fields.is_none() && values.len() != fields.len() {
        let amount = if values.len() < fields.len() { "few" } else { "many" };
        return Err(refusal(format!("Input has too {amount} columns.")));
    }
    let convert = |(at, (name, target)): (usize, &Field)| {
        let place = old_fields.map_or(Some(at), |old| old.iter().position(|(old, _)| old == name));
        let Some(&(source, value)) = place.and_then(|place| values.get(place)) else { return Ok(Value::Null) };
        if !value.is_null() && !can_cast(source, *target, Coercion::Explicit) {
            return Err(refusal(format!("Cannot cast type {source} to {target} in column {}.", at + 1)));
        }
        cast(value.clone(), source, *target, Coercion::Assignment, env)
    };
    Ok(to.record(fields.iter().enumerate().map(convert).collect::<std::result::Result<Vec<_>, Error>>()?))
}
