//! Making and emptying the tree of temporary objects.

use std::sync::Arc;

use minuet_catalog::access::Privileges;
use minuet_catalog::{Comments, EditLog, Editor, Object, OrSqlError, PUBLIC_SCHEMA, Schema, TEMPORARY_SCHEMA};
use minuet_storage::{Durability, LockMode};
use minuet_types::Result;

use crate::context::Context;
use crate::ddl::drop_where;
use crate::temporary::{TemporaryTree, drop_abandoned, tree_name};

/// Only later contexts know of it.
pub(crate) fn open_temporary(context: &Context) -> Result<()> {
    context.guard().require_on_database(Privileges::TEMPORARY)?;
    if context.state.temporary.get().is_some() {
        return Ok(());
    }
    let (shared, oid) = (&context.connection.shared, context.connection.shared.counters.next_oid()?);
    if shared.store.is_clustered() {
        drop_abandoned(&shared.store)?;
    }
    let tree = shared.store.create_tree(&tree_name(&shared.store, oid.0)).sql()?;
    let (temporary, transaction) = (TemporaryTree { store: shared.store.clone(), tree }, shared.reader());
    let (log, branch) = (EditLog::default(), temporary.tree.main);
    let mut editor = Editor::open(&transaction, &shared.catalogs, &shared.counters, &log, branch, LockMode::Exclusive)?;
    let name = format!("{TEMPORARY_SCHEMA}_{}", context.connection.id);
    editor.put(Object::Schema(Arc::new(Schema { extensions: Vec::new(), oid, name, comments: Comments::new() })))?;
    editor.remove(PUBLIC_SCHEMA)?;
    transaction.commit_unlogged(Durability::Deferred)?;
    context.state.temporary.get_or_init(|| temporary);
    Ok(())
}

pub(crate) fn discard_temporary(context: &Context) -> Result<()> {
    let Some(branch) = context.state.temporary_branch() else { return Ok(()) };
    context.leave_snapshot();
    drop_where(context, branch, true, |object| Ok(object.schema().is_some()))
}
