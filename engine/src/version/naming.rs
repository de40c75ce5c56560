//! Creating and dropping snapshots and branches.

use minuet_catalog::access::Privileges;
use minuet_catalog::{OrSqlError, TEMPORARY_SCHEMA, Version, system};
use minuet_planner::syntax::VersionSource;
use minuet_types::{Result, bail, error};

use super::{freeze, source_version};
use crate::context::Context;
use crate::ddl::{SHARED_NAMES, name_taken};
use crate::ownership::{note_dropped_branch, note_new_branch, note_snapshot_name, require_snapshot_owner};

pub(super) fn create_snapshot(context: &Context, name: &str, branch: Option<&str>) -> Result<()> {
    let source = branch.map(|branch| VersionSource::Branch(branch.to_owned()));
    let [snapshot] = freeze(context, [&source_for(context, name, source.as_ref(), "snapshot")?])?;
    context.names.store().name_snapshot(&snapshot, name).sql()?;
    note_snapshot_name(context, name, Some(context.guard().role))
}

pub(super) fn create_branch(context: &Context, name: &str, source: Option<&VersionSource>) -> Result<()> {
    let source = source_for(context, name, source, "branch")?;
    let branch = match &source {
        Version::Branch(parent) => context.names.store().fork(name, *parent),
        Version::Snapshot(origin) => context.names.store().create_branch(name, origin),
    }
    .sql()?;
    if let Version::Branch(parent) = source {
        context.connection.shared.counters.inherit_overrides(branch, parent)?;
    }
    note_new_branch(context, branch, source.line())
}

/// An id drops an automatic snapshot.
pub(super) fn drop_snapshot(context: &Context, name: &str) -> Result<()> {
    let (store, snapshot) = (context.names.store(), context.connection.snapshot(name)?);
    require_snapshot_owner(context, name, &snapshot)?;
    if store.named_snapshot(context.names.tree, name).is_some() {
        return store
            .drop_snapshot(context.names.tree, name)
            .sql()
            .and_then(|()| note_snapshot_name(context, name, None));
    }
    if store.drop_automatic(&snapshot).sql()? {
        return Ok(());
    }
    Err(error!(OBJECT_IN_USE, "snapshot {name} is not an automatic snapshot")
        .with_hint("Drop a named snapshot by its name. Any other goes once no query uses it."))
}

pub(super) fn drop_branch(context: &Context, name: &str) -> Result<()> {
    let branch = context.connection.branch(name)?;
    if branch == context.connection.database.main {
        bail!(DEPENDENT_OBJECTS_STILL_EXIST, "cannot drop the branch \"{name}\", which its database needs");
    }
    if branch == context.settings.binding.branch {
        return Err(
            error!(OBJECT_IN_USE, "cannot drop the current branch").with_hint("SET minuet.branch to another first.")
        );
    }
    let rights = context.guard().branch_rights(branch)?;
    context.guard().require_owner_of(&rights, "branch", name)?;
    context.names.store().drop_branch(branch).sql()?;
    context.connection.shared.counters.forget_branch(branch)?;
    note_dropped_branch(context, branch, &rights)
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
