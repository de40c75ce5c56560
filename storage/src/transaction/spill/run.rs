//! A sorted run of writes, in blocks. Memory holds the start of each block's first key.
//!
//! The runs of one generation share a file. It has no name, so not even a crash leaves it behind.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::filter::Filter;
use crate::entries::Entries;
use crate::error::{AtPath, Error, Result};
use crate::range::Direction;

const BLOCK_BYTES: usize = 16 << 10;
/// Memory holds no more of a key, or an index of long keys would take much of their size.
const INDEXED_KEY_BYTES: usize = 48;
/// An entry's value starts with 8 bytes: its place, shifted past these flags.
const IS_PUT: u64 = 1;
const IS_CLAIMED: u64 = 2;
const FLAG_BITS: u32 = 2;

/// One write.
#[derive(Clone, Copy)]
pub(in crate::transaction) struct Version<'a> {
    pub key: &'a [u8],
    /// `None` for a deletion.
    pub value: Option<&'a [u8]>,
    /// In the order of the transaction's writes.
    pub place: u64,
    pub is_claimed: bool,
}

pub(in crate::transaction) struct Run {
    file: Arc<Mutex<File>>,
    first_keys: Entries,
    /// Where each block starts in the file, and where the last ends.
    offsets: Vec<u64>,
    last_read: Mutex<Option<(usize, Arc<Entries>)>>,
    pub(super) filter: Filter,
    pub generation: u32,
    pub len: usize,
    pub first_place: u64,
}

pub(super) struct RunWriter {
    run: Run,
    block: Entries,
    bytes: Vec<u8>,
}

/// Reads a run in one direction.
pub(super) struct Cursor<'a> {
    run: &'a Run,
    direction: Direction,
    number: usize,
    block: Arc<Entries>,
    /// The block's entries still to come. Empty only at the end.
    rest: Range<usize>,
}

impl RunWriter {
    /// Starts the run that follows `last`.
    pub fn after(last: Option<&Run>, generation: u32, filter: Filter) -> Result<RunWriter> {
        let (file, start) = match last.filter(|last| last.generation == generation) {
            Some(last) => (last.file.clone(), last.end()),
            None => (Arc::new(Mutex::new(in_temporary_directory(tempfile::tempfile())?)), 0),
        };
        let (first_keys, last_read, block, bytes) = Default::default();
        let run =
            Run { file, first_keys, offsets: vec![start], last_read, filter, generation, len: 0, first_place: !0 };
        Ok(RunWriter { run, block, bytes })
    }

    pub fn push(&mut self, Version { key, value, place, is_claimed }: Version<'_>) -> Result<()> {
        let stamp = place << FLAG_BITS | (u64::from(is_claimed) * IS_CLAIMED) | (u64::from(value.is_some()) * IS_PUT);
        self.bytes.clear();
        self.bytes.extend_from_slice(&stamp.to_ne_bytes());
        self.bytes.extend_from_slice(value.unwrap_or_default());
        self.block.push(key, &self.bytes);
        self.run.filter.add(Filter::hash(key));
        (self.run.len, self.run.first_place) = (self.run.len + 1, self.run.first_place.min(place));
        if self.block.size_bytes() < BLOCK_BYTES { Ok(()) } else { self.write_block() }
    }

    /// `None` if it is empty.
    pub fn finish(mut self) -> Result<Option<Run>> {
        if !self.block.is_empty() {
            self.write_block()?;
        }
        Ok(Some(self.run).filter(|run| run.len > 0))
    }

    fn write_block(&mut self) -> Result<()> {
        if minuet_wait::is_interrupted() {
            return Err(Error::Interrupted);
        }
        self.bytes.clear();
        let encoded = postcard::to_extend(&self.block, std::mem::take(&mut self.bytes));
        self.bytes = in_temporary_directory(encoded.map_err(io::Error::other))?;
        let (start, mut file) = (self.run.end(), self.run.file.lock());
        in_temporary_directory(file.seek(SeekFrom::Start(start)).and_then(|_| file.write_all(&self.bytes)))?;
        self.run.offsets.push(start + self.bytes.len() as u64);
        let first_key = self.block.key(0);
        self.run.first_keys.push(&first_key[..first_key.len().min(INDEXED_KEY_BYTES)], &[]);
        self.block.truncate(0);
        Ok(())
    }
}

