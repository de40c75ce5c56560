//! The server's messages. They gather in a buffer until a flush, or until it is full.

use std::io::{ErrorKind, Write};

use minuet_engine::{Field, Severity, Status, Tag};
use minuet_types::{Encoding, Env, Error, Result, Type, Value, error, interrupt};
use minuet_wait::Event;

use super::{BUFFER_BYTES, Format, Formats, Socket};
use crate::limits::MAX_ROW_BYTES;

pub struct Outbox<'s> {
    stream: &'s Socket<'s>,
    /// For names and messages, as last reported to the client.
    encoding: Encoding,
    buffer: Vec<u8>,
    /// Where the last whole message ends. A panic may leave half a message after it.
    whole: usize,
    is_broken: bool,
}

/// A message without a body.
#[derive(Clone, Copy)]
#[repr(u8)]
pub enum Signal {
    ParseComplete = b'1',
    BindComplete = b'2',
    CloseComplete = b'3',
    CopyDone = b'c',
    EmptyQuery = b'I',
    NoData = b'n',
    PortalSuspended = b's',
}

#[derive(Clone, Copy)]
pub enum Authentication {
    Ok = 0,
    Sasl = 10,
    SaslContinue = 11,
    SaslFinal = 12,
}

impl<'s> Outbox<'s> {
    pub fn new(stream: &'s Socket<'s>) -> Outbox<'s> {
        Outbox { stream, encoding: Encoding::default(), buffer: Vec::new(), whole: 0, is_broken: false }
    }

    pub fn is_broken(&self) -> bool {
        self.is_broken
    }

    /// Blocks while the client is behind with its reading, which is all the backpressure there need be. If the statement
    /// is interrupted meanwhile, what has not been sent stays in the buffer.
    pub fn flush(&mut self) -> Result<()> {
        let mut sent = 0;
        let outcome = interrupt::wait(Event::ClientWrite, |_| match self.stream.send(&self.buffer, &mut sent) {
            Err(cause) if matches!(cause.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => None,
            ended => Some(ended),
        });
        self.is_broken |= matches!(outcome, Ok(Err(_)));
        self.buffer.drain(..if self.is_broken { self.buffer.len() } else { sent });
        self.buffer.shrink_to(4 * BUFFER_BYTES);
        self.whole = self.buffer.len();
        outcome?.map_err(|cause| error!(CONNECTION_FAILURE, "could not send data to client: {cause}"))
    }

    pub fn discard_unfinished(&mut self) {
        self.buffer.truncate(self.whole);
    }

    pub fn flush_if_full(&mut self) -> Result<()> {
        if self.buffer.len() >= BUFFER_BYTES { self.flush() } else { Ok(()) }
    }

    fn message(&mut self, kind: u8, write_body: impl FnOnce(&mut Vec<u8>)) {
        self.buffer.push(kind);
        put_with_length(&mut self.buffer, 4, write_body);
        self.whole = self.buffer.len();
    }

    pub fn signal(&mut self, signal: Signal) {
        self.message(signal as u8, |_| ());
    }

    /// The answer to a request for TLS or GSSAPI, which is a bare byte.
    pub fn answer_encryption(&mut self, is_accepted: bool) -> Result<()> {
        self.buffer.push(if is_accepted { b'S' } else { b'N' });
        self.flush()
    }

    pub fn negotiate_version(&mut self, version: i32, unknown_options: &[&str]) {
        self.message(b'v', |out| {
            out.extend(version.to_be_bytes());
            out.extend((unknown_options.len() as u32).to_be_bytes());
            unknown_options.iter().for_each(|option| put_string(out, option, Encoding::default()));
        });
    }

    pub fn authentication(&mut self, step: Authentication, data: &str) {
        self.message(b'R', |out| {
            out.extend((step as i32).to_be_bytes());
            out.extend_from_slice(data.as_bytes());
        });
    }

    pub fn backend_key(&mut self, session: i32, secret: i32) {
        self.message(b'K', |out| out.extend([session, secret].into_iter().flat_map(i32::to_be_bytes)));
    }

    pub fn parameter_status(&mut self, name: &str, value: &str) {
        if name == "client_encoding" {
            self.encoding = Encoding::named(value).ok().flatten().unwrap_or_default();
        }
        let encoding = self.encoding;
        self.message(b'S', |out| [name, value].into_iter().for_each(|text| put_string(out, text, encoding)));
    }

    pub fn ready(&mut self, status: Status) {
        let status = match status {
            Status::Idle => b'I',
            Status::InTransaction => b'T',
            Status::Failed => b'E',
        };
        self.message(b'Z', |out| out.push(status));
    }

    pub fn parameter_description(&mut self, oids: &[u32]) {
        self.message(b't', |out| {
            put_count(out, oids.len());
            out.extend(oids.iter().flat_map(|oid| oid.to_be_bytes()));
        });
    }

    pub fn row_description(&mut self, fields: Option<&[Field]>, formats: &Formats) {
        let Some(fields) = fields else { return self.signal(Signal::NoData) };
        let encoding = self.encoding;
        self.message(b'T', |out| {
            put_count(out, fields.len());
            for (position, field) in fields.iter().enumerate() {
                let (table, column) = field.origin.map_or((0, 0), |(table, column)| (table.0, column + 1));
                put_string(out, &field.name, encoding);
                out.extend(table.to_be_bytes());
                put_count(out, column);
                out.extend(field.ty.oid().to_be_bytes());
                out.extend(field.ty.size().to_be_bytes());
                out.extend(field.ty.modifier.to_be_bytes());
                out.extend((formats.get(position) as i16).to_be_bytes());
            }
        });
    }

    pub fn data_row(
        &mut self,
        columns: &[(Type, Format)],
        values: &mut dyn Iterator<Item = &Value>,
        env: &Env,
    ) -> Result<()> {
        let (start, mut outcome) = (self.buffer.len(), Ok(()));
        self.message(b'D', |out| {
            put_count(out, columns.len());
            for (&(ty, format), value) in columns.iter().zip(values) {
                match value {
                    _ if outcome.is_err() || out.len() - start > MAX_ROW_BYTES => break,
                    Value::Null => out.extend((-1_i32).to_be_bytes()),
                    _ => put_with_length(out, 0, |out| outcome = format.write(value, ty, env, out)),
                }
            }
        });
        if self.buffer.len() - start > MAX_ROW_BYTES {
            outcome = Err(row_too_large());
        }
        if outcome.is_err() {
            self.buffer.truncate(start);
            self.whole = start;
        }
        outcome
    }

    pub fn complete(&mut self, tag: Tag) {
        match tag {
            Tag::Empty => self.signal(Signal::EmptyQuery),
            _ => self.message(b'C', |out| {
                // Writing to a vector cannot fail.
                let _ = write!(out, "{tag}\0");
            }),
        }
    }

    pub fn copy_in_response(&mut self, columns: usize, is_binary: bool) {
        self.message(b'G', |out| put_copy_formats(out, columns, is_binary));
    }

    pub fn copy_out_response(&mut self, columns: usize, is_binary: bool) {
        self.message(b'H', |out| put_copy_formats(out, columns, is_binary));
    }

    pub fn copy_data(&mut self, row: &[u8]) -> Result<()> {
        if row.len() > MAX_ROW_BYTES {
            return Err(row_too_large());
        }
        self.message(b'd', |out| out.extend_from_slice(row));
        Ok(())
    }

    pub fn notice(&mut self, severity: Severity, notice: &Error) {
        let severity = match severity {
            Severity::Notice => "NOTICE",
            Severity::Warning => "WARNING",
        };
        self.report(b'N', severity, notice);
    }

    pub fn error(&mut self, error: &Error) {
        self.report(b'E', "ERROR", error);
    }

    fn report(&mut self, kind: u8, severity: &str, report: &Error) {
        let encoding = self.encoding;
        self.message(kind, |out| put_report(out, severity, report, encoding));
    }

    /// Says why the connection ends, if anyone still listens.
    pub fn fatal(mut self, error: &Error) {
        self.buffer.truncate(self.whole);
        self.report(b'E', "FATAL", error);
        if !self.is_broken {
            let _ = self.flush();
        }
    }
}

