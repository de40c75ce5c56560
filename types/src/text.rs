//! The text form of values: literals, `COPY`, and the protocol's text format.

use uuid::Uuid;

use crate::array::literal;
use crate::cast::apply_modifier;
use crate::datetime::{SECOND, interval_text, output};
use crate::{Coercion, Env, Result, Type, Value, bytea, float, integer};

/// Reads a value and fits it to the type's modifier, as an assignment does. A `reg*` type is read as its OID.
pub fn parse_text(text: &str, ty: Type, env: &Env) -> Result<Value> {
    let value = (ty.operations().parse_text)(text, ty, env)?;
    // An array's elements were fitted as they were read.
    if ty.modifier < 0 || ty.is_array { Ok(value) } else { apply_modifier(value, ty, Coercion::Assignment) }
}

pub(crate) fn parse_bool(text: &str) -> Option<bool> {
    let word = text.trim_ascii().to_ascii_lowercase();
    let spellings = [
        ("true", true),
        ("yes", true),
        ("on", true),
        ("1", true),
        ("false", false),
        ("no", false),
        ("off", false),
        ("0", false),
    ];
    let mut matches = spellings.into_iter().filter(|(spelling, _)| spelling.starts_with(&word));
    matches.next().filter(|_| matches.next().is_none()).map(|(_, bool)| bool)
}

/// A hyphen may follow any group of four digits.
pub(crate) fn parse_uuid(text: &str) -> Option<[u8; 16]> {
    let bare = text.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')).unwrap_or(text);
    let is_grouped = bare.split('-').all(|group| !group.is_empty() && group.len() % 4 == 0);
    Uuid::try_parse(&bare.replace('-', "")).ok().filter(|_| is_grouped).map(Uuid::into_bytes)
}

/// Appends the text form. Null has none, and appends nothing.
pub fn write_text(value: &Value, ty: Type, env: &Env, out: &mut Vec<u8>) {
    match value {
        Value::Null => {}
        _ if let Some([_, (text_type, name)]) = value.as_named_oid(ty) => write_text(name, *text_type, env, out),
        _ => (ty.operations().write_text)(value, ty, env, out),
    }
}

/// The text that a kind of value has, unless its type says otherwise.
pub(crate) fn write_usual(value: &Value, ty: Type, env: &Env, out: &mut Vec<u8>) {
    match value {
        Value::Null => {}
        Value::Bool(bool) => out.push(if *bool { b't' } else { b'f' }),
        Value::Int(int) => integer::write(*int, out),
        Value::Float(number) if let Some(extra) = env.styles.extra_float_digits => {
            out.extend(float::format_rounded(*number, ty, extra).bytes())
        }
        Value::Float(number) => out.extend(float::format(*number, ty).bytes()),
        Value::Numeric(number) => number.write(out),
        Value::Text(text) | Value::Bpchar(text) | Value::Enum(_, text) => out.extend_from_slice(text.as_bytes()),
        Value::Bytes(bytes) if env.styles.escapes_bytes => bytea::write_printable(bytes, out),
        Value::Bytes(bytes) | Value::OutOfLine(bytes) => {
            out.extend(b"\\x");
            bytea::write_hex(bytes, out);
        }
        Value::Date(days) => output::write_date(*days, env.styles, out),
        Value::Time(micros) => output::write_time(*micros, out),
        Value::Timetz(micros, west) => {
            output::write_time(*micros, out);
            out.extend(output::offset(-i64::from(*west) * SECOND).bytes());
        }
        Value::Inet(inet) => out.extend(inet.format(false).bytes()),
        Value::Timestamp(micros) => output::write_timestamp(*micros, None, env.styles, out),
        Value::Interval(interval) => interval_text::write(*interval, env.styles.interval, out),
        Value::Uuid(bytes) => out.extend(Uuid::from_bytes(*bytes).hyphenated().encode_lower(&mut [0; 36]).bytes()),
        Value::Jsonb(json) => out.extend(json.to_string().bytes()),
        Value::Range(spans) => crate::range::write_text(spans, ty, env, out),
        Value::Array(array) => literal::write(array, Type { is_array: false, ..ty }, env, out),
        Value::Record(fields) => {
            let fields: Vec<_> = ty.typed_fields(fields).map(|(ty, value)| record_field(value, ty, env)).collect();
            out.extend(format!("({})", fields.join(",")).bytes());
        }
    }
}

fn record_field(value: &Value, ty: Type, env: &Env) -> String {
    let text = to_text(value, ty, env);
    if text.is_empty() && !value.is_null() || text.contains(|c: char| c.is_ascii_whitespace() || "\"\\(),".contains(c))
    {
        return format!("\"{}\"", text.replace('"', "\"\"").replace('\\', "\\\\"));
    }
    text
}

pub fn to_text(value: &Value, ty: Type, env: &Env) -> String {
    let mut text = Vec::new();
    write_text(value, ty, env, &mut text);
    String::from_utf8(text).unwrap_or_default()
}
