//! Cutting COPY data into chunks of whole records.

use std::ops::Range;

use minuet_types::{Error, Result, bail};

use super::fields::Splitter;
use super::format::{Format, Header};
use crate::client::Copier;

pub(super) const MAX_LINE_BYTES: usize = 256 << 20;

/// Spreadsheets start a file with it. It is no part of the first value.
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// A chunk ends with the record that takes it past this size.
const CHUNK_BYTES: usize = 256 << 10;

/// Records that follow one another.
#[derive(Default)]
pub(super) struct Chunk {
    pub first_line: u64,
    data: Vec<u8>,
    ends: Vec<usize>,
    /// What went wrong on the line after the last record, which is to be reported only if the records are all good.
    pub failure: Option<Error>,
    pub is_last: bool,
}

impl Chunk {
    pub fn records(&self) -> impl Iterator<Item = &[u8]> {
        let starts = [0].into_iter().chain(self.ends.iter().copied());
        starts.zip(&self.ends).map(|(start, end)| &self.data[start..*end])
    }

    pub fn size_bytes(&self) -> usize {
        self.data.len() + self.ends.len() * size_of::<usize>()
    }
}

pub(super) struct ChunkReader<'a> {
    format: &'a Format,
    table: &'a str,
    header: Splitter<'a>,
    buffer: Vec<u8>,
    /// The current record, without its line break, and where the next one starts.
    record: Range<usize>,
    next: usize,
    is_exhausted: bool,
    line: u64,
}

impl<'a> ChunkReader<'a> {
    pub fn new(format: &'a Format, table: &'a str, header: Splitter<'a>) -> ChunkReader<'a> {
        ChunkReader { format, table, header, buffer: Vec::new(), record: 0..0, next: 0, is_exhausted: false, line: 0 }
    }

    /// A chunk is full only if it `is_patient`. Otherwise it ends where the client's data so far does.
    pub fn next_chunk(&mut self, client: &mut dyn Copier, is_patient: bool) -> Chunk {
        let mut chunk = Chunk::default();
        chunk.data.reserve(if is_patient { CHUNK_BYTES + CHUNK_BYTES / 16 } else { 0 });
        while chunk.size_bytes() < CHUNK_BYTES && (is_patient || chunk.ends.is_empty() || self.has_record()) {
            let found = self.next_record(client);
            let record = &self.buffer[self.record.clone()];
            if found != Ok(true) {
                chunk.failure = found.err().map(|error| super::in_record(error, self.table, self.line, record));
                chunk.is_last = true;
                break;
            }
            chunk.first_line = self.line - chunk.ends.len() as u64;
            chunk.data.extend_from_slice(record);
            chunk.ends.push(chunk.data.len());
        }
        chunk
    }

    fn has_record(&self) -> bool {
        self.line_length(&self.buffer[self.next..], &mut 0, &mut false).is_some()
    }

    /// Moves to the next row; false when the client has sent them all.
    fn next_record(&mut self, client: &mut dyn Copier) -> Result<bool> {
        if !self.find_record(client)? {
            return Ok(false);
        }
        if self.line == 1 && self.buffer[self.record.clone()].starts_with(BYTE_ORDER_MARK) {
            self.record.start += BYTE_ORDER_MARK.len();
        }
        if self.buffer[self.record.clone()] == *b"\\." {
            return self.finish_at_marker(client).map(|()| false);
        }
        if self.line > 1 || self.format.header == Header::Absent {
            return Ok(true);
        }
        if self.format.header == Header::Match {
            self.header.split(&self.buffer[self.record.clone()])?;
            let columns = &self.header.columns;
            if !self.header.fields().eq(columns.iter().map(|name| Some(*name))) {
                bail!(BAD_COPY_FILE_FORMAT, "column names in the header line do not match ({})", columns.join(", "));
            }
        }
        self.next_record(client)
    }

    /// Rows after the marker would be lost without a word, so they are refused.
    fn finish_at_marker(&mut self, client: &mut dyn Copier) -> Result<()> {
        while self.find_record(client)? {
            if !self.record.is_empty() {
                bail!(BAD_COPY_FILE_FORMAT, "data follows the end-of-copy marker");
            }
        }
        Ok(())
    }

    fn find_record(&mut self, client: &mut dyn Copier) -> Result<bool> {
        self.line += 1;
        self.record = 0..0;
        let (mut scanned, mut is_quoted) = (0, false);
        let length = loop {
            let rest = &self.buffer[self.next..];
            if let Some(length) = self.line_length(rest, &mut scanned, &mut is_quoted) {
                break length;
            }
            match rest.len() {
                0 if self.is_exhausted => return Ok(false),
                length if self.is_exhausted => break length,
                MAX_LINE_BYTES.. => bail!(PROGRAM_LIMIT_EXCEEDED, "line is longer than {} MB", MAX_LINE_BYTES >> 20),
                _ => {}
            }
            self.buffer.drain(..std::mem::take(&mut self.next));
            self.is_exhausted = !client.read_copy_data(&mut self.buffer)?;
        };
        self.record = self.next..self.next + length;
        let ending = &self.buffer[self.record.end..];
        self.next = self.record.end + if ending.starts_with(b"\r\n") { 2 } else { ending.len().min(1) };
        Ok(true)
    }

    /// Where the record ends, if the data so far tells. `at` and `is_quoted` carry on the search when more has come.
    fn line_length(&self, data: &[u8], at: &mut usize, is_quoted: &mut bool) -> Option<usize> {
        let Format { is_csv, quote, escape, .. } = *self.format;
        loop {
            let rest = data.get(*at..)?;
            let found = if *is_quoted {
                memchr::memchr2(quote, escape, rest)
            } else {
                memchr::memchr3(b'\n', b'\r', if is_csv { quote } else { b'\\' }, rest)
            };
            *at += found.unwrap_or(rest.len());
            let (byte, following) = (*data.get(*at)?, data.get(*at + 1));
            if byte != b'\n' && following.is_none() && !self.is_exhausted {
                return None;
            }
            match byte {
                b'\n' | b'\r' if !*is_quoted => return Some(*at),
                _ if !is_csv
                    || *is_quoted
                        && byte == escape
                        && following.is_some_and(|next| *next == quote || *next == escape) =>
                {
                    *at += 1
                }
                _ => *is_quoted ^= byte == quote,
            }
            *at += 1;
        }
    }
}
