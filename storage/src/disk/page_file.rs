//! Page files. Each is written once, by one checkpoint; any page in it can be read and verified alone.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::directory::{Directory, Series};
use super::format::{self, HEADER_BYTES, Magic};
use crate::error::{AtPath, Error, Result};
use crate::ids::PageAddr;
use crate::limits::CHECKPOINT_SYNC_BYTES;
use crate::page::Page;

const MAGIC: Magic = b"MINUETPG";
const WRITE_BUFFER_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Location {
    pub file: u64,
    pub offset: u64,
    pub bytes: u64,
}

pub(super) struct PageWriter {
    number: u64,
    path: PathBuf,
    file: BufWriter<File>,
    offset: u64,
    synced: u64,
}

impl PageWriter {
    pub fn create(directory: &Directory, number: u64) -> Result<PageWriter> {
        let path = directory.numbered(Series::Pages, number);
        let mut file = BufWriter::with_capacity(WRITE_BUFFER_BYTES, File::create(&path).at(&path)?);
        file.write_all(&format::header(MAGIC)).at(&path)?;
        Ok(PageWriter { number, path, file, offset: HEADER_BYTES as u64, synced: 0 })
    }

    pub fn append(&mut self, addr: PageAddr, page: &Page) -> Result<Location> {
        let frame = format::seal(&(addr, page))?;
        self.file.write_all(&frame).at(&self.path)?;
        let location = Location { file: self.number, offset: self.offset, bytes: frame.len() as u64 };
        self.offset += location.bytes;
        if self.offset - self.synced >= CHECKPOINT_SYNC_BYTES {
            self.sync()?;
        }
        Ok(location)
    }

    pub fn sync(&mut self) -> Result<()> {
        self.synced = self.offset;
        self.file.flush().and_then(|()| self.file.get_ref().sync_data()).at(&self.path)
    }
}

/// Reads pages in the order in which they lie on disk.
pub(super) fn read_pages(
    directory: &Directory,
    mut pages: Vec<(Location, PageAddr)>,
    mut visit: impl FnMut(PageAddr, Page) -> Result<()>,
) -> Result<()> {
    pages.sort_unstable();
    for same_file in pages.chunk_by(|(left, _), (right, _)| left.file == right.file) {
        let reader = PageReader::open(directory, same_file[0].0.file)?;
        for (location, addr) in same_file {
            visit(*addr, reader.read(*addr, *location)?)?;
        }
    }
    Ok(())
}

struct PageReader {
    path: PathBuf,
    file: File,
    bytes: u64,
}

impl PageReader {
    fn open(directory: &Directory, number: u64) -> Result<PageReader> {
        let path = directory.numbered(Series::Pages, number);
        let file = File::open(&path).at(&path)?;
        let reader = PageReader { bytes: file.metadata().at(&path)?.len(), path, file };
        format::check_header(&reader.path, &reader.read_at(0, HEADER_BYTES as u64)?, MAGIC)?;
        Ok(reader)
    }

    fn read(&self, addr: PageAddr, location: Location) -> Result<Page> {
        match format::unseal::<(PageAddr, Page)>(&self.path, &self.read_at(location.offset, location.bytes)?)? {
            (found, page) if found == addr && page.is_well_formed() => Ok(page),
            _ => Err(Error::corrupt(self.path.display(), format!("{addr} is not where the manifest has it"))),
        }
    }

    fn read_at(&self, offset: u64, bytes: u64) -> Result<Vec<u8>> {
        if offset.saturating_add(bytes) > self.bytes {
            return Err(Error::corrupt(self.path.display(), "it is cut short"));
        }
        let mut buffer = vec![0; bytes as usize];
        self.file.read_exact_at(&mut buffer, offset).at(&self.path)?;
        Ok(buffer)
    }
}
