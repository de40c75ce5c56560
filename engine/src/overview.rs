//! What a monitor may see of the server, outside any session.

use minuet_catalog::system::Monitor;
use minuet_catalog::{Counters, OrSqlError};
use minuet_types::Result;

use crate::engine::Engine;
use crate::usage::Outcomes;

/// A branch, or a named snapshot.
pub struct VersionOutline {
    pub database: String,
    pub id: u64,
    pub name: String,
    pub is_branch: bool,
    /// The id of the branch that it was made from.
    pub parent: Option<u64>,
}

impl Engine {
    /// The rows of `minuet.stats`.
    pub fn stats(&self) -> Vec<(&'static str, u64)> {
        [self.0.store.stats(), self.0.stats()].concat()
    }

    /// Of all statements since the start.
    pub fn outcomes(&self) -> Outcomes {
        self.0.sessions.outcomes()
    }

    /// The rows of `minuet.disk`.
    pub fn disk_usage(&self) -> Result<Vec<(&'static str, u64)>> {
        self.0.store.disk_usage().sql()
    }

    /// Fails unless the server can read, and can write.
    pub fn check_health(&self) -> Result<()> {
        self.credentials(crate::SUPERUSER_NAME).and_then(|_| self.0.store.tend_log().sql())
    }

    /// Each database's branches in order of creation, and then its snapshots.
    pub fn versions(&self) -> Vec<VersionOutline> {
        let (store, mut all) = (&self.0.store, Vec::new());
        for tree in store.trees().into_iter().filter(|tree| Counters::is_database(&tree.name)) {
            let branches = store.branches(tree.id).into_iter().map(|each| (each.id.0, each.name, true, each.parent));
            let snapshots = store.named_snapshots(tree.id).into_iter();
            let snapshots = snapshots.filter_map(|each| Some((each.id.0, each.name?, false, Some(each.branch))));
            all.extend(branches.chain(snapshots).map(|(id, name, is_branch, parent)| VersionOutline {
                database: tree.name.clone(),
                id,
                name,
                is_branch,
                parent: parent.map(|branch| branch.0),
            }));
        }
        all
    }
}
