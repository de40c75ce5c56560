//! A session's temporary objects. They lie in a tree of their own, which goes with the session.

use std::sync::Arc;

use minuet_catalog::access::Privileges;
use minuet_catalog::{Comments, EditLog, Editor, Object, OrSqlError, PUBLIC_SCHEMA, Schema, TEMPORARY_SCHEMA};
use minuet_storage::{Durability, LockMode, Store, TreeInfo};
use minuet_types::Result;

use crate::Session;

/// No database's name holds a slash.
const TREE_PREFIX: &str = "/temporary/";

pub(crate) struct TemporaryTree {
    store: Store,
    pub tree: TreeInfo,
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

impl Session {
    pub(crate) fn open_temporary(&mut self) -> Result<()> {
        self.inspect(|context| context.guard().require_on_database(Privileges::TEMPORARY))?;
        if self.state.temporary.is_some() {
            return Ok(());
        }
        let (shared, oid) = (&self.connection.shared, self.connection.shared.counters.next_oid()?);
        let owner = shared.store.member().map(|member| drop_abandoned(&shared.store).map(|()| format!("/{member}")));
        let tree = shared
            .store
            .create_tree(&format!("{TREE_PREFIX}{}{}", oid.0, owner.transpose()?.unwrap_or_default()))
            .sql()?;
        let (temporary, transaction) = (TemporaryTree { store: shared.store.clone(), tree }, shared.reader());
        let (log, branch) = (EditLog::default(), temporary.tree.main);
        let mut editor =
            Editor::open(&transaction, &shared.catalogs, &shared.counters, &log, branch, LockMode::Exclusive)?;
        let name = format!("{TEMPORARY_SCHEMA}_{}", self.id());
        editor.put(Object::Schema(Arc::new(Schema { oid, name, comments: Comments::new() })))?;
        editor.remove(PUBLIC_SCHEMA)?;
        transaction.commit_unlogged(Durability::Deferred)?;
        self.state.temporary = Some(temporary);
        Ok(())
    }

    pub(crate) fn discard_temporary(&mut self) -> Result<()> {
        let Some(branch) = self.state.temporary.as_ref().map(|temporary| temporary.tree.main) else { return Ok(()) };
        self.inspect(|context| {
            context.leave_snapshot();
            context.drop_where(branch, true, |object| Ok(object.schema().is_some()))
        })
    }
}
