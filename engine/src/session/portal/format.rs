//! Whether values travel as text or in binary.

use minuet_types::{
    Base, Encoding, Env, Error, Result, Type, Value, bail, parse_binary, parse_text, write_binary, write_text,
};
use smallvec::SmallVec;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Text = 0,
    Binary = 1,
}

impl Format {
    pub fn parse(self, bytes: &[u8], ty: Type, env: &Env) -> Result<Value> {
        let encoding = env.styles.encoding;
        match self {
            Format::Text => parse_text(&encoding.decode(bytes)?, ty, env),
            Format::Binary if needs_conversion(bytes, ty, encoding)? => {
                parse_binary(encoding.decode(bytes)?.as_bytes(), ty)
            }
            Format::Binary => parse_binary(bytes, ty),
        }
    }

    /// Appends a value that is not null.
    #[inline]
    pub fn write(self, value: &Value, ty: Type, env: &Env, out: &mut Vec<u8>) -> Result<()> {
        let (start, encoding) = (out.len(), env.styles.encoding);
        match self {
            Format::Text => write_text(value, ty, env, out),
            Format::Binary => write_binary(value, ty, out),
        }
        if self == Format::Text || needs_conversion(&out[start..], ty, encoding)? {
            encoding.encode_from(start, out)?;
        }
        Ok(())
    }
}

/// The binary form of a string is text in the client's encoding too.
#[inline]
fn needs_conversion(binary: &[u8], ty: Type, encoding: Encoding) -> Result<bool> {
    if !encoding.needs_conversion() || binary.is_ascii() {
        return Ok(false);
    }
    let is_text = matches!(Type::of(ty.base).category(), 'S' | 'E') || matches!(ty.base, Base::Json | Base::Jsonb);
    if ty.is_record() || is_text && ty.is_array {
        return Err(Error::unsupported(format_args!("the binary form of {ty} in encoding \"{}\"", encoding.name())));
    }
    Ok(is_text)
}

/// The formats of a list of values: none means text, and one stands for all.
#[derive(Clone, Default)]
pub struct Formats(SmallVec<[Format; 16]>);

impl FromIterator<Format> for Formats {
    fn from_iter<I: IntoIterator<Item = Format>>(formats: I) -> Formats {
        Formats(formats.into_iter().collect())
    }
}

impl Formats {
    /// `what` is "parameter" or "result".
    pub fn check_count(&self, values: usize, what: &str) -> Result<()> {
        let count = self.0.len();
        if count > 1 && count != values {
            bail!(PROTOCOL_VIOLATION, "bind message has {count} {what} formats but {values} {what} values");
        }
        Ok(())
    }

    pub fn get(&self, position: usize) -> Format {
        self.0.get(position).or(self.0.first()).copied().unwrap_or(Format::Text)
    }
}
