//! A file that is written under a temporary name, and then renamed into place.

use std::path::Path;

use super::directory::{Directory, NamedFile};
use crate::error::Result;
use crate::file_system::names::DRAFT_EXTENSION;

/// Dropping it before it is published removes it, so that a write that filled the disk gives the room back.
pub struct Draft {
    pub file: NamedFile,
    directory: Directory,
    is_renamed: bool,
}

impl Draft {
    pub(crate) fn create(directory: &Directory, path: &Path) -> Result<Draft> {
        let file = directory.create(path.with_extension(DRAFT_EXTENSION))?;
        Ok(Draft { file, directory: directory.clone(), is_renamed: false })
    }

    /// The contents must have been synced. It can be called again after a failure.
    pub(crate) fn publish(&mut self, path: &Path) -> Result<()> {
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

impl Directory {
    /// After a crash the file has either its old contents or these.
    pub fn replace(&self, path: &Path, contents: &[u8]) -> Result<()> {
        let mut draft = Draft::create(self, path)?;
        draft.file.write(0, contents)?;
        draft.file.sync()?;
        draft.publish(path)
    }
}
