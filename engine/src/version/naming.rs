//! Creating and dropping snapshots and branches.

use minuet_catalog::access::Privileges;
use minuet_catalog::{OrSqlError, TEMPORARY_SCHEMA, Version, system};
use minuet_planner::syntax::VersionSource;
use minuet_types::{Error, Result, bail, error};

use crate::context::Context;

const SHARED_NAMES: &str = "Branches, snapshots and schemas share one namespace.";

impl Context<'_> {
    pub(super) fn create_snapshot(&self, name: &str, branch: Option<&str>) -> Result<()> {
        let source = branch.map(|branch| VersionSource::Branch(branch.to_owned()));
        let [snapshot] = self.freeze([&self.source_for(name, source.as_ref(), "snapshot")?])?;
        self.names.store().name_snapshot(&snapshot, name).sql()?;
        self.note_snapshot_name(name, Some(self.guard().role))
    }

    pub(super) fn create_branch(&self, name: &str, source: Option<&VersionSource>) -> Result<()> {
        let source = self.source_for(name, source, "branch")?;
        let branch = match &source {
            Version::Branch(parent) => self.names.store().fork(name, *parent),
            Version::Snapshot(origin) => self.names.store().create_branch(name, origin),
        }
        .sql()?;
        if let Version::Branch(parent) = source {
            self.connection.shared.counters.inherit_overrides(branch, parent)?;
        }
        self.note_new_branch(branch, source.line())
    }

    /// An id drops an automatic snapshot.
    pub(super) fn drop_snapshot(&self, name: &str) -> Result<()> {
        let (store, snapshot) = (self.names.store(), self.connection.snapshot(name)?);
        self.require_snapshot_owner(name, &snapshot)?;
        if store.named_snapshot(self.names.tree, name).is_some() {
            return store.drop_snapshot(self.names.tree, name).sql().and_then(|()| self.note_snapshot_name(name, None));
        }
        if store.drop_automatic(&snapshot).sql()? {
            return Ok(());
        }
        Err(error!(OBJECT_IN_USE, "snapshot {name} is not an automatic snapshot")
            .with_hint("Drop a named snapshot by its name. Any other goes once no query uses it."))
    }

    pub(super) fn drop_branch(&self, name: &str) -> Result<()> {
        let branch = self.connection.branch(name)?;
        if branch == self.connection.database.main {
            bail!(DEPENDENT_OBJECTS_STILL_EXIST, "cannot drop the branch \"{name}\", which its database needs");
        }
        if branch == self.settings.binding.branch {
            return Err(error!(OBJECT_IN_USE, "cannot drop the current branch")
                .with_hint("SET minuet.branch to another first."));
        }
        let rights = self.guard().branch_rights(branch)?;
        self.guard().require_owner_of(&rights, "branch", name)?;
        self.names.store().drop_branch(branch).sql()?;
        self.connection.shared.counters.forget_branch(branch)?;
        self.note_dropped_branch(branch, &rights)
    }

    /// The version that a new branch or named snapshot starts from, once its name is known to be free.
    fn source_for(&self, name: &str, source: Option<&VersionSource>, kind: &str) -> Result<Version> {
        self.guard().require_on_database(Privileges::CREATE)?;
        if name.is_empty()
            || name.contains('/')
            || name.starts_with(TEMPORARY_SCHEMA)
            || name.bytes().all(|byte| byte.is_ascii_digit())
        {
            return Err(error!(INVALID_NAME, "invalid {kind} name \"{name}\"")
                .with_hint("A name holds no slash, is not a number and does not start with pg_temp."));
        }
        if let Some(taken) = self.names.version_named(name) {
            return Err(name_taken(name, &taken, kind));
        }
        let home = &self.names.home;
        let source = source.map_or_else(|| Ok(home.clone()), |source| self.source(source, home.line()))?;
        self.guard().require_open(&source)?;
        for version in [&source, home, &Version::Branch(self.connection.database.main)] {
            if system::is_schema(name)
                || name == "public"
                || self.connection.shared.catalogs.get(self.transaction, version)?.schema_named(name).is_some()
            {
                return Err(error!(DUPLICATE_SCHEMA, "schema \"{name}\" already exists").with_hint(SHARED_NAMES));
            }
        }
        Ok(source)
    }
}

/// The error for a new `kind` of object whose name a branch or snapshot has.
pub(crate) fn name_taken(name: &str, holder: &Version, kind: &str) -> Error {
    match if holder.branch().is_some() { "branch" } else { "snapshot" } {
        held if held == kind => error!(DUPLICATE_OBJECT, "{held} \"{name}\" already exists"),
        held => error!(DUPLICATE_SCHEMA, "{held} \"{name}\" already exists").with_hint(SHARED_NAMES),
    }
}
