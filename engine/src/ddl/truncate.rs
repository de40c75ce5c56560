//! Emptying tables.

use std::sync::Arc;

use minuet_catalog::access::Privileges;
use minuet_catalog::{Name, Object, OnCommit, Persistence, Sequence};
use minuet_storage::BranchId;
use minuet_types::{Result, error};

use super::Need;
use super::remove::Doomed;
use crate::context::Context;

impl<'a> Context<'a> {
    pub(super) fn truncate(&'a self, names: &[Name], restart_identity: bool, cascade: bool) -> Result<()> {
        let mut tables = Vec::new();
        for name in names {
            let (change, table) = self.for_table(name, Need::AnyOf(Privileges::TRUNCATE))?;
            super::require_ordinary(&table)?;
            tables.push((change.editor.branch(), table.oid));
        }
        let mut next = 0;
        while let Some(&(branch, oid)) = tables.get(next) {
            let mut change = self.change(branch)?;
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
                self.guard().require(&change.version(), &Object::Table(child.clone()), Privileges::TRUNCATE)?;
                self.notice(error!(SUCCESSFUL_COMPLETION, "truncate cascades to table \"{}\"", child.name));
                tables.push((branch, child.oid));
            }
            change.editor.lock_table(oid)?;
            change.free_table(catalog.table(oid)?)?;
            for sequence in catalog.owned_sequences(oid).filter(|_| restart_identity) {
                self.guard().require_owner(&change.version(), &Object::Sequence(sequence.clone()))?;
                let counter = change.editor.new_oid()?;
                change.editor.put(Object::Sequence(Arc::new(Sequence { counter, ..Sequence::clone(sequence) })))?;
            }
            next += 1;
        }
        Ok(())
    }

    /// Does to the temporary tables what their ON COMMIT says.
    pub fn end_temporary_tables(&'a self, branch: BranchId) -> Result<()> {
        let mut change = self.change(branch)?;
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
}
