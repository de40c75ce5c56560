//! The manifest: the root of a checkpoint. Replacing it is the checkpoint's commit point.

use std::fs;
use std::path::PathBuf;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::directory::Directory;
use super::format::{self, Magic};
use super::page_file::Location;
use crate::error::{AtPath, Result};
use crate::ids::{BranchId, Lsn, PageAddr, Unused};
use crate::minitransaction::Tip;

const MAGIC: Magic = b"MINUETMF";

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Manifest {
    pub memnodes: usize,
    /// The checkpoint is the store's exact state after this record.
    pub lsn: Lsn,
    pub unused: Unused,
    pub tips: Vec<(BranchId, Tip)>,
    pub records: Vec<(u64, Vec<u8>)>,
    pub pages: HashMap<PageAddr, Location>,
}

impl Manifest {
    pub fn path(directory: &Directory) -> PathBuf {
        directory.file("manifest")
    }

    pub fn read(directory: &Directory) -> Result<Option<Manifest>> {
        let path = Manifest::path(directory);
        if !path.try_exists().at(&path)? {
            return Ok(None);
        }
        let bytes = fs::read(&path).at(&path)?;
        format::unseal(&path, format::check_header(&path, &bytes, MAGIC)?).map(Some)
    }

    pub fn write(&self, directory: &Directory) -> Result<()> {
        directory.replace(&Manifest::path(directory), &[format::header(MAGIC), format::seal(self)?].concat())
    }
}
