//! Opens a data directory: loads the last checkpoint and redoes the log that follows it.

use std::path::Path;
use std::sync::Arc;

use super::checkpoint::Checkpointer;
use super::directory::{Directory, Series};
use super::format::decode;
use super::log::Log;
use super::manifest::Manifest;
use super::page_file::read_pages;
use super::segment::Segment;
use crate::coordinator::Coordinator;
use crate::error::{Error, Result};
use crate::ids::{Lsn, Unused};
use crate::limits::MAX_MEMNODES;
use crate::memnode::{LocalMemnode, Memnode};
use crate::minitransaction::Write;
use crate::options::Options;

const FIRST_RECORD: Lsn = Lsn(1);

pub(crate) fn recover(path: &Path, options: &Options) -> Result<(Coordinator, Checkpointer)> {
    let (directory, lock) = Directory::lock(path)?;
    let manifest = Manifest::read(&directory)?.map_or_else(|| initialize(&directory, options), Ok)?;
    if !(1..=MAX_MEMNODES).contains(&manifest.memnodes) {
        return Err(Error::corrupt(Manifest::path(&directory).display(), "its number of memnodes is not valid"));
    }
    let memnodes = (0..manifest.memnodes).map(|index| LocalMemnode::new(index, options.capacity())).collect();
    let mut recovery = Recovery { memnodes, unused: manifest.unused, last: manifest.lsn, redone_bytes: 0 };
    recovery.load(&directory, &manifest)?;
    recovery.memnodes.iter_mut().for_each(LocalMemnode::track_changes);
    let segment = recovery.redo_log(&directory)?;

    let Recovery { memnodes, unused, last, redone_bytes } = recovery;
    tracing::debug!(pages = manifest.pages.len(), records = last.0 - manifest.lsn.0, "recovered");
    let log = Log::resume(directory.clone(), segment, options.segment_bytes, last, redone_bytes);
    let memnodes = memnodes.into_iter().map(|memnode| Box::new(memnode) as Box<dyn Memnode>).collect();
    Ok((Coordinator::new(memnodes, log, unused), Checkpointer::new(directory, lock, manifest)))
}

/// The manifest comes last, so a directory without one holds at most an empty log, unless it has lost it.
fn initialize(directory: &Directory, options: &Options) -> Result<Manifest> {
    let missing = || Error::corrupt(Manifest::path(directory).display(), "it is missing");
    if !directory.list(Series::Pages)?.is_empty() {
        return Err(missing());
    }
    for first in directory.list(Series::Log)? {
        Segment::read(&directory.numbered(Series::Log, first), |_| Err(missing()))?;
    }
    Segment::create(directory, FIRST_RECORD)?;
    let manifest = Manifest { memnodes: options.memnode_count(), ..Manifest::default() };
    manifest.write(directory)?;
    Ok(manifest)
}

struct Recovery {
    memnodes: Vec<LocalMemnode>,
    unused: Unused,
    /// The last record whose effects the memnodes hold.
    last: Lsn,
    redone_bytes: u64,
}

impl Recovery {
    fn load(&mut self, directory: &Directory, manifest: &Manifest) -> Result<()> {
        for (branch, tip) in &manifest.tips {
            self.apply(&Write::SetTip { branch: *branch, tip: Some(*tip) })?;
        }
        for (id, record) in &manifest.records {
            self.apply(&Write::SetRecord { id: *id, record: Some(record.clone()) })?;
        }
        let pages = manifest.pages.iter().map(|(addr, location)| (*location, *addr)).collect();
        read_pages(directory, pages, |addr, page| self.apply(&Write::Create { addr, page: Arc::new(page) }))
    }

    /// Returns the last segment, ready for appending.
    fn redo_log(&mut self, directory: &Directory) -> Result<Segment> {
        let firsts = directory.list(Series::Log)?;
        let Some(start) = firsts.iter().rposition(|first| *first <= self.last.0 + 1) else {
            let path = directory.numbered(Series::Log, self.last.0 + 1);
            return Err(Error::corrupt(path.display(), "the segment that holds this record is missing"));
        };
        let mut index = start;
        loop {
            let path = directory.numbered(Series::Log, firsts[index]);
            let mut next = firsts[index];
            let end = Segment::read(&path, |batch| self.redo_batch(&path, batch, &mut next))?;
            index += 1;
            let expected = firsts.get(index).copied().unwrap_or(self.last.0 + 1);
            if next != expected {
                return Err(Error::corrupt(path.display(), format!("it ends before record {next}, not {expected}")));
            }
            if index == firsts.len() {
                return Segment::resume(path, end);
            }
        }
    }

    fn redo_batch(&mut self, path: &Path, mut batch: &[u8], next: &mut u64) -> Result<()> {
        while !batch.is_empty() {
            let bytes_before = batch.len();
            let writes: Vec<Write> = decode(path.display(), &mut batch)?;
            if !writes.iter().all(Write::is_well_formed) {
                return Err(Error::corrupt(path.display(), format!("record {next} is malformed")));
            }
            if *next > self.last.0 {
                self.last = Lsn(*next);
                self.redone_bytes += (bytes_before - batch.len()) as u64;
                let applied = writes.iter().try_for_each(|write| self.apply(write));
                applied.map_err(|error| Error::corrupt(path.display(), format!("in record {next}, {error}")))?;
            }
            *next += 1;
        }
        Ok(())
    }

    fn apply(&mut self, write: &Write) -> Result<()> {
        let Unused { page_serial, id } = &mut self.unused;
        match write {
            Write::Create { addr, .. } => *page_serial = (*page_serial).max(addr.serial() + 1),
            Write::Copy { to, .. } => *page_serial = (*page_serial).max(to.addr.serial() + 1),
            Write::SetTip { tip: Some(tip), .. } => *id = (*id).max(tip.version.0 + 1),
            Write::SetRecord { id: used, .. } => *id = (*id).max(used + 1),
            _ => {}
        }
        self.memnodes.iter_mut().try_for_each(|memnode| memnode.redo(write, self.last))
    }
}
