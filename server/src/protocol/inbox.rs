//! Cutting the client's bytes into messages.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{BufMut, BytesMut};
use minuet_types::{Error, Result, SqlState, bail, error, heap, interrupt};
use minuet_wait::Event;

use super::socket::is_unfinished;
use super::{BUFFER_BYTES, Socket, kind};
use crate::limits::{LINGER, MAX_LARGE_MESSAGE_BYTES, MAX_SMALL_MESSAGE_BYTES};

/// How often a message is in memory at once, before anything counts it.
const COPIES: usize = 3;
/// A type and a length.
const HEADER_BYTES: usize = 5;

pub struct Inbox {
    socket: Arc<Socket>,
    /// Empty while the session is idle.
    buffer: Box<[u8]>,
    /// The part of the buffer that has arrived and is yet to be read.
    unread: Range<usize>,
    is_broken: bool,
    /// Why the body of the last message was dropped.
    refusal: Option<Error>,
    /// How long a client may stall within a message.
    patience: Option<Duration>,
}

impl Inbox {
    pub fn new(socket: Arc<Socket>) -> Inbox {
        Inbox { socket, buffer: Box::default(), unread: 0..0, is_broken: false, refusal: None, patience: None }
    }

    /// Whether a read has failed, so that there is no telling where the next message starts.
    pub fn is_broken(&self) -> bool {
        self.is_broken
    }

    /// For a session that goes idle.
    pub fn release_buffer(&mut self) {
        if self.unread.is_empty() {
            (self.buffer, self.unread) = Default::default();
        }
    }

