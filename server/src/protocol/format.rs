//! Whether values travel as text or in binary.

use minuet_types::{Env, Result, Type, Value, bail, parse_binary, parse_text};
use smallvec::SmallVec;

use super::{Body, utf8};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Text = 0,
    Binary = 1,
}

impl Format {
    pub fn parse(self, bytes: &[u8], ty: Type, env: &Env) -> Result<Value> {
        match self {
            Format::Text => parse_text(utf8(bytes)?, ty, env),
            Format::Binary => parse_binary(bytes, ty),
        }
    }
}

/// The formats of a list of values: none means text, and one stands for all.
#[derive(Default)]
pub struct Formats(SmallVec<[Format; 16]>);

impl Formats {
    pub fn read(body: &mut Body) -> Result<Formats> {
        let formats = (0..body.u16()?).map(|_| match body.u16()? {
            0 => Ok(Format::Text),
            1 => Ok(Format::Binary),
            code => bail!(INVALID_PARAMETER_VALUE, "unsupported format code: {code}"),
        });
        formats.collect::<Result<_>>().map(Formats)
    }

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
