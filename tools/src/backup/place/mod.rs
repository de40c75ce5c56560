//! Where backups lie: a directory, or a bucket of an S3-compatible store.
//!
//! An error's SQLSTATE tells its kind: `UNDEFINED_FILE` for a file that is not there, `DUPLICATE_FILE` for one that is
//! there already, and `CONNECTION_FAILURE` if the store could not be reached, and so may yet act on the request.

mod bucket;
mod directory;
mod retry;

use std::io::{Read, Write};

use minuet_types::{Error, Result, bail};

use self::bucket::Bucket;
use self::directory::Directory;

pub struct Place {
    pub name: String,
    store: Box<dyn Backend>,
}

#[derive(Clone, Copy)]
pub enum Access {
    Read,
    /// With the size of the parts of an upload to a bucket, if the user has chosen one.
    Write {
        part_bytes: Option<usize>,
    },
}

/// Errors do not name the file: [`Place`] adds that. Those of its streams are [`Error`]s inside `io::Error`s.
trait Backend {
    fn list(&self) -> Result<Vec<(String, u64)>>;
    fn create(&self, file: &str, bytes: Vec<u8>) -> Result<()>;
    fn upload(&self, file: &str) -> Result<Box<dyn Upload + '_>>;
    fn download(&self, file: &str) -> Result<Box<dyn Read + '_>>;
    fn remove(&self, file: &str) -> Result<()>;
    fn remove_unfinished(&self, is_abandoned: &dyn Fn(&str) -> bool) -> Result<()>;
}

/// Dropping it unfinished removes what has been written.
pub trait Upload: Write {
    /// Makes the file appear.
    fn finish(self: Box<Self>) -> Result<()>;
}

impl Place {
    pub fn open(name: &str, access: Access) -> Result<Place> {
        let store: Result<Box<dyn Backend>> = match name.split_once("://") {
            Some(("s3", location)) => Bucket::open(location, access).map(|bucket| Box::new(bucket) as _),
            Some(_) => {
                bail!(INVALID_PARAMETER_VALUE, "a backup's place is a directory or s3://bucket/prefix, not {name}")
            }
            None => Directory::open(name, access).map(|directory| Box::new(directory) as _),
        };
        let store = store.map_err(|error| prefixed(&format!("could not open {name}"), error))?;
        Ok(Place { name: name.to_owned(), store })
    }

    /// Makes the error name the file.
    pub fn at(&self, file: &str, error: Error) -> Error {
        prefixed(&format!("{}/{file}", self.name.trim_end_matches('/')), error)
    }

    /// Each file's name and size.
    pub fn list(&self) -> Result<Vec<(String, u64)>> {
        self.store.list().map_err(|error| self.at("", error))
    }

    /// Fails if the file exists.
    pub fn create(&self, file: &str, bytes: Vec<u8>) -> Result<()> {
        self.store.create(file, bytes).map_err(|error| self.at(file, error))
    }

    pub fn upload(&self, file: &str) -> Result<Box<dyn Upload + '_>> {
        self.store.upload(file).map_err(|error| self.at(file, error))
    }

    pub fn download(&self, file: &str) -> Result<Box<dyn Read + '_>> {
        self.store.download(file).map_err(|error| self.at(file, error))
    }

    pub fn remove(&self, file: &str) -> Result<()> {
        self.store.remove(file).map_err(|error| self.at(file, error))
    }

    /// Removes what killed uploads have left. `is_abandoned` is asked about a file that may still be being written.
    pub fn remove_unfinished(&self, is_abandoned: impl Fn(&str) -> bool) -> Result<()> {
        self.store.remove_unfinished(&is_abandoned).map_err(|error| self.at("", error))
    }
}

fn prefixed(prefix: &str, mut error: Error) -> Error {
    error.message = format!("{prefix}: {}", error.message);
    error
}