impl Run {
    /// In memory.
    pub fn size_bytes(&self) -> usize {
        self.first_keys.size_bytes() + size_of_val(&self.offsets[..]) + self.filter.size_bytes() + BLOCK_BYTES
    }

    /// Forward, it starts at the key. Backward, it starts below the key.
    pub(super) fn seek(&self, key: &[u8], direction: Direction) -> Result<Cursor<'_>> {
        let starts_below = |number| match self.first_keys.key(number) {
            start if start.len() == INDEXED_KEY_BYTES && key.starts_with(start) => Ok(self.block(number)?.key(0) < key),
            start => Ok(start < key),
        };
        let number = count_leading(self.first_keys.len(), starts_below)?.saturating_sub(1);
        // A key may come several times, which `Entries::rank` does not allow for.
        self.cursor(number, direction, |block| count_leading(block.len(), |index| Ok(block.key(index) < key)))
    }

    /// To read it all backward.
    pub(super) fn seek_end(&self) -> Result<Cursor<'_>> {
        self.cursor(self.first_keys.len() - 1, Direction::Backward, |block| Ok(block.len()))
    }

    fn cursor(
        &self,
        number: usize,
        direction: Direction,
        split: impl Fn(&Entries) -> Result<usize>,
    ) -> Result<Cursor<'_>> {
        let block = self.block(number)?;
        let at = split(&block)?;
        let rest = if direction == Direction::Forward { at..block.len() } else { 0..at };
        let mut cursor = Cursor { run: self, direction, number, block, rest };
        cursor.refill().map(|()| cursor)
    }

    fn end(&self) -> u64 {
        self.offsets[self.first_keys.len()]
    }

    fn block(&self, number: usize) -> Result<Arc<Entries>> {
        let mut last_read = self.last_read.lock();
        if let Some((_, block)) = last_read.as_ref().filter(|(known, _)| *known == number) {
            return Ok(block.clone());
        }
        let (start, mut file) = (self.offsets[number], self.file.lock());
        let mut bytes = vec![0; (self.offsets[number + 1] - start) as usize];
        in_temporary_directory(file.seek(SeekFrom::Start(start)).and_then(|_| file.read_exact(&mut bytes)))?;
        let block = Arc::new(in_temporary_directory(postcard::from_bytes(&bytes).map_err(io::Error::other))?);
        Ok(last_read.insert((number, block)).1.clone())
    }
}

impl Cursor<'_> {
    #[inline]
    pub fn peek(&self) -> Option<Version<'_>> {
        let mut rest = self.rest.clone();
        let index = if self.direction == Direction::Forward { rest.next() } else { rest.next_back() };
        let (key, stamped) = self.block.get(index?);
        let (stamp, value) = stamped.split_first_chunk()?;
        let stamp = u64::from_ne_bytes(*stamp);
        let value = (stamp & IS_PUT != 0).then_some(value);
        Some(Version { key, value, place: stamp >> FLAG_BITS, is_claimed: stamp & IS_CLAIMED != 0 })
    }

    pub fn advance(&mut self) -> Result<()> {
        let _ = if self.direction == Direction::Forward { self.rest.next() } else { self.rest.next_back() };
        self.refill()
    }

    fn refill(&mut self) -> Result<()> {
        let step = if self.direction == Direction::Forward { 1 } else { -1 };
        if self.rest.is_empty()
            && let Some(next) = self.number.checked_add_signed(step).filter(|next| *next < self.run.first_keys.len())
        {
            (self.number, self.block) = (next, self.run.block(next)?);
            self.rest = 0..self.block.len();
        }
        Ok(())
    }
}

/// A binary search, for a test that holds up to some index.
fn count_leading(len: usize, holds: impl Fn(usize) -> Result<bool>) -> Result<usize> {
    let (mut low, mut high) = (0, len);
    while low < high {
        let middle = low.midpoint(high);
        if holds(middle)? { low = middle + 1 } else { high = middle }
    }
    Ok(low)
}

fn in_temporary_directory<T>(result: io::Result<T>) -> Result<T> {
    result.or_else(|cause| Err(cause).at(&std::env::temp_dir()))
}
