//! The foreign-key checks that a transaction has put off.
//!
//! A deferred key is checked like any other, and only a check that fails is put off. At the end the value must have a
//! parent or no child. That test is right whatever happened in between, so a pending check is never taken back.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use minuet_storage::BranchId;
use minuet_types::Value;

use crate::{Deferral, ForeignKey, Oid};

#[derive(Default)]
pub struct Deferred {
    /// What SET CONSTRAINTS has said of all keys, and since then of single ones.
    all: Option<bool>,
    named: HashMap<Oid, bool>,
    pub pending: BTreeMap<PendingCheck, BTreeSet<Vec<Value>>>,
}

/// A foreign key that some values have failed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct PendingCheck {
    pub branch: BranchId,
    pub child: Oid,
    pub key: Oid,
    /// Whether the parent went, or was never there.
    pub lost_parent: bool,
}

impl Deferred {
    pub fn covers(&self, key: &ForeignKey) -> bool {
        let requested = self.named.get(&key.oid).copied().or(self.all);
        key.deferral != Deferral::Never && requested.unwrap_or(key.deferral == Deferral::Initially)
    }

    /// No key means all.
    pub fn request(&mut self, key: Option<Oid>, is_deferred: bool) {
        match key {
            Some(key) => drop(self.named.insert(key, is_deferred)),
            None => (self.all, self.named) = (Some(is_deferred), HashMap::default()),
        }
    }
}
