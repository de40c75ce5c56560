//! Splitting one record of COPY data into its fields.

use std::ops::Range;

use minuet_types::{Result, bail, error};

use super::format::{Format, listed};

#[derive(Clone)]
pub(super) struct Splitter<'a> {
    format: &'a Format,
    pub columns: Vec<&'a str>,
    never_null: Vec<bool>,
    null_if_quoted: Vec<bool>,
    /// The record, followed by those of its fields that had to be unescaped.
    text: String,
    fields: Vec<Option<Range<usize>>>,
}

impl<'a> Splitter<'a> {
    pub fn new(format: &'a Format, columns: Vec<&'a str>) -> Result<Splitter<'a>> {
        let (never_null, null_if_quoted) =
            (listed(&format.force_not_null, &columns)?, listed(&format.force_null, &columns)?);
        Ok(Splitter { format, columns, never_null, null_if_quoted, text: String::new(), fields: Vec::new() })
    }

    /// Those of the record last split.
    pub fn fields(&self) -> impl Iterator<Item = Option<&str>> {
        (0..self.fields.len()).map(|index| self.field(index))
    }

    #[inline]
    pub fn field(&self, index: usize) -> Option<&str> {
        self.fields[index].clone().map(|range| &self.text[range])
    }

    pub fn split(&mut self, record: &[u8]) -> Result<()> {
        let Format { is_csv, quote, delimiter, .. } = *self.format;
        let (special, null) = (if is_csv { quote } else { b'\\' }, self.format.null.as_bytes());
        let mut text = std::mem::take(&mut self.text).into_bytes();
        text.clear();
        text.extend_from_slice(record);
        self.fields.clear();
        let mut start = 0;
        while start <= record.len() && !(self.columns.is_empty() && record.is_empty()) {
            let (rest, column) = (&record[start..], self.fields.len());
            if column == self.columns.len() {
                bail!(BAD_COPY_FILE_FORMAT, "extra data after last expected column");
            }
            let mut length = length_until(rest, [delimiter, special]);
            let mut value = start..start + length;
            if rest.get(length) == Some(&special) {
                // The space keeps the bytes of two fields from passing as one character.
                text.push(b' ');
                value.start = text.len();
                length = match is_csv {
                    true => csv_field(rest, self.format, &mut text)?,
                    false => text_field(rest, delimiter, &mut text),
                };
                value.end = text.len();
            }
            let is_null = rest[..length] == *null && !self.never_null[column]
                || self.null_if_quoted[column] && text[value.clone()] == *null;
            self.fields.push((!is_null).then_some(value));
            start += length + 1;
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
    let length = length_until(data, stops);
    out.extend_from_slice(&data[..length]);
    length
}

/// Most fields end within a word or two, which this searches sooner than `memchr` starts.
#[inline]
fn length_until(data: &[u8], stops: [u8; 2]) -> usize {
    const ONES: u64 = u64::MAX / 0xFF;
    let (words, rest) = data.as_chunks::<8>();
    for (index, word) in words.iter().enumerate() {
        // Subtracting sets the high bit of the first byte that is zero, and of none before it.
        let [one, other] = stops.map(|stop| u64::from_le_bytes(*word) ^ (ONES * u64::from(stop)));
        let found = (one.wrapping_sub(ONES) & !one | other.wrapping_sub(ONES) & !other) & (ONES << 7);
        if found != 0 {
            return index * 8 + found.trailing_zeros() as usize / 8;
        }
    }
    words.len() * 8 + rest.iter().position(|byte| *byte == stops[0] || *byte == stops[1]).unwrap_or(rest.len())
}
