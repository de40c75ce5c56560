//! Cutting the client's bytes into messages.

use std::io::{BufRead, BufReader, ErrorKind};
use std::time::{Duration, Instant};

use minuet_types::{Error, Result, bail, error};

use super::{BUFFER_BYTES, Socket, kind};
use crate::limits::{MAX_LARGE_MESSAGE_BYTES, MAX_SMALL_MESSAGE_BYTES};

pub struct Inbox<'s> {
    reader: BufReader<&'s Socket<'s>>,
    /// Set until the client has authenticated.
    deadline: Option<Instant>,
    is_broken: bool,
}

impl<'s> Inbox<'s> {
    pub fn new(stream: &'s Socket<'s>, startup_timeout: Duration) -> Inbox<'s> {
        let reader = BufReader::with_capacity(BUFFER_BYTES, stream);
        Inbox { reader, deadline: Some(Instant::now() + startup_timeout), is_broken: false }
    }

    /// Lifts the deadline, and admits large messages.
    pub fn finish_startup(&mut self) -> Result<()> {
        self.deadline = None;
        self.reader.get_ref().tcp.set_read_timeout(None).map_err(lost)
    }

    /// Whether a read has failed, so that there is no telling where the next message starts.
    pub fn is_broken(&self) -> bool {
        self.is_broken
    }

    /// Waits for the next message to begin, within a transaction that may be idle only so long.
    pub fn await_message(&mut self, limit: Duration) -> Result<()> {
        self.reader.get_ref().tcp.set_read_timeout(Some(limit)).map_err(lost)?;
        if self.reader.fill_buf().is_err_and(|cause| cause.kind() == ErrorKind::WouldBlock) {
            bail!(IDLE_IN_TRANSACTION_SESSION_TIMEOUT, "terminating connection due to idle-in-transaction timeout");
        }
        self.reader.get_ref().tcp.set_read_timeout(None).map_err(lost)
    }

    /// The type of the next message, if it has arrived.
    pub fn peek(&self) -> Option<u8> {
        self.reader.buffer().first().copied()
    }

    /// Appends the next message's body, and returns its type.
    pub fn read(&mut self, body: &mut Vec<u8>) -> Result<u8> {
        self.read_typed(body).inspect_err(|_| self.is_broken = true)
    }

    fn read_typed(&mut self, body: &mut Vec<u8>) -> Result<u8> {
        let [kind] = self.array()?;
        let may_be_large =
            matches!(kind, kind::QUERY | kind::PARSE | kind::BIND | kind::COPY_DATA | kind::FUNCTION_CALL);
        let is_large = may_be_large && self.deadline.is_none();
        self.read_body(if is_large { MAX_LARGE_MESSAGE_BYTES } else { MAX_SMALL_MESSAGE_BYTES }, body)?;
        Ok(kind)
    }

    /// The first message of a connection, which has no type.
    pub fn read_startup(&mut self) -> Result<Vec<u8>> {
        let mut body = Vec::new();
        self.read_body(MAX_SMALL_MESSAGE_BYTES, &mut body).map(|()| body)
    }

    fn read_body(&mut self, limit: usize, body: &mut Vec<u8>) -> Result<()> {
        let Some(length) = (u32::from_be_bytes(self.array()?) as usize).checked_sub(4) else {
            bail!(PROTOCOL_VIOLATION, "invalid message length");
        };
        if length > limit {
            bail!(PROGRAM_LIMIT_EXCEEDED, "message of {length} bytes exceeds the limit of {limit}");
        }
        // The body grows as bytes come: a length alone reserves nothing.
        self.take(length, |piece| body.extend_from_slice(piece))
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (mut bytes, mut filled) = ([0; N], 0);
        self.take(N, |piece| {
            bytes[filled..][..piece.len()].copy_from_slice(piece);
            filled += piece.len();
        })?;
        Ok(bytes)
    }

    fn take(&mut self, mut length: usize, mut keep: impl FnMut(&[u8])) -> Result<()> {
        while length > 0 {
            if self.reader.buffer().is_empty() {
                self.fill()?;
            }
            let size = self.reader.buffer().len().min(length);
            keep(&self.reader.buffer()[..size]);
            self.reader.consume(size);
            length -= size;
        }
        Ok(())
    }

    fn fill(&mut self) -> Result<()> {
        loop {
            if let Some(deadline) = self.deadline {
                let left = deadline.saturating_duration_since(Instant::now());
                if left.is_zero() {
                    bail!(QUERY_CANCELED, "canceling authentication due to timeout");
                }
                self.reader.get_ref().tcp.set_read_timeout(Some(left)).map_err(lost)?;
            }
            match self.reader.fill_buf() {
                Ok([]) => bail!(CONNECTION_FAILURE, "unexpected EOF on client connection"),
                Ok(_) => return Ok(()),
                Err(cause) if matches!(cause.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) => {}
                Err(cause) => return Err(lost(cause)),
            }
        }
    }
}

fn lost(cause: std::io::Error) -> Error {
    error!(CONNECTION_FAILURE, "could not receive data from client: {cause}")
}
