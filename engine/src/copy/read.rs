//! Splitting COPY data into records and fields.

use std::ops::Range;

use minuet_types::{Result, bail, error};

use super::format::{Format, Header, listed};
use crate::Copier;

pub(super) const MAX_LINE_BYTES: usize = 256 << 20;

/// Spreadsheets start a file with it. It is no part of the first value.
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

pub(super) struct Reader<'a> {
    format: &'a Format,
    columns: Vec<&'a str>,
    never_null: Vec<bool>,
    null_if_quoted: Vec<bool>,
    buffer: Vec<u8>,
    /// The current record, without its line break, and where the next one starts.
    record: Range<usize>,
    next: usize,
    is_exhausted: bool,
    line: u64,
    /// The current record's fields, unescaped, end to end.
    text: String,
    fields: Vec<Option<Range<usize>>>,
}

impl<'a> Reader<'a> {
    pub fn new(format: &'a Format, columns: Vec<&'a str>) -> Result<Reader<'a>> {
        let (never_null, null_if_quoted) =
            (listed(&format.force_not_null, &columns)?, listed(&format.force_null, &columns)?);
        let (buffer, text, fields) = Default::default();
        Ok(Reader {
            format,
            columns,
            never_null,
            null_if_quoted,
            buffer,
            record: 0..0,
            next: 0,
            is_exhausted: false,
            line: 0,
            text,
            fields,
        })
    }

    pub fn line(&self) -> u64 {
        self.line
    }

    pub fn raw_line(&self) -> Option<&str> {
        str::from_utf8(&self.buffer[self.record.clone()]).ok().filter(|line| !line.is_empty() && !line.contains('\0'))
    }

    pub fn fields(&self) -> impl Iterator<Item = Option<&str>> {
        self.fields.iter().map(|field| field.clone().map(|range| &self.text[range]))
    }

    /// Moves to the next row; false when the client has sent them all.
    pub fn next_record(&mut self, client: &mut dyn Copier) -> Result<bool> {
        if !self.find_record(client)? {
            return Ok(false);
        }
        if self.line == 1 && self.buffer[self.record.clone()].starts_with(BYTE_ORDER_MARK) {
            self.record.start += BYTE_ORDER_MARK.len();
        }
        if self.buffer[self.record.clone()] == *b"\\." {
            return self.finish_at_marker(client).map(|()| false);
        }
        let is_header = self.line == 1 && self.format.header != Header::Absent;
        if !is_header || self.format.header == Header::Match {
            self.split()?;
        }
        if is_header
            && self.format.header == Header::Match
            && !self.fields().eq(self.columns.iter().map(|name| Some(*name)))
        {
            bail!(BAD_COPY_FILE_FORMAT, "column names in the header line do not match ({})", self.columns.join(", "));
        }
        if is_header { self.next_record(client) } else { Ok(true) }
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

    fn split(&mut self) -> Result<()> {
        let mut text = std::mem::take(&mut self.text).into_bytes();
        text.clear();
        self.fields.clear();
        let mut rest = &self.buffer[self.record.clone()];
        while !(self.columns.is_empty() && rest.is_empty()) {
            let (start, column) = (text.len(), self.fields.len());
            if column == self.columns.len() {
                bail!(BAD_COPY_FILE_FORMAT, "extra data after last expected column");
            }
            let length = if self.format.is_csv {
                csv_field(rest, self.format, &mut text)?
            } else {
                text_field(rest, self.format.delimiter, &mut text)
            };
            let null = self.format.null.as_bytes();
            let is_null = rest[..length] == *null && !self.never_null[column]
                || self.null_if_quoted[column] && text[start..] == *null;
            self.fields.push((!is_null).then_some(start..text.len()));
            // The separator keeps the bytes of two fields from passing as one character.
            text.push(b' ');
            let Some(following) = rest.get(length + 1..) else { break };
            rest = following;
        }
        if let Some(missing) = self.columns.get(self.fields.len()) {
            bail!(BAD_COPY_FILE_FORMAT, "missing data for column \"{missing}\"");
        }
        let invalid =
            |byte: u8| error!(CHARACTER_NOT_IN_REPERTOIRE, "invalid byte sequence for encoding \"UTF8\": 0x{byte:02x}");
        if memchr::memchr(0, &text).is_some() {
            return Err(invalid(0));
        }
        self.text =
            String::from_utf8(text).map_err(|error| invalid(error.as_bytes()[error.utf8_error().valid_up_to()]))?;
        Ok(())
    }
}

/// Appends the first field's value to `out`, and returns the field's length.
fn text_field(data: &[u8], delimiter: u8, out: &mut Vec<u8>) -> usize {
    let mut at = 0;
    loop {
        at += copy_until(&data[at..], [delimiter, b'\\'], out);
        let number = |from: usize, radix: u32, most: usize| {
            let digits = data[from..].iter().take(most).map_while(|byte| char::from(*byte).to_digit(radix));
            digits.fold((0u32, from), |(value, end), digit| (value * radix + digit, end + 1))
        };
        let (byte, end) = match data[at..] {
            [b'\\'] => return data.len(),
            [b'\\', b'0'..=b'7', ..] => number(at + 1, 8, 3),
            [b'\\', b'x', digit, ..] if digit.is_ascii_hexdigit() => number(at + 2, 16, 2),
            [b'\\', letter, ..] => (
                b"btnvfr".iter().position(|known| *known == letter).map_or(letter.into(), |index| 8 + index as u32),
                at + 2,
            ),
            _ => return at,
        };
        out.push(byte as u8);
        at = end;
    }
}

fn csv_field(data: &[u8], format: &Format, out: &mut Vec<u8>) -> Result<usize> {
    let (mut at, mut is_quoted) = (0, false);
    loop {
        at += copy_until(&data[at..], [format.quote, if is_quoted { format.escape } else { format.delimiter }], out);
        match data[at..] {
            [] if is_quoted => bail!(BAD_COPY_FILE_FORMAT, "unterminated CSV quoted field"),
            [byte, next, ..]
                if is_quoted && byte == format.escape && (next == format.quote || next == format.escape) =>
            {
                out.push(next);
                at += 1;
            }
            [byte, ..] if byte == format.quote => is_quoted = !is_quoted,
            [byte, ..] if is_quoted => out.push(byte),
            _ => return Ok(at),
        }
        at += 1;
    }
}

/// Appends the bytes before the first of `stops`, and returns their number.
#[inline]
fn copy_until(data: &[u8], stops: [u8; 2], out: &mut Vec<u8>) -> usize {
    let length = memchr::memchr2(stops[0], stops[1], data).unwrap_or(data.len());
    out.extend_from_slice(&data[..length]);
    length
}
