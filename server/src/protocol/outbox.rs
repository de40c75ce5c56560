//! The server's messages. They gather in a buffer until a flush, or until it is full.

use std::io;
use std::sync::Arc;

use bytes::{Buf, BufMut, BytesMut};
use minuet_engine::{Field, Notification, Severity, Status, Tag};
use minuet_types::{Encoding, Env, Error, Result, Type, Value, error, interrupt};
use minuet_wait::Event;
use pgwire::messages::Message;
use pgwire::messages::data::NoData;
use pgwire::messages::response::{EmptyQueryResponse, ReadyForQuery, TransactionStatus};

use super::backend::{self, put_fields, put_report, put_string, put_tag};
use super::socket::is_unfinished;
use super::{BUFFER_BYTES, Format, Formats, Socket};
use crate::limits::{FAREWELL_TIME, MAX_ROW_BYTES};

/// A buffer that has grown beyond this is given back after its use.
const MAX_KEPT_BYTES: usize = 4 * BUFFER_BYTES;

pub struct Outbox {
    socket: Arc<Socket>,
    /// For names and messages, as last reported to the client.
    encoding: Encoding,
    /// Only whole messages, but for the first, of which a part may have been sent.
    buffer: BytesMut,
    /// The body of the message being made.
    body: Vec<u8>,
    is_broken: bool,
}

impl Outbox {
    pub fn new(socket: Arc<Socket>) -> Outbox {
        Outbox { socket, encoding: Encoding::default(), buffer: BytesMut::new(), body: Vec::new(), is_broken: false }
    }

    pub fn is_broken(&self) -> bool {
        self.is_broken
    }

    /// For a session that goes idle.
    pub fn release_buffer(&mut self) {
        (self.buffer, self.body) = (BytesMut::from(&self.buffer[..]), Vec::new());
    }

    /// Blocks while the client is behind with its reading, which is all the backpressure there need be. If the statement
    /// is interrupted meanwhile, what has not been sent stays in the buffer.
    pub fn flush(&mut self) -> Result<()> {
        self.try_flush().unwrap_or_else(|| interrupt::wait(Event::ClientWrite, |_| self.try_flush())?)
    }

    /// Before login.
    pub async fn flush_async(&mut self) -> Result<()> {
        loop {
            if let Some(outcome) = self.try_flush() {
                return outcome;
            }
            self.socket.writable().await.map_err(not_sent)?;
        }
    }

    /// None if some is still to be sent.
    fn try_flush(&mut self) -> Option<Result<()>> {
        if self.is_broken {
            return Some(Err(not_sent(io::ErrorKind::BrokenPipe.into())));
        }
        let mut sent = 0;
        let outcome = self.socket.send(&self.buffer, &mut sent);
        if outcome.as_ref().is_err_and(is_unfinished) {
            self.buffer.advance(sent);
            return None;
        }
        self.is_broken |= outcome.is_err();
        self.buffer.clear();
        if self.buffer.try_reclaim(MAX_KEPT_BYTES) {
            self.buffer = BytesMut::new();
        }
        Some(outcome.map_err(not_sent))
    }

    pub fn flush_if_full(&mut self) -> Result<()> {
        if self.buffer.len() >= BUFFER_BYTES { self.flush() } else { Ok(()) }
    }

    pub fn send(&mut self, message: impl Message) {
        encode(message, &mut self.buffer, &mut self.is_broken);
    }

    /// Sends a message whose body `write` makes.
    fn compose<const KIND: u8>(&mut self, write: impl FnOnce(&mut Vec<u8>, Encoding)) {
        self.body.clear();
        write(&mut self.body, self.encoding);
        self.send_body::<KIND>();
    }

    fn send_body<const KIND: u8>(&mut self) {
        encode(backend::Encoded::<KIND>(&self.body), &mut self.buffer, &mut self.is_broken);
        if self.body.capacity() > MAX_KEPT_BYTES {
            self.body = Vec::new();
        }
    }

    pub fn parameter_status(&mut self, name: &str, value: &str) {
        if name == "client_encoding" {
            self.encoding = Encoding::named(value).ok().flatten().unwrap_or_default();
        }
        self.compose::<{ backend::PARAMETER_STATUS }>(|out, encoding| {
            put_string(out, name, encoding);
            put_string(out, value, encoding);
        });
    }

