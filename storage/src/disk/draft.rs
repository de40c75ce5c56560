//! A file that is written under a temporary name, and then renamed into place.

use std::path::Path;

use super::directory::{DRAFT_EXTENSION, Directory, NamedFile};
use crate::error::Result;

/// Dropping it before it is published removes it, so that a write that filled the disk gives the room back.
pub struct Draft {
    pub file: NamedFile,
    directory: Directory,
    is_renamed: bool,
}

impl Draft {
    pub(super) fn create(directory: &Directory, path: &Path) -> Result<Draft> {
        let file = directory.create(path.with_extension(DRAFT_EXTENSION))?;
        Ok(Draft { file, directory: directory.clone(), is_renamed: false })
    }

    /// The contents must have been synced. It can be called again after a failure.
    pub(super) fn publish(&mut self, path: &Path) -> Result<()> {
        if !self.is_renamed {
            self.directory.rename_unsynced(&self.file.path, path)?;
            self.is_renamed = true;
        }
        self.directory.sync()
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if !self.is_renamed
            && let Err(error) = self.directory.remove_file(&self.file.path)
        {
            tracing::warn!(%error, "could not remove an unfinished file");
        }
    }
}
