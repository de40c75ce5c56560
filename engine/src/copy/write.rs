//! Turning a query's rows into COPY data.

use minuet_planner::Field;
use minuet_types::{Env, Error, Result, Type, Value, bail, write_text};

use super::binary;
use super::format::{Format, Header, listed};
use crate::client::{Client, Severity, Tag, copier};

/// Stands between a query and the client.
pub(crate) struct Writer<'a> {
    format: &'a Format,
    client: &'a mut dyn Client,
    /// Each column's type, and whether it is always quoted. None until the query has started.
    columns: Option<Vec<(Type, bool)>>,
    line: Vec<u8>,
    field: Vec<u8>,
    rows: u64,
}

impl<'a> Writer<'a> {
    pub fn new(format: &'a Format, client: &'a mut dyn Client) -> Writer<'a> {
        Writer { format, client, columns: None, line: Vec::new(), field: Vec::new(), rows: 0 }
    }

    pub fn finish(mut self) -> Result<Tag> {
        if self.columns.is_none() {
            bail!(FEATURE_NOT_SUPPORTED, "COPY query must have a RETURNING clause");
        }
        if self.format.is_binary {
            self.line.extend(binary::TRAILER);
            self.send_line()?;
        }
        copier(self.client)?.end_copy_out().map(|()| Tag::Rows("COPY", self.rows))
    }

    fn send_line(&mut self) -> Result<()> {
        if !self.format.is_binary {
            self.line.pop();
            self.line.push(b'\n');
            self.format.encoding.encode_from(0, &mut self.line)?;
        }
        copier(self.client)?.write_copy_data(&self.line)?;
        self.line.clear();
        Ok(())
    }
}

/// Appends a field and the delimiter.
fn push_field(line: &mut Vec<u8>, field: &[u8], format: &Format, always_quoted: bool) {
    let is_special = |byte: &u8| [format.delimiter, format.quote, b'\n', b'\r'].contains(byte);
    if !format.is_csv {
        for &byte in field {
            match byte {
                8..=13 => line.extend([b'\\', b"btnvfr"[usize::from(byte - 8)]]),
                _ if byte == b'\\' || byte == format.delimiter => line.extend([b'\\', byte]),
                _ => line.push(byte),
            }
        }
    } else if always_quoted || field == format.null.as_bytes() || field == b"\\." || field.iter().any(is_special) {
        line.push(format.quote);
        for &byte in field {
            line.extend((byte == format.quote || byte == format.escape).then_some(format.escape));
            line.push(byte);
        }
        line.push(format.quote);
    } else {
        line.extend_from_slice(field);
    }
    line.push(format.delimiter);
}

impl Client for Writer<'_> {
    fn start_rows(&mut self, fields: &[Field]) -> Result<()> {
        let names: Vec<&str> = fields.iter().map(|field| field.name.as_str()).collect();
        self.columns =
            Some(fields.iter().map(|field| field.ty).zip(listed(&self.format.force_quote, &names)?).collect());
        copier(self.client)?.start_copy_out(fields.len(), self.format.is_binary)?;
        if self.format.is_binary {
            self.line.extend(binary::HEADER);
        }
        if self.format.header == Header::Absent {
            return Ok(());
        }
        names.iter().for_each(|name| push_field(&mut self.line, name.as_bytes(), self.format, false));
        self.send_line()
    }

    fn row(&mut self, values: &mut dyn Iterator<Item = &Value>, env: &Env) -> Result<()> {
        let columns = self.columns.as_deref().unwrap_or_default();
        self.rows += 1;
        if self.format.is_binary {
            binary::write_row(values.zip(columns.iter().map(|(ty, _)| *ty)), columns.len(), &mut self.line);
            return self.send_line();
        }
        for (value, (ty, always_quoted)) in values.zip(columns) {
            if value.is_null() {
                self.line.extend(self.format.null.bytes().chain([self.format.delimiter]));
            } else {
                self.field.clear();
                write_text(value, *ty, env, &mut self.field);
                push_field(&mut self.line, &self.field, self.format, *always_quoted);
            }
        }
        self.send_line()
    }

    fn complete(&mut self, tag: Tag) -> Result<()> {
        self.client.complete(tag)
    }

    fn notice(&mut self, severity: Severity, notice: &Error) -> Result<()> {
        self.client.notice(severity, notice)
    }
}
