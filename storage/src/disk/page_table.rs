//! Where each page of a checkpoint lies.
//!
//! It stays in memory whatever the size of the store, so it is packed: in address order, each entry as its differences
//! from the one before. That takes about 8 bytes for a page. It never changes, and each checkpoint builds another.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::format;
use super::page_file::{Frame, Location, PageFile};
use crate::error::Result;
use crate::ids::{Lsn, PageAddr};

/// A lookup unpacks up to so many entries.
const BLOCK_ENTRIES: usize = 32;

#[derive(Default)]
pub(crate) struct PageTable {
    packed: Vec<u8>,
    /// Each block's first address, and its offset in `packed`.
    blocks: Vec<(PageAddr, usize)>,
    len: usize,
    files: BTreeMap<u64, UsedFile>,
}

pub(crate) struct UsedFile {
    pub file: PageFile,
    /// What the table's pages take in it.
    pub live_bytes: u64,
}

#[derive(Clone, Copy)]
pub(crate) struct Entry {
    pub addr: PageAddr,
    pub location: Location,
    /// The record that last changed the page. After a restart, the checkpoint's.
    pub lsn: Lsn,
}

/// An entry as it differs from the one before. Pages with neighbouring addresses mostly follow each other in one file.
#[derive(Serialize, Deserialize)]
struct Step {
    addr: u64,
    file: i64,
    gap: i64,
    bytes: u64,
    lsn: i64,
}

impl Entry {
    /// What precedes each block.
    const ORIGIN: Entry = Entry { addr: PageAddr(0), location: Location { file: 0, offset: 0, bytes: 0 }, lsn: Lsn(0) };

    fn step_to(self, next: Entry) -> Step {
        Step {
            addr: next.addr.0.wrapping_sub(self.addr.0),
            file: next.location.file.wrapping_sub(self.location.file) as i64,
            gap: next.location.offset.wrapping_sub(self.location.end()) as i64,
            bytes: next.location.bytes,
            lsn: next.lsn.0.wrapping_sub(self.lsn.0) as i64,
        }
    }

    fn after(self, Step { addr, file, gap, bytes, lsn }: Step) -> Entry {
        let (file, offset) =
            (self.location.file.wrapping_add_signed(file), self.location.end().wrapping_add_signed(gap));
        Entry {
            addr: PageAddr(self.addr.0.wrapping_add(addr)),
            location: Location { file, offset, bytes },
            lsn: Lsn(self.lsn.0.wrapping_add_signed(lsn)),
        }
    }
}

impl PageTable {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn size_bytes(&self) -> usize {
        self.packed.len() + size_of_val(&self.blocks[..])
    }

    pub fn files(&self) -> &BTreeMap<u64, UsedFile> {
        &self.files
    }

    pub fn get(&self, addr: PageAddr) -> Option<Entry> {
        let block = self.blocks.partition_point(|(first, _)| *first <= addr).checked_sub(1)?;
        self.block(block).find(|entry| entry.addr >= addr).filter(|entry| entry.addr == addr)
    }

    /// In address order.
    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        (0..self.blocks.len()).flat_map(|block| self.block(block))
    }

    /// For one of its own entries.
    pub fn frame(&self, entry: Entry) -> Frame {
        self.files[&entry.location.file].file.frame(entry.addr, entry.location)
    }

    fn block(&self, block: usize) -> impl Iterator<Item = Entry> {
        let end = self.blocks.get(block + 1).map_or(self.packed.len(), |(_, offset)| *offset);
        let (mut rest, mut entry) = (&self.packed[self.blocks[block].1..end], Entry::ORIGIN);
        std::iter::from_fn(move || {
            let (step, later) = postcard::take_from_bytes(rest).ok()?;
            (rest, entry) = (later, entry.after(step));
            Some(entry)
        })
    }
}

pub(crate) struct PageTableBuilder {
    table: PageTable,
    last: Entry,
    /// By file: what the pages take, and where the last of them ends.
    extents: BTreeMap<u64, (u64, u64)>,
}

impl PageTableBuilder {
    /// Reserving room spares a large table the copy that growing would make.
    pub fn with_capacity(bytes: usize) -> PageTableBuilder {
        let table = PageTable { packed: Vec::with_capacity(bytes), ..PageTable::default() };
        PageTableBuilder { table, last: Entry::ORIGIN, extents: BTreeMap::new() }
    }

    /// Addresses must ascend.
    pub fn push(&mut self, entry: Entry) -> Result<()> {
        let PageTable { packed, blocks, len, .. } = &mut self.table;
        if len.is_multiple_of(BLOCK_ENTRIES) {
            blocks.push((entry.addr, packed.len()));
            self.last = Entry::ORIGIN;
        }
        format::encode_onto(packed, &self.last.step_to(entry))?;
        (self.last, *len) = (entry, *len + 1);
        let (live, end) = self.extents.entry(entry.location.file).or_default();
        (*live, *end) = (live.saturating_add(entry.location.bytes), entry.location.end().max(*end));
        Ok(())
    }

    /// `open` is called for each file that an entry names.
    pub fn finish(mut self, mut open: impl FnMut(u64) -> Result<PageFile>) -> Result<PageTable> {
        for (number, (live_bytes, end)) in self.extents {
            let file = open(number)?;
            file.check_length(end)?;
            self.table.files.insert(number, UsedFile { file, live_bytes });
        }
        Ok(self.table)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_entry_is_found_and_no_other() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut number = || rng.u64(..) >> rng.u32(..64);
        let mut entry = |addr| {
            let location = Location { file: number(), offset: number(), bytes: number() };
            (addr, Entry { addr: PageAddr(addr), location, lsn: Lsn(number()) })
        };
        let entries: BTreeMap<_, _> = (5..1000).step_by(3).chain([u64::MAX]).map(&mut entry).collect();
        let mut builder = PageTableBuilder::with_capacity(0);
        entries.values().try_for_each(|entry| builder.push(*entry)).unwrap();
        let fields = |entry: Entry| (entry.addr, entry.location, entry.lsn);
        assert!(builder.table.entries().map(fields).eq(entries.values().copied().map(fields)));
        for addr in (0..1010).chain([u64::MAX]) {
            assert!(builder.table.get(PageAddr(addr)).map(fields) == entries.get(&addr).copied().map(fields));
        }
    }
}
