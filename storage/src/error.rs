//! What can go wrong.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, thiserror::Error, Serialize, Deserialize)]
pub enum Error {
    /// Something that the transaction read has changed. Running it again may succeed.
    #[error("the transaction conflicts with a concurrent one")]
    Conflict,
    #[error("deadlock detected")]
    Deadlock,
    #[error("the lock is held by another transaction")]
    LockUnavailable,
    #[error("the wait for a lock was interrupted")]
    Interrupted,
    #[error("the branch has been dropped")]
    BranchGone,
    #[error("the main branch cannot be dropped")]
    MainBranch,
    #[error("the name \"{0}\" is already in use")]
    NameTaken(String),
    /// Holds the kind and name of what is missing, such as `snapshot "monday"`.
    #[error("{0} does not exist")]
    NotFound(String),
    #[error("key of {size} bytes exceeds the limit of {limit}")]
    KeyTooLarge { size: usize, limit: usize },
    #[error("value of {size} bytes exceeds the limit of {limit}")]
    ValueTooLarge { size: usize, limit: usize },
    #[error("transactions and queries may hold {} MB of memory together", .0 >> 20)]
    OutOfMemory(usize),
    /// `place` is a file's path or a page's address.
    #[error("{place} is damaged: {reason}")]
    Corrupt { place: String, reason: String },
    #[error("data directory {} is in use by another process", .0.display())]
    Locked(PathBuf),
    #[error("{} has format version {found}, but this release reads only up to {supported}", path.display())]
    NewerFormat { path: PathBuf, found: u32, supported: u32 },
    #[error("the store has been closed")]
    Closed,
    /// Nothing was changed.
    #[error("the cluster is unavailable: {0}")]
    Unavailable(String),
    #[error("contact with the cluster was lost during the commit, which may or may not take effect")]
    OutcomeUnknown,
    /// The cluster has not heard from this proxy for too long, and has freed its locks and snapshots.
    #[error("the proxy lost its lease on locks and snapshots")]
    LeaseLost,
    #[error("a memnode has reached its memory limit")]
    MemnodeFull,
    /// A request to a cluster that cannot be met, and why.
    #[error("{0}")]
    Refused(String),
    /// It is never sent to another process, and must stay the last.
    #[serde(skip)]
    #[error("could not access {}: {source}", path.display())]
    Io { path: PathBuf, source: Arc<io::Error> },
}

/// How a refusal for lack of disk space starts. A variant of its own would break users' exhaustive matches.
const DISK_FULL: &str = "no space left on the disk of ";

impl Error {
    /// A memnode refuses to write because these replicas lack room. Nothing was changed.
    pub fn disk_full(replicas: &str) -> Error {
        Error::Refused(format!("{DISK_FULL}{replicas}"))
    }

    /// Whether freeing disk space would help.
    pub fn is_disk_full(&self) -> bool {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        match self {
            Error::Io { source, .. } => matches!(source.kind(), StorageFull | QuotaExceeded | FileTooLarge),
            Error::Refused(reason) => reason.starts_with(DISK_FULL),
            _ => false,
        }
    }

    pub(crate) fn corrupt(place: impl ToString, reason: impl ToString) -> Error {
        Error::Corrupt { place: place.to_string(), reason: reason.to_string() }
    }
}

/// Names the file in an I/O error.
pub(crate) trait AtPath<T> {
    fn at(self, path: &Path) -> Result<T>;
}

impl<T> AtPath<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|source| Error::Io { path: path.to_owned(), source: Arc::new(source) })
    }
}

/// Why one try at an operation failed.
#[derive(Debug)]
pub(crate) enum Fault {
    /// It relied on a tip or page that has since been replaced. Callers never see this: the operation is tried again.
    Stale,
    Failed(Error),
}

pub(crate) type Attempt<T> = Result<T, Fault>;

impl From<Error> for Fault {
    fn from(error: Error) -> Fault {
        Fault::Failed(error)
    }
}
