//! Cutting the client's bytes into messages.

use std::io::{self, ErrorKind, Read};
use std::ops::Range;
use std::time::{Duration, Instant};

use minuet_types::{Error, Result, bail, error};
use minuet_wait::Event;

use super::{BUFFER_BYTES, Socket, kind};
use crate::limits::{MAX_LARGE_MESSAGE_BYTES, MAX_SMALL_MESSAGE_BYTES};

pub struct Inbox<'s> {
    socket: &'s Socket<'s>,
    buffer: Box<[u8]>,
    /// The part of the buffer that has arrived and is yet to be read.
    unread: Range<usize>,
    /// Set until the client has authenticated.
    deadline: Option<Instant>,
    is_broken: bool,
}

impl<'s> Inbox<'s> {
    pub fn new(socket: &'s Socket<'s>, startup_timeout: Duration) -> Inbox<'s> {
        let (buffer, deadline) = (vec![0; BUFFER_BYTES].into(), Some(Instant::now() + startup_timeout));
        Inbox { socket, buffer, unread: 0..0, deadline, is_broken: false }
    }

    /// Lifts the deadline, and admits large messages.
    pub fn finish_startup(&mut self) -> Result<()> {
        self.deadline = None;
        self.socket.tcp.set_read_timeout(None).map_err(lost)
    }

    /// Whether a read has failed, so that there is no telling where the next message starts.
    pub fn is_broken(&self) -> bool {
        self.is_broken
    }

    /// Waits at most this long for more of the client's bytes, and returns false if none come. The end of the
    /// connection and any other failure count as an arrival: the next read reports them.
    pub fn await_bytes(&mut self, limit: Duration) -> Result<bool> {
        let (tcp, deadline) = (self.socket.tcp, Instant::now() + limit);
        loop {
            let left = deadline.saturating_duration_since(Instant::now());
            if left.is_zero() { tcp.set_nonblocking(true) } else { tcp.set_read_timeout(Some(left)) }.map_err(lost)?;
            let received = self.receive();
            if left.is_zero() { tcp.set_nonblocking(false) } else { tcp.set_read_timeout(None) }.map_err(lost)?;
            match received.map_err(|cause| cause.kind()) {
                Err(ErrorKind::Interrupted) if !left.is_zero() => {}
                Err(ErrorKind::Interrupted | ErrorKind::WouldBlock) => return Ok(false),
                _ => return Ok(true),
            }
        }
    }

    /// The type of the next message, if it has arrived.
    pub fn peek(&self) -> Option<u8> {
        self.buffered().first().copied()
    }

    pub fn buffered_bytes(&self) -> usize {
        self.unread.len()
    }

    /// The type of each message that has begun to arrive, and its body if that is complete.
    pub fn upcoming(&self) -> impl Iterator<Item = (u8, Option<&[u8]>)> {
        let mut rest = self.buffered();
        std::iter::from_fn(move || {
            let (kind, framed) = rest.split_first()?;
            let parts = framed.split_first_chunk().and_then(|(length, rest)| {
                rest.split_at_checked((u32::from_be_bytes(*length) as usize).checked_sub(4)?)
            });
            rest = parts.map_or(&[][..], |(_, rest)| rest);
            Some((*kind, parts.map(|(body, _)| body)))
        })
    }

    fn buffered(&self) -> &[u8] {
        &self.buffer[self.unread.clone()]
    }

    /// Reads from the socket once. Returns 0 at the end of the connection, or if the buffer is full.
    fn receive(&mut self) -> io::Result<usize> {
        self.buffer.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
        let room = &mut self.buffer[self.unread.end..];
        let size =
            if room.is_empty() { 0 } else { minuet_wait::blocking(Event::ClientRead, || self.socket.read(room))? };
        self.unread.end += size;
        Ok(size)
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
            if self.unread.is_empty() {
                self.fill()?;
            }
            let size = self.unread.len().min(length);
            keep(&self.buffered()[..size]);
            self.unread.start += size;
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
                self.socket.tcp.set_read_timeout(Some(left)).map_err(lost)?;
            }
            match self.receive() {
                Ok(0) => bail!(CONNECTION_FAILURE, "unexpected EOF on client connection"),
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
