//! Reading the fields of a message.

use minuet_types::{Error, Result, bail, error};

/// What is left of a message.
pub struct Body<'m>(pub &'m [u8]);

impl<'m> Body<'m> {
    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (taken, rest) = self.0.split_first_chunk().ok_or_else(too_short)?;
        self.0 = rest;
        Ok(*taken)
    }

    pub fn byte(&mut self) -> Result<u8> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Result<u16> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn i32(&mut self) -> Result<i32> {
        self.array().map(i32::from_be_bytes)
    }

    /// Text that ends with a zero byte.
    pub fn string(&mut self) -> Result<&'m str> {
        // Most portals have no name.
        if let [0, rest @ ..] = self.0 {
            self.0 = rest;
            return Ok("");
        }
        let bytes = self.terminated()?;
        std::str::from_utf8(bytes).or_else(|_| utf8(bytes))
    }

    /// The same, before it is known to be text.
    pub fn terminated(&mut self) -> Result<&'m [u8]> {
        let Some(end) = memchr::memchr(0, self.0) else { bail!(PROTOCOL_VIOLATION, "invalid string in message") };
        let text = &self.0[..end];
        self.0 = &self.0[end + 1..];
        Ok(text)
    }

    /// Bytes that follow their length; none for a null.
    pub fn value(&mut self) -> Result<Option<&'m [u8]>> {
        match self.i32()? {
            -1 => Ok(None),
            length => {
                let taken = usize::try_from(length).ok().and_then(|length| self.0.split_off(..length));
                taken.ok_or_else(too_short).map(Some)
            }
        }
    }

    pub fn end(self) -> Result<()> {
        if !self.0.is_empty() {
            bail!(PROTOCOL_VIOLATION, "invalid message format");
        }
        Ok(())
    }
}

fn too_short() -> Error {
    error!(PROTOCOL_VIOLATION, "insufficient data left in message")
}

/// Text as PostgreSQL takes it: UTF-8 without a zero byte.
pub fn utf8(bytes: &[u8]) -> Result<&str> {
    let bad = match std::str::from_utf8(bytes) {
        Ok(text) if memchr::memchr(0, bytes).is_none() => return Ok(text),
        Ok(_) => 0,
        Err(error) => bytes[error.valid_up_to()],
    };
    bail!(CHARACTER_NOT_IN_REPERTOIRE, "invalid byte sequence for encoding \"UTF8\": {bad:#04x}")
}
