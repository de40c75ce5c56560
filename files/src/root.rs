//! The directory whose files a server's queries may read.

use std::collections::VecDeque;
use std::fs::{self, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use minuet_types::{Error, Result, bail, error, interrupt};
use parking_lot::Mutex;

use crate::input::{is_pattern, matching, unreadable};
use crate::table::{FileTable, Request};

/// The most that one pattern may match.
const MAX_FILES: usize = 10_000;
const MAX_PATH_BYTES: usize = 4096;
/// Finding a CSV file's types takes a pass over it, which later queries are spared.
const MAX_CACHED_TABLES: usize = 16;

pub struct FileRoot {
    /// With no link in it.
    directory: PathBuf,
    /// The same as it was given, by which a query may name it too.
    given: PathBuf,
    /// The most recently opened first.
    tables: Mutex<VecDeque<Arc<FileTable>>>,
}

/// A file as it was when a table was opened.
#[derive(PartialEq)]
pub(crate) struct FileVersion {
    pub path: PathBuf,
    /// Its path from the root, for messages.
    pub name: String,
    identity: (u64, u64, u64, i64, i64),
}

fn identity(file: &Metadata) -> (u64, u64, u64, i64, i64) {
    (file.dev(), file.ino(), file.len(), file.ctime(), file.ctime_nsec())
}

fn outside(path: &str) -> Error {
    error!(INSUFFICIENT_PRIVILEGE, "path \"{path}\" leads outside the server's --file-root")
}

fn not_opened(name: &str, cause: &io::Error) -> Error {
    match cause.kind() {
        ErrorKind::NotFound | ErrorKind::NotADirectory => error!(UNDEFINED_FILE, "file \"{name}\" does not exist"),
        _ => unreadable(name, cause),
    }
}

impl FileVersion {
    pub fn require_unchanged(&self) -> Result<()> {
        if identity(&fs::metadata(&self.path).map_err(|cause| not_opened(&self.name, &cause))?) != self.identity {
            bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "file \"{}\" has changed since the statement began", self.name);
        }
        Ok(())
    }
}

impl FileRoot {
    pub fn new(directory: &Path) -> Result<FileRoot> {
        let found = fs::canonicalize(directory).ok().filter(|found| found.is_dir() && found.to_str().is_some());
        let Some((found, given)) = found.zip(std::path::absolute(directory).ok()) else {
            bail!(INVALID_PARAMETER_VALUE, "--file-root {} is not a directory", directory.display());
        };
        Ok(FileRoot { directory: found, given, tables: Mutex::default() })
    }

    /// `path` names one file, or is a pattern.
    pub fn open(&self, path: &str, request: Request) -> Result<Arc<FileTable>> {
        let files = self.find(path)?;
        let is_same = |table: &&Arc<FileTable>| table.path == path && table.request == request && table.files == files;
        if let Some(table) = self.tables.lock().iter().find(is_same) {
            return Ok(table.clone());
        }
        let table = Arc::new(FileTable::open(path, files, request)?);
        let mut tables = self.tables.lock();
        tables.push_front(table.clone());
        tables.truncate(MAX_CACHED_TABLES);
        Ok(table)
    }

    fn find(&self, path: &str) -> Result<Vec<FileVersion>> {
        if path.len() > MAX_PATH_BYTES {
            bail!(PROGRAM_LIMIT_EXCEEDED, "a path may have at most {MAX_PATH_BYTES} bytes");
        }
        let within = |root| Path::new(path).strip_prefix(root).ok();
        let relative = within(&self.directory).or_else(|| within(&self.given)).unwrap_or(Path::new(path));
        // Before the disk is asked, so that the error says nothing about what lies outside.
        if !relative.components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir)) {
            return Err(outside(path));
        }
        let plain = self.directory.join(relative);
        if !is_pattern(path) || plain.exists() {
            return Ok(vec![self.version_of(&plain, path)?]);
        }
        let pattern = Path::new(&glob::Pattern::escape(&self.directory.to_string_lossy())).join(relative);
        let matches = matching(&pattern.to_string_lossy());
        let mut files = Vec::new();
        for found in
            matches.map_err(|cause| error!(INVALID_PARAMETER_VALUE, "invalid pattern \"{path}\": {}", cause.msg))?
        {
            interrupt::poll()?;
            let found = found.map_err(|cause| unreadable(path, cause.error()))?;
            if files.len() == MAX_FILES {
                bail!(PROGRAM_LIMIT_EXCEEDED, "pattern \"{path}\" matches more than {MAX_FILES} files");
            } else if !found.is_dir() {
                files.push(self.version_of(&found, path)?);
            }
        }
        if files.is_empty() {
            bail!(UNDEFINED_FILE, "no file matches \"{path}\"");
        }
        Ok(files)
    }

    /// `asked` is the path or pattern that led to the file.
    fn version_of(&self, file: &Path, asked: &str) -> Result<FileVersion> {
        // A link may lead out even where the file at its end does not exist.
        let nearest = file.ancestors().find_map(|ancestor| fs::canonicalize(ancestor).ok());
        if !nearest.is_some_and(|nearest| nearest.starts_with(&self.directory)) {
            return Err(outside(asked));
        }
        let name = file.strip_prefix(&self.directory).map_or(asked.into(), Path::to_string_lossy).into_owned();
        let path = fs::canonicalize(file).map_err(|cause| not_opened(&name, &cause))?;
        let metadata = fs::metadata(&path).map_err(|cause| not_opened(&name, &cause))?;
        if !path.starts_with(&self.directory) {
            return Err(outside(asked));
        } else if !metadata.is_file() {
            bail!(WRONG_OBJECT_TYPE, "\"{asked}\" is not a regular file");
        }
        Ok(FileVersion { path, name, identity: identity(&metadata) })
    }
}
