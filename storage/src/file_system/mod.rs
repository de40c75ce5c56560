//! All that the store asks of a file system, so that tests can put one in its place that loses power or runs out of
//! room. `docs/storage-format.md` states what is assumed of it.

pub(crate) mod names;
pub mod private;

use std::fmt::Debug;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::{fs, io};

use self::names::is_own_file;

pub trait FileSystem: Debug + Send + Sync {
    /// Creates the directory if need be, and holds it until the result is dropped or the process ends. Fails with
    /// `WouldBlock` if it is held already.
    fn lock(&self, directory: &Path) -> io::Result<Box<dyn Send + Sync>>;

    /// The names of the directory's files, in any order.
    fn list(&self, directory: &Path) -> io::Result<Vec<String>>;

    /// Makes an empty file, or empties the one that is there.
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>>;

    fn open(&self, path: &Path) -> io::Result<Box<dyn File>>;

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;

    fn remove(&self, path: &Path) -> io::Result<()>;

    /// Makes the creations, renamings and removals so far durable.
    fn sync(&self, directory: &Path) -> io::Result<()>;
}

/// It stays usable after its name has been removed.
pub trait File: Send + Sync {
    fn size(&self) -> io::Result<u64>;

    /// Fills the whole buffer, or fails.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// A failure may leave any part written.
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    fn truncate(&self, size: u64) -> io::Result<()>;

    /// Makes the contents and the size durable.
    fn sync(&self) -> io::Result<()>;
}

/// The operating system's files.
#[derive(Debug)]
pub(crate) struct Native;

struct DirectoryLock(fs::File);

impl Drop for DirectoryLock {
    /// Closing the file is not enough while a child process, between fork and exec, shares it.
    fn drop(&mut self) {
        if let Err(error) = self.0.unlock() {
            tracing::warn!(%error, "could not unlock the data directory");
        }
    }
}

impl FileSystem for Native {
    fn lock(&self, directory: &Path) -> io::Result<Box<dyn Send + Sync>> {
        let missing = directory.ancestors().take_while(|ancestor| !ancestor.exists()).count();
        private::claim_directory(directory, is_own_file)?;
        directory.ancestors().skip(1).take(missing).try_for_each(|parent| self.sync(parent))?;
        let lock = private::file_options().create(true).append(true).open(directory.join("lock"))?;
        lock.try_lock()?;
        Ok(Box::new(DirectoryLock(lock)))
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<String>> {
        fs::read_dir(directory)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        Ok(Box::new(private::file_options().read(true).create(true).truncate(true).open(path)?))
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        Ok(Box::new(fs::File::options().read(true).write(true).open(path)?))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn sync(&self, directory: &Path) -> io::Result<()> {
        fs::File::open(directory)?.sync_all()
    }
}

impl File for fs::File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}
