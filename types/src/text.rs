//! The text form of every type: literals, `COPY`, and the protocol's text format.

use uuid::Uuid;

use crate::array::literal;
use crate::cast::apply_modifier;
use crate::datetime::{SECOND, input, interval_text, output};
use crate::limits::MAX_NAME_BYTES;
use crate::{
    Array, Base, Coercion, Env, Error, IntervalStyle, Result, Type, Value, bytea, float, integer, json, system_text,
};

/// Reads a value and fits it to the type's modifier, as an assignment does. A `reg*` type is read as its OID.
pub fn parse_text(text: &str, ty: Type, env: &Env) -> Result<Value> {
    use Base::*;
    let value = match ty.base {
        _ if ty.is_array => return literal::parse(text, Type { is_array: false, ..ty }, env),
        Int2 | Int4 | Int8 | Oid | Xid | Regclass | Regtype | Regproc | Regnamespace | Regrole | Regprocedure
        | Regoper | Regoperator | Regconfig | Regcollation => {
            return integer::parse(text, ty);
        }
        Text | Varchar | Unknown | PgNodeTree => Value::text(text),
        Bpchar => Value::Bpchar(text.into()),
        Numeric => Value::Numeric(text.parse()?),
        Float4 | Float8 => float::parse(text, ty)?,
        Date | Time | Timetz | Timestamp | Timestamptz => input::parse(text, ty, env)?,
        Interval => interval_text::parse(text, ty)?.into(),
        Bool => parse_bool(text).ok_or_else(|| Error::invalid_text(ty, text))?.into(),
        Name => Value::text(&text[..text.floor_char_boundary(MAX_NAME_BYTES)]),
        Char => Value::text(&text[..text.ceil_char_boundary(1)]),
        Void => Value::text(""),
        Bytea => bytea::parse(text)?.into(),
        Uuid => Value::Uuid(parse_uuid(text).ok_or_else(|| Error::invalid_text(ty, text))?),
        Json => json::parser::parse(text).map(|_| Value::text(text))?,
        Jsonb => json::parser::parse(text)?.into(),
        Int2Vector | OidVector => {
            let element = ty.element().unwrap_or(ty);
            Array::vector(
                text.split_ascii_whitespace().map(|item| integer::parse(item, element)).collect::<Result<_>>()?,
            )
        }
        Enum(id) => id.get().definition.parse(text)?,
        Inet | Cidr => crate::Inet::parse(text, ty)?.into(),
        Aclitem => system_text::parse_aclitem(text)?,
        Tid => system_text::parse_tid(text).ok_or_else(|| Error::invalid_text(ty, text))?,
        PgLsn => system_text::parse_lsn(text).ok_or_else(|| Error::invalid_text(ty, text))?,
        Record | Row(_) => bail!(FEATURE_NOT_SUPPORTED, "input of anonymous composite types is not implemented"),
    };
    if ty.modifier < 0 { Ok(value) } else { apply_modifier(value, ty, Coercion::Assignment) }
}

fn parse_bool(text: &str) -> Option<bool> {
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
fn parse_uuid(text: &str) -> Option<[u8; 16]> {
    let bare = text.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')).unwrap_or(text);
    let is_grouped = bare.split('-').all(|group| !group.is_empty() && group.len() % 4 == 0);
    Uuid::try_parse(&bare.replace('-', "")).ok().filter(|_| is_grouped).map(Uuid::into_bytes)
}

/// Appends the text form. Null has none, and appends nothing.
pub fn write_text(value: &Value, ty: Type, env: &Env, out: &mut Vec<u8>) {
    match value {
        Value::Null => {}
        _ if let Some([_, (text_type, name)]) = value.as_named_oid(ty) => write_text(name, *text_type, env, out),
        Value::Bool(bool) => out.push(if *bool { b't' } else { b'f' }),
        Value::Int(tid) if ty.base == Base::Tid => out.extend(system_text::format_tid(*tid).bytes()),
        Value::Int(lsn) if ty.base == Base::PgLsn => out.extend(system_text::format_lsn(*lsn).bytes()),
        Value::Int(int) => integer::write(*int, out),
        Value::Float(number) if let Some(extra) = env.styles.extra_float_digits => {
            out.extend(float::format_rounded(*number, ty, extra).bytes())
        }
        Value::Float(number) => out.extend(float::format(*number, ty).bytes()),
        Value::Numeric(number) => number.write(out),
        Value::Text(text) | Value::Bpchar(text) | Value::Enum(_, text) => out.extend_from_slice(text.as_bytes()),
        Value::Bytes(bytes) if env.styles.escapes_bytes => bytea::write_printable(bytes, out),
        Value::Bytes(bytes) => {
            out.extend(b"\\x");
            bytea::write_hex(bytes, out);
        }
        Value::Date(days) => output::write_date(*days, env.styles, out),
        Value::Time(micros) => output::write_time(*micros, out),
        Value::Timetz(micros, west) => {
            output::write_time(*micros, out);
            out.extend(output::offset(-i64::from(*west) * SECOND).bytes());
        }
        Value::Inet(inet) => out.extend(inet.format(ty.base == Base::Cidr).bytes()),
        Value::Timestamp(micros) => {
            output::write_timestamp(*micros, (ty.base == Base::Timestamptz).then_some(&env.time_zone), env.styles, out);
        }
        Value::Interval(interval) if env.styles.interval == IntervalStyle::Iso8601 => {
            interval_text::write_iso(*interval, out)
        }
        Value::Interval(interval) => interval_text::write(*interval, out),
        Value::Uuid(bytes) => out.extend(Uuid::from_bytes(*bytes).hyphenated().encode_lower(&mut [0; 36]).bytes()),
        Value::Jsonb(json) => out.extend(json.to_string().bytes()),
        Value::Array(vector) if matches!(ty.scalar(), Some(Base::Int2Vector | Base::OidVector)) => {
            let items: Vec<_> = vector.values().iter().map(|item| to_text(item, Type::INT8, env)).collect();
            out.extend(items.join(" ").bytes());
        }
        Value::Array(array) => literal::write(array, Type { is_array: false, ..ty }, env, out),
        Value::Record(fields) => {
            let fields: Vec<_> = fields.iter().map(|(ty, value)| record_field(value, *ty, env)).collect();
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
