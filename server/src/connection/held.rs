//! The rows of a suspended portal, as finished DataRow messages: in memory, or in a temporary file if they are many.

use std::io::{self, BufReader, BufWriter, Read, Seek, Write};

use minuet_types::{Error, Result, error};
use tempfile::SpooledTempFile;

use crate::limits::MAX_HELD_BYTES;
use crate::protocol::Outbox;

/// A message's type and length.
const HEADER_BYTES: usize = 5;

pub(super) struct Holder {
    writer: BufWriter<SpooledTempFile>,
    rows: u64,
}

pub(super) struct HeldRows {
    reader: BufReader<SpooledTempFile>,
    rows: u64,
}

impl Holder {
    pub fn new() -> Holder {
        Holder { writer: BufWriter::new(SpooledTempFile::new(MAX_HELD_BYTES)), rows: 0 }
    }

    pub fn push(&mut self, message: &[u8]) -> Result<()> {
        self.rows += 1;
        self.writer.write_all(message).map_err(failure)
    }

    pub fn finish(self) -> Result<HeldRows> {
        let mut file = self.writer.into_inner().map_err(|error| failure(error.into_error()))?;
        file.rewind().map_err(failure)?;
        Ok(HeldRows { reader: BufReader::new(file), rows: self.rows })
    }
}

impl HeldRows {
    /// Returns how many rows there were to send.
    pub fn send(&mut self, max_rows: u64, outbox: &mut Outbox) -> Result<u64> {
        let count = self.rows.min(max_rows);
        self.rows -= count;
        let mut message = Vec::new();
        for _ in 0..count {
            self.read(&mut message).map_err(failure)?;
            outbox.put_back(&message);
            outbox.flush_if_full()?;
        }
        Ok(count)
    }

    fn read(&mut self, message: &mut Vec<u8>) -> io::Result<()> {
        let mut header = [0; HEADER_BYTES];
        self.reader.read_exact(&mut header)?;
        let [_, length @ ..] = header;
        message.clear();
        message.extend(header);
        message.resize(1 + u32::from_be_bytes(length) as usize, 0);
        self.reader.read_exact(&mut message[HEADER_BYTES..])
    }
}

fn failure(cause: io::Error) -> Error {
    error!(IO_ERROR, "could not keep a portal's rows in a temporary file: {cause}")
}
