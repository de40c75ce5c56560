//! Cutting a JSON file into its objects, and each into its members.
//!
//! serde_json checks the syntax and finds where each value ends. The values are kept as text, since it would round
//! numbers to 64 bits.

use std::io::Read;

use encoding_rs::UTF_8;
use encoding_rs_io::DecodeReaderBytesBuilder;
use minuet_files::format::unicode_encoding;
use minuet_files::input::{Input, Line};
use minuet_types::Result;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::Deserializer;

const READ_BYTES: usize = 1 << 20;
/// The server's limit on a line of COPY.
const MAX_RECORD_BYTES: usize = 256 << 20;

/// A key, and its value as JSON.
pub type Member<'t> = (String, &'t str);

/// Gives `take` each object of a file that is a series of them, or of arrays of them.
pub fn read(input: &Input, task: &str, mut take: impl FnMut(Line<'_>, Vec<Member<'_>>) -> Result<()>) -> Result<()> {
    // Bad UTF-8 must pass through, to be refused here and not replaced.
    let encoding = unicode_encoding(&input.start(4)?).filter(|encoding| *encoding != UTF_8);
    let mut decoder = DecodeReaderBytesBuilder::new();
    let text = decoder.encoding(encoding).utf8_passthru(true).strip_bom(true).build(input.open_with_progress(task)?);
    let mut scanner = Scanner { input, text, buffer: Vec::new(), position: 0, line: 1 };
    let mut take_object = |scanner: &mut Scanner<_>| {
        let (line, object) = scanner.object()?;
        take(line, members(object).map_err(|cause| line.unreadable(reason(&cause)))?)
    };
    while let Some(next) = scanner.peek()? {
        if next != b'[' {
            take_object(&mut scanner)?;
            continue;
        }
        scanner.advance(1);
        let mut is_first = true;
        while !scanner.skip(b']')? {
            if !std::mem::take(&mut is_first) && !scanner.skip(b',')? {
                return Err(scanner.here().unreadable("a comma or the array's end must follow an object"));
            }
            take_object(&mut scanner)?;
        }
    }
    Ok(())
}

struct Scanner<'i, R> {
    input: &'i Input,
    text: R,
    buffer: Vec<u8>,
    position: usize,
    line: u64,
}

impl<'i, R: Read> Scanner<'i, R> {
    fn here(&self) -> Line<'i> {
        Line(self.input, self.line)
    }

    fn advance(&mut self, bytes: usize) {
        self.line += self.buffer[self.position..][..bytes].iter().filter(|byte| **byte == b'\n').count() as u64;
        self.position += bytes;
    }

    /// Returns false at the end of the file. It doubles what is unread, so that a long record is parsed only a few times.
    fn read_more(&mut self) -> Result<bool> {
        self.buffer.drain(..std::mem::take(&mut self.position));
        if self.buffer.len() >= MAX_RECORD_BYTES {
            let limit = MAX_RECORD_BYTES >> 20;
            return Err(self.here().unreadable(format_args!("its object is longer than {limit} MB, or never closes")));
        }
        let wanted = self.buffer.len().max(READ_BYTES) as u64;
        let count = self.text.by_ref().take(wanted).read_to_end(&mut self.buffer);
        Ok(count.map_err(|cause| self.input.unreadable(cause))? > 0)
    }

    /// The next byte that is not white space.
    fn peek(&mut self) -> Result<Option<u8>> {
        loop {
            match self.buffer.get(self.position).copied() {
                Some(byte) if byte.is_ascii_whitespace() => self.advance(1),
                Some(byte) => return Ok(Some(byte)),
                None if self.read_more()? => {}
                None => return Ok(None),
            }
        }
    }

    /// Returns whether this byte came next.
    fn skip(&mut self, byte: u8) -> Result<bool> {
        let is_next = self.peek()? == Some(byte);
        self.advance(is_next.into());
        Ok(is_next)
    }

    fn object(&mut self) -> Result<(Line<'i>, &str)> {
        if self.peek()? != Some(b'{') {
            let hint = "Each row must be an object. If the file is CSV, pass --format csv.";
            return Err(self.here().unreadable("a JSON object must start there").with_hint(hint));
        }
        let length = loop {
            let unread = &self.buffer[self.position..];
            let cause = match first_value::<IgnoredAny>(unread) {
                Ok((_, length)) => break length,
                Err(cause) => cause,
            };
            // A number that the buffer cuts in two is called invalid, and not unfinished.
            let last_line = unread.rsplit(|byte| *byte == b'\n').next().unwrap_or_default();
            let is_at_end = cause.line() > unread.iter().filter(|byte| **byte == b'\n').count()
                && cause.column() >= last_line.len();
            if !((cause.is_eof() || is_at_end) && self.read_more()?) {
                return Err(self.here().unreadable(format_args!("its object is not valid JSON: {}", reason(&cause))));
            }
        };
        let (line, start) = (self.here(), self.position);
        self.advance(length);
        Ok((line, str::from_utf8(&self.buffer[start..self.position]).map_err(|_| line.unreadable("it is not UTF-8"))?))
    }
}

/// With the number of bytes that it takes.
fn first_value<'t, T: Deserialize<'t>>(text: &'t [u8]) -> serde_json::Result<(T, usize)> {
    let mut values = Deserializer::from_slice(text).into_iter();
    let value = values.next().unwrap_or_else(|| serde_json::from_slice(text))?;
    Ok((value, values.byte_offset()))
}

/// The object's syntax has been checked.
fn members(object: &str) -> serde_json::Result<Vec<Member<'_>>> {
    fn after_punctuation(text: &str) -> &str {
        text.trim_start().get(1..).unwrap_or_default().trim_start()
    }
    let (mut rest, mut members) = (after_punctuation(object), Vec::new());
    while rest.starts_with('"') {
        let (key, length) = first_value(rest.as_bytes())?;
        rest = after_punctuation(&rest[length..]);
        let (_, length) = first_value::<IgnoredAny>(rest.as_bytes())?;
        members.push((key, &rest[..length]));
        rest = after_punctuation(&rest[length..]);
    }
    Ok(members)
}

/// Without serde_json's position, which counts from the start of the value and not of the file.
pub fn reason(cause: &serde_json::Error) -> String {
    cause.to_string().replace(&format!(" at line {} column {}", cause.line(), cause.column()), "")
}
