//! The data directory: its lock, the names of its files, and changes to it that survive a crash.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::error::{AtPath, Error, Result};
use crate::file_system::names::{DRAFT_EXTENSION, Series, is_own_file};
use crate::file_system::{File, FileSystem};

pub(crate) type DirectoryLock = Box<dyn Send + Sync>;

#[derive(Clone)]
pub(crate) struct Directory {
    path: PathBuf,
    file_system: Arc<dyn FileSystem>,
}

/// An open file whose errors name it.
pub struct NamedFile {
    pub path: PathBuf,
    file: Box<dyn File>,
}

impl Directory {
    /// Creates the directory if need be. It is ours until the lock is dropped or the process ends.
    pub fn lock(file_system: Arc<dyn FileSystem>, path: &Path) -> Result<(Directory, DirectoryLock)> {
        let path = std::path::absolute(path).at(path)?;
        let lock = match file_system.lock(&path) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Err(Error::Locked(path)),
            lock => lock.at(&path)?,
        };
        let directory = Directory { path, file_system };
        // A process that was killed may have left names that a power loss would still undo.
        directory.sync()?;
        Ok((directory, lock))
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    pub fn numbered(&self, series: Series, number: u64) -> PathBuf {
        self.path.join(format!("{}{number:020}", series.prefix()))
    }

    pub fn contains(&self, name: &str) -> Result<bool> {
        Ok(self.file_system.list(&self.path).at(&self.path)?.iter().any(|found| found == name))
    }

    /// In ascending order.
    pub fn list(&self, series: Series) -> Result<Vec<u64>> {
        let names = self.file_system.list(&self.path).at(&self.path)?;
        let number = |name: &String| name.strip_prefix(series.prefix())?.parse::<u64>().ok();
        let mut numbers: Vec<_> = names.iter().filter_map(number).collect();
        numbers.sort_unstable();
        Ok(numbers)
    }

    pub fn create(&self, path: PathBuf) -> Result<NamedFile> {
        Ok(NamedFile { file: self.file_system.create(&path).at(&path)?, path })
    }

    /// For a file that must be there.
    pub fn open(&self, path: PathBuf) -> Result<NamedFile> {
        match self.file_system.open(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Err(Error::corrupt(path.display(), "it is missing")),
            file => Ok(NamedFile { file: file.at(&path)?, path }),
        }
    }

    /// Removes the drafts that a crash has left.
    pub fn remove_drafts(&self) -> Result<()> {
        let names = self.file_system.list(&self.path).at(&self.path)?;
        let mut drafts = names.iter().filter(|name| is_own_file(name) && name.ends_with(DRAFT_EXTENSION));
        drafts.try_for_each(|name| self.remove_file(&self.file(name)))
    }

    pub fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        self.rename_unsynced(from, to)?;
        self.sync()
    }

    pub fn rename_unsynced(&self, from: &Path, to: &Path) -> Result<()> {
        self.file_system.rename(from, to).at(to)
    }

    pub fn remove(&self, series: Series, number: u64) -> Result<()> {
        self.remove_file(&self.numbered(series, number))
    }

    pub fn remove_file(&self, path: &Path) -> Result<()> {
        self.file_system.remove(path).at(path)
    }

    pub fn sync(&self) -> Result<()> {
        self.file_system.sync(&self.path).at(&self.path)
    }
}

impl NamedFile {
    pub fn size(&self) -> Result<u64> {
        self.file.size().at(&self.path)
    }

    pub fn read(&self, offset: u64, bytes: u64) -> Result<Vec<u8>> {
        let mut buffer = vec![0; bytes as usize];
        match self.file.read(offset, &mut buffer) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Err(self.damaged("it is cut short")),
            read => read.at(&self.path).map(|()| buffer),
        }
    }

    pub fn read_all(&self) -> Result<Vec<u8>> {
        self.read(0, self.size()?)
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.file.write(offset, bytes).at(&self.path)
    }

    pub fn truncate(&self, size: u64) -> Result<()> {
        self.file.truncate(size).at(&self.path)
    }

    pub fn sync(&self) -> Result<()> {
        self.file.sync().at(&self.path)
    }

    pub fn damaged(&self, reason: impl ToString) -> Error {
        Error::corrupt(self.path.display(), reason)
    }
}
