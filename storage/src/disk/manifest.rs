//! The manifest: the root of a checkpoint. Replacing it is the checkpoint's commit point.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::directory::Directory;
use super::format::{self, Magic};
use super::page_file::Location;
use crate::error::Result;
use crate::ids::{BranchId, Lsn, PageAddr, Unused};
use crate::limits::MAX_MEMNODES;
use crate::minitransaction::Tip;

const NAME: &str = "manifest";
/// No store counts this far, and a counter that starts below it cannot overflow.
const MAX_COUNTER: u64 = 1 << 55;
const MAGIC: Magic = b"MINUETMF";

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub memnodes: usize,
    /// The checkpoint is the store's exact state after this record.
    pub lsn: Lsn,
    pub unused: Unused,
    pub tips: Vec<(BranchId, Tip)>,
    pub records: Vec<(u64, Vec<u8>)>,
    pub pages: HashMap<PageAddr, Location>,
}

pub(crate) fn holds_store(directory: &Path) -> bool {
    directory.join(NAME).is_file()
}

impl Manifest {
    pub fn path(directory: &Directory) -> PathBuf {
        directory.file(NAME)
    }

    /// One of an earlier version is written again, so that earlier releases refuse the directory from then on.
    pub fn read_and_upgrade(directory: &Directory) -> Result<Option<Manifest>> {
        if !directory.contains(NAME)? {
            return Ok(None);
        }
        let file = directory.open(Manifest::path(directory))?;
        let bytes = file.read_all()?;
        let manifest: Manifest = format::unseal(&file.path, format::check_header(&file.path, &bytes, MAGIC)?)?;
        if !manifest.is_well_formed() {
            return Err(file.damaged("its numbers are not valid"));
        }
        if format::is_outdated(&bytes, MAGIC) {
            manifest.write(directory)?;
        }
        Ok(Some(manifest))
    }

    fn is_well_formed(&self) -> bool {
        (1..=MAX_MEMNODES).contains(&self.memnodes)
            && self.pages.keys().all(|addr| addr.memnode() < self.memnodes)
            && [self.lsn.0, self.unused.id, self.unused.page_serial].iter().all(|counter| *counter < MAX_COUNTER)
    }

    /// How much of each page file is in use.
    pub fn live_bytes(&self) -> BTreeMap<u64, u64> {
        let mut files = BTreeMap::<u64, u64>::new();
        for location in self.pages.values() {
            let live = files.entry(location.file).or_default();
            *live = live.saturating_add(location.bytes);
        }
        files
    }

    pub fn write(&self, directory: &Directory) -> Result<()> {
        directory.replace(&Manifest::path(directory), &[format::header(MAGIC), format::seal(self)?].concat())
    }
}
