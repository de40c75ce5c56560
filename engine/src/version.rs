//! Creating and dropping snapshots and branches.

use minuet_catalog::{OrSqlError, Version, find_snapshot, system};
use minuet_planner::syntax::{VersionCommand, VersionSource};
use minuet_storage::{BranchId, Freshness, Snapshot};
use minuet_types::{Error, Result, SqlState, bail, error};

use crate::Tag;
use crate::context::Context;
use crate::database::Connection;

impl Connection {
    pub fn branch(&self, name: &str) -> Result<BranchId> {
        let branch = self.shared.store.branch(self.database.id, name).map(|branch| branch.id);
        branch.ok_or_else(|| {
            error!(UNDEFINED_OBJECT, "branch \"{name}\" does not exist").with_hint("minuet.branches lists them.")
        })
    }

    pub fn snapshot(&self, name: &str) -> Result<Snapshot> {
        find_snapshot(&self.shared.store, self.database.id, name)
    }
}

impl Context<'_> {
    pub fn version_command(&self, command: &VersionCommand) -> Result<Tag> {
        let (connection, store) = (self.connection, self.names.store());
        let (tag, excused, outcome) = match command {
            VersionCommand::CreateSnapshot { name, if_not_exists, branch } => {
                let create = || {
                    let snapshot =
                        self.source_for(name, branch.clone().map(VersionSource::Branch).as_ref(), "snapshot")?;
                    store.name_snapshot(&snapshot, name).sql()
                };
                (
                    "CREATE SNAPSHOT",
                    if_not_exists.then_some(SqlState::DUPLICATE_OBJECT),
                    self.require_writable("CREATE SNAPSHOT").and_then(|()| create()),
                )
            }
            VersionCommand::CreateBranch { name, if_not_exists, from } => {
                let create =
                    || store.create_branch(name, &self.source_for(name, from.as_ref(), "branch")?).sql().map(drop);
                (
                    "CREATE BRANCH",
                    if_not_exists.then_some(SqlState::DUPLICATE_OBJECT),
                    self.require_writable("CREATE BRANCH").and_then(|()| create()),
                )
            }
            VersionCommand::DropSnapshot { name, if_exists } => {
                let drop = || match store.named_snapshot(connection.database.id, name) {
                    Some(_) => store.drop_snapshot(connection.database.id, name).sql(),
                    None => bail!(UNDEFINED_OBJECT, "snapshot \"{name}\" does not exist"),
                };
                (
                    "DROP SNAPSHOT",
                    if_exists.then_some(SqlState::UNDEFINED_OBJECT),
                    self.require_writable("DROP SNAPSHOT").and_then(|()| drop()),
                )
            }
            VersionCommand::DropBranch { name, if_exists } => (
                "DROP BRANCH",
                if_exists.then_some(SqlState::UNDEFINED_OBJECT),
                self.require_writable("DROP BRANCH").and_then(|()| self.drop_branch(name)),
            ),
        };
        self.excuse(outcome, excused).map(|()| Tag::Command(tag))
    }

    fn drop_branch(&self, name: &str) -> Result<()> {
        let branch = self.connection.branch(name)?;
        if branch == self.connection.database.main {
            bail!(DEPENDENT_OBJECTS_STILL_EXIST, "cannot drop the branch \"{name}\", which its database needs");
        }
        if branch == self.settings.binding.branch {
            return Err(error!(OBJECT_IN_USE, "cannot drop the current branch")
                .with_hint("SET minuet.branch to another first."));
        }
        self.names.store().drop_branch(branch).sql()
    }

    /// The snapshot that a new branch or named snapshot starts from, once its name is known to be free.
    fn source_for(&self, name: &str, source: Option<&VersionSource>, kind: &str) -> Result<Snapshot> {
        if name.is_empty() || name.contains('/') || name.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(error!(INVALID_NAME, "invalid {kind} name \"{name}\"")
                .with_hint("A name holds no slash and is not a number."));
        }
        if let Some(taken) = self.names.version_named(name) {
            return Err(name_taken(name, &taken, kind));
        }
        let source = match source {
            None => self.names.home.clone(),
            Some(VersionSource::Branch(branch)) => Version::Branch(self.connection.branch(branch)?),
            Some(VersionSource::Snapshot(snapshot)) => Version::Snapshot(self.connection.snapshot(snapshot)?),
        };
        for version in [&source, &self.names.home, &Version::Branch(self.connection.database.main)] {
            if system::is_schema(name) || name == "public" || self.names.catalog(version)?.schema_named(name).is_some()
            {
                return Err(error!(DUPLICATE_SCHEMA, "schema \"{name}\" already exists").with_hint(SHARED_NAMES));
            }
        }
        self.names.take_used();
        match source {
            Version::Snapshot(snapshot) => Ok(snapshot),
            Version::Branch(branch) => Ok(self.names.store().snapshot(&[branch], Freshness::Latest).sql()?.remove(0)),
        }
    }
}

const SHARED_NAMES: &str = "Branches, snapshots and schemas share one namespace.";

/// The error for a new `kind` of object whose name a branch or snapshot has.
pub(crate) fn name_taken(name: &str, holder: &Version, kind: &str) -> Error {
    match if holder.branch().is_some() { "branch" } else { "snapshot" } {
        held if held == kind => error!(DUPLICATE_OBJECT, "{held} \"{name}\" already exists"),
        held => error!(DUPLICATE_SCHEMA, "{held} \"{name}\" already exists").with_hint(SHARED_NAMES),
    }
}
