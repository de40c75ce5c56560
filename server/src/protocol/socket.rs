//! A client's socket, with TLS over it once the client has asked for that.
//!
//! Until the client has logged in it never blocks, and tokio waits for it. After that a thread blocks on it while the
//! session is busy, and tokio watches it only while the session is idle.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use rustls::ServerConnection;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::limits::LINGER;

pub struct Socket {
    pub tcp: Arc<TcpStream>,
    tls: OnceLock<Box<Mutex<ServerConnection>>>,
}

impl Socket {
    /// The stream must be in non-blocking mode.
    pub fn new(tcp: Arc<TcpStream>) -> Socket {
        Socket { tcp, tls: OnceLock::new() }
    }

    /// From now on a read blocks for up to [`LINGER`], and a write for a moment.
    pub fn start_blocking(&self) -> io::Result<()> {
        self.tcp.set_read_timeout(Some(LINGER))?;
        self.tcp.set_write_timeout(Some(minuet_wait::SLICE))?;
        self.tcp.set_nonblocking(false)
    }

    /// The handshake takes place within the next reads.
    pub fn encrypt(&self, tls: ServerConnection) {
        self.tls.get_or_init(|| Box::new(Mutex::new(tls)));
    }

    pub fn is_encrypted(&self) -> bool {
        self.tls.get().is_some()
    }

    pub fn client_certificate(&self) -> Option<Vec<u8>> {
        Some(self.tls.get()?.lock().peer_certificates()?.first()?.to_vec())
    }

    /// Waits until a read may get further. The socket is registered only meanwhile, or every message of a busy session
    /// would wake tokio too.
    pub async fn readable(&self) -> io::Result<()> {
        match self.tls.get().map(|tls| tls.lock()).map(|tls| (tls.wants_write(), tls.wants_read())) {
            Some((true, _)) => self.writable().await,
            Some((false, false)) => Ok(()),
            _ => self.ready(Interest::READABLE).await,
        }
    }

    /// Blocks until a read may get further, or `other` has something to read, or so much time has passed. Returns
    /// whether it was the first.
    #[allow(unsafe_code)]
    pub fn await_readable_or(&self, other: &impl AsRawFd, limit: Duration) -> io::Result<bool> {
        if self.tls.get().map(|tls| tls.lock()).is_some_and(|tls| tls.wants_write() || !tls.wants_read()) {
            return Ok(true);
        }
        let mut watched =
            [self.tcp.as_raw_fd(), other.as_raw_fd()].map(|fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 });
        let millis = limit.as_micros().div_ceil(1000).try_into().unwrap_or(i32::MAX);
        // SAFETY: the array has the length that is given, and both descriptors are borrowed for the call.
        if unsafe { libc::poll(watched.as_mut_ptr(), 2, millis) } >= 0 {
            return Ok(watched[0].revents != 0);
        }
        Some(io::Error::last_os_error()).filter(|cause| !is_unfinished(cause)).map_or(Ok(false), Err)
    }

    pub async fn writable(&self) -> io::Result<()> {
        self.ready(Interest::WRITABLE).await
    }

    #[allow(unsafe_code)]
    async fn ready(&self, interest: Interest) -> io::Result<()> {
        // SAFETY: the descriptor is borrowed from the stream, which keeps it open.
        let registered = unsafe { AsyncFd::register_with_interest(self.tcp.as_fd(), interest) }?;
        registered.ready(interest).await.map(drop)
    }

    /// Reads from the socket at most once. If that brings no plain text it reports an interruption, so that the caller
    /// can keep its deadline against a client that sends a byte at a time.
    pub fn receive(&self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(tls) = self.tls.get() else { return (&*self.tcp).read(buffer) };
        let tls = &mut *tls.lock();
        self.send_records(tls)?;
        if tls.wants_read() {
            tls.read_tls(&mut &*self.tcp)?;
            let processed = tls.process_new_packets();
            let sent = self.send_records(tls);
            processed.map_err(|cause| io::Error::new(ErrorKind::InvalidData, cause))?;
            sent?;
        }
        match tls.reader().read(buffer) {
            Err(cause) if cause.kind() == ErrorKind::WouldBlock => Err(ErrorKind::Interrupted.into()),
            outcome => outcome,
        }
    }

    /// Sends the bytes after the first `sent`, and counts them there. If the client is slow it stops early, with
    /// `WouldBlock`, and can be called again.
    pub fn send(&self, bytes: &[u8], sent: &mut usize) -> io::Result<()> {
        if let Some(tls) = self.tls.get() {
            let tls = &mut *tls.lock();
            self.send_records(tls)?;
            while *sent < bytes.len() {
                *sent += progress(tls.writer().write(&bytes[*sent..])?)?;
                self.send_records(tls)?;
            }
        } else if *sent < bytes.len() {
            *sent += progress((&*self.tcp).write(&bytes[*sent..])?)?;
        }
        if *sent < bytes.len() { Err(ErrorKind::WouldBlock.into()) } else { Ok(()) }
    }

    fn send_records(&self, tls: &mut ServerConnection) -> io::Result<()> {
        while tls.wants_write() {
            tls.write_tls(&mut &*self.tcp)?;
        }
        Ok(())
    }
}

fn progress(written: usize) -> io::Result<usize> {
    if written == 0 { Err(ErrorKind::WriteZero.into()) } else { Ok(written) }
}

/// Whether an operation has only run out of time, and can be tried again.
pub(super) fn is_unfinished(cause: &io::Error) -> bool {
    matches!(cause.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

impl Drop for Socket {
    /// Without this notice a client would take the end of the connection for an attack.
    fn drop(&mut self) {
        if let Some(mut tls) = self.tls.take().map(|tls| tls.into_inner()) {
            tls.send_close_notify();
            // It fails only if the client has gone already.
            let _ = self.send_records(&mut tls);
        }
    }
}
