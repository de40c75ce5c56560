//! The manifest: the root of a checkpoint. Replacing it is the checkpoint's commit point.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::directory::{Directory, NamedFile};
use super::draft::Draft;
use super::format::{self, Magic};
use super::page_file::{Location, PageFile};
use super::page_table::{Entry, PageTable, PageTableBuilder};
use crate::error::Result;
use crate::ids::{BranchId, Lsn, PageAddr, Unused};
use crate::limits::MAX_MEMNODES;
use crate::minitransaction::Tip;

const NAME: &str = "manifest";
/// No store counts this far, and a counter that starts below it cannot overflow.
const MAX_COUNTER: u64 = 1 << 55;
const MAGIC: Magic = b"MINUETMF";
const WRITE_BUFFER_BYTES: usize = 256 << 10;

/// In the file, the list of pages follows these fields.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub memnodes: usize,
    /// The checkpoint is the store's exact state after this record.
    pub lsn: Lsn,
    pub unused: Unused,
    pub tips: Vec<(BranchId, Tip)>,
    pub records: Vec<(u64, Vec<u8>)>,
}

pub(crate) fn holds_store(directory: &Path) -> bool {
    directory.join(NAME).is_file()
}

impl Manifest {
    pub fn path(directory: &Directory) -> PathBuf {
        directory.file(NAME)
    }

    /// One of an earlier version is written again, so that earlier releases refuse the directory from then on.
    pub fn read_and_upgrade(directory: &Directory) -> Result<Option<(Manifest, PageTable)>> {
        if !directory.contains(NAME)? {
            return Ok(None);
        }
        let file = directory.open(Manifest::path(directory))?;
        let bytes = file.read_all()?;
        let mut body = format::verify(&file.path, format::check_header(&file.path, &bytes, MAGIC)?)?;
        let manifest: Manifest = format::decode(file.path.display(), &mut body)?;
        if !manifest.is_well_formed() {
            return Err(file.damaged("its numbers are not valid"));
        }
        let pages = manifest.read_pages(&file, body)?.finish(|number| PageFile::open(directory, number))?;
        if format::is_outdated(&bytes, MAGIC) {
            manifest.write(directory, &pages)?;
        }
        Ok(Some((manifest, pages)))
    }

    fn is_well_formed(&self) -> bool {
        (1..=MAX_MEMNODES).contains(&self.memnodes)
            && [self.lsn.0, self.unused.id, self.unused.page_serial].iter().all(|counter| *counter < MAX_COUNTER)
    }

    fn read_pages(&self, file: &NamedFile, mut list: &[u8]) -> Result<PageTableBuilder> {
        let count: usize = format::decode(file.path.display(), &mut list)?;
        let listed = || {
            let mut rest = list;
            (0..count).map(move |_| format::decode::<(PageAddr, Location)>(file.path.display(), &mut rest))
        };
        let (mut builder, mut last) = (PageTableBuilder::with_capacity(list.len()), None);
        let mut add = |(addr, location): (PageAddr, Location)| {
            if addr.memnode() >= self.memnodes || last.replace(addr) == Some(addr) {
                return Err(file.damaged("its list of pages is not valid"));
            }
            builder.push(Entry { addr, location, lsn: self.lsn })
        };
        // Format 1 lists them in any order.
        if listed().map_while(Result::ok).is_sorted_by_key(|(addr, _)| addr) {
            listed().try_for_each(|page| add(page?))?;
        } else {
            let mut pages = listed().collect::<Result<Vec<_>>>()?;
            pages.sort_unstable();
            pages.into_iter().try_for_each(add)?;
        }
        Ok(builder)
    }

    pub fn write(&self, directory: &Directory, pages: &PageTable) -> Result<()> {
        let path = Manifest::path(directory);
        let mut draft = Draft::create(directory, &path)?;
        let (mut buffer, mut written, mut checksum) = (format::header(MAGIC), 0, crc32fast::Hasher::new());
        let mut unsummed = buffer.len();
        format::encode_onto(&mut buffer, &(self, pages.len()))?;
        for Entry { addr, location, .. } in pages.entries() {
            format::encode_onto(&mut buffer, &(addr, location))?;
            if buffer.len() >= WRITE_BUFFER_BYTES {
                checksum.update(&buffer[unsummed..]);
                draft.file.write(written, &buffer)?;
                (written, unsummed) = (written + buffer.len() as u64, 0);
                buffer.clear();
            }
        }
        checksum.update(&buffer[unsummed..]);
        buffer.extend(checksum.finalize().to_le_bytes());
        draft.file.write(written, &buffer)?;
        draft.file.sync()?;
        draft.publish(&path)
    }
}
