//! A directory as the place of backups. Only its owner can read what is written there.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::PathBuf;

use minuet_storage::private;
use minuet_types::{Error, Result, error};
use tempfile::NamedTempFile;

use super::{Access, Backend, Upload};
use crate::backup::manifest::number_of;

/// Ends the name of a file that is being written. Its writer holds a lock on it.
const PARTIAL_SUFFIX: &str = ".partial";

pub struct Directory(PathBuf);

struct PartialFile<'d> {
    directory: &'d Directory,
    name: String,
    file: NamedTempFile,
}

fn failure(cause: io::Error) -> Error {
    match cause.kind() {
        ErrorKind::NotFound => error!(UNDEFINED_FILE, "{cause}"),
        ErrorKind::AlreadyExists => error!(DUPLICATE_FILE, "{cause}"),
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => error!(DISK_FULL, "{cause}"),
        _ => error!(IO_ERROR, "{cause}"),
    }
}

impl Directory {
    pub fn open(name: &str, access: Access) -> Result<Directory> {
        let path = PathBuf::from(name);
        match access {
            Access::Read => fs::read_dir(&path).map(drop).map_err(failure)?,
            Access::Write { part_bytes: None } => {
                private::claim_directory(&path, |file| number_of(file).is_some()).map_err(failure)?
            }
            Access::Write { .. } => {
                return Err(error!(INVALID_PARAMETER_VALUE, "--part-size applies only to a bucket"));
            }
        }
        Ok(Directory(path))
    }
}

impl Backend for Directory {
    fn list(&self) -> Result<Vec<(String, u64)>> {
        let mut files = Vec::new();
        for entry in fs::read_dir(&self.0).map_err(failure)? {
            let entry = entry.map_err(failure)?;
            match fs::metadata(entry.path()) {
                Ok(metadata) => files.push((entry.file_name().to_string_lossy().into_owned(), metadata.len())),
                // A backup that is running has just renamed it.
                Err(cause) if cause.kind() == ErrorKind::NotFound => {}
                Err(cause) => return Err(failure(cause)),
            }
        }
        Ok(files)
    }

    fn create(&self, file: &str, bytes: Vec<u8>) -> Result<()> {
        let mut upload = self.upload(file)?;
        upload.write_all(&bytes).map_err(failure)?;
        upload.finish()
    }

    fn upload(&self, name: &str) -> Result<Box<dyn Upload + '_>> {
        let file = tempfile::Builder::new().prefix(&format!("{name}.")).suffix(PARTIAL_SUFFIX).tempfile_in(&self.0);
        let file = file.map_err(failure)?;
        // On a file system without locks, the file is left alone until its number has been used.
        let _ = file.as_file().try_lock();
        Ok(Box::new(PartialFile { directory: self, name: name.to_owned(), file }))
    }

    fn download(&self, file: &str) -> Result<Box<dyn Read + '_>> {
        Ok(Box::new(File::open(self.0.join(file)).map_err(failure)?))
    }

    fn remove(&self, file: &str) -> Result<()> {
        fs::remove_file(self.0.join(file)).map_err(failure)
    }

    fn remove_unfinished(&self, is_abandoned: &dyn Fn(&str) -> bool) -> Result<()> {
        for (name, _) in self.list()?.into_iter().filter(|(name, _)| number_of(name).is_some()) {
            let has_no_writer = || File::open(self.0.join(&name)).is_ok_and(|file| file.try_lock().is_ok());
            // Earlier releases ended such a name with # and a number, and took no lock.
            if name.ends_with(PARTIAL_SUFFIX) && (is_abandoned(&name) || has_no_writer())
                || name.contains('#') && is_abandoned(&name)
            {
                self.remove(&name)?;
            }
        }
        Ok(())
    }
}

impl Write for PartialFile<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.as_file().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Upload for PartialFile<'_> {
    fn finish(self: Box<Self>) -> Result<()> {
        self.file.as_file().sync_all().map_err(failure)?;
        self.file.persist_noclobber(self.directory.0.join(&self.name)).map_err(|cause| failure(cause.error))?;
        File::open(&self.directory.0).and_then(|directory| directory.sync_all()).map_err(failure)
    }
}
