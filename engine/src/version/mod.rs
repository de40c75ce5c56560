//! Version control: the commands on snapshots and branches, and the functions that compare them.
//!
//! ```text
//! naming          CREATE and DROP of snapshots and branches
//! table_function  minuet.diff, diff_summary, history, merge_conflicts
//! merge           MERGE BRANCH
//! undo            RESTORE TABLE, RESET BRANCH
//! locking         keeping writers out, for those three
//! sequences       keeping generated keys unique, for those three
//! compare         the rows that differ between two versions of a table, for all of these
//! ```

mod compare;
mod locking;
mod merge;
mod naming;
mod sequences;
mod table_function;
mod undo;

use minuet_catalog::{OrSqlError, Version, as_time, find_snapshot, moment_at, snapshot_notice};
use minuet_planner::syntax::{VersionCommand, VersionSource};
use minuet_storage::{BranchId, Freshness, Snapshot};
use minuet_types::{Env, Error, Result, SqlState, Type, error};
pub(crate) use naming::name_taken;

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

    /// A snapshot by its name, its id, or a time on the branch.
    pub fn snapshot_as_of(&self, text: &str, branch: BranchId, env: &Env) -> Result<Snapshot> {
        self.snapshot(text).or_else(|missing| {
            Ok(moment_at(&self.shared.store, branch, &as_time(text, env).ok_or(missing)?, env)?.snapshot)
        })
    }
}

impl Context<'_> {
    pub fn version_command(&self, command: &VersionCommand) -> Result<Tag> {
        use VersionCommand::*;
        let tag = match command {
            CreateSnapshot { .. } => "CREATE SNAPSHOT",
            CreateBranch { .. } => "CREATE BRANCH",
            DropSnapshot { .. } => "DROP SNAPSHOT",
            DropBranch { .. } => "DROP BRANCH",
            Merge { .. } => "MERGE BRANCH",
            Restore { .. } => "RESTORE TABLE",
            Reset { .. } => "RESET BRANCH",
        };
        self.start_writing(tag)?;
        let (taken, missing) = (SqlState::DUPLICATE_OBJECT, SqlState::UNDEFINED_OBJECT);
        match command {
            CreateSnapshot { name, if_not_exists, branch } => {
                self.excuse(self.create_snapshot(name, branch.as_deref()), if_not_exists.then_some(taken))
            }
            CreateBranch { name, if_not_exists, from } => {
                self.excuse(self.create_branch(name, from.as_ref()), if_not_exists.then_some(taken))
            }
            DropSnapshot { name, if_exists } => self.excuse(self.drop_snapshot(name), if_exists.then_some(missing)),
            DropBranch { name, if_exists } => self.excuse(self.drop_branch(name), if_exists.then_some(missing)),
            // libpq complains of any tag that starts with MERGE and has no count.
            Merge { source, target, on_conflict } => {
                return self.merge_branch(source, target.as_deref(), *on_conflict).map(|rows| Tag::Rows("MERGE", rows));
            }
            Restore { tables, from } => self.restore_tables(tables, from),
            Reset { branch, to } => self.reset_branch(branch, to),
        }?;
        Ok(Tag::Command(tag))
    }

    /// A time is looked up on `branch`.
    fn source(&self, source: &VersionSource, branch: BranchId) -> Result<Version> {
        Ok(match source {
            VersionSource::Branch(name) => Version::Branch(self.connection.branch(name)?),
            VersionSource::Snapshot(name) => Version::Snapshot(self.connection.snapshot(name)?),
            VersionSource::Timestamp(time) => {
                let time = self.binder("").constant(time, Type::TIMESTAMPTZ, "TIMESTAMP")?;
                let snapshot = moment_at(self.names.store(), branch, &time, &self.env)?.snapshot;
                self.notice(snapshot_notice(&snapshot, &self.env));
                Version::Snapshot(snapshot)
            }
        })
    }

    /// The versions as they are now, at one instant.
    fn freeze<const N: usize>(&self, versions: [&Version; N]) -> Result<[Snapshot; N]> {
        let branches: Vec<BranchId> = versions.iter().filter_map(|version| version.branch()).collect();
        let mut fresh = self.names.store().snapshot(&branches, Freshness::Latest).sql()?.into_iter();
        let snapshots = versions.iter().filter_map(|version| match version {
            Version::Snapshot(snapshot) => Some(snapshot.clone()),
            Version::Branch(_) => fresh.next(),
        });
        snapshots.collect::<Vec<_>>().try_into().map_err(|_| Error::internal("a branch has no snapshot"))
    }
}
