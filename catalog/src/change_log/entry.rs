//! What an entry of the change log holds: a [`Commit`], and then each [`RowChange`] in the order that it was made.

use minuet_storage::LogEntry;
use minuet_types::{Error, Result, error};
use serde::{Deserialize, Serialize};

use crate::{CommitId, Object, Oid};

/// The order of the fields, and of all variants in this file, is part of the storage format.
#[derive(Debug, Serialize, Deserialize)]
pub struct Commit<'a> {
    pub id: CommitId,
    pub role: &'a str,
    pub message: Option<&'a str>,
    pub kind: CommitKind,
    /// For a merge, a rebase or a reset: the last commit of its source, if the log had one.
    pub source: Option<CommitId>,
    /// The text of its DDL, and of a merge, a restore or a reset, each with the role that ran it.
    #[serde(borrow)]
    pub statements: Vec<(Oid, &'a str)>,
    pub definitions: Vec<DefinitionChange>,
    /// In a bulk commit, the tables whose rows differ between its two snapshots.
    pub bulk_tables: Vec<Oid>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum CommitKind {
    Transaction,
    Merge,
    Restore,
    Reset,
    Revert,
    CherryPick,
    Rebase,
}

/// An object before and after the whole commit, as it is stored.
#[derive(Debug, Serialize, Deserialize)]
pub struct DefinitionChange {
    pub oid: Oid,
    #[serde(with = "serde_bytes")]
    old: Option<Vec<u8>>,
    #[serde(with = "serde_bytes")]
    new: Option<Vec<u8>>,
}

/// A row in its stored form, before and after one change.
///
/// A large value is given in full if it has changed. If not, both sides hold its reference, which may be out of date.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RowChange<'a> {
    pub table: Oid,
    /// Without the table's prefix.
    #[serde(with = "serde_bytes")]
    pub key: &'a [u8],
    /// Set if an update has changed the primary key.
    #[serde(borrow, with = "serde_bytes")]
    pub new_key: Option<&'a [u8]>,
    #[serde(borrow, with = "serde_bytes")]
    pub old: Option<&'a [u8]>,
    #[serde(borrow, with = "serde_bytes")]
    pub new: Option<&'a [u8]>,
}

impl CommitKind {
    pub fn name(self) -> &'static str {
        match self {
            CommitKind::Transaction => "transaction",
            CommitKind::Merge => "merge",
            CommitKind::Restore => "restore",
            CommitKind::Reset => "reset",
            CommitKind::Revert => "revert",
            CommitKind::CherryPick => "cherry pick",
            CommitKind::Rebase => "rebase",
        }
    }
}

impl DefinitionChange {
    pub(super) fn of(oid: Oid, old: Option<&Object>, new: Option<&Object>) -> Result<DefinitionChange> {
        let encode = |object: Option<&Object>| object.map(serde_json::to_vec).transpose().map_err(Error::internal);
        Ok(DefinitionChange { oid, old: encode(old)?, new: encode(new)? })
    }

    pub fn before(&self) -> Result<Option<Object>> {
        self.old.as_deref().map(serde_json::from_slice).transpose().map_err(damaged)
    }

    pub fn after(&self) -> Result<Option<Object>> {
        self.new.as_deref().map(serde_json::from_slice).transpose().map_err(damaged)
    }
}

impl<'a> Commit<'a> {
    pub fn read(entry: &'a LogEntry) -> Result<(Commit<'a>, impl Iterator<Item = Result<RowChange<'a>>>)> {
        let (commit, rest) = postcard::take_from_bytes(&entry.payload).map_err(damaged)?;
        Ok((commit, RowChange::read_all(rest)))
    }
}

impl<'a> RowChange<'a> {
    pub(super) fn read_all(mut rest: &'a [u8]) -> impl Iterator<Item = Result<RowChange<'a>>> {
        std::iter::from_fn(move || {
            let bytes = Some(std::mem::take(&mut rest)).filter(|bytes| !bytes.is_empty())?;
            Some(postcard::take_from_bytes(bytes).map_err(damaged).map(|(change, later)| {
                rest = later;
                change
            }))
        })
    }
}

pub(super) fn push(value: &impl Serialize, out: &mut Vec<u8>) -> Result<()> {
    postcard::to_io(value, out).map(drop).map_err(Error::internal)
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    error!(DATA_CORRUPTED, "an entry of the change log is damaged: {cause}")
}
