//! Opens a data directory: loads the last checkpoint and redoes the log that follows it.

use std::path::Path;

use crate::checkpoint::Checkpointer;
use crate::coordinator::Coordinator;
use crate::disk::directory::{Directory, NamedFile};
use crate::disk::manifest::Manifest;
use crate::disk::page_table::PageTable;
use crate::disk::segment::{Contents, Segment};
use crate::disk::{Log, decode};
use crate::error::{Error, Result};
use crate::file_system::names::Series;
use crate::ids::{Lsn, Unused};
use crate::memnode::{LocalMemnode, Memnode};
use crate::minitransaction::Write;
use crate::options::Options;

const FIRST_RECORD: Lsn = Lsn(1);

pub(crate) fn recover(path: &Path, options: &Options) -> Result<Coordinator> {
    let (directory, lock) = Directory::lock(options.file_system.clone(), path)?;
    let (manifest, pages) =
        Manifest::read_and_upgrade(&directory)?.map_or_else(|| initialize(&directory, options), Ok)?;
    let Manifest { memnodes: count, unused, lsn: checkpointed, .. } = manifest;
    let budget = options.memnode_bytes(count);
    let memnodes = (0..count).map(|index| LocalMemnode::new(index, options.capacity(), budget)).collect();
    let checkpointer = Checkpointer::new(directory.clone(), lock, manifest, pages);
    let mut recovery = Recovery { memnodes, checkpointer, unused, last: checkpointed, backlog_bytes: 0 };
    recovery.load()?;
    let segment = recovery.redo_log(&directory)?;

    let Recovery { memnodes, checkpointer, unused, last, backlog_bytes } = recovery;
    tracing::debug!(pages = checkpointer.pages.len(), records = last.0 - checkpointed.0, "recovered");
    let log = Log::resume(directory, segment, options.segment_bytes(), last, backlog_bytes);
    let memnodes = memnodes.into_iter().map(|memnode| Box::new(memnode) as Box<dyn Memnode>).collect();
    Ok(Coordinator::new(memnodes, log, unused, Some(checkpointer)))
}

/// The manifest comes last, so a directory without one holds at most an empty log, unless it has lost it.
fn initialize(directory: &Directory, options: &Options) -> Result<(Manifest, PageTable)> {
    let mut is_used = !directory.list(Series::Pages)?.is_empty();
    for first in directory.list(Series::Log)? {
        is_used |= first != FIRST_RECORD.0 || Contents::read(directory, first)?.batches().next().is_some();
    }
    if is_used {
        return Err(Error::corrupt(Manifest::path(directory).display(), "it is missing"));
    }
    Segment::create(directory, FIRST_RECORD)?;
    let manifest = Manifest { memnodes: options.memnode_count(), ..Manifest::default() };
    let pages = PageTable::default();
    manifest.write(directory, &pages)?;
    Ok((manifest, pages))
}

struct Recovery {
    memnodes: Vec<LocalMemnode>,
    checkpointer: Checkpointer,
    unused: Unused,
    /// The last record whose effects the memnodes hold.
    last: Lsn,
    backlog_bytes: u64,
}

impl Recovery {
    fn load(&mut self) -> Result<()> {
        let Manifest { tips, records, .. } = &self.checkpointer.manifest;
        let tips = tips.iter().map(|(branch, tip)| Write::SetTip { branch: *branch, tip: Some(*tip) });
        let records = records.iter().map(|(id, record)| Write::SetRecord { id: *id, record: Some(record.clone()) });
        tips.chain(records).collect::<Vec<_>>().iter().try_for_each(|write| self.apply(write))?;
        let pages = &self.checkpointer.pages;
        self.memnodes.iter_mut().for_each(|memnode| memnode.start_from(pages));
        pages.entries().try_for_each(|entry| self.memnodes[entry.addr.memnode()].restore(entry))
    }

    /// Returns the last segment, ready for appending.
    fn redo_log(&mut self, directory: &Directory) -> Result<Segment> {
        let missing = |first| Error::corrupt(directory.numbered(Series::Log, first).display(), "it is missing");
        let firsts = directory.list(Series::Log)?;
        let (Some(start), Some(&newest)) = (firsts.iter().rposition(|first| *first <= self.last.0 + 1), firsts.last())
        else {
            let path = directory.numbered(Series::Log, self.last.0 + 1);
            return Err(Error::corrupt(path.display(), "the segment that holds this record is missing"));
        };
        // Redo may take checkpoints, which must not get ahead of the durable log.
        let tail = Contents::read(directory, newest)?;
        let tail = if tail.has_successor { None } else { Some(tail.resume()?) };

        let (mut next, mut previous) = (firsts[start], None);
        for &first in &firsts[start..] {
            if first != next {
                return Err(missing(next));
            }
            previous.take().map(Contents::finish).transpose()?;
            let contents = Contents::read(directory, first)?;
            contents.batches().try_for_each(|batch| self.redo_batch(&contents.file, batch, &mut next))?;
            if first == newest && tail.is_some() && next <= self.last.0 {
                return Err(contents.file.damaged("it ends before the checkpoint"));
            }
            previous = Some(contents);
        }
        let tail = tail.ok_or_else(|| missing(next))?;
        // One of these may not say that another follows, and would pass for the whole log if the rest were lost.
        for &obsolete in &firsts[..start] {
            directory.remove(Series::Log, obsolete).and_then(|()| directory.sync())?;
        }
        Ok(tail)
    }

    fn redo_batch(&mut self, file: &NamedFile, mut batch: &[u8], next: &mut u64) -> Result<()> {
        while !batch.is_empty() {
            let bytes_before = batch.len();
            let writes: Vec<Write> = decode(file.path.display(), &mut batch)?;
            if !writes.iter().all(|write| write.is_well_formed() && write.memnode() < Some(self.memnodes.len())) {
                return Err(file.damaged(format!("record {next} is malformed")));
            }
            if *next > self.last.0 {
                self.last = Lsn(*next);
                self.backlog_bytes += (bytes_before - batch.len()) as u64;
                let applied = writes.into_iter().try_for_each(|write| self.apply(&write));
                applied.map_err(|error| file.damaged(format!("in record {next}, {error}")))?;
                self.make_room()?;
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
            Write::SetTip { tip: Some(tip), .. } => *id = (*id).max(tip.version.0.saturating_add(1)),
            Write::SetRecord { id: used, .. } => *id = (*id).max(used.saturating_add(1)),
            _ => {}
        }
        self.memnodes.iter_mut().try_for_each(|memnode| memnode.redo(write, self.last))
    }

    /// The log may hold more changes than memory does.
    fn make_room(&mut self) -> Result<()> {
        if self.memnodes.iter_mut().any(LocalMemnode::is_crowded) {
            let memnodes: Vec<_> = self.memnodes.iter().map(|memnode| memnode as &dyn Memnode).collect();
            self.checkpointer.cut(&memnodes, self.last, self.unused)?;
            self.checkpointer.complete(&memnodes)?;
            self.backlog_bytes = 0;
        }
        Ok(())
    }
}
