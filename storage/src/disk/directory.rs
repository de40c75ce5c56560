//! The data directory: its lock, the names of its files, and changes to it that survive a crash.

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::path::{Path, PathBuf};

use crate::error::{AtPath, Error, Result};

const LOCK: &str = "lock";
const DRAFT_EXTENSION: &str = "new";

/// Files that come in numbered series.
#[derive(Clone, Copy)]
pub(super) enum Series {
    Log,
    Pages,
}

impl Series {
    fn prefix(self) -> &'static str {
        match self {
            Series::Log => "log-",
            Series::Pages => "pages-",
        }
    }
}

pub(super) struct DirectoryLock(File);

impl Drop for DirectoryLock {
    /// Closing the file is not enough while a child process, between fork and exec, shares it.
    fn drop(&mut self) {
        if let Err(error) = self.0.unlock() {
            tracing::warn!(%error, "could not unlock the data directory");
        }
    }
}

#[derive(Clone)]
pub(super) struct Directory(PathBuf);

impl Directory {
    /// Creates the directory if need be. It is ours until the lock is dropped or the process ends.
    pub fn lock(path: &Path) -> Result<(Directory, DirectoryLock)> {
        let path = std::path::absolute(path).at(path)?;
        let missing = path.ancestors().take_while(|ancestor| !ancestor.exists()).count();
        fs::create_dir_all(&path).at(&path)?;
        path.ancestors().skip(1).take(missing).try_for_each(sync_directory)?;

        let lock_path = path.join(LOCK);
        let lock = File::options().create(true).append(true).open(&lock_path).at(&lock_path)?;
        match lock.try_lock() {
            Ok(()) => Ok((Directory(path), DirectoryLock(lock))),
            Err(TryLockError::WouldBlock) => Err(Error::Locked(path)),
            Err(TryLockError::Error(error)) => Err(error).at(&lock_path),
        }
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    pub fn numbered(&self, series: Series, number: u64) -> PathBuf {
        self.0.join(format!("{}{number:020}", series.prefix()))
    }

    /// In ascending order.
    pub fn list(&self, series: Series) -> Result<Vec<u64>> {
        let mut numbers = Vec::new();
        for entry in fs::read_dir(&self.0).at(&self.0)? {
            let name = entry.at(&self.0)?.file_name();
            numbers.extend(name.to_str().and_then(|name| name.strip_prefix(series.prefix())?.parse::<u64>().ok()));
        }
        numbers.sort_unstable();
        Ok(numbers)
    }

    /// After a crash the file has either its old contents or these.
    pub fn replace(&self, path: &Path, contents: &[u8]) -> Result<()> {
        let draft = path.with_extension(DRAFT_EXTENSION);
        let mut file = File::create(&draft).at(&draft)?;
        file.write_all(contents).and_then(|()| file.sync_all()).at(&draft)?;
        self.rename(&draft, path)
    }

    pub fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        fs::rename(from, to).at(to)?;
        self.sync()
    }

    pub fn remove(&self, series: Series, number: u64) -> Result<()> {
        let path = self.numbered(series, number);
        fs::remove_file(&path).at(&path)
    }

    pub fn sync(&self) -> Result<()> {
        sync_directory(&self.0)
    }
}

fn sync_directory(path: &Path) -> Result<()> {
    File::open(path).and_then(|directory| directory.sync_all()).at(path)
}
