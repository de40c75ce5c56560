//! Adapters for the bytes of an archive.

use std::io::{self, ErrorKind, Read, Write};

use minuet_types::{Error, Result};
use sha2::{Digest, Sha256};

use crate::connection::stream_failure;
use crate::interrupt;

/// Keeps a stream's first failure. Whatever decodes the stream would report that as damage, which hides the cause.
pub struct Watched<T> {
    pub inner: T,
    failure: Option<Error>,
}

impl<T> Watched<T> {
    pub fn new(inner: T) -> Watched<T> {
        Watched { inner, failure: None }
    }

    pub fn check(&self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)
    }

    fn watch(&mut self, transfer: impl FnOnce(&mut T) -> io::Result<usize>) -> io::Result<usize> {
        let error = match self.check().and_then(|()| interrupt::check()).map(|()| transfer(&mut self.inner)) {
            Ok(Err(cause)) if cause.kind() != ErrorKind::Interrupted => stream_failure(cause),
            Ok(outcome) => return outcome,
            Err(error) => error,
        };
        Err(io::Error::other(self.failure.insert(error).clone()))
    }
}

impl<T: Read> Read for Watched<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.watch(|inner| inner.read(buffer))
    }
}

impl<T: Write> Write for Watched<T> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.watch(|inner| inner.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

/// Counts and hashes the bytes that pass through it.
pub struct Summed<T> {
    inner: T,
    bytes: u64,
    hasher: Sha256,
}

impl<T> Summed<T> {
    pub fn new(inner: T) -> Summed<T> {
        Summed { inner, bytes: 0, hasher: Sha256::new() }
    }

    pub fn finish(self) -> (u64, String) {
        (self.bytes, hex::encode(self.hasher.finalize()))
    }

    fn note(&mut self, bytes: &[u8]) {
        self.bytes += bytes.len() as u64;
        self.hasher.update(bytes);
    }
}

impl<T: Read> Read for Summed<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.inner.read(buffer).inspect(|count| self.note(&buffer[..*count]))
    }
}

impl<T: Write> Write for Summed<T> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.inner.write(bytes).inspect(|count| self.note(&bytes[..*count]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

/// Passes on whatever is read through it.
pub struct Copying<R, W> {
    pub from: R,
    pub to: W,
}

impl<R: Read, W: Write> Read for Copying<R, W> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.from.read(buffer)?;
        self.to.write_all(&buffer[..count]).map(|()| count)
    }
}
