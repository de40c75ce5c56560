//! What a command asks a merge to do.

use std::collections::BTreeSet;

use minuet_catalog::{Oid, StorageId, Transaction};
use minuet_planner::syntax::MergeOptions;
use minuet_types::Result;

use super::{Derived, Merge, Merged, Sides};
use crate::context::Context;
use crate::version::compare::FrozenVersion;

/// The changes that are to be applied to a branch.
pub(in crate::version) struct Incoming<'a> {
    /// None for a restore, whose base is whatever the branch holds when it commits.
    pub base: Option<&'a FrozenVersion>,
    pub theirs: &'a FrozenVersion,
    /// Other objects stay as ours has them. None means all.
    pub scope: Option<&'a BTreeSet<Oid>>,
    /// The tables that differ between the base and theirs.
    pub changed: &'a BTreeSet<Oid>,
    pub options: MergeOptions,
    pub derived: &'a [Derived<'a>],
    pub aim: Aim,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::version) enum Aim {
    Merge,
    /// The base of another merge. What clashes stays as in the base, so that it clashes again if it was settled in two ways.
    Base,
    /// The one table that it brings is a copy, whose rows go to this storage.
    Copy(StorageId),
}

impl Incoming<'_> {
    /// Takes no locks.
    pub fn merge_into(&self, context: &Context, transaction: &Transaction, ours: FrozenVersion) -> Result<Merged> {
        transaction.pin_on(&ours.snapshot);
        let sides = Sides { base: self.base.unwrap_or(&ours), ours: &ours, theirs: self.theirs };
        let mut merge =
            Merge { derived: self.derived, aim: self.aim, ..Merge::new(context, transaction, sides, self.options) };
        let (catalog, report) = (merge.run(self.scope)?, std::mem::take(&mut merge.report));
        drop(merge);
        Ok(Merged { catalog, ours, report })
    }
}