fn row_too_large() -> Error {
    error!(PROGRAM_LIMIT_EXCEEDED, "row exceeds the limit of {MAX_ROW_BYTES} bytes")
}

/// Writes a length, increased by `extra`, and then what it measures.
fn put_with_length(out: &mut Vec<u8>, extra: usize, write: impl FnOnce(&mut Vec<u8>)) {
    out.extend([0; 4]);
    let start = out.len();
    write(out);
    let length = (out.len() - start + extra) as u32;
    out[start - 4..start].copy_from_slice(&length.to_be_bytes());
}

/// The planner's limits keep counts of columns and parameters within 16 bits.
fn put_count(out: &mut Vec<u8>, count: usize) {
    out.extend((count as u16).to_be_bytes());
}

/// A zero byte, which an error may quote from bad input, would end the string early.
fn put_string(out: &mut Vec<u8>, text: &str, encoding: Encoding) {
    out.extend(encoding.encode_lossily(text).iter().filter(|byte| **byte != 0));
    out.push(0);
}

fn put_copy_formats(out: &mut Vec<u8>, columns: usize, is_binary: bool) {
    let format = if is_binary { Format::Binary } else { Format::Text };
    out.push(format as u8);
    put_count(out, columns);
    (0..columns).for_each(|_| out.extend((format as i16).to_be_bytes()));
}

fn put_report(out: &mut Vec<u8>, severity: &str, report: &Error, encoding: Encoding) {
    let position = report.position.map(|position| position.to_string());
    let fields = [
        (b'S', Some(severity)),
        (b'V', Some(severity)),
        (b'C', Some(report.state.code())),
        (b'M', Some(report.message.as_str())),
        (b'D', report.detail.as_deref()),
        (b'H', report.hint.as_deref()),
        (b'P', position.as_deref()),
        (b'W', report.context.as_deref()),
        (b's', report.schema.as_deref()),
        (b't', report.table.as_deref()),
        (b'c', report.column.as_deref()),
        (b'n', report.constraint.as_deref()),
        (b'R', report.routine.as_deref()),
    ];
    for (code, text) in fields {
        if let Some(text) = text {
            out.push(code);
            put_string(out, text, encoding);
        }
    }
    out.push(0);
}
