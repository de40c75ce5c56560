//! A directory with a log of opaque records and a few whole files: what a replica of a memnode keeps on disk.
//!
//! The log is the store's own, with its checksums, group commit and rules for a torn tail.

use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::directory::{Directory, DirectoryLock, Series};
use super::format::{self, Magic, decode, encode};
use super::log::Log;
use super::record::Record;
use super::segment::{Contents, Segment};
use crate::error::{Error, Result};
use crate::ids::Lsn;
use crate::options::Options;

const MAGIC: Magic = b"MINUETRP";
const FIRST_RECORD: Lsn = Lsn(1);

pub struct Journal {
    directory: Directory,
    log: Log,
    _lock: DirectoryLock,
}

impl Journal {
    /// Gives `replay` each record that has not been discarded, and perhaps some that have, with its number and size.
    /// `mark` is a file that is written only once the log exists.
    pub fn open<T: DeserializeOwned>(
        options: &Options,
        path: &Path,
        mark: &str,
        mut replay: impl FnMut(u64, usize, T),
    ) -> Result<Journal> {
        let (directory, lock) = Directory::lock(options.file_system.clone(), path)?;
        if directory.contains("manifest")? {
            return Err(Error::Refused(format!("{} holds an embedded store, not a memnode", path.display())));
        }
        let missing = |first| Error::corrupt(directory.numbered(Series::Log, first).display(), "it is missing");
        if directory.list(Series::Log)?.is_empty() && !directory.contains(mark)? {
            Segment::create(&directory, FIRST_RECORD)?;
        }
        let firsts = directory.list(Series::Log)?;
        let (mut next, mut tail) = (firsts.first().copied().unwrap_or(FIRST_RECORD.0), None);
        for first in firsts {
            if first != next {
                return Err(missing(next));
            }
            tail.take().map(Contents::finish).transpose()?;
            let contents = Contents::read(&directory, first)?;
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
        let log = Log::resume(directory.clone(), tail.resume()?, options.segment_bytes(), Lsn(next - 1), 0);
        Ok(Journal { directory, log, _lock: lock })
    }

    /// Queues a record, which must not encode to nothing. Returns its number and size.
    pub fn append(&self, record: &impl Serialize) -> Result<(u64, usize)> {
        let bytes = encode(record)?;
        let size = bytes.len();
        Ok((self.log.append(Some(Record::Encoded(bytes)))?.0, size))
    }

    pub fn flush(&self) -> Result<()> {
        self.log.flush()
    }

    /// The periodic work that keeps flushes cheap.
    pub fn tend(&self) -> Result<()> {
        self.log.tend()
    }

    /// Each removal is durable before the next, so that a crash leaves no gap.
    pub fn discard_through(&self, number: u64) -> Result<()> {
        let firsts = self.directory.list(Series::Log)?;
        let mut obsolete = firsts.windows(2).take_while(|pair| pair[1] <= number + 1);
        obsolete.try_for_each(|pair| self.directory.remove(Series::Log, pair[0]).and_then(|()| self.directory.sync()))
    }

    /// After a crash the file has either its old value or this.
    pub fn write_file(&self, name: &str, value: &impl Serialize) -> Result<()> {
        let mut bytes = format::seal(value)?;
        bytes.splice(..0, format::header(MAGIC));
        self.directory.replace(&self.directory.file(name), &bytes)
    }

    pub fn read_file<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        if !self.directory.contains(name)? {
            return Ok(None);
        }
        let file = self.directory.open(self.directory.file(name))?;
        format::unseal(&file.path, format::check_header(&file.path, &file.read_all()?, MAGIC)?).map(Some)
    }
}
