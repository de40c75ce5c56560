//! A client's socket, with TLS over it once the client has asked for that.

use std::cell::{OnceCell, RefCell};
use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;

use rustls::ServerConnection;

pub struct Socket<'s> {
    pub tcp: &'s TcpStream,
    tls: OnceCell<RefCell<ServerConnection>>,
}

impl<'s> Socket<'s> {
    pub fn new(tcp: &'s TcpStream) -> Socket<'s> {
        // Without it a write could only block for longer.
        let _ = tcp.set_write_timeout(Some(minuet_wait::SLICE));
        Socket { tcp, tls: OnceCell::new() }
    }

    /// The handshake takes place within the next reads.
    pub fn encrypt(&self, tls: ServerConnection) {
        self.tls.get_or_init(|| RefCell::new(tls));
    }

    pub fn is_encrypted(&self) -> bool {
        self.tls.get().is_some()
    }

    /// Sends the bytes after the first `sent`, and counts them there. If the client is slow it stops early, with
    /// `WouldBlock`, and can be called again.
    pub fn send(&self, bytes: &[u8], sent: &mut usize) -> io::Result<()> {
        if let Some(tls) = self.tls.get() {
            let tls = &mut *tls.borrow_mut();
            self.send_records(tls)?;
            while *sent < bytes.len() {
                *sent += progress(tls.writer().write(&bytes[*sent..])?)?;
                self.send_records(tls)?;
            }
        } else if *sent < bytes.len() {
            *sent += progress({ self.tcp }.write(&bytes[*sent..])?)?;
        }
        if *sent < bytes.len() { Err(ErrorKind::WouldBlock.into()) } else { Ok(()) }
    }

    fn send_records(&self, tls: &mut ServerConnection) -> io::Result<()> {
        while tls.wants_write() {
            tls.write_tls(&mut { self.tcp })?;
        }
        Ok(())
    }
}

fn progress(written: usize) -> io::Result<usize> {
    if written == 0 { Err(ErrorKind::WriteZero.into()) } else { Ok(written) }
}

impl Read for &Socket<'_> {
    /// Waits for the socket at most once. If that brings no plain text it reports an interruption, so that the caller
    /// can keep its deadline against a client that sends a byte at a time.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(tls) = self.tls.get() else { return { self.tcp }.read(buffer) };
        let tls = &mut *tls.borrow_mut();
        if tls.wants_read() {
            tls.read_tls(&mut { self.tcp })?;
            let processed = tls.process_new_packets();
            self.send_records(tls)?;
            processed.map_err(|cause| io::Error::new(ErrorKind::InvalidData, cause))?;
        }
        match tls.reader().read(buffer) {
            Err(cause) if cause.kind() == ErrorKind::WouldBlock => Err(ErrorKind::Interrupted.into()),
            outcome => outcome,
        }
    }
}

impl Drop for Socket<'_> {
    /// Without this notice a client would take the end of the connection for an attack.
    fn drop(&mut self) {
        if let Some(mut tls) = self.tls.take().map(RefCell::into_inner) {
            tls.send_close_notify();
            // It fails only if the client has gone already.
            let _ = self.send_records(&mut tls);
        }
    }
}