    pub fn ready(&mut self, status: Status) {
        self.send(ReadyForQuery::new(match status {
            Status::Idle => TransactionStatus::Idle,
            Status::InTransaction => TransactionStatus::Transaction,
            Status::Failed => TransactionStatus::Error,
        }));
    }

    pub fn row_description(&mut self, fields: Option<&[Field]>, formats: &Formats) {
        let Some(fields) = fields else { return self.send(NoData::new()) };
        self.compose::<{ backend::ROW_DESCRIPTION }>(|out, encoding| put_fields(out, fields, formats, encoding));
    }

    pub fn data_row(
        &mut self,
        columns: &[(Type, Format)],
        values: &mut dyn Iterator<Item = &Value>,
        env: &Env,
    ) -> Result<()> {
        let out = &mut self.body;
        out.clear();
        out.put_u16(columns.len() as u16);
        for (&(ty, format), value) in columns.iter().zip(values) {
            out.put_i32(-1);
            if !value.is_null() {
                let start = out.len();
                format.write(value, ty, env, out)?;
                require_small_row(out)?;
                let length = (out.len() - start) as u32;
                out[start - size_of::<u32>()..start].copy_from_slice(&length.to_be_bytes());
            }
        }
        self.send_body::<{ backend::DATA_ROW }>();
        Ok(())
    }

    pub fn complete(&mut self, tag: Tag) {
        match tag {
            Tag::Empty => self.send(EmptyQueryResponse::new()),
            Tag::Command(name) => self.compose::<{ backend::COMMAND_COMPLETE }>(|out, _| put_tag(out, name, None)),
            Tag::Rows(name, rows) => {
                self.compose::<{ backend::COMMAND_COMPLETE }>(|out, _| put_tag(out, name, Some(rows)))
            }
        }
    }

    pub fn copy_data(&mut self, row: &[u8]) -> Result<()> {
        require_small_row(row).map(|()| self.send(backend::Encoded::<{ backend::COPY_DATA }>(row)))
    }

    pub fn notice(&mut self, severity: Severity, notice: &Error) {
        let severity = match severity {
            Severity::Debug => "DEBUG",
            Severity::Log => "LOG",
            Severity::Info => "INFO",
            Severity::Notice => "NOTICE",
            Severity::Warning => "WARNING",
        };
        self.compose::<{ backend::NOTICE }>(|out, encoding| put_report(out, severity, notice, encoding));
    }

    pub fn notification(&mut self, notification: &Notification) {
        self.compose::<{ backend::NOTIFICATION }>(|out, encoding| {
            out.extend(notification.sender.to_be_bytes());
            put_string(out, notification.channel(), encoding);
            put_string(out, &notification.payload, encoding);
        });
    }

    pub fn error(&mut self, error: &Error) {
        self.compose::<{ backend::ERROR }>(|out, encoding| put_report(out, "ERROR", error, encoding));
    }

    /// Says why the connection ends. A client that is behind with its reading has a little time to catch up.
    pub async fn fatal(&mut self, error: &Error) {
        self.compose::<{ backend::ERROR }>(|out, encoding| put_report(out, "FATAL", error, encoding));
        if self.socket.tcp.set_nonblocking(true).is_ok() {
            // The client has gone, or is still not reading.
            let _ = tokio::time::timeout(FAREWELL_TIME, self.flush_async()).await;
        }
    }
}

/// pgwire refuses only a message of a size that no client takes. Without it the stream would not make sense.
fn encode(message: impl Message, buffer: &mut BytesMut, is_broken: &mut bool) {
    let start = buffer.len();
    if let Err(cause) = message.encode(buffer) {
        tracing::error!("could not encode a message: {cause}");
        buffer.truncate(start);
        *is_broken = true;
    }
}

fn require_small_row(row: &[u8]) -> Result<()> {
    if row.len() > MAX_ROW_BYTES {
        return Err(error!(PROGRAM_LIMIT_EXCEEDED, "row exceeds the limit of {MAX_ROW_BYTES} bytes"));
    }
    Ok(())
}

fn not_sent(cause: io::Error) -> Error {
    error!(CONNECTION_FAILURE, "could not send data to client: {cause}")
}
