//! The checks and the triggers that a transaction has put off.
//!
//! A deferred key is checked like any other, and only a check that fails is put off. At the end the value must have a
//! parent or no child. That test is right whatever happened in between, so a pending check is never taken back.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use minuet_storage::BranchId;
use minuet_types::Value;

use crate::{Deferral, ForeignKey, Oid, Trigger, TriggerEvent};

#[derive(Default)]
pub struct Deferred {
    /// What SET CONSTRAINTS has said, in order, of one constraint or of all.
    requests: Vec<(Option<Oid>, bool)>,
    pub pending: BTreeMap<PendingCheck, BTreeSet<Vec<Value>>>,
    /// The keys of deferrable unique constraints that several rows have had, by branch, table and index.
    /// For an exclusion constraint, the keys of the rows that have had a conflict.
    pub repeated: BTreeMap<(BranchId, Oid, Oid), BTreeSet<Vec<Value>>>,
    /// In the order of their events. One that has fired stays, so that a rollback to a savepoint can bring it back.
    pub triggers: Vec<PendingTrigger>,
    /// The places in `triggers` of those that have fired, in the order in which they did.
    pub fired: Vec<usize>,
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

/// A deferred constraint trigger, and the row that it is to fire for.
#[derive(Clone)]
pub struct PendingTrigger {
    pub branch: BranchId,
    pub table: Oid,
    pub trigger: Arc<Trigger>,
    pub event: TriggerEvent,
    pub old: Value,
    pub new: Value,
}

/// How far a transaction's deferred triggers and SET CONSTRAINTS had come at a savepoint.
#[derive(Clone, Copy)]
pub(crate) struct DeferredMark {
    triggers: usize,
    fired: usize,
    requests: usize,
}

impl Deferred {
    /// Whether nothing is left to do before the commit.
    pub fn is_empty(&self) -> bool {
        self.pending.is_empty() && self.repeated.is_empty() && self.triggers.len() == self.fired.len()
    }

    pub(crate) fn mark(&self) -> DeferredMark {
        DeferredMark { triggers: self.triggers.len(), fired: self.fired.len(), requests: self.requests.len() }
    }

    pub(crate) fn roll_back(&mut self, mark: DeferredMark) {
        self.triggers.truncate(mark.triggers);
        self.fired.truncate(mark.fired);
        self.requests.truncate(mark.requests);
    }

    pub fn covers(&self, key: &ForeignKey) -> bool {
        self.defers(key.oid, key.deferral)
    }

    /// Whether a constraint of any kind is deferred now.
    pub fn defers(&self, constraint: Oid, deferral: Deferral) -> bool {
        let requested = || self.requests.iter().rfind(|(key, _)| key.is_none_or(|key| key == constraint));
        deferral != Deferral::Never
            && requested().map_or(deferral == Deferral::Initially, |(_, is_deferred)| *is_deferred)
    }

    /// No key means all.
    pub fn request(&mut self, key: Option<Oid>, is_deferred: bool) {
        self.requests.push((key, is_deferred));
    }
}
