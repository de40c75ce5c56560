//! A directory with a log of opaque records and a few whole files: what a replica of a memnode keeps on disk.
//!
//! The log is the store's own, with its checksums and rules for a torn tail. After a write has failed on a full disk,
//! the next use recovers the log from its files, as a restart would.

use std::path::Path;

use parking_lot::{RwLock, RwLockReadGuard};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::directory::{Directory, DirectoryLock, NamedFile};
use super::draft::Draft;
use super::format::{self, Magic, decode, encode};
use super::log::Log;
use super::record::Record;
use super::segment::{Contents, Segment};
use crate::error::{Error, Result};
use crate::file_system::names::Series;
use crate::ids::Lsn;
use crate::options::Options;

const MAGIC: Magic = b"MINUETRP";
const FIRST_RECORD: Lsn = Lsn(1);

pub struct Journal {
    directory: Directory,
    segment_bytes: u64,
    log: RwLock<Log>,
    /// [`recover_tail`] for this journal's type of record.
    recover_tail: fn(&Directory, u64) -> Result<Log>,
    _lock: DirectoryLock,
}

impl Journal {
    /// Gives `replay` each record that has not been discarded, and perhaps some that have, with its number and size.
    /// `mark` is a file that is written only once the log exists.
    pub fn open<T: DeserializeOwned>(
        options: &Options,
        path: &Path,
        mark: &str,
        replay: impl FnMut(u64, usize, T),
    ) -> Result<Journal> {
        let (directory, lock) = Directory::lock(options.file_system.clone(), path)?;
        if directory.contains("manifest")? {
            return Err(Error::Refused(format!("{} holds an embedded store, not a memnode", path.display())));
        }
        directory.remove_drafts()?;
        if directory.list(Series::Log)?.is_empty() && !directory.contains(mark)? {
            Segment::create(&directory, FIRST_RECORD)?;
        }
        let segment_bytes = options.segment_bytes();
        let log = RwLock::new(recover(&directory, &directory.list(Series::Log)?, segment_bytes, replay)?);
        upgrade(&directory, mark)?;
        Ok(Journal { directory, segment_bytes, log, recover_tail: recover_tail::<T>, _lock: lock })
    }

    fn log(&self) -> Result<RwLockReadGuard<'_, Log>> {
        if self.log.read().has_failed_for_space() {
            let mut log = self.log.write();
            if log.has_failed_for_space() {
                *log = (self.recover_tail)(&self.directory, self.segment_bytes)?;
            }
        }
        Ok(self.log.read())
    }

    /// Returns each record's number and size once all are durable. None may encode to nothing.
    ///
    /// After a failure the log may or may not hold them. If the disk was full, the write can be tried again.
    pub fn write(&self, records: &[impl Serialize]) -> Result<Vec<(u64, usize)>> {
        let log = self.log()?;
        let append = |record| {
            let bytes = encode(record)?;
            let size = bytes.len();
            Ok((log.append(Some(Record::Encoded(bytes)))?.0, size))
        };
        let placed = records.iter().map(append).collect::<Result<_>>()?;
        log.flush().map(|()| placed)
    }

    /// The periodic work that keeps writes cheap. It includes [`Self::reserve`].
    pub fn tend(&self) -> Result<()> {
        self.log()?.tend()
    }

    /// Whether at least half a segment of the log is allocated in advance, and so can be written on a full disk.
    pub fn has_headroom(&self) -> bool {
        self.log.read().has_headroom()
    }

    /// Allocates the next segment.
    pub fn reserve(&self) -> Result<()> {
        self.log()?.reserve()
    }

    /// Each removal is durable before the next, so that a crash leaves no gap.
    pub fn discard_through(&self, number: u64) -> Result<()> {
        let _not_recovering = self.log.read();
        let firsts = self.directory.list(Series::Log)?;
        let mut obsolete = firsts.windows(2).take_while(|pair| pair[1] <= number + 1);
        obsolete.try_for_each(|pair| self.directory.remove(Series::Log, pair[0]).and_then(|()| self.directory.sync()))
    }

    /// After a crash the file has either its old value or this.
    pub fn write_file(&self, name: &str, value: &impl Serialize) -> Result<()> {
        self.directory.replace(&self.directory.file(name), &Journal::file_bytes(value)?)
    }

    /// What a file with this value holds.
    pub fn file_bytes(value: &impl Serialize) -> Result<Vec<u8>> {
        let mut bytes = format::seal(value)?;
        bytes.splice(..0, format::header(MAGIC));
        Ok(bytes)
    }

    pub fn read_file<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        if !self.directory.contains(name)? {
            return Ok(None);
        }
        Journal::value_in(&self.open_file(name)?).map(Some)
    }

    pub fn value_in<T: DeserializeOwned>(file: &NamedFile) -> Result<T> {
        format::unseal(&file.path, format::check_header(&file.path, &file.read_all()?, MAGIC)?)
    }

    /// It keeps its contents even if another file takes its name.
    pub fn open_file(&self, name: &str) -> Result<NamedFile> {
        self.directory.open(self.directory.file(name))
    }

    pub fn create_draft(&self, name: &str) -> Result<Draft> {
        Draft::create(&self.directory, &self.directory.file(name))
    }

    /// Gives a synced draft its name. It can be called again after a failure.
    pub fn publish(&self, draft: &mut Draft, name: &str) -> Result<()> {
        draft.publish(&self.directory.file(name))
    }
}

/// Gives the file this version's header, so that earlier releases refuse the directory from then on.
fn upgrade(directory: &Directory, name: &str) -> Result<()> {
    if !directory.contains(name)? {
        return Ok(());
    }
    let file = directory.open(directory.file(name))?;
    let bytes = file.read_all()?;
    let body = format::check_header(&file.path, &bytes, MAGIC)?;
    if format::is_outdated(&bytes, MAGIC) {
        directory.replace(&file.path, &[&format::header(MAGIC), body].concat())?;
    }
    Ok(())
}

/// Reads the segments that start with these records, and continues the last.
fn recover<T: DeserializeOwned>(
    directory: &Directory,
    firsts: &[u64],
    segment_bytes: u64,
    mut replay: impl FnMut(u64, usize, T),
) -> Result<Log> {
    let missing = |first| Error::corrupt(directory.numbered(Series::Log, first).display(), "it is missing");
    let (mut next, mut tail) = (firsts.first().copied().unwrap_or(FIRST_RECORD.0), None);
    for &first in firsts {
        if first != next {
            return Err(missing(next));
        }
        tail.take().map(Contents::finish).transpose()?;
        let contents = Contents::read(directory, first)?;
        for mut batch in contents.batches() {
            while let before @ 1.. = batch.len() {
                let record = decode(contents.file.path.display(), &mut batch)?;
                replay(next, before - batch.len(), record);
                next += 1;
            }
        }
        tail = Some(contents);
    }
    let tail = tail.filter(|contents| !contents.has_successor).ok_or_else(|| missing(next))?;
    Ok(Log::resume(directory.clone(), tail.resume()?, segment_bytes, Lsn(next - 1), 0))
}

/// A failed write can have touched only the last two segments.
fn recover_tail<T: DeserializeOwned>(directory: &Directory, segment_bytes: u64) -> Result<Log> {
    let firsts = directory.list(Series::Log)?;
    recover(directory, &firsts[firsts.len().saturating_sub(2)..], segment_bytes, |_, _, _: T| {})
}
