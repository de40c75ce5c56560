//! The rows that a portal holds. All but the last few are in a file, and any can be read again.

use std::sync::Arc;

use minuet_types::{Error, Result, Value, stored};

use crate::stream::EncodedRows;
use minuet_executor::{BLOCK_BYTES, SpillFile, Spilled};

const END_BYTES: usize = size_of::<usize>();

pub(super) struct Spool {
    /// Pages of rows: the end of each row, and then their bytes.
    file: Spilled,
    /// For each of those, the number of its first row and its offset.
    pages: Vec<(u64, u64)>,
    /// The page last read, and the number of its first row.
    read: (u64, EncodedRows),
    tail: (u64, EncodedRows),
}

impl Spool {
    /// `first` is the number of the first row that it will be given.
    pub fn new(file: Arc<SpillFile>, first: u64) -> Spool {
        Spool {
            file: Spilled::new(file),
            pages: Vec::new(),
            read: Default::default(),
            tail: (first, EncodedRows::default()),
        }
    }

    /// The number of the next row that it will be given.
    pub fn end(&self) -> u64 {
        self.tail.0 + self.tail.1.ends.len() as u64
    }

    pub fn push(&mut self, values: &mut dyn Iterator<Item = &Value>) -> Result<()> {
        self.tail.1.push(values);
        self.file_tail_if_full()
    }

    /// They stay in memory until the next call, or until the spool [rests](Self::rest).
    pub fn extend(&mut self, rows: &EncodedRows) -> Result<()> {
        self.file_tail_if_full()?;
        let EncodedRows { bytes, ends } = &mut self.tail.1;
        ends.extend(rows.ends.iter().map(|end| bytes.len() + end));
        bytes.extend_from_slice(&rows.bytes);
        Ok(())
    }

    /// Frees its memory between two fetches.
    pub fn rest(&mut self) -> Result<()> {
        self.read = Default::default();
        self.file_tail_if_full()
    }

    pub fn discard_all(&mut self) {
        (self.tail, self.read, self.pages) = ((self.end(), EncodedRows::default()), Default::default(), Vec::new());
        self.file.clear();
    }

    /// Puts the row's values in place of those in `row`.
    pub fn get(&mut self, number: u64, row: &mut Vec<Value>) -> Result<()> {
        let holds = |(first, rows): &(u64, EncodedRows)| (*first..first + rows.ends.len() as u64).contains(&number);
        if !holds(&self.tail) && !holds(&self.read) {
            self.read = self.read_page(number)?;
        }
        let (first, rows) = if holds(&self.tail) { &self.tail } else { &self.read };
        let mut bytes = rows.get((number - first) as usize);
        row.clear();
        while !bytes.is_empty() {
            row.push(stored::decode(&mut bytes)?);
        }
        Ok(())
    }

    fn read_page(&self, number: u64) -> Result<(u64, EncodedRows)> {
        let index = self.pages.partition_point(|(first, _)| *first <= number).checked_sub(1);
        let index = index.ok_or_else(|| Error::internal("a portal's row is no longer held"))?;
        let (first, offset) = self.pages[index];
        let (next, next_offset) = self.pages.get(index + 1).copied().unwrap_or((self.tail.0, self.file.length()));
        let mut bytes = vec![0; (next_offset - offset) as usize];
        self.file.read(offset, &mut bytes)?;
        let header = (next - first) as usize * END_BYTES;
        let ends = bytes[..header].as_chunks().0.iter().map(|end| usize::from_ne_bytes(*end)).collect();
        bytes.drain(..header);
        Ok((first, EncodedRows { bytes, ends }))
    }

    fn file_tail_if_full(&mut self) -> Result<()> {
        let (first, EncodedRows { bytes, ends }) = &self.tail;
        if bytes.len() + ends.len() * END_BYTES >= BLOCK_BYTES {
            self.pages.push((*first, self.file.length()));
            self.file.append(&ends.iter().flat_map(|end| end.to_ne_bytes()).collect::<Vec<_>>())?;
            self.file.append(bytes)?;
            self.tail = (self.end(), EncodedRows::default());
        }
        Ok(())
    }
}