    /// Waits at least this long for more of the client's bytes, and returns false if none come. The end of the
    /// connection and any other failure count as an arrival: the next read reports them.
    pub fn await_bytes(&mut self, limit: Duration) -> Result<bool> {
        if limit.is_zero() {
            self.socket.tcp.set_nonblocking(true).map_err(lost)?;
            let has_arrived = self.has_received();
            return self.socket.tcp.set_nonblocking(false).map_err(lost).map(|()| has_arrived);
        }
        let mut began = None;
        while !self.has_received() {
            // The clock is read only once a read has come back empty, which took about one timeout.
            if began.get_or_insert_with(Instant::now).elapsed() + LINGER >= limit {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn has_received(&mut self) -> bool {
        !minuet_wait::blocking(Event::ClientRead, || self.receive()).is_err_and(|cause| is_unfinished(&cause))
    }

    /// The type of the next message, if it has arrived.
    pub fn peek(&self) -> Option<u8> {
        self.buffered().first().copied()
    }

    pub fn buffered_bytes(&self) -> usize {
        self.unread.len()
    }

    /// The type of each message that has begun to arrive, and its body if that is complete.
    #[inline]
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
        if self.buffer.is_empty() {
            self.buffer = vec![0; BUFFER_BYTES].into();
        }
        if !self.unread.is_empty() {
            self.buffer.copy_within(self.unread.clone(), 0);
        }
        self.unread = 0..self.unread.len();
        let room = &mut self.buffer[self.unread.end..];
        let size = if room.is_empty() { 0 } else { self.socket.receive(room)? };
        self.unread.end += size;
        Ok(size)
    }

    /// Appends the next message's body, and returns its type. An interrupt ends the wait for a message, but not the
    /// reading of one that has begun.
    pub fn read(&mut self, body: &mut impl BufMut) -> Result<u8> {
        if self.unread.is_empty() {
            interrupt::wait(Event::ClientRead, |_| self.has_received().then_some(()))?;
        }
        self.read_typed(body).inspect_err(|_| self.is_broken = true)
    }

    /// Like [`Self::read`], for a small message that has arrived whole. Otherwise it reads nothing.
    #[inline]
    pub fn read_arrived(&mut self, body: &mut BytesMut) -> Option<u8> {
        let (kind, arrived) = self.upcoming().next()?;
        let arrived = arrived.filter(|arrived| arrived.len() <= MAX_SMALL_MESSAGE_BYTES)?;
        body.extend_from_slice(arrived);
        (self.unread.start, self.refusal) = (self.unread.start + HEADER_BYTES + arrived.len(), None);
        Some(kind)
    }

    /// Like [`Self::read`], but gives up if the client stalls for so long within the message. The connection must then end.
    pub fn read_within(&mut self, patience: Option<Duration>, body: &mut impl BufMut) -> Result<Option<u8>> {
        self.patience = patience;
        let outcome = self.read(body);
        self.patience = None;
        match outcome {
            Err(error) if error.state == SqlState::IDLE_SESSION_TIMEOUT => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    fn read_typed(&mut self, body: &mut impl BufMut) -> Result<u8> {
        let mut header = [0; HEADER_BYTES];
        self.take(header.len(), &mut &mut header[..])?;
        let [kind, length @ ..] = header;
        let is_large = matches!(kind, kind::QUERY | kind::PARSE | kind::BIND | kind::COPY_DATA | kind::FUNCTION_CALL);
        let limit = if is_large { MAX_LARGE_MESSAGE_BYTES } else { MAX_SMALL_MESSAGE_BYTES };
        let length = body_length(length, limit)?;
        self.refusal = heap::foresee(COPIES * length).err();
        if self.refusal.is_some() {
            let mut dropped = vec![0; BUFFER_BYTES];
            let mut parts = (0..length).step_by(BUFFER_BYTES).map(|start| BUFFER_BYTES.min(length - start));
            return parts.try_for_each(|part| self.take(part, &mut &mut dropped[..])).map(|()| kind);
        }
        // The body grows as bytes come: a length alone reserves nothing.
        self.take(length, body).map(|()| kind)
    }

    /// Fails if there was no memory for the body of the message last read.
    pub fn check_kept(&mut self) -> Result<()> {
        self.refusal.take().map_or(Ok(()), Err)
    }

    fn take(&mut self, mut length: usize, out: &mut impl BufMut) -> Result<()> {
        while length > 0 {
            let mut stalled = None;
            while self.unread.is_empty() {
                match minuet_wait::blocking(Event::ClientRead, || self.receive()) {
                    Err(cause) if is_unfinished(&cause) => {
                        if self
                            .patience
                            .is_some_and(|limit| stalled.get_or_insert_with(Instant::now).elapsed() >= limit)
                        {
                            bail!(IDLE_SESSION_TIMEOUT, "the client has stalled");
                        }
                    }
                    received => require_bytes(received)?,
                }
            }
            let size = self.unread.len().min(length);
            out.put_slice(&self.buffered()[..size]);
            self.unread.start += size;
            length -= size;
        }
        Ok(())
    }

    /// Before login: the body of the first message, which has no type.
    pub async fn read_startup(&mut self) -> Result<BytesMut> {
        let length = body_length(self.next_bytes().await?, MAX_SMALL_MESSAGE_BYTES)?;
        self.await_buffered(length).await?;
        let mut body = BytesMut::new();
        self.take(length, &mut body).map(|()| body)
    }

    /// Before login: any later message.
    pub async fn read_small(&mut self) -> Result<(u8, BytesMut)> {
        let [kind] = self.next_bytes().await?;
        Ok((kind, self.read_startup().await?))
    }

    async fn next_bytes<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.await_buffered(N).await?;
        let mut bytes = [0; N];
        self.take(N, &mut &mut bytes[..]).map(|()| bytes)
    }

    async fn await_buffered(&mut self, bytes: usize) -> Result<()> {
        while self.unread.len() < bytes {
            match self.receive() {
                Err(cause) if cause.kind() == ErrorKind::Interrupted => tokio::task::yield_now().await,
                Err(cause) if cause.kind() == ErrorKind::WouldBlock => {
                    self.release_buffer();
                    self.socket.readable().await.map_err(lost)?;
                }
                received => require_bytes(received)?,
            }
        }
        Ok(())
    }
}

fn body_length(field: [u8; 4], limit: usize) -> Result<usize> {
    let Some(length) = (u32::from_be_bytes(field) as usize).checked_sub(field.len()) else {
        bail!(PROTOCOL_VIOLATION, "invalid message length");
    };
    if length > limit {
        bail!(PROGRAM_LIMIT_EXCEEDED, "message of {length} bytes exceeds the limit of {limit}");
    }
    Ok(length)
}

fn require_bytes(received: io::Result<usize>) -> Result<()> {
    if received.map_err(lost)? == 0 {
        bail!(CONNECTION_FAILURE, "unexpected EOF on client connection");
    }
    Ok(())
}

pub fn lost(cause: io::Error) -> Error {
    error!(CONNECTION_FAILURE, "could not receive data from client: {cause}")
}
