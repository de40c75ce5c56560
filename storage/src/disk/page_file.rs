//! Page files. Each is written once, by one checkpoint; any page in it can be read and verified alone.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::directory::{Directory, NamedFile};
use super::format::{self, HEADER_BYTES, Magic};
use crate::error::Result;
use crate::file_system::names::Series;
use crate::ids::PageAddr;
use crate::limits::CHECKPOINT_SYNC_BYTES;
use crate::page::Page;

const MAGIC: Magic = b"MINUETPG";
const WRITE_BUFFER_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Location {
    pub file: u64,
    pub offset: u64,
    pub bytes: u64,
}

impl Location {
    pub fn end(self) -> u64 {
        self.offset.saturating_add(self.bytes)
    }
}

#[derive(Clone)]
pub(crate) struct PageFile {
    file: Arc<NamedFile>,
    pub bytes: u64,
}

/// A page in a file. It keeps the file open, and so stays readable after a checkpoint has removed that.
#[derive(Clone)]
pub(crate) struct Frame {
    file: Arc<NamedFile>,
    addr: PageAddr,
    offset: u64,
    pub bytes: u64,
}

impl PageFile {
    pub fn open(directory: &Directory, number: u64) -> Result<PageFile> {
        let file = directory.open(directory.numbered(Series::Pages, number))?;
        format::check_header(&file.path, &file.read(0, HEADER_BYTES as u64)?, MAGIC)?;
        Ok(PageFile { bytes: file.size()?, file: Arc::new(file) })
    }

    pub fn check_length(&self, least: u64) -> Result<()> {
        if self.bytes < least { Err(self.file.damaged("it is cut short")) } else { Ok(()) }
    }

    pub fn frame(&self, addr: PageAddr, Location { offset, bytes, .. }: Location) -> Frame {
        Frame { file: self.file.clone(), addr, offset, bytes }
    }
}

impl Frame {
    pub fn read(&self) -> Result<Page> {
        match format::unseal::<(PageAddr, Page)>(&self.file.path, &self.file.read(self.offset, self.bytes)?)? {
            (found, page) if found == self.addr && page.is_well_formed() => Ok(page),
            _ => Err(self.file.damaged(format!("{} is not where the manifest has it", self.addr))),
        }
    }
}

pub(crate) struct PageWriter {
    number: u64,
    file: NamedFile,
    buffer: Vec<u8>,
    written: u64,
    synced: u64,
}

impl PageWriter {
    pub fn create(directory: &Directory, number: u64) -> Result<PageWriter> {
        let file = directory.create(directory.numbered(Series::Pages, number))?;
        Ok(PageWriter { number, file, buffer: format::header(MAGIC), written: 0, synced: 0 })
    }

    pub fn append(&mut self, addr: PageAddr, page: &Page) -> Result<Location> {
        let frame = format::seal(&(addr, page))?;
        let offset = self.written + self.buffer.len() as u64;
        self.buffer.extend_from_slice(&frame);
        if self.buffer.len() >= WRITE_BUFFER_BYTES {
            self.write_buffer()?;
        }
        if self.written - self.synced >= CHECKPOINT_SYNC_BYTES {
            self.synced = self.written;
            self.file.sync()?;
        }
        Ok(Location { file: self.number, offset, bytes: frame.len() as u64 })
    }

    fn write_buffer(&mut self) -> Result<()> {
        self.file.write(self.written, &self.buffer)?;
        self.written += self.buffer.len() as u64;
        self.buffer.clear();
        Ok(())
    }

    /// Makes the contents durable.
    pub fn finish(mut self) -> Result<PageFile> {
        self.write_buffer()?;
        self.file.sync()?;
        Ok(PageFile { file: Arc::new(self.file), bytes: self.written })
    }
}
