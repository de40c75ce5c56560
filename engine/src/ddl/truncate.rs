//! Emptying tables.

use std::sync::Arc;

use minuet_catalog::access::Privileges;
use minuet_catalog::{Name, Object, OnCommit, Persistence, Sequence};
use minuet_storage::BranchId;
use minuet_types::{Result, error};

use super::remove::Doomed;
use super::{Need, for_table, open_change};
use crate::context::Context;

pub(super) fn run_truncate<'a>(
    context: &'a Context<'a>,
    names: &[Name],
    restart_identity: bool,
    cascade: bool,
) -> Result<()> {
    let mut tables = Vec::new();
    for name in names {
        let (change, table) = for_table(context, name, Need::AnyOf(Privileges::TRUNCATE))?;
        super::require_ordinary(&table)?;
        tables.push((change.editor.branch(), table.oid));
    }
    let mut next = 0;
    while let Some(&(branch, oid)) = tables.get(next) {
        let mut change = open_change(context, branch)?;
        let catalog = change.catalog().clone();
        for (child, _) in catalog.references_to(oid) {
            if tables.contains(&(branch, child.oid)) {
                continue;
            }
            if !cascade {
                let error =
                    error!(FEATURE_NOT_SUPPORTED, "cannot truncate a table referenced in a foreign key constraint");
                return Err(error.with_detail(format!(
                    "Table \"{}\" references \"{}\".",
                    child.name,
                    catalog.table(oid)?.name
                )));
            }
            context.guard().require(&change.version(), &Object::Table(child.clone()), Privileges::TRUNCATE)?;
            context.notice(error!(SUCCESSFUL_COMPLETION, "truncate cascades to table \"{}\"", child.name));
            tables.push((branch, child.oid));
        }
        change.editor.lock_table(oid)?;
        change.free_table(catalog.table(oid)?)?;
        for sequence in catalog.owned_sequences(oid).filter(|_| restart_identity) {
            context.guard().require_owner(&change.version(), &Object::Sequence(sequence.clone()))?;
            let counter = change.editor.new_oid()?;
            change.editor.put(Object::Sequence(Arc::new(Sequence { counter, ..Sequence::clone(sequence) })))?;
        }
        next += 1;
    }
    Ok(())
}

/// Does to the temporary tables what their ON COMMIT says.
pub(crate) fn end_temporary_tables<'a>(context: &'a Context<'a>, branch: BranchId) -> Result<()> {
    let mut change = open_change(context, branch)?;
    let mut doomed = Doomed::default();
    for table in change.catalog().tables() {
        match table.persistence {
            Persistence::Temporary(OnCommit::Drop) => doomed.objects.push(table.oid),
            Persistence::Temporary(OnCommit::DeleteRows) => change.free_table(table)?,
            _ => {}
        }
    }
    change.remove(doomed, "", true)
}
