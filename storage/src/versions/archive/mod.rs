//! A whole store as a stream of bytes, and back.
//!
//! An archive holds one cut of every branch, the named snapshots, and the bases of future merges. Each version is
//! written as its difference from an older one, so branches stay as cheap as they are in the store. That older one may be
//! in the archive before, which makes this one incremental.
//!
//! ```text
//! archive = Contents  (Version  Changes*)*  End        each as its length, 4 bytes big-endian, and then its bytes
//! ```
//!
//! Trees and snapshots with a slash in their names belong to this store alone, and are left out.

mod export;

use std::collections::BTreeSet;
use std::io::Read;

use serde::{Deserialize, Serialize};

pub use self::export::Export;
pub(crate) use self::export::{read_record, take_inventory};
use crate::disk::{decode, encode};
use crate::error::{Error, Result};
use crate::ids::SnapshotId;
use crate::metadata::{Contents, Frozen};
use crate::minitransaction::Delta;

const PLACE: &str = "the archive";

/// The order of the variants is part of the format.
#[derive(Serialize, Deserialize)]
pub(crate) enum Frame {
    Contents(Contents),
    /// No base stands for an empty tree.
    Version {
        frozen: Frozen,
        base: Option<SnapshotId>,
    },
    Changes(Delta),
    End,
}

impl Frame {
    fn to_bytes(&self) -> Result<Vec<u8>> {
        let body = encode(self)?;
        let length = u32::try_from(body.len()).map_err(|_| Error::corrupt(PLACE, "a frame is too long"))?;
        Ok([&length.to_be_bytes()[..], &body].concat())
    }

    pub fn read(archive: &mut dyn Read) -> Result<Frame> {
        let (mut length, mut body) = ([0; 4], Vec::new());
        archive.read_exact(&mut length).map_err(|cause| Error::corrupt(PLACE, cause))?;
        let mut rest = archive.take(u32::from_be_bytes(length).into());
        rest.read_to_end(&mut body).map_err(|cause| Error::corrupt(PLACE, cause))?;
        match decode(PLACE, &mut &body[..])? {
            Frame::Changes(delta) if !delta.puts.is_well_formed() || !delta.deletes.is_well_formed() => {
                Err(Error::corrupt(PLACE, "its entries are malformed"))
            }
            frame => Ok(frame),
        }
    }
}

impl Contents {
    /// Reads no further than the start of the archive.
    pub fn read(archive: &mut dyn Read) -> Result<Contents> {
        match Frame::read(archive)? {
            Frame::Contents(contents) => Ok(contents),
            _ => Err(Error::corrupt(PLACE, "it does not start with its contents")),
        }
    }

    /// Reads a whole archive, and proves that it gives each of its versions, given those of the one before.
    pub fn verify(archive: &mut dyn Read, earlier: &[SnapshotId]) -> Result<Contents> {
        let contents = Contents::read(archive)?;
        let mut known: BTreeSet<_> = earlier.iter().copied().filter(|_| contents.is_incremental).collect();
        loop {
            match Frame::read(archive)? {
                Frame::Version { base: Some(base), .. } if !known.contains(&base) => return Err(lacking(base)),
                Frame::Version { frozen, .. } => _ = known.insert(frozen.id),
                Frame::Changes(_) => {}
                Frame::Contents(_) => return Err(out_of_order()),
                Frame::End => break,
            }
        }
        contents
            .versions
            .iter()
            .find(|id| !known.contains(id))
            .map_or(Ok(()), |id| Err(lacking(*id)))
            .map(|()| contents)
    }
}

pub(crate) fn lacking(version: SnapshotId) -> Error {
    Error::corrupt(PLACE, format_args!("it needs version {}, which neither it nor the one before has", version.0))
}

pub(crate) fn out_of_order() -> Error {
    Error::corrupt(PLACE, "its frames are out of order")
}
