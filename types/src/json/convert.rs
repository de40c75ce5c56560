//! SQL values as JSON. Everything is first written as `json` text, which a `jsonb` result then parses.

use super::quote;
use crate::limits::check_value_bytes;
use crate::{Base, Call, DateStyle, Dimension, Env, Result, Styles, Type, Value, parse_text, to_text};

pub(crate) fn text_of(value: &Value, ty: Type, env: &Env) -> String {
    separated(value, ty, env, ",")
}

/// `separator` goes between the members of the outermost array or row.
pub(crate) fn separated(value: &Value, ty: Type, env: &Env, separator: &str) -> String {
    match value {
        Value::Null => "null".to_owned(),
        Value::Bool(bool) => bool.to_string(),
        Value::Array(array) => nested(array.dimensions(), array.values(), ty.element().unwrap_or(ty), env, separator),
        Value::Record(fields) => {
            let fields = fields.iter().enumerate().map(|(at, (own_type, value))| {
                match ty.fields().and_then(|fields| fields.get(at)) {
                    Some((name, ty)) => format!("{}:{}", quote(name), text_of(value, *ty, env)),
                    None => format!("\"f{}\":{}", at + 1, text_of(value, *own_type, env)),
                }
            });
            format!("{{{}}}", fields.collect::<Vec<_>>().join(separator))
        }
        _ => {
            let styles = Styles { date: DateStyle::Iso, ..env.styles };
            let text = to_text(value, ty, &Env { styles, ..env.clone() });
            match ty.base {
                Base::Json | Base::Jsonb => text,
                Base::Hstore if let Value::Jsonb(pairs) = value => pairs.to_string(),
                // NaN and the infinities end in a letter, and JSON has no such numbers.
                _ if ty.category() == 'N'
                    && !matches!(ty.base, Base::Oid | Base::Money)
                    && text.ends_with(|c: char| c.is_ascii_digit()) =>
                {
                    text
                }
                Base::Timestamp | Base::Timestamptz => {
                    let has_bare_hours = text.rfind(['+', '-']).is_some_and(|sign| sign + 3 == text.len());
                    quote(&(text.replacen(' ', "T", 1) + if has_bare_hours { ":00" } else { "" }))
                }
                _ => quote(&text),
            }
        }
    }
}

fn nested(dimensions: &[Dimension], values: &[Value], element: Type, env: &Env, separator: &str) -> String {
    let items: Vec<_> = match dimensions {
        [] | [_] => values.iter().map(|value| text_of(value, element, env)).collect(),
        [first, inner @ ..] => {
            values.chunks(values.len() / first.length).map(|chunk| nested(inner, chunk, element, env, ",")).collect()
        }
    };
    format!("[{}]", items.join(separator))
}

/// Text as the call's result type, `json` or `jsonb`.
fn finish(call: &Call, text: &str) -> Result<Value> {
    check_value_bytes(text.len())?;
    parse_text(text, call.result, call.env)
}

pub fn value_of(call: &Call, value: &Value, ty: Type) -> Result<Value> {
    finish(call, &text_of(value, ty, call.env))
}

pub fn array_of<'a>(call: &Call, items: impl Iterator<Item = (&'a Value, &'a Type)>, separator: &str) -> Result<Value> {
    let items: Vec<_> = items.map(|(value, ty)| text_of(value, *ty, call.env)).collect();
    finish(call, &format!("[{}]", items.join(separator)))
}

/// Takes keys and values in turn. `margin` goes inside the braces.
pub fn object_of<'a>(
    call: &Call,
    mut items: impl Iterator<Item = (&'a Value, &'a Type)>,
    margin: &str,
) -> Result<Value> {
    let mut members = Vec::new();
    while let Some((key, key_type)) = items.next() {
        let Some((value, ty)) = items.next() else {
            bail!(INVALID_PARAMETER_VALUE, "argument list must have even number of elements");
        };
        let key = match text_of(key, *key_type, call.env) {
            _ if key.is_null() => bail!(NULL_VALUE_NOT_ALLOWED, "null value not allowed for object key"),
            text if text.starts_with(['[', '{']) => {
                bail!(INVALID_PARAMETER_VALUE, "key value must be scalar, not array, composite, or json")
            }
            text if text.starts_with('"') => text,
            text => quote(&text),
        };
        members.push(format!("{key} : {}", text_of(value, *ty, call.env)));
    }
    finish(call, &format!("{{{margin}{}{margin}}}", members.join(", ")))
}
