//! Incremental checkpoints.
//!
//! Writers pause only while the memnodes hand over references to their changed pages. A page that changes again while
//! it is being written is copied in memory, so a checkpoint is an exact state and redo need not be idempotent.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::sync::Arc;

use foldhash::HashMap;

use super::directory::{Directory, DirectoryLock, Series};
use super::manifest::Manifest;
use super::page_file::{PageWriter, read_pages};
use crate::coordinator::Coordinator;
use crate::error::{AtPath, Result};
use crate::ids::{Lsn, PageAddr};
use crate::limits::MAX_PAGE_FILES;
use crate::page::Page;

pub(crate) struct Checkpointer {
    directory: Directory,
    _directory_lock: DirectoryLock,
    /// The next manifest. Whatever page it locates is durable there.
    manifest: Manifest,
    /// Pages taken from the memnodes that a failed checkpoint has left to the next.
    unwritten: HashMap<PageAddr, Arc<Page>>,
    completed: Lsn,
    /// The log's size at `completed`.
    completed_bytes: u64,
}

impl Checkpointer {
    pub(super) fn new(directory: Directory, lock: DirectoryLock, manifest: Manifest) -> Checkpointer {
        let (unwritten, completed) = (HashMap::default(), manifest.lsn);
        Checkpointer { directory, _directory_lock: lock, manifest, unwritten, completed, completed_bytes: 0 }
    }

    /// How much log a recovery would have to redo.
    pub fn backlog_bytes(&self, coordinator: &Coordinator) -> u64 {
        coordinator.log.appended_bytes() - self.completed_bytes
    }

    pub fn checkpoint(&mut self, coordinator: &Coordinator) -> Result<()> {
        if coordinator.log.last() == self.completed {
            return Ok(());
        }
        let log_bytes = self.cut(coordinator)?;
        coordinator.log.wait_durable(self.manifest.lsn)?;
        self.write_pages()?;
        self.manifest.write(&self.directory)?;
        (self.completed, self.completed_bytes) = (self.manifest.lsn, log_bytes);

        let live = self.live_bytes();
        for file in self.directory.list(Series::Pages)?.into_iter().filter(|file| !live.contains_key(file)) {
            self.directory.remove(Series::Pages, file)?;
        }
        coordinator.log.discard_through(self.completed)
    }

    /// Takes the state of this instant. Returns the log's size at it.
    fn cut(&mut self, coordinator: &Coordinator) -> Result<u64> {
        let _pause = coordinator.pause();
        self.manifest.lsn = coordinator.log.last();
        self.manifest.unused = coordinator.unused();
        self.manifest.tips = coordinator.home().tips()?;
        self.manifest.records = coordinator.home().records()?;
        for memnode in coordinator.memnodes() {
            for (addr, page) in memnode.take_changes()? {
                self.manifest.pages.remove(&addr);
                match page {
                    Some(page) => self.unwritten.insert(addr, page),
                    None => self.unwritten.remove(&addr),
                };
            }
        }
        Ok(coordinator.log.appended_bytes())
    }

    fn write_pages(&mut self) -> Result<()> {
        let absorbed = self.files_to_absorb()?;
        let moving = self.manifest.pages.iter().filter(|(_, location)| absorbed.contains(&location.file));
        let moving: Vec<_> = moving.map(|(addr, location)| (*location, *addr)).collect();
        let mut changed: Vec<_> = self.unwritten.iter().collect();
        changed.sort_unstable_by_key(|(addr, _)| **addr);

        let number = self.directory.list(Series::Pages)?.last().map_or(1, |last| last + 1);
        let mut writer = PageWriter::create(&self.directory, number)?;
        let mut written = Vec::new();
        let mut append = |addr, page: &Page| writer.append(addr, page).map(|location| written.push((addr, location)));
        let appended = changed.into_iter().try_for_each(|(addr, page)| append(*addr, page));
        let appended = appended.and_then(|()| read_pages(&self.directory, moving, |addr, page| append(addr, &page)));
        if let Err(error) = appended.and_then(|()| writer.sync()).and_then(|()| self.directory.sync()) {
            // The disk may be full, and the log needs the room more.
            return self.directory.remove(Series::Pages, number).and(Err(error));
        }
        self.manifest.pages.extend(written);
        self.unwritten = HashMap::default();
        Ok(())
    }

    /// The files that are mostly dead, and the smallest if there are too many.
    fn files_to_absorb(&self) -> Result<BTreeSet<u64>> {
        let mut files: Vec<_> = self.live_bytes().into_iter().collect();
        files.sort_unstable_by_key(|(_, live)| *live);
        let surplus = if files.len() >= MAX_PAGE_FILES { MAX_PAGE_FILES / 2 } else { 0 };
        let mut absorbed = BTreeSet::new();
        for (rank, (file, live)) in files.into_iter().enumerate() {
            let path = self.directory.numbered(Series::Pages, file);
            if rank < surplus || live < fs::metadata(&path).at(&path)?.len() / 2 {
                absorbed.insert(file);
            }
        }
        Ok(absorbed)
    }

    fn live_bytes(&self) -> BTreeMap<u64, u64> {
        let mut files = BTreeMap::new();
        for location in self.manifest.pages.values() {
            *files.entry(location.file).or_default() += location.bytes;
        }
        files
    }
}
