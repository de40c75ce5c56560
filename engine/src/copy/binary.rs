//! COPY's binary format: a header, then for each row a count and its values with their lengths, then -1.

use minuet_types::{Result, Type, Value, bail, parse_binary, write_binary};

use super::read::MAX_LINE_BYTES;
use crate::client::Copier;

/// The signature, no flags and no extension.
pub(super) const HEADER: &[u8] = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0";
pub(super) const TRAILER: &[u8] = &[0xff, 0xff];
const SIGNATURE_BYTES: usize = 11;

pub(super) fn write_row<'v>(values: impl Iterator<Item = (&'v Value, Type)>, columns: usize, out: &mut Vec<u8>) {
    out.extend((columns as i16).to_be_bytes());
    for (value, ty) in values {
        let start = out.len();
        out.extend((-1i32).to_be_bytes());
        if !value.is_null() {
            write_binary(value, ty, out);
            let length = (out.len() - start - 4) as i32;
            out[start..start + 4].copy_from_slice(&length.to_be_bytes());
        }
    }
}

pub(super) struct BinaryReader<'c> {
    client: &'c mut dyn Copier,
    buffer: Vec<u8>,
    next: usize,
    is_exhausted: bool,
}

impl<'c> BinaryReader<'c> {
    pub fn new(client: &'c mut dyn Copier) -> Result<BinaryReader<'c>> {
        let mut reader = BinaryReader { client, buffer: Vec::new(), next: 0, is_exhausted: false };
        if !reader.has(SIGNATURE_BYTES)? || reader.take(SIGNATURE_BYTES)? != &HEADER[..SIGNATURE_BYTES] {
            bail!(BAD_COPY_FILE_FORMAT, "COPY file signature not recognized");
        }
        if reader.integer()? >> 16 != 0 {
            bail!(BAD_COPY_FILE_FORMAT, "unrecognized critical flags in COPY file header");
        }
        let extension = reader.integer()?;
        reader.take(extension.cast_unsigned() as usize)?;
        Ok(reader)
    }

    /// False at the end of the data.
    pub fn start_row(&mut self, columns: usize) -> Result<bool> {
        if !self.has(1)? {
            return Ok(false);
        }
        let count = self.take(2).map(|bytes| i16::from_be_bytes([bytes[0], bytes[1]]))?;
        match count {
            -1 if self.has(1)? => bail!(BAD_COPY_FILE_FORMAT, "received copy data after EOF marker"),
            -1 => Ok(false),
            _ if usize::try_from(count) == Ok(columns) => Ok(true),
            _ => bail!(BAD_COPY_FILE_FORMAT, "row field count is {count}, expected {columns}"),
        }
    }

    pub fn value(&mut self, ty: Type) -> Result<Value> {
        match self.integer()? {
            -1 => Ok(Value::Null),
            ..0 => bail!(BAD_COPY_FILE_FORMAT, "invalid field size"),
            length => parse_binary(self.take(length as usize)?, ty),
        }
    }

    fn integer(&mut self) -> Result<i32> {
        self.take(4).map(|bytes| i32::from_be_bytes([bytes[0], bytes[1], bytes[2], bytes[3]]))
    }

    fn take(&mut self, length: usize) -> Result<&[u8]> {
        if length > MAX_LINE_BYTES {
            bail!(PROGRAM_LIMIT_EXCEEDED, "field is longer than {} MB", MAX_LINE_BYTES >> 20);
        }
        if !self.has(length)? {
            bail!(BAD_COPY_FILE_FORMAT, "unexpected EOF in COPY data");
        }
        self.next += length;
        Ok(&self.buffer[self.next - length..self.next])
    }

    fn has(&mut self, length: usize) -> Result<bool> {
        while self.buffer.len() - self.next < length && !self.is_exhausted {
            self.buffer.drain(..std::mem::take(&mut self.next));
            self.is_exhausted = !self.client.read_copy_data(&mut self.buffer)?;
        }
        Ok(self.buffer.len() - self.next >= length)
    }
}
