//! Tells one statement's own changes to definitions from those that others commit while it runs.

use std::cell::{OnceCell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use minuet_storage::{BranchId, LockMode};
use minuet_types::Result;

use crate::{Catalog, CatalogCache, Object, Oid, Transaction};

/// Shared by all the editors of one attempt at a statement.
#[derive(Default)]
pub struct EditLog(OnceCell<RefCell<BTreeMap<BranchId, BranchEdits>>>);

struct BranchEdits {
    mode: LockMode,
    opened: Arc<Catalog>,
    latest: Arc<Catalog>,
    /// The old and new definitions of what others have changed between the two.
    concurrent: Vec<Object>,
    locked: BTreeSet<Oid>,
    changed: BTreeSet<Oid>,
}

/// What one statement has done to a branch's definitions. The two catalogs differ only in that.
pub struct SchemaChange {
    pub branch: BranchId,
    pub before: Arc<Catalog>,
    pub after: Arc<Catalog>,
    pub changed: Vec<Oid>,
}

impl EditLog {
    /// Made on demand, since even an empty map takes time to drop, and few statements need one.
    fn branches(&self) -> &RefCell<BTreeMap<BranchId, BranchEdits>> {
        self.0.get_or_init(RefCell::default)
    }

    pub(super) fn catch_up(&self, branch: BranchId, mode: LockMode, current: Arc<Catalog>) -> Arc<Catalog> {
        let mut branches = self.branches().borrow_mut();
        let edits = branches.entry(branch).or_insert_with(|| {
            let (concurrent, locked, changed) = Default::default();
            BranchEdits { mode, opened: current.clone(), latest: current.clone(), concurrent, locked, changed }
        });
        if edits.latest.version != current.version {
            for oid in edits.latest.differences(&current) {
                edits.concurrent.extend(edits.latest.object(oid).into_iter().chain(current.object(oid)).cloned());
            }
            edits.latest = current;
        }
        edits.latest.clone()
    }

    pub(super) fn has_concurrent_change(&self, branch: BranchId, test: impl Fn(&Object) -> bool) -> bool {
        self.branches().borrow().get(&branch).is_some_and(|edits| edits.concurrent.iter().any(test))
    }

    /// Returns whether this is the first time.
    pub(super) fn note_locked(&self, branch: BranchId, object: Oid) -> bool {
        self.branches().borrow_mut().get_mut(&branch).is_none_or(|edits| edits.locked.insert(object))
    }

    pub(super) fn note_own_change(&self, branch: BranchId, object: Oid, after: &Arc<Catalog>) {
        if let Some(edits) = self.branches().borrow_mut().get_mut(&branch) {
            edits.changed.insert(object);
            edits.latest = after.clone();
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.get().is_none()
    }

    /// For the end of the statement.
    pub fn take_changes(&self, transaction: &Transaction, cache: &CatalogCache) -> Result<Vec<SchemaChange>> {
        let mut changes = Vec::new();
        for (branch, BranchEdits { mode, opened, latest, changed, .. }) in self.branches().take() {
            changes.push(match mode {
                // A reset writes definitions as it writes rows, past the editor.
                LockMode::Exclusive => {
                    let after = super::latest(transaction, cache, branch)?;
                    SchemaChange { branch, changed: opened.differences(&after), before: opened, after }
                }
                LockMode::Shared => {
                    let before = Arc::new(latest.with_objects_of(&opened, &changed));
                    SchemaChange { branch, before, after: latest, changed: changed.into_iter().collect() }
                }
            });
        }
        Ok(changes)
    }
}
