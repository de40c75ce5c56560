//! Creating, renaming, dropping and restoring snapshots and branches.

use minuet_catalog::access::{Privileges, Rights, Securable};
use minuet_catalog::{OrSqlError, TEMPORARY_SCHEMA, Version, VersionRef, system};
use minuet_planner::syntax::{BranchOptions, VersionSource};
use minuet_storage::{BranchId, Dropped, Recycled};
use minuet_types::{Result, bail, error};

use super::masking::create_masked;
use super::{freeze, source_version};
use crate::context::Context;
use crate::ddl::{SHARED_NAMES, drop_version, name_taken, populate_view};
use crate::output::Output;
use crate::ownership::{
    expiry_after, note_dropped_branch, note_new_branch, note_snapshot_name, require_snapshot_owner,
};

pub(super) fn create_snapshot(context: &Context, name: &str, branch: Option<&str>) -> Result<()> {
    let source = branch.map(|branch| VersionSource::Branch(branch.to_owned()));
    let [snapshot] = freeze(context, [&source_for(context, name, source.as_ref(), "snapshot")?])?;
    context.names.store().name_snapshot(&snapshot, name).sql()?;
    note_snapshot_name(context, name, Some(context.guard().role))
}

pub(super) fn create_branch<'a>(
    context: &'a Context<'a>,
    name: &str,
    source: Option<&VersionSource>,
    options: &BranchOptions,
    output: &mut Output,
) -> Result<()> {
    let expires_at = options.lifetime.as_ref().map(|lifetime| expiry_after(context, lifetime)).transpose()?;
    let (store, source) = (context.names.store(), source_for(context, name, source, "branch")?);
    let (branch, emptied) = match &source {
        _ if options.is_masked => freeze(context, [&source]).and_then(|[real]| create_masked(context, name, real))?,
        Version::Branch(parent) => (store.fork(name, *parent).sql()?, Vec::new()),
        Version::Snapshot(origin) => (store.create_branch(name, origin).sql()?, Vec::new()),
    };
    context.attempt.make_final();
    let finish = || {
        if let Version::Branch(parent) = source {
            context.connection.shared.counters.inherit_overrides(branch, parent)?;
        }
        note_new_branch(context, branch, source.line(), expires_at, options.is_sandbox)?;
        emptied.into_iter().try_for_each(|view| populate_view(context, branch, view, output))
    };
    finish().inspect_err(|_| _ = store.drop_branch(branch))
}

/// The last that was dropped under the name. It has its rights and its merge bases again, but not its history.
pub(super) fn restore_branch(context: &Context, name: &str, new_name: &str) -> Result<()> {
    let named = |entry: Recycled| match entry.dropped {
        Dropped::Branch(branch) if branch.tree == context.names.tree && branch.name == name => {
            Some((entry.id, branch.id))
        }
        _ => None,
    };
    let Some((entry, branch)) = context.names.store().recycled().sql()?.into_iter().find_map(named) else {
        return Err(
            error!(UNDEFINED_OBJECT, "no dropped branch \"{name}\" is kept").with_hint("minuet.dropped lists them.")
        );
    };
    context.guard().require_owner_of(&context.guard().branch_rights(branch)?, "branch", name)?;
    source_for(context, new_name, None, "branch")?;
    context.names.store().restore_recycled(entry, new_name).sql()
}

/// Connections stay on it, since they know it by its id.
pub(super) fn rename_branch(context: &Context, name: &str, to: &str) -> Result<()> {
    let branch = context.connection.branch(name)?;
    if branch == context.connection.database.main {
        bail!(DEPENDENT_OBJECTS_STILL_EXIST, "cannot rename the branch \"{name}\", which its database needs");
    }
    require_unprotected(context, branch, name, "rename")?;
    source_for(context, to, Some(&VersionSource::Branch(name.to_owned())), "branch")?;
    context.names.store().rename_branch(branch, to).sql()
}

/// For what only a branch's owner may do, and a protected branch refuses. Returns its rights, which stay locked.
pub(super) fn require_unprotected(context: &Context, branch: BranchId, name: &str, action: &str) -> Result<Rights> {
    context.records().lock_rights(context.names.tree, Securable::Branch(branch))?;
    let rights = context.guard().branch_rights(branch)?;
    context.guard().require_owner_of(&rights, "branch", name)?;
    if rights.is_protected {
        return Err(error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "cannot {action} protected branch \"{name}\"")
            .with_hint("Run ALTER BRANCH ... SET UNPROTECTED first."));
    }
    Ok(rights)
}

