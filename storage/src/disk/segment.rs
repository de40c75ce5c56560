//! A file of the log: a run of *batches*, each the records of one flush.
//!
//! A batch is written only once the one before it is durable. So a bad batch with nothing after it is a write that a
//! crash cut short, and was never acknowledged; a bad batch with a later one after it is damage.

use std::fs::{self, File};
use std::io::{BufWriter, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use super::directory::{Directory, Series};
use super::format::{self, HEADER_BYTES, Magic};
use crate::error::{AtPath, Error, Result};
use crate::ids::Lsn;

const MAGIC: Magic = b"MINUETLG";
const SPARE: &str = "spare-log";
const BATCH_MARK: &[u8; 4] = b"\xb7BAT";
const BATCH_HEADER_BYTES: usize = 20;
const WRITE_BUFFER_BYTES: usize = 256 << 10;
/// Zeros are written in small pieces: large ones get large pages in the kernel's cache, which slow every later sync.
const ZEROS: &[u8] = &[0; 4096];

pub(super) struct Segment {
    path: PathBuf,
    file: BufWriter<File>,
    /// Where the next batch goes.
    pub offset: u64,
    /// Up to here a write changes no file metadata, which makes its sync cheaper.
    pub allocated: u64,
}

impl Segment {
    /// A segment that grows as it is written.
    pub fn create(directory: &Directory, first: Lsn) -> Result<Segment> {
        let path = directory.numbered(Series::Log, first.0);
        directory.replace(&path, &format::header(MAGIC))?;
        Segment::open(path, HEADER_BYTES as u64)
    }

    /// Writes a zero-filled file for [`Segment::from_spare`].
    pub fn prepare_spare(directory: &Directory, bytes: u64) -> Result<()> {
        let path = directory.file(SPARE);
        let mut file = File::create(&path).at(&path)?;
        file.write_all(&format::header(MAGIC)).at(&path)?;
        (0..bytes.div_ceil(ZEROS.len() as u64)).try_for_each(|_| file.write_all(ZEROS)).at(&path)?;
        file.sync_all().at(&path)
    }

    pub fn from_spare(directory: &Directory, first: Lsn) -> Result<Segment> {
        let path = directory.numbered(Series::Log, first.0);
        directory.rename(&directory.file(SPARE), &path)?;
        Segment::open(path, HEADER_BYTES as u64)
    }

    /// Cuts off a torn tail, lest a part of it follow a later batch, and makes durable what recovery has read.
    pub fn resume(path: PathBuf, offset: u64) -> Result<Segment> {
        let file = File::options().write(true).open(&path).at(&path)?;
        file.set_len(offset).and_then(|()| file.sync_all()).at(&path)?;
        Segment::open(path, offset)
    }

    fn open(path: PathBuf, offset: u64) -> Result<Segment> {
        let mut file = File::options().write(true).open(&path).at(&path)?;
        let allocated = file.metadata().at(&path)?.len();
        file.seek(SeekFrom::Start(offset)).at(&path)?;
        Ok(Segment { path, file: BufWriter::with_capacity(WRITE_BUFFER_BYTES, file), offset, allocated })
    }

    pub fn batch_bytes(records: &[Vec<u8>]) -> u64 {
        (BATCH_HEADER_BYTES + records.iter().map(Vec::len).sum::<usize>()) as u64
    }

    /// Returns once the batch is durable.
    pub fn append(&mut self, records: &[Vec<u8>]) -> Result<()> {
        let bytes = Segment::batch_bytes(records);
        let mut sum = crc32fast::Hasher::new();
        records.iter().for_each(|record| sum.update(record));
        let header = BatchHeader { body_bytes: bytes - BATCH_HEADER_BYTES as u64, body_sum: sum.finalize() };
        self.file.write_all(&header.encode(self.offset)).at(&self.path)?;
        records.iter().try_for_each(|record| self.file.write_all(record)).at(&self.path)?;
        self.file.flush().and_then(|()| self.file.get_ref().sync_data()).at(&self.path)?;
        self.offset += bytes;
        Ok(())
    }

    /// Passes the body of each whole batch to `visit`. Returns the offset after the last.
    pub fn read(path: &Path, mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<u64> {
        let bytes = fs::read(path).at(path)?;
        format::check_header(path, &bytes, MAGIC)?;
        let mut offset = HEADER_BYTES;
        while let Some(body) = batch_at(&bytes, offset) {
            visit(body)?;
            offset += BATCH_HEADER_BYTES + body.len();
        }
        let mut marks = memchr::memmem::find_iter(&bytes[offset..], BATCH_MARK);
        if marks.any(|distance| distance > 0 && BatchHeader::decode(&bytes, offset + distance).is_some()) {
            return Err(Error::corrupt(path.display(), format!("the batch at offset {offset} fails its checksum")));
        }
        Ok(offset as u64)
    }
}

fn batch_at(segment: &[u8], offset: usize) -> Option<&[u8]> {
    let header = BatchHeader::decode(segment, offset)?;
    let body = segment[offset + BATCH_HEADER_BYTES..].get(..usize::try_from(header.body_bytes).ok()?)?;
    (crc32fast::hash(body) == header.body_sum).then_some(body)
}

struct BatchHeader {
    body_bytes: u64,
    body_sum: u32,
}

impl BatchHeader {
    /// The header's own checksum covers its offset, so a copy of a header inside a stored value is not taken for one.
    fn encode(&self, offset: u64) -> Vec<u8> {
        let fields = [&BATCH_MARK[..], &self.body_bytes.to_le_bytes(), &self.body_sum.to_le_bytes()].concat();
        let mut sum = crc32fast::Hasher::new();
        sum.update(&fields);
        sum.update(&offset.to_le_bytes());
        [&fields[..], &sum.finalize().to_le_bytes()].concat()
    }

    fn decode(segment: &[u8], offset: usize) -> Option<BatchHeader> {
        let bytes = segment.get(offset..offset + BATCH_HEADER_BYTES)?;
        let (body_bytes, rest) = bytes.strip_prefix(BATCH_MARK)?.split_first_chunk()?;
        let body_sum = u32::from_le_bytes(*rest.first_chunk()?);
        let header = BatchHeader { body_bytes: u64::from_le_bytes(*body_bytes), body_sum };
        (header.encode(offset as u64) == bytes).then_some(header)
    }
}
