//! Storage errors as clients see them.

use std::io::ErrorKind;

use minuet_storage::Error as StorageError;
use minuet_types::{Error, Result, RetryReason, error};

/// Gives a storage error its SQLSTATE.
pub trait OrSqlError<T> {
    fn sql(self) -> Result<T>;
}

impl<T> OrSqlError<T> for minuet_storage::Result<T> {
    #[inline]
    fn sql(self) -> Result<T> {
        self.map_err(translate)
    }
}

#[cold]
pub fn translate(error: StorageError) -> Error {
    match error {
        StorageError::Conflict => RetryReason::StaleRead.into(),
        StorageError::Deadlock => RetryReason::Deadlock.into(),
        StorageError::LeaseLost => RetryReason::LeaseLost.into(),
        StorageError::LockUnavailable => error!(LOCK_NOT_AVAILABLE, "could not obtain lock"),
        StorageError::Interrupted => minuet_types::interrupt::reason(),
        StorageError::BranchGone => error!(UNDEFINED_OBJECT, "the branch has been dropped")
            .with_hint("minuet.branches lists the branches; choose one with SET minuet.branch."),
        StorageError::Locked(_) => {
            error!(IO_ERROR, "{error}").with_hint("Stop that process, or choose another directory with --data.")
        }
        StorageError::MainBranch => error!(DEPENDENT_OBJECTS_STILL_EXIST, "{error}"),
        StorageError::Closed => error!(ADMIN_SHUTDOWN, "{error}"),
        StorageError::Unavailable(_) => {
            error!(CANNOT_CONNECT_NOW, "{error}").with_hint("minuet.nodes shows the replicas.")
        }
        StorageError::OutcomeUnknown => error!(TRANSACTION_RESOLUTION_UNKNOWN, "{error}"),
        StorageError::MemnodeFull => error!(OUT_OF_MEMORY, "{error}").with_hint("Delete data, or add a memnode."),
        StorageError::Refused(_) if error.is_disk_full() => {
            error!(DISK_FULL, "{error}").with_hint("Free some space there. Writes then resume without a restart.")
        }
        StorageError::Refused(_) => error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "{error}"),
        StorageError::NameTaken(_) => error!(DUPLICATE_OBJECT, "{error}"),
        StorageError::NotFound(_) => error!(UNDEFINED_OBJECT, "{error}"),
        StorageError::KeyTooLarge { .. } | StorageError::ValueTooLarge { .. } => {
            error!(PROGRAM_LIMIT_EXCEEDED, "{error}")
        }
        StorageError::Corrupt { .. } => error!(DATA_CORRUPTED, "{error}"),
        StorageError::OutOfMemory(_) => error!(OUT_OF_MEMORY, "out of memory")
            .with_detail(format!("Running {error}."))
            .with_hint("Do the work in smaller parts, or raise the server's --memory-limit."),
        StorageError::Io { ref source, .. }
            if matches!(
                source.kind(),
                ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem | ErrorKind::NotADirectory
            ) =>
        {
            error!(IO_ERROR, "{error}")
                .with_hint("Let this user write to the directory, or choose another with --data.")
        }
        StorageError::Io { ref source, .. }
            if matches!(source.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) =>
        {
            error!(DISK_FULL, "{error}")
                .with_hint("Free some space. If it is the log that could not be written, then restart the server.")
        }
        other => error!(IO_ERROR, "{other}"),
    }
}

#[cfg(test)]
mod tests {
    use minuet_types::SqlState;

    use super::*;

    #[test]
    fn a_full_disk_has_a_state_of_its_own() {
        let state = |kind: ErrorKind| {
            translate(StorageError::Io { path: "log".into(), source: std::io::Error::from(kind).into() }).state
        };
        assert_eq!(state(ErrorKind::StorageFull), SqlState::DISK_FULL);
        assert_eq!(state(ErrorKind::Other), SqlState::IO_ERROR);
    }
}
