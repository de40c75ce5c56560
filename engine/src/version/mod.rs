//! Version control: the commands on snapshots and branches, and the functions that compare them.
//!
//! ```text
//! naming          CREATE and DROP of snapshots and branches; renaming, restoring and expiry
//! table_function  minuet.diff and the other functions that compare versions
//! blame           which commit last changed each value of a row
//! merge_branch    MERGE BRANCH, REBASE BRANCH
//! replay          REVERT, CHERRY PICK
//! restore, reset  RESTORE TABLE, RESET BRANCH
//! erasure         DROP HISTORY
//! masking         making a masked branch, and keeping its rows apart from the real ones
//! base            the base of a merge
//! twins           what both sides of a merge have made under one name
//! merge           the three-way merge that those commands share
//! logged          the versions just before and after a commit
//! sequences       keeping generated keys unique
//! compare         the rows that differ between two versions of a table
//! ```

mod base;
mod blame;
mod compare;
mod erasure;
mod logged;
mod masking;
mod merge;
mod merge_branch;
mod naming;
mod replay;
mod reset;
mod restore;
mod sequences;
mod table_function;
mod twins;

use minuet_catalog::change_log::{CommitKind, History};
use minuet_catalog::{OrSqlError, Version, layout, moment_at, snapshot_notice};
use minuet_planner::syntax::{VersionCommand, VersionSource};
use minuet_storage::{BranchId, Descent, Freshness, Snapshot};
use minuet_types::{Error, Result, SqlState, Type, bail};

use self::erasure::drop_history;
use self::merge_branch::{merge_branch, rebase_branch};
pub(crate) use self::naming::expire_branch;
use self::naming::{create_branch, create_snapshot, drop_branch, drop_snapshot, rename_branch, restore_branch};
use self::replay::{cherry_pick, revert};
use self::reset::reset_branch;
use self::restore::restore_tables;
pub(crate) use self::table_function::table_function_rows;
use crate::access::restore_database;
use crate::client::Tag;
use crate::context::Context;
use crate::output::Output;

pub(crate) fn version_command<'a>(
    context: &'a Context<'a>,
    command: &VersionCommand,
    output: &mut Output,
) -> Result<Tag> {
    use VersionCommand::*;
    let tag = match command {
        CreateSnapshot { .. } => "CREATE SNAPSHOT",
        CreateBranch { .. } => "CREATE BRANCH",
        RenameBranch { .. } => "ALTER BRANCH",
        DropSnapshot { .. } => "DROP SNAPSHOT",
        DropBranch { .. } => "DROP BRANCH",
        Merge { .. } => "MERGE BRANCH",
        Rebase { .. } => "REBASE BRANCH",
        Revert { .. } => "REVERT",
        CherryPick { .. } => "CHERRY PICK",
        Restore { .. } => "RESTORE TABLE",
        RestoreBranch { .. } => "RESTORE BRANCH",
        RestoreDatabase { .. } => "RESTORE DATABASE",
        DropHistory { .. } => "DROP HISTORY",
        Reset { .. } => "RESET BRANCH",
    };
    context.start_writing(tag)?;
    let (taken, missing) = (SqlState::DUPLICATE_OBJECT, SqlState::UNDEFINED_OBJECT);
    match command {
        CreateSnapshot { name, if_not_exists, branch } => {
            context.excuse(create_snapshot(context, name, branch.as_deref()), if_not_exists.then_some(taken))
        }
        CreateBranch { name, if_not_exists, from, options } => {
            let created = create_branch(context, name, from.as_ref(), options, output);
            context.excuse(created, if_not_exists.then_some(taken))
        }
        RenameBranch { name, to } => rename_branch(context, name, to),
        DropSnapshot { name, if_exists, cascade } => {
            context.excuse(drop_snapshot(context, name, *cascade), if_exists.then_some(missing))
        }
        DropBranch { name, if_exists, cascade } => {
            context.excuse(drop_branch(context, name, *cascade), if_exists.then_some(missing))
        }
        // libpq complains of any tag that starts with MERGE and has no count.
        Merge { source, target, using, options } => {
            return merge_branch(context, source, target.as_deref(), using, *options)
                .map(|rows| Tag::Rows("MERGE", rows));
        }
        Rebase { branch, onto, using, on_conflict } => {
            rebase_branch(context, branch, onto.as_deref(), using, *on_conflict)
        }
        Revert { commit, on_conflict } => revert(context, commit, *on_conflict),
        CherryPick { commit, target, on_conflict } => cherry_pick(context, commit, target.as_deref(), *on_conflict),
        Restore { tables, from, new_name } => restore_tables(context, tables, from.as_ref(), new_name.as_ref()),
        RestoreBranch { name, new_name } => restore_branch(context, name, new_name.as_ref().unwrap_or(name)),
        RestoreDatabase { name, new_name } => restore_database(context, name, new_name.as_ref().unwrap_or(name)),
        DropHistory { database, before } => drop_history(context, database.as_deref(), before),
        Reset { branch, to } => reset_branch(context, branch, to),
    }?;
    Ok(Tag::Command(tag))
}