/// An id drops an automatic snapshot.
pub(super) fn drop_snapshot<'a>(context: &'a Context<'a>, name: &str, cascade: bool) -> Result<()> {
    let (store, snapshot) = (context.names.store(), context.connection.snapshot(name)?);
    require_snapshot_owner(context, name, &snapshot)?;
    if store.named_snapshot(context.names.tree, name).is_some() {
        let version = VersionRef::Snapshot { name: name.to_owned(), id: snapshot.id() };
        drop_version(context, &version, &format!("snapshot {name}"), cascade, || {
            store.drop_snapshot(context.names.tree, name).sql()
        })?;
        return note_snapshot_name(context, name, None);
    }
    if store.drop_automatic(&snapshot).sql()? {
        return Ok(());
    }
    Err(error!(OBJECT_IN_USE, "snapshot {name} is not an automatic snapshot")
        .with_hint("Drop a named snapshot by its name. Any other goes once no query uses it."))
}

pub(super) fn drop_branch<'a>(context: &'a Context<'a>, name: &str, cascade: bool) -> Result<()> {
    let branch = context.connection.branch(name)?;
    if branch == context.connection.database.main {
        bail!(DEPENDENT_OBJECTS_STILL_EXIST, "cannot drop the branch \"{name}\", which its database needs");
    }
    if branch == context.settings.binding.branch {
        return Err(
            error!(OBJECT_IN_USE, "cannot drop the current branch").with_hint("SET minuet.branch to another first.")
        );
    }
    let rights = require_unprotected(context, branch, name, "drop")?;
    drop_version(context, &VersionRef::Branch(branch), &format!("branch {name}"), cascade, || {
        remove_branch(context, branch, &rights)
    })
}

/// Drops the branch, unless it has been given more time meanwhile.
pub(crate) fn expire_branch(context: &Context, branch: BranchId, now: i64) -> Result<()> {
    context.start_writing("DROP BRANCH")?;
    context.records().lock_rights(context.names.tree, Securable::Branch(branch))?;
    let rights = context.guard().branch_rights(branch)?;
    match context.names.store().branch_by_id(branch) {
        _ if rights.expires_at.is_none_or(|expiry| expiry > now) => Ok(()),
        Some(info) => {
            tracing::info!(database = context.connection.database.name, branch = info.name, "a branch has expired");
            remove_branch(context, branch, &rights)
        }
        // A crash came between dropping it and noting that.
        None => note_dropped_branch(context, branch, &rights),
    }
}

fn remove_branch(context: &Context, branch: BranchId, rights: &Rights) -> Result<()> {
    context.names.store().recycle_branch(branch).sql()?;
    context.connection.shared.counters.forget_branch(branch)?;
    note_dropped_branch(context, branch, rights)
}

/// The version that a new branch or named snapshot starts from, once its name is known to be free.
fn source_for(context: &Context, name: &str, source: Option<&VersionSource>, kind: &str) -> Result<Version> {
    context.guard().require_on_database(Privileges::CREATE)?;
    if name.is_empty()
        || name.contains('/')
        || name.starts_with(TEMPORARY_SCHEMA)
        || name.bytes().all(|byte| byte.is_ascii_digit())
    {
        return Err(error!(INVALID_NAME, "invalid {kind} name \"{name}\"")
            .with_hint("A name holds no slash, is not a number and does not start with pg_temp."));
    }
    if let Some(taken) = context.names.version_named(name) {
        return Err(name_taken(name, &taken, kind));
    }
    let home = &context.names.home;
    let source = source.map_or_else(|| Ok(home.clone()), |source| source_version(context, source, home.line()))?;
    context.guard().require_open(&source)?;
    for version in [&source, home, &Version::Branch(context.connection.database.main)] {
        if system::is_schema(name)
            || name == "public"
            || context.connection.shared.catalogs.get(context.transaction, version)?.schema_named(name).is_some()
        {
            return Err(error!(DUPLICATE_SCHEMA, "schema \"{name}\" already exists").with_hint(SHARED_NAMES));
        }
    }
    Ok(source)
}
