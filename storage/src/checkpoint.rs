//! Incremental checkpoints.
//!
//! Writers pause only while the memnodes hand over references to their changed pages. A page that changes again while
//! it is being written is copied in memory, so a checkpoint is an exact state and redo need not be idempotent.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::disk::Log;
use crate::disk::directory::{Directory, DirectoryLock};
use crate::disk::manifest::Manifest;
use crate::disk::page_file::PageWriter;
use crate::disk::page_table::{Entry, PageTable, PageTableBuilder};
use crate::error::Result;
use crate::file_system::names::Series;
use crate::ids::{Lsn, Unused};
use crate::limits::MAX_PAGE_FILES;
use crate::memnode::{Changes, Memnode, Written};
use crate::minitransaction::HOME_MEMNODE;

pub(crate) struct Checkpointer {
    directory: Directory,
    _directory_lock: DirectoryLock,
    /// The next manifest.
    pub(crate) manifest: Manifest,
    /// Whatever page it locates is durable there.
    pub(crate) pages: Arc<PageTable>,
    /// What `pages` lacks of the last cut. A failed checkpoint leaves it to the next.
    unwritten: Changes,
    completed: Lsn,
    /// The log's size at `completed`.
    completed_bytes: u64,
}

impl Checkpointer {
    pub(crate) fn new(directory: Directory, lock: DirectoryLock, manifest: Manifest, pages: PageTable) -> Checkpointer {
        let (pages, unwritten, completed) = (Arc::new(pages), Changes::default(), manifest.lsn);
        Checkpointer { directory, _directory_lock: lock, manifest, pages, unwritten, completed, completed_bytes: 0 }
    }

    /// How much log a recovery would have to redo.
    pub fn backlog_bytes(&self, log: &Log) -> u64 {
        log.appended_bytes() - self.completed_bytes
    }

    /// What the manifest's pages take in their files.
    pub fn filed_bytes(&self) -> u64 {
        self.pages.files().values().map(|used| used.live_bytes).fold(0, u64::saturating_add)
    }

    /// `pause` holds writers back until its first result is dropped, and says which numbers are unused.
    pub fn checkpoint<P>(
        &mut self,
        log: &Log,
        memnodes: &[&dyn Memnode],
        pause: impl FnOnce() -> (P, Unused),
    ) -> Result<()> {
        if log.last() == self.completed {
            return Ok(());
        }
        let (pause, unused) = pause();
        self.cut(memnodes, log.last(), unused)?;
        let log_bytes = log.appended_bytes();
        drop(pause);
        log.wait_durable(self.manifest.lsn)?;
        self.complete(memnodes)?;
        self.completed_bytes = log_bytes;
        log.discard_through(self.completed)
    }

    /// Takes the state after record `lsn`, which must not change meanwhile.
    pub(crate) fn cut(&mut self, memnodes: &[&dyn Memnode], lsn: Lsn, unused: Unused) -> Result<()> {
        (self.manifest.lsn, self.manifest.unused) = (lsn, unused);
        self.manifest.tips = memnodes[HOME_MEMNODE].tips()?;
        self.manifest.records = memnodes[HOME_MEMNODE].records()?;
        for memnode in memnodes {
            let Changes { written, freed } = memnode.take_changes()?;
            self.unwritten.freed.insert_all(&freed);
            self.unwritten.written.extend(written);
        }
        Ok(())
    }

    /// Writes the cut, up to which the log must be durable.
    pub(crate) fn complete(&mut self, memnodes: &[&dyn Memnode]) -> Result<()> {
        self.unwritten.settle();
        self.pages = Arc::new(self.write_pages()?);
        let Changes { written, freed } = std::mem::take(&mut self.unwritten);
        let written: Vec<_> = written.into_iter().map(|page| (page.addr, page.lsn)).collect();
        memnodes.iter().try_for_each(|memnode| memnode.note_filed(&self.pages, &written, &freed))?;
        self.manifest.write(&self.directory, &self.pages)?;
        self.completed = self.manifest.lsn;

        let mut dead = self.directory.list(Series::Pages)?;
        dead.retain(|number| !self.pages.files().contains_key(number));
        dead.into_iter().try_for_each(|number| self.directory.remove(Series::Pages, number))
    }

    fn write_pages(&self) -> Result<PageTable> {
        let number = self.directory.list(Series::Pages)?.last().map_or(1, |last| last.saturating_add(1));
        let writer = PageWriter::create(&self.directory, number)?;
        // The disk may be full, and the log needs the room more.
        self.fill(writer).or_else(|error| self.directory.remove(Series::Pages, number).and(Err(error)))
    }

    /// Merges the changes into the table, and writes the pages that are new or must move.
    fn fill(&self, mut writer: PageWriter) -> Result<PageTable> {
        let (Changes { written, freed }, absorbed) = (&self.unwritten, self.files_to_absorb());
        let mut table = PageTableBuilder::with_capacity(self.pages.size_bytes() + written.len() * size_of::<Entry>());
        let mut kept = self.pages.entries().filter(|entry| !freed.contains(entry.addr)).peekable();
        for page in written.iter().map(Some).chain([None]) {
            while let Some(mut entry) = kept.next_if(|entry| page.is_none_or(|page| entry.addr < page.addr)) {
                if absorbed.contains(&entry.location.file) {
                    entry.location = writer.append(entry.addr, &self.pages.frame(entry).read()?)?;
                }
                table.push(entry)?;
            }
            if let Some(&Written { addr, ref image, lsn }) = page {
                kept.next_if(|entry| entry.addr == addr);
                table.push(Entry { addr, location: writer.append(addr, &*image.read()?)?, lsn })?;
            }
        }
        let new = writer.finish()?;
        self.directory.sync()?;
        table.finish(|number| Ok(self.pages.files().get(&number).map_or(&new, |used| &used.file).clone()))
    }

    /// The files that the changes leave mostly dead, and the smallest if there are too many.
    fn files_to_absorb(&self) -> BTreeSet<u64> {
        let used = self.pages.files();
        let mut live: BTreeMap<_, _> = used.iter().map(|(number, used)| (*number, used.live_bytes)).collect();
        let outdated = self.unwritten.written.iter().map(|page| page.addr).chain(self.unwritten.freed.iter());
        for Entry { location, .. } in outdated.filter_map(|addr| self.pages.get(addr)) {
            live.entry(location.file).and_modify(|live| *live = live.saturating_sub(location.bytes));
        }
        let mut files: Vec<_> = live.into_iter().filter(|(_, live)| *live > 0).collect();
        files.sort_by_key(|(_, live)| *live);
        let surplus = if files.len() >= MAX_PAGE_FILES { MAX_PAGE_FILES / 2 } else { 0 };
        let is_absorbed = |rank, number, live| rank < surplus || live < used[&number].file.bytes / 2;
        let ranked = files.into_iter().enumerate();
        ranked.filter_map(|(rank, (number, live))| is_absorbed(rank, number, live).then_some(number)).collect()
    }
}
