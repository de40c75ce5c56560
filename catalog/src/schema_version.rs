//! The number that tells one set of definitions from every other.
//!
//! Each branch stores the number of its committed definitions. So one point read tells whether a parsed catalog, or a
//! plan made from it, is current, and versions with the same definitions share one catalog.
//!
//! Several transactions can change a branch's definitions at once. Each sees the committed ones under its own changes,
//! and numbers that mixture in a [`Draft`]. Only at its commit does it replace the branch's number.

use minuet_storage::{BranchId, LockMode};
use minuet_types::{Result, error};

use crate::{Counters, LockWait, Transaction, Version, layout};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct SchemaVersion {
    number: u64,
    /// For a draft: the committed number, if others have changed it since the draft was made.
    rebased_on: Option<u64>,
}

/// A transaction's uncommitted changes to one branch's definitions. It is kept among the transaction's writes, so that
/// savepoints undo it with them, and is removed before the commit.
#[derive(Clone, Copy)]
struct Draft {
    /// Stands for the definitions numbered `base` under the transaction's changes.
    number: u64,
    base: u64,
    /// What to commit in place of `number` if the base has changed.
    spare: u64,
}

impl SchemaVersion {
    /// Of a database that has seen no DDL: it holds `public` alone.
    pub(crate) const FRESH: SchemaVersion = SchemaVersion::numbered(0);

    const fn numbered(number: u64) -> SchemaVersion {
        SchemaVersion { number, rebased_on: None }
    }

    /// That of the definitions which the transaction sees now.
    pub fn read(transaction: &Transaction, version: &Version) -> Result<SchemaVersion> {
        let committed = transaction.committed_schema_number(version)?;
        if transaction.edited_branches().is_empty() {
            return Ok(SchemaVersion::numbered(committed));
        }
        let draft = version.branch().map_or(Ok(None), |branch| Draft::read(transaction, branch))?;
        Ok(match draft {
            None => SchemaVersion::numbered(committed),
            Some(draft) if draft.base == committed => SchemaVersion::numbered(draft.number),
            Some(draft) => SchemaVersion { number: draft.number, rebased_on: Some(committed) },
        })
    }

    /// Records that the transaction has changed these definitions, which it has just read, and numbers the result.
    pub(crate) fn advance(self, transaction: &Transaction, counters: &Counters, branch: BranchId) -> Result<Self> {
        let earlier_base = Draft::read(transaction, branch)?.map(|draft| draft.base);
        let base = self.rebased_on.or(earlier_base).unwrap_or(self.number);
        let (number, spare) = (counters.next_schema_version()?, counters.next_schema_version()?);
        transaction.put(branch, layout::DRAFT_KEY, [number, base, spare].map(u64::to_be_bytes).as_flattened())?;
        transaction.edited_branches().insert(branch);
        Ok(SchemaVersion::numbered(number))
    }

    /// Turns the transaction's draft, if it still has one, into the branch's next number. The commit must follow.
    pub(crate) fn publish(transaction: &Transaction, branch: BranchId) -> Result<()> {
        let Some(draft) = Draft::read(transaction, branch)? else { return Ok(()) };
        // The lock keeps the committed number as it is until the commit.
        transaction.lock(branch, layout::DRAFT_KEY, LockMode::Exclusive, LockWait::Block)?;
        let committed = committed_number(transaction.peek(&Version::Branch(branch), layout::SCHEMA_VERSION_KEY)?)?;
        let number = if committed == draft.base { draft.number } else { draft.spare };
        transaction.delete(branch, layout::DRAFT_KEY)?;
        transaction.put(branch, layout::SCHEMA_VERSION_KEY, &number.to_be_bytes())
    }
}

impl Draft {
    fn read(transaction: &Transaction, branch: BranchId) -> Result<Option<Draft>> {
        if !transaction.edited_branches().contains(&branch) {
            return Ok(None);
        }
        let Some(bytes) = transaction.peek(&Version::Branch(branch), layout::DRAFT_KEY)? else { return Ok(None) };
        let [number, base, spare] = numbers(&bytes)?;
        Ok(Some(Draft { number, base, spare }))
    }
}

pub(crate) fn committed_number(stored: Option<Vec<u8>>) -> Result<u64> {
    stored.map_or(Ok(SchemaVersion::FRESH.number), |bytes| numbers(&bytes).map(|[number]| number))
}

fn numbers<const N: usize>(bytes: &[u8]) -> Result<[u64; N]> {
    if let (chunks, []) = bytes.as_chunks()
        && let Ok(chunks) = <[[u8; 8]; N]>::try_from(chunks)
    {
        return Ok(chunks.map(u64::from_be_bytes));
    }
    Err(error!(DATA_CORRUPTED, "the schema's version is damaged"))
}
