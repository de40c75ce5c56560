//! Which branches draw a sequence's values from a counter other than the shared one: see [`super::sequence`].
//!
//! ```text
//! "override:" branch  shared counter   → an override, as JSON
//! ```
//!
//! They lie in the counters' tree. `branch` has 8 bytes and the counter 4, big-endian.

use std::collections::hash_map::Entry;

use foldhash::HashMap;
use minuet_storage::{BranchId, Direction, Durability, KeyRange, Store, Transaction};
use minuet_types::{Error, Result, error};
use serde::{Deserialize, Serialize};

use super::{Position, generation_of};
use crate::{Oid, OrSqlError};

const PREFIX: &[u8] = b"override:";

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Override {
    /// The counter that it stands in for.
    pub shared: Oid,
    pub counter: Oid,
    /// For a sequence that was set back, where the shared counter stood then. The override ends there.
    pub until: Option<Position>,
}

pub(super) struct Overrides {
    store: Store,
    system_branch: BranchId,
    /// Those of each branch that has been asked about, by their shared counters.
    known: HashMap<BranchId, HashMap<Oid, Override>>,
    generation: u64,
}

impl Overrides {
    pub fn new(store: &Store, system_branch: BranchId) -> Overrides {
        Overrides { store: store.clone(), system_branch, known: HashMap::default(), generation: 0 }
    }

    pub fn get(&mut self, branch: BranchId, shared: Oid) -> Result<Option<Override>> {
        Ok(self.of_branch(branch)?.get(&shared).copied())
    }

    pub fn of_branch(&mut self, branch: BranchId) -> Result<&HashMap<Oid, Override>> {
        let generation = generation_of(&self.store);
        if std::mem::replace(&mut self.generation, generation) != generation {
            self.known.clear();
        }
        let vacant = match self.known.entry(branch) {
            Entry::Occupied(known) => return Ok(known.into_mut()),
            Entry::Vacant(vacant) => vacant,
        };
        let range = KeyRange::prefix(&branch_prefix(branch));
        let entries = self.store.begin().scan(self.system_branch, &range, Direction::Forward, usize::MAX).sql()?;
        let parse = |(_, json): (&[u8], &[u8])| match serde_json::from_slice::<Override>(json) {
            Ok(each) => Ok((each.shared, each)),
            Err(cause) => Err(error!(DATA_CORRUPTED, "the position of a sequence is damaged: {cause}")),
        };
        Ok(vacant.insert(entries.iter().map(parse).collect::<Result<_>>()?))
    }

    pub fn put(&mut self, branch: BranchId, overrides: &[Override]) -> Result<()> {
        self.change(branch, |transaction, system| {
            overrides.iter().try_for_each(|each| {
                let json = serde_json::to_vec(each).map_err(Error::internal)?;
                transaction.put(system, &key(branch, each.shared), &json).sql()
            })
        })
    }

    pub fn remove(&mut self, branch: BranchId, shared: Oid) -> Result<()> {
        if self.get(branch, shared)?.is_none() {
            return Ok(());
        }
        self.change(branch, |transaction, system| transaction.delete(system, &key(branch, shared)).sql())
    }

    pub fn remove_branch(&mut self, branch: BranchId) -> Result<()> {
        if self.of_branch(branch)?.is_empty() {
            self.known.remove(&branch);
            return Ok(());
        }
        let range = KeyRange::prefix(&branch_prefix(branch));
        self.change(branch, |transaction, system| transaction.delete_range(system, &range).sql())
    }

    fn change(&mut self, branch: BranchId, write: impl FnOnce(&mut Transaction, BranchId) -> Result<()>) -> Result<()> {
        self.known.remove(&branch);
        let mut transaction = self.store.begin();
        transaction.announce();
        write(&mut transaction, self.system_branch)?;
        transaction.commit(Durability::Synced).sql().map(drop)
    }
}

fn branch_prefix(branch: BranchId) -> Vec<u8> {
    [PREFIX, &branch.0.to_be_bytes()].concat()
}

fn key(branch: BranchId, shared: Oid) -> Vec<u8> {
    [&branch_prefix(branch)[..], &shared.0.to_be_bytes()].concat()
}
