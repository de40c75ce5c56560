//! What a store's locks and files are at the moment.

use std::fs;

use super::Store;
use crate::error::{AtPath, Result};
use crate::file_system::names::Series;
use crate::locks::LockInfo;

impl Store {
    /// The locks that someone waits for, and the others whose keys are of interest. None in a cluster, where the
    /// metadata leader has them.
    pub fn locks(&self, is_of_interest: impl Fn(&[u8]) -> bool) -> Option<Vec<LockInfo>> {
        (!self.is_clustered()).then(|| self.parts.locks.list(is_of_interest))
    }

    /// The [parties](crate::Transaction::in_party) whose locks this one waits for. None in a cluster.
    pub fn blockers_of(&self, party: u64) -> Option<Vec<u64>> {
        (!self.is_clustered()).then(|| self.parts.locks.blockers_of(party))
    }

    /// The bytes in the store's directory, by what they hold. Empty if it has no directory.
    pub fn disk_usage(&self) -> Result<Vec<(&'static str, u64)>> {
        let Some(directory) = &self.parts.directory else { return Ok(Vec::new()) };
        let (mut pages, mut log, mut manifest, mut other) = (0, 0, 0, 0);
        for entry in fs::read_dir(directory).at(directory)? {
            let entry = entry.at(directory)?;
            // A file that has just been removed takes no room.
            let bytes = entry.metadata().map_or(0, |metadata| metadata.len());
            *match &*entry.file_name().to_string_lossy() {
                name if name.starts_with(Series::Pages.prefix()) => &mut pages,
                name if name.starts_with(Series::Log.prefix()) || name.starts_with("spare-log") => &mut log,
                name if name.starts_with("manifest") => &mut manifest,
                _ => &mut other,
            } += bytes;
        }
        let live = self.parts.proxy.coordinator.filed_bytes().min(pages);
        Ok(vec![("pages", live), ("dead_pages", pages - live), ("log", log), ("manifest", manifest), ("other", other)])
    }
}
