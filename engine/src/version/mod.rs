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

use minuet_catalog::change_log::{CommitKind, History};
use minuet_catalog::{OrSqlError, Version, layout, moment_at, snapshot_notice};
use minuet_planner::syntax::{VersionCommand, VersionSource};
use minuet_storage::{BranchId, Descent, Freshness, Snapshot};
use minuet_types::{Error, Result, SqlState, Type};

use self::merge::merge_branch;
use self::naming::{create_branch, create_snapshot, drop_branch, drop_snapshot};
pub(crate) use self::table_function::table_function_rows;
use self::undo::{reset_branch, restore_tables};
use crate::client::Tag;
use crate::context::Context;

pub(crate) fn version_command(context: &Context, command: &VersionCommand) -> Result<Tag> {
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
    context.start_writing(tag)?;
    let (taken, missing) = (SqlState::DUPLICATE_OBJECT, SqlState::UNDEFINED_OBJECT);
    match command {
        CreateSnapshot { name, if_not_exists, branch } => {
            context.excuse(create_snapshot(context, name, branch.as_deref()), if_not_exists.then_some(taken))
        }
        CreateBranch { name, if_not_exists, from } => {
            context.excuse(create_branch(context, name, from.as_ref()), if_not_exists.then_some(taken))
        }
        DropSnapshot { name, if_exists } => context.excuse(drop_snapshot(context, name), if_exists.then_some(missing)),
        DropBranch { name, if_exists } => context.excuse(drop_branch(context, name), if_exists.then_some(missing)),
        // libpq complains of any tag that starts with MERGE and has no count.
        Merge { source, target, on_conflict } => {
            return merge_branch(context, source, target.as_deref(), *on_conflict).map(|rows| Tag::Rows("MERGE", rows));
        }
        Restore { tables, from } => restore_tables(context, tables, from),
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

fn record_descent(context: &Context, branch: BranchId, descent: Descent) -> Result<()> {
    // Rewrite the schema version, so that even an empty merge gets a new snapshot id. A missing one reads as 0.
    let number = context.transaction.peek(&Version::Branch(branch), layout::SCHEMA_VERSION_KEY)?;
    context.transaction.put(
        branch,
        layout::SCHEMA_VERSION_KEY,
        &number.unwrap_or_else(|| 0u64.to_be_bytes().into()),
    )?;
    let (kind, source) = match &descent {
        Descent::Merge { source, .. } => (CommitKind::Merge, source),
        Descent::Reset { origin, .. } => (CommitKind::Reset, origin),
    };
    let source = History::last_commit(context.names.store(), &Version::Snapshot(source.clone()))?;
    context.transaction.journal().note_kind(branch, kind, source);
    context.transaction.storage().set_descent(descent);
    Ok(())
}
