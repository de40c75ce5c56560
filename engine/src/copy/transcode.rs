//! Turning incoming COPY data into UTF-8, ahead of the reader.

use minuet_types::{Encoding, Error, Result, error};

use super::format::Format;
use crate::client::Copier;

pub(crate) struct Decoder<'a> {
    client: &'a mut dyn Copier,
    encoding: Encoding,
    is_at_start: bool,
    /// Held back until the reader has had the data before it, so that it is reported with the right line.
    failure: Option<Error>,
}

impl<'a> Decoder<'a> {
    pub fn new(format: &Format, client: &'a mut dyn Copier) -> Decoder<'a> {
        Decoder { client, encoding: format.encoding, is_at_start: !format.is_binary, failure: None }
    }

    /// A byte-order mark says what the file is. Reading it as anything else would garble it.
    fn check_mark(&self, start: &[u8]) -> Result<()> {
        let (marked, hint) = match start {
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => ("UTF-16", "Save the file as UTF-8."),
            [0xef, 0xbb, 0xbf, ..] if self.encoding.needs_conversion() => ("UTF-8", "Add the option ENCODING 'UTF8'."),
            _ => return Ok(()),
        };
        let name = self.encoding.name();
        Err(error!(CHARACTER_NOT_IN_REPERTOIRE, "data is marked as {marked}, but read in encoding \"{name}\"")
            .with_hint(hint))
    }
}

impl Copier for Decoder<'_> {
    fn read_copy_data(&mut self, buffer: &mut Vec<u8>) -> Result<bool> {
        self.failure.take().map_or(Ok(()), Err)?;
        let start = buffer.len();
        let has_more = self.client.read_copy_data(buffer)?;
        if std::mem::take(&mut self.is_at_start) {
            self.check_mark(&buffer[start..])?;
        }
        if self.encoding.needs_conversion() {
            let bytes = buffer.split_off(start);
            let (text, failure) = self.encoding.decode_start(&bytes);
            buffer.extend_from_slice(text.as_bytes());
            self.failure = failure;
        }
        Ok(has_more)
    }

    fn start_copy_in(&mut self, columns: usize, is_binary: bool) -> Result<()> {
        self.client.start_copy_in(columns, is_binary)
    }

    fn start_copy_out(&mut self, columns: usize, is_binary: bool) -> Result<()> {
        self.client.start_copy_out(columns, is_binary)
    }

    fn write_copy_data(&mut self, data: &[u8]) -> Result<()> {
        self.client.write_copy_data(data)
    }

    fn end_copy_out(&mut self) -> Result<()> {
        self.client.end_copy_out()
    }
}
