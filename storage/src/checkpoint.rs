//! Incremental checkpoints.
//!
//! Writers pause only while the memnodes hand over references to their changed pages. A page that changes again while
//! it is being written is copied in memory, so a checkpoint is an exact state and redo need not be idempotent.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;

use crate::disk::Log;
use crate::disk::directory::{Directory, DirectoryLock};
use crate::disk::manifest::Manifest;
use crate::disk::page_file::{Frame, Location, PageFile, PageWriter};
use crate::error::Result;
use crate::file_system::names::Series;
use crate::ids::{Lsn, PageAddr, Unused};
use crate::limits::MAX_PAGE_FILES;
use crate::memnode::{Image, Memnode};
use crate::minitransaction::HOME_MEMNODE;

pub(crate) struct Checkpointer {
    directory: Directory,
    _directory_lock: DirectoryLock,
    /// The next manifest. Whatever page it locates is durable there.
    pub(crate) manifest: Manifest,
    /// Those that the manifest uses.
    files: BTreeMap<u64, PageFile>,
    /// Pages taken from the memnodes that a failed checkpoint has left to the next.
    unwritten: HashMap<PageAddr, Image>,
    completed: Lsn,
    /// The log's size at `completed`.
    completed_bytes: u64,
}

impl Checkpointer {
    pub(crate) fn open(directory: Directory, lock: DirectoryLock, manifest: Manifest) -> Result<Checkpointer> {
        let open = |number| Ok((number, PageFile::open(&directory, number)?));
        let files = manifest.live_bytes().into_keys().map(open).collect::<Result<_>>()?;
        let (unwritten, completed) = (HashMap::default(), manifest.lsn);
        Ok(Checkpointer { directory, _directory_lock: lock, manifest, files, unwritten, completed, completed_bytes: 0 })
    }

    /// How much log a recovery would have to redo.
    pub fn backlog_bytes(&self, log: &Log) -> u64 {
        log.appended_bytes() - self.completed_bytes
    }

    /// What the manifest's pages take in their files.
    pub fn filed_bytes(&self) -> u64 {
        self.manifest.live_bytes().into_values().fold(0, u64::saturating_add)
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
            for (addr, image) in memnode.take_changes()? {
                self.manifest.pages.remove(&addr);
                match image {
                    Some(image) => self.unwritten.insert(addr, image),
                    None => self.unwritten.remove(&addr),
                };
            }
        }
        Ok(())
    }

    /// Writes the cut, up to which the log must be durable.
    pub(crate) fn complete(&mut self, memnodes: &[&dyn Memnode]) -> Result<()> {
        let mut frames = self.write_pages()?;
        for (index, memnode) in memnodes.iter().enumerate() {
            let own = frames.extract_if(.., |frame| frame.addr.memnode() == index).collect();
            memnode.note_filed(own, self.manifest.lsn)?;
        }
        self.manifest.write(&self.directory)?;
        self.completed = self.manifest.lsn;

        let live = self.manifest.live_bytes();
        self.files.retain(|number, _| live.contains_key(number));
        let mut dead = self.directory.list(Series::Pages)?.into_iter().filter(|number| !live.contains_key(number));
        dead.try_for_each(|number| self.directory.remove(Series::Pages, number))
    }

    /// The manifest's pages in the chosen files, in the order in which they lie on disk.
    pub(crate) fn frames(&self, is_chosen: impl Fn(u64) -> bool) -> Result<Vec<Frame>> {
        let mut pages: Vec<_> = self.manifest.pages.iter().filter(|(_, location)| is_chosen(location.file)).collect();
        pages.sort_unstable_by_key(|(_, location)| **location);
        pages.into_iter().map(|(addr, location)| self.files[&location.file].frame(*addr, *location)).collect()
    }

    fn write_pages(&mut self) -> Result<Vec<Frame>> {
        let number = self.directory.list(Series::Pages)?.last().map_or(1, |last| last.saturating_add(1));
        let writer = PageWriter::create(&self.directory, number)?;
        // The disk may be full, and the log needs the room more.
        let give_up = |error| self.directory.remove(Series::Pages, number).and(Err(error));
        let (file, written) = self.fill(writer).or_else(give_up)?;
        let frames = written.iter().map(|(addr, location)| file.frame(*addr, *location)).collect();
        self.files.insert(number, file);
        self.manifest.pages.extend(written);
        self.unwritten = HashMap::default();
        frames
    }

    fn fill(&self, mut writer: PageWriter) -> Result<(PageFile, Vec<(PageAddr, Location)>)> {
        let mut changed: Vec<_> = self.unwritten.iter().collect();
        changed.sort_unstable_by_key(|(addr, _)| **addr);
        let mut written = Vec::new();
        for (addr, image) in changed {
            written.push((*addr, writer.append(*addr, &*image.read()?)?));
        }
        let absorbed = self.files_to_absorb();
        for frame in self.frames(|number| absorbed.contains(&number))? {
            written.push((frame.addr, writer.append(frame.addr, &frame.read()?)?));
        }
        let file = writer.finish()?;
        self.directory.sync()?;
        Ok((file, written))
    }

    /// The files that are mostly dead, and the smallest if there are too many.
    fn files_to_absorb(&self) -> BTreeSet<u64> {
        let mut files: Vec<_> = self.manifest.live_bytes().into_iter().collect();
        files.sort_by_key(|(_, live)| *live);
        let surplus = if files.len() >= MAX_PAGE_FILES { MAX_PAGE_FILES / 2 } else { 0 };
        let is_absorbed = |rank, number, live| rank < surplus || live < self.files[&number].bytes / 2;
        let ranked = files.into_iter().enumerate();
        ranked.filter_map(|(rank, (number, live))| is_absorbed(rank, number, live).then_some(number)).collect()
    }
}
