//! A session's temporary objects. They lie in a tree of their own, which goes with the session.

use std::sync::Arc;

use minuet_catalog::access::Privileges;
use minuet_catalog::{Comments, Editor, Object, OrSqlError, PUBLIC_SCHEMA, Schema, TEMPORARY_SCHEMA};
use minuet_storage::{Durability, Store, TreeInfo};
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

/// Drops what a crash has left.
pub(crate) fn drop_abandoned(store: &Store) -> Result<()> {
    store
        .trees()
        .iter()
        .filter(|tree| tree.name.starts_with(TREE_PREFIX))
        .try_for_each(|tree| store.drop_tree(tree.id).sql())
}

impl Session {
    pub(crate) fn open_temporary(&mut self) -> Result<()> {
        self.inspect(|context| context.guard().require_on_database(Privileges::TEMPORARY))?;
        if self.state.temporary.is_some() {
            return Ok(());
        }
        let (shared, oid) = (&self.connection.shared, self.connection.shared.counters.next_oid()?);
        let tree = shared.store.create_tree(&format!("{TREE_PREFIX}{}", oid.0)).sql()?;
        let (temporary, transaction) = (TemporaryTree { store: shared.store.clone(), tree }, shared.reader());
        let mut editor = Editor::open(&transaction, &shared.catalogs, &shared.counters, temporary.tree.main)?;
        let name = format!("{TEMPORARY_SCHEMA}_{}", self.id());
        editor.put(Object::Schema(Arc::new(Schema { oid, name, comments: Comments::new() })))?;
        editor.remove(PUBLIC_SCHEMA)?;
        transaction.commit(Durability::Deferred)?;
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