/// A time is looked up on `branch`.
fn source_version(context: &Context, source: &VersionSource, branch: BranchId) -> Result<Version> {
    Ok(match source {
        VersionSource::Branch(name) => Version::Branch(context.connection.branch(name)?),
        VersionSource::Snapshot(name) => Version::Snapshot(context.connection.snapshot(name)?),
        VersionSource::Timestamp(time) => {
            let time = context.binder("").constant(time, Type::TIMESTAMPTZ, "TIMESTAMP")?;
            let snapshot = moment_at(context.names.store(), branch, &time, &context.env)?.snapshot;
            context.notice(snapshot_notice(&snapshot, &context.env));
            Version::Snapshot(snapshot)
        }
    })
}

/// The versions as they are now, at one instant.
fn freeze<const N: usize>(context: &Context, versions: [&Version; N]) -> Result<[Snapshot; N]> {
    let branches: Vec<BranchId> = versions.iter().filter_map(|version| version.branch()).collect();
    let mut fresh = context.names.store().snapshot(&branches, Freshness::Latest).sql()?.into_iter();
    let snapshots = versions.iter().filter_map(|version| match version {
        Version::Snapshot(snapshot) => Some(snapshot.clone()),
        Version::Branch(_) => fresh.next(),
    });
    snapshots.collect::<Vec<_>>().try_into().map_err(|_| Error::internal("a branch has no snapshot"))
}

/// The branch that a merge changes: the one named, or else the connection's.
fn target_branch(context: &Context, name: Option<&str>) -> Result<BranchId> {
    let target = name.map(|name| context.connection.branch(name).map(Version::Branch)).transpose()?;
    let branch = context.guard().writable(target.as_ref().unwrap_or(&context.names.home))?;
    let rights = context.guard().branch_rights(branch)?;
    if rights.is_protected && !context.guard().acts_as(rights.owner)? {
        bail!(INSUFFICIENT_PRIVILEGE, "only its owner can merge into a protected branch");
    }
    Ok(branch)
}

/// Rewrites the schema version, so that even a commit that changes nothing gets a new snapshot id.
fn touch(context: &Context, branch: BranchId) -> Result<()> {
    copy_schema_version(context, &Version::Branch(branch), branch)
}

fn copy_schema_version(context: &Context, from: &Version, branch: BranchId) -> Result<()> {
    // A missing one reads as 0.
    let number = context.transaction.peek(from, layout::SCHEMA_VERSION_KEY)?;
    context.transaction.put(branch, layout::SCHEMA_VERSION_KEY, &number.unwrap_or_else(|| 0u64.to_be_bytes().into()))
}

fn record_descent(context: &Context, branch: BranchId, kind: CommitKind, descent: Descent) -> Result<()> {
    touch(context, branch)?;
    let (Descent::Merge { source, .. } | Descent::Reset { origin: source, .. }) = &descent;
    let source = History::last_commit(context.names.store(), &Version::Snapshot(source.clone()))?;
    context.transaction.journal().note_kind(branch, kind, source);
    context.transaction.storage().set_descent(descent);
    Ok(())
}
