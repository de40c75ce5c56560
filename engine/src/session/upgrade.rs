//! Opening what format 1 wrote.
//!
//! That format kept definitions as text, which each connection read under its own settings. They are
//! [bound](crate::old_definitions) as they are read, and no snapshot is rewritten. But an expression or partial index may hold the
//! wrong entries, so it reads as [`IndexState::Unbuilt`](minuet_catalog::IndexState), and no lookup uses it.
//!
//! Such indexes are rebuilt on every tip at each start, and on any branch that later starts from an old snapshot.
//! Each has a transaction of its own, which also stores its new state, so a start after a crash does only the rest.

use std::cell::RefCell;
use std::sync::Arc;

use minuet_catalog::{Counters, Oid, Version};
use minuet_planner::syntax::VersionCommand;
use minuet_storage::BranchId;
use minuet_types::{Error, Result, SqlState, error};

use super::Session;
use super::unattended::{NoClient, own_session};
use crate::client::{Client, Severity, Tag};
use crate::database::Shared;
use crate::ddl::{Rebuilt, build_unbuilt_index};
use crate::old_definitions::is_fault_of_definition;

pub(crate) fn upgrade(shared: &Arc<Shared>) -> Result<()> {
    if !shared.counters.predates_format_2()? {
        return Ok(());
    }
    for database in shared.store.trees().into_iter().filter(|tree| Counters::is_database(&tree.name)) {
        for branch in shared.store.branches(database.id) {
            let catalog = shared.catalogs.get(&shared.reader(), &Version::Branch(branch.id))?;
            for object in catalog.objects().filter(|object| object.is_unbound()) {
                let (database, branch, object) = (&database.name, &branch.name, object.name());
                tracing::warn!(database, branch, object, "a definition of format 1 is no longer valid SQL");
            }
            if catalog.unbuilt_indexes().next().is_some() {
                own_session(shared, &database)?.build_unbuilt(&branch.name, &mut NoClient)?;
            }
        }
    }
    Ok(())
}

impl Session {
    /// To follow a command that has committed, so a failure here is only a warning.
    pub(crate) fn upgrade_after(&mut self, command: &VersionCommand, client: &mut dyn Client) -> Result<()> {
        let (VersionCommand::CreateBranch { name, from: Some(_), .. } | VersionCommand::Reset { branch: name, .. }) =
            command
        else {
            return Ok(());
        };
        let Err(cause) = self.build_unbuilt(name, client) else { return Ok(()) };
        self.rollback();
        let warning = error!(WARNING, "could not rebuild the indexes of branch \"{name}\": {}", cause.message);
        self.notify(client, Severity::Warning, &warning.with_hint("Use REINDEX where pg_index.indisvalid is false."))
    }

    fn build_unbuilt(&mut self, name: &str, client: &mut dyn Client) -> Result<()> {
        let (shared, branch) = (&self.connection.shared, self.connection.branch(name)?);
        let catalog = shared.catalogs.get(&shared.reader(), &Version::Branch(branch))?;
        let (database, indexes) = (self.connection.database.name.clone(), catalog.unbuilt_indexes().count());
        if indexes > 0 {
            tracing::info!(database, branch = name, indexes, "rebuilding the indexes that format 1 computed");
        }
        for index in catalog.unbuilt_indexes() {
            let rebuilt = match self.rebuild(branch, index, None, client) {
                Err(cause) if is_fault_of_definition(&cause) || cause.state == SqlState::OUT_OF_MEMORY => {
                    self.rollback();
                    self.rebuild(branch, index, Some(&cause), client)?
                }
                rebuilt => rebuilt?,
            };
            let Some(Rebuilt { table, index, faults }) = rebuilt else { continue };
            for fault in &faults {
                tracing::warn!(database, branch = name, table, index, detail = fault.as_str(), "index is invalid");
            }
            if !faults.is_empty() {
                let warning = error!(WARNING, "index \"{index}\" of table \"{table}\" is invalid on branch \"{name}\"");
                self.notify(client, Severity::Warning, &warning.with_hint("REINDEX gives the reason."))?;
            }
        }
        Ok(())
    }

    fn rebuild(
        &mut self,
        branch: BranchId,
        index: Oid,
        failure: Option<&Error>,
        client: &mut dyn Client,
    ) -> Result<Option<Rebuilt>> {
        let rebuilt = RefCell::new(None);
        self.attempt("", true, client, |context, _| {
            rebuilt.replace(build_unbuilt_index(context, branch, index, failure)?);
            Ok(Tag::Empty)
        })?;
        Ok(rebuilt.take())
    }
}
