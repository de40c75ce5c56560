//! A session's temporary objects. They lie in a tree of their own, which goes with the session.

use minuet_catalog::OrSqlError;
use minuet_storage::{Store, TreeInfo};
use minuet_types::Result;

/// No database's name holds a slash.
const TREE_PREFIX: &str = "/temporary/";

pub(crate) struct TemporaryTree {
    pub store: Store,
    pub tree: TreeInfo,
}

pub(crate) fn tree_name(store: &Store, unique: u32) -> String {
    format!("{TREE_PREFIX}{unique}{}", store.member().map(|member| format!("/{member}")).unwrap_or_default())
}

impl Drop for TemporaryTree {
    fn drop(&mut self) {
        // What cannot be dropped now is dropped at the next start.
        let _ = self.store.drop_tree(self.tree.id);
    }
}

/// Drops what a crash has left. In a cluster a tree's name says whose it is, and another proxy may drop it first.
pub(crate) fn drop_abandoned(store: &Store) -> Result<()> {
    let is_abandoned = |tree: &TreeInfo| {
        let member = |name: &str| name.split_once('/')?.1.parse().ok();
        tree.name.strip_prefix(TREE_PREFIX).is_some_and(|name| member(name).is_none_or(|member| store.has_left(member)))
    };
    store.trees().into_iter().filter(is_abandoned).try_for_each(|tree| match store.drop_tree(tree.id) {
        Err(minuet_storage::Error::NotFound(_)) => Ok(()),
        dropped => dropped.sql(),
    })
}
