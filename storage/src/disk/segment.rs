//! A file of the log: a run of *batches*, each the records of one flush.
//!
//! A bad batch is either a write that a crash cut short, which was never acknowledged, or damage. Two things prove that
//! a batch was once durable, and neither costs a commit a second sync:
//!
//! - A later batch header. Each sync is followed at once by a *stop*, an empty batch, which the next batch overwrites.
//! - The *witness* at the start of the file. It lags, but outlives the loss of the file's end, and it says whether
//!   another segment follows.

use super::directory::{Directory, NamedFile};
use super::format::{self, HEADER_BYTES, Magic};
use super::record::Record;
use crate::error::Result;
use crate::file_system::names::Series;
use crate::ids::Lsn;

const MAGIC: Magic = b"MINUETLG";
const SPARE: &str = "spare-log";
const WITNESS_BYTES: usize = 13;
const FIRST_BATCH: usize = HEADER_BYTES + WITNESS_BYTES;
const BATCH_MARK: &[u8; 4] = b"\xb7BAT";
const BATCH_HEADER_BYTES: usize = 20;
const WRITE_BUFFER_BYTES: usize = 256 << 10;
/// Zeros are written in small pieces: large ones get large pages in the kernel's cache, which slow every later sync.
const ZEROS: &[u8] = &[0; 4096];

pub(crate) struct Segment {
    file: NamedFile,
    buffer: Vec<u8>,
    /// Where the next batch goes.
    pub offset: u64,
    /// Up to here a write changes no file metadata, which makes its sync cheaper.
    pub allocated: u64,
    witnessed: u64,
    is_witness_synced: bool,
}

/// A segment as read from its file.
pub(crate) struct Contents {
    pub file: NamedFile,
    bytes: Vec<u8>,
    /// The offset of each whole batch, and the one after the last.
    bounds: Vec<usize>,
    pub has_successor: bool,
}

impl Segment {
    /// A segment that grows as it is written.
    pub fn create(directory: &Directory, first: Lsn) -> Result<Segment> {
        let path = directory.numbered(Series::Log, first.0);
        directory.replace(&path, &empty_segment())?;
        Segment::at(directory.open(path)?, FIRST_BATCH as u64)
    }

    /// Writes a zero-filled file for [`Segment::from_spare`].
    pub fn prepare_spare(directory: &Directory, bytes: u64) -> Result<()> {
        let file = directory.create(directory.file(SPARE))?;
        let filled = (0..bytes).step_by(ZEROS.len()).try_for_each(|offset| file.write(offset, ZEROS));
        let prepared = filled.and_then(|()| file.write(0, &empty_segment())).and_then(|()| file.sync());
        // The disk may be full, and the current segment needs the room more.
        prepared.or_else(|error| file.truncate(0).and(Err(error)))
    }

    pub fn from_spare(directory: &Directory, first: Lsn) -> Result<Segment> {
        let path = directory.numbered(Series::Log, first.0);
        directory.rename(&directory.file(SPARE), &path)?;
        Segment::at(directory.open(path)?, FIRST_BATCH as u64)
    }

    fn at(file: NamedFile, offset: u64) -> Result<Segment> {
        let (allocated, witnessed) = (file.size()?, FIRST_BATCH as u64);
        Ok(Segment { file, buffer: Vec::new(), offset, allocated, witnessed, is_witness_synced: true })
    }

    /// With its stop.
    pub fn batch_bytes(records: &[Record]) -> u64 {
        (2 * BATCH_HEADER_BYTES + records.iter().map(Record::bytes).sum::<usize>()) as u64
    }

    /// Returns once the batch is durable.
    pub fn append(&mut self, records: &[Record]) -> Result<()> {
        let (start, mut sum, mut body_bytes) = (self.offset, crc32fast::Hasher::new(), 0);
        // The stop keeps its place until the body's checksum is known.
        self.buffer.clear();
        self.buffer.extend(BatchHeader::STOP.encode(start));
        for record in records {
            record.emit(|bytes| {
                sum.update(bytes);
                body_bytes += bytes.len() as u64;
                bytes.chunks(WRITE_BUFFER_BYTES).try_for_each(|piece| self.push(piece))
            })?;
        }
        let header = BatchHeader { body_bytes, body_sum: sum.finalize() }.encode(start);
        if self.offset == start {
            self.buffer[..BATCH_HEADER_BYTES].copy_from_slice(&header);
        } else {
            self.file.write(start, &header)?;
        }
        self.write_buffer()?;
        self.file.sync()?;
        self.file.write(self.offset, &BatchHeader::STOP.encode(self.offset))
    }

