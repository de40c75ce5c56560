//! Files and directories that only their owner can read. Data and backups hold every row, and passwords' verifiers.

use std::fs::{self, DirBuilder, OpenOptions, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

const OWNER_BITS: u32 = 0o700;
const OTHERS_BITS: u32 = 0o007;

/// Options for writing, under which a new file has the mode 0600.
pub fn file_options() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).mode(0o600);
    options
}

/// Makes the directory with the mode 0700, if it is missing. Missing parents get the usual mode.
///
/// If it exists, this closes those of its files that `is_own` accepts, and the directory itself unless it also holds
/// someone else's files. What is open to a group but not to everyone stays so, since an administrator chose that.
pub fn claim_directory(directory: &Path, is_own: impl Fn(&str) -> bool) -> io::Result<()> {
    if !directory.exists() {
        directory.parent().filter(|parent| !parent.exists()).map_or(Ok(()), fs::create_dir_all)?;
        return DirBuilder::new().recursive(true).mode(OWNER_BITS).create(directory);
    }
    let mut is_shared = false;
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        match entry.file_name().to_str() {
            Some(name) if is_own(name) => close_to_others(&entry.path()),
            Some("lost+found") => {}
            _ => is_shared = true,
        }
    }
    if !is_shared {
        close_to_others(directory);
    }
    Ok(())
}

/// A failure is no reason to refuse the data: the file may belong to another user, or its file system have no modes.
fn close_to_others(path: &Path) {
    let closed = fs::metadata(path).and_then(|metadata| match metadata.permissions().mode() {
        mode if mode & OTHERS_BITS == 0 => Ok(()),
        mode => fs::set_permissions(path, Permissions::from_mode(mode & OWNER_BITS)),
    });
    if let Err(error) = closed {
        tracing::warn!(%error, "could not close {} to other users", path.display());
    }
}