    fn push(&mut self, piece: &[u8]) -> Result<()> {
        if self.buffer.len() + piece.len() > WRITE_BUFFER_BYTES {
            self.write_buffer()?;
        }
        self.buffer.extend_from_slice(piece);
        Ok(())
    }

    fn write_buffer(&mut self) -> Result<()> {
        self.file.write(self.offset, &self.buffer)?;
        self.offset += self.buffer.len() as u64;
        self.buffer.clear();
        Ok(())
    }

    /// Brings the witness up to date, or if it is, makes it durable. So a busy log never pays for a sync here.
    pub fn tend_witness(&mut self) -> Result<()> {
        if self.witnessed < self.offset {
            self.file.write(HEADER_BYTES as u64, &Witness { durable: self.offset, has_successor: false }.encode())?;
            (self.witnessed, self.is_witness_synced) = (self.offset, false);
        } else if !self.is_witness_synced {
            self.file.sync()?;
            self.is_witness_synced = true;
        }
        Ok(())
    }

    /// Notes that the next segment exists, before anything is written to that.
    pub fn finish(self) -> Result<()> {
        self.file.write(HEADER_BYTES as u64, &Witness { durable: self.offset, has_successor: true }.encode())?;
        self.file.sync()
    }
}

fn empty_segment() -> Vec<u8> {
    [format::header(MAGIC), Witness { durable: FIRST_BATCH as u64, has_successor: false }.encode()].concat()
}

impl Contents {
    pub fn read(directory: &Directory, first: u64) -> Result<Contents> {
        let file = directory.open(directory.numbered(Series::Log, first))?;
        let bytes = file.read_all()?;
        let Some(witness) = format::check_header(&file.path, &bytes, MAGIC)?.first_chunk() else {
            return Err(file.damaged("it is cut short"));
        };
        // A crash may tear the witness, which then proves nothing.
        let Witness { durable, has_successor } = Witness::decode(witness).unwrap_or_default();
        let (mut bounds, mut end) = (vec![FIRST_BATCH], FIRST_BATCH);
        while let Some(body) = batch_at(&bytes, end).filter(|body| !body.is_empty()) {
            end += BATCH_HEADER_BYTES + body.len();
            bounds.push(end);
        }
        let mut marks = memchr::memmem::find_iter(&bytes[end..], BATCH_MARK).filter(|distance| *distance > 0);
        if (end as u64) < durable || marks.any(|distance| BatchHeader::decode(&bytes, end + distance).is_some()) {
            return Err(file.damaged(format!("the batch at offset {end} is incomplete or fails its checksum")));
        }
        Ok(Contents { file, bytes, bounds, has_successor })
    }

    /// The body of each.
    pub fn batches(&self) -> impl Iterator<Item = &[u8]> {
        self.bounds.windows(2).map(|pair| &self.bytes[pair[0] + BATCH_HEADER_BYTES..pair[1]])
    }

    /// Cuts off a torn tail, lest a part of it follow a later batch, and makes the rest durable.
    pub fn resume(self) -> Result<Segment> {
        let Contents { file, bytes, bounds, .. } = self;
        let end = bounds.last().copied().unwrap_or(FIRST_BATCH);
        // After a failed sync the kernel may show a batch that is not on disk, and will not write it unless told again.
        if let [.., start, _] = bounds[..] {
            file.write(start as u64, &bytes[start..end])?;
        }
        file.truncate(end as u64)?;
        file.sync()?;
        let mut segment = Segment::at(file, end as u64)?;
        segment.tend_witness()?;
        Ok(segment)
    }

    /// For a segment that another follows. A witness that says so already may be only in the kernel's cache.
    pub fn finish(self) -> Result<()> {
        match self.bounds.last() {
            Some(&end) if self.has_successor => Segment::at(self.file, end as u64)?.finish(),
            _ => self.resume()?.finish(),
        }
    }
}

#[derive(Default)]
struct Witness {
    /// The batches before this offset were durable.
    durable: u64,
    has_successor: bool,
}

impl Witness {
    fn encode(&self) -> Vec<u8> {
        let fields = [&self.durable.to_le_bytes()[..], &[self.has_successor.into()]].concat();
        [&fields[..], &crc32fast::hash(&fields).to_le_bytes()].concat()
    }

    fn decode(bytes: &[u8; WITNESS_BYTES]) -> Option<Witness> {
        let (durable, rest) = bytes.split_first_chunk()?;
        let witness = Witness { durable: u64::from_le_bytes(*durable), has_successor: rest[0] == 1 };
        (witness.encode() == bytes).then_some(witness)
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
    /// The checksum of nothing is 0.
    const STOP: BatchHeader = BatchHeader { body_bytes: 0, body_sum: 0 };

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
