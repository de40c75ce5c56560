//! From a name, an id or a time to a version, and from a table's name to the table in two versions.

use std::sync::Arc;
use std::time::SystemTime;

use minuet_storage::{BranchId, Moment, Snapshot, SnapshotId, Store, TreeId};
use minuet_types::{Env, Error, Result, Type, Value, bail, error, parse_text, timestamp_of, to_text};

use crate::OrSqlError;

use crate::{Found, Name, Namespace, Relation, Table, Version, VersionRef};

/// The snapshot of this name or id.
pub fn find_snapshot(store: &Store, tree: TreeId, name: &str) -> Result<Snapshot> {
    let by_id = || name.parse().map_or(Ok(None), |id| store.snapshot_by_id(tree, SnapshotId(id)).sql());
    store.named_snapshot(tree, name).map_or_else(by_id, |named| Ok(Some(named)))?.ok_or_else(|| {
        error!(UNDEFINED_OBJECT, "snapshot \"{name}\" does not exist").with_hint("minuet.snapshots lists them.")
    })
}

/// The branch's newest retained snapshot at or before a `timestamptz`.
pub fn moment_at(store: &Store, branch: BranchId, time: &Value, env: &Env) -> Result<Moment> {
    let Value::Timestamp(micros) = time else {
        bail!(NULL_VALUE_NOT_ALLOWED, "the time of a snapshot must not be null")
    };
    let history = store.history(branch).sql()?;
    if let Some(moment) = history.iter().rfind(|moment| timestamp_of(moment.time) <= *micros) {
        return Ok(moment.clone());
    }
    let error = error!(SNAPSHOT_TOO_OLD, "no snapshot is as old as {}", to_text(time, Type::TIMESTAMPTZ, env));
    let mut error = error.with_hint(
        "The server's --history-retention and --history-memory bound automatic snapshots. \
         CREATE SNAPSHOT keeps one until it is dropped.",
    );
    error.message += &history
        .first()
        .map_or(": none is retained".to_owned(), |oldest| format!(": the oldest is of {}", spelled(oldest.time, env)));
    Err(error)
}

/// Tells the client which snapshot a time led to.
pub fn snapshot_notice(snapshot: &Snapshot, env: &Env) -> Error {
    error!(SUCCESSFUL_COMPLETION, "using snapshot {} of {}", snapshot.id().0, spelled(snapshot.created_at(), env))
}

fn spelled(time: SystemTime, env: &Env) -> String {
    to_text(&Value::Timestamp(timestamp_of(time)), Type::TIMESTAMPTZ, env)
}

/// The time that a text means, if it is written as one and so could be no snapshot's id or plain name.
pub fn as_time(text: &str, env: &Env) -> Option<Value> {
    parse_text(text, Type::TIMESTAMPTZ, env).ok().filter(|_| text.contains(['-', ':']))
}

impl Version {
    /// The branch itself, or the one that the snapshot was taken of.
    pub fn line(&self) -> BranchId {
        match self {
            Version::Branch(branch) => *branch,
            Version::Snapshot(snapshot) => snapshot.branch(),
        }
    }
}

impl Namespace<'_> {
    /// The version whose past a relation's name refers to: the one that has the relation now, or else the first that
    /// the qualifier or the search path leads to. The relation, and its schema, may have been dropped.
    pub fn version_of(&self, name: &Name) -> Version {
        let mut first = None;
        for qualifier in self.schemas_for(name, None) {
            let version = match self.place(qualifier, None) {
                Ok(Some(place)) if self.guard.is_temporary(&place.version) => continue,
                Ok(Some(place)) if place.catalog.relation_named(place.schema.oid, &name.name).is_some() => {
                    return place.version;
                }
                Ok(Some(place)) => Some(place.version),
                // A closed branch is refused when the caller goes on to read it.
                Ok(None) | Err(_) => qualifier.split('/').next().and_then(|version| self.version_named(version)),
            };
            first = first.or(version);
        }
        first.unwrap_or_else(|| self.home.clone())
    }

    /// The version that a view reads from outside its own.
    pub fn referred_version(&self, version: &VersionRef) -> Result<Version> {
        let found = match version {
            VersionRef::Branch(id) => {
                self.store().branch_by_id(*id).filter(|info| info.tree == self.tree).map(|_| Version::Branch(*id))
            }
            VersionRef::Snapshot { name, id } => self
                .store()
                .named_snapshot(self.tree, name)
                .filter(|snapshot| snapshot.id() == *id)
                .map(Version::Snapshot),
        };
        found.ok_or_else(|| error!(UNDEFINED_OBJECT, "a view reads a branch or a snapshot that does not exist"))
    }

    /// None for a snapshot without a name. One with several goes by `written`, if that is among them.
    pub fn refer_to(&self, version: &Version, written: &str) -> Option<VersionRef> {
        let Version::Snapshot(snapshot) = version else { return version.branch().map(VersionRef::Branch) };
        let named = self.store().named_snapshots(self.tree).into_iter().filter(|info| info.id == snapshot.id());
        let name = named.filter_map(|info| info.name).min_by_key(|name| name != written)?;
        Some(VersionRef::Snapshot { name, id: snapshot.id() })
    }

    /// How a query names a schema of that version. None if the branch is gone.
    pub fn qualifier(&self, version: &VersionRef, schema: &str) -> Option<String> {
        let name = match version {
            VersionRef::Branch(id) => self.store().branch_by_id(*id)?.name,
            VersionRef::Snapshot { name, .. } => name.clone(),
        };
        Some(if schema == "public" { name } else { format!("{name}/{schema}") })
    }

    /// A branch, a snapshot's name or id, or a time on the session's branch.
    pub fn find_version(&self, text: &str, env: &Env) -> Result<Version> {
        if let Some(version) = self.version_named(text) {
            return Ok(version);
        }
        let snapshot = match as_time(text, env) {
            Some(time) => moment_at(self.store(), self.home.line(), &time, env)?.snapshot,
            None => find_snapshot(self.store(), self.tree, text).map_err(|_| {
                error!(UNDEFINED_OBJECT, "branch or snapshot \"{text}\" does not exist")
                    .with_hint("minuet.branches and minuet.snapshots list them.")
            })?,
        };
        Ok(Version::Snapshot(snapshot))
    }

    pub fn find_table(&self, name: &Name, as_of: Option<&Version>) -> Result<Option<Arc<Table>>> {
        match self.find(name, as_of)? {
            None => Ok(None),
            Some(Found::Stored(_, Relation::Table(table))) => Ok(Some(table)),
            Some(_) => bail!(WRONG_OBJECT_TYPE, "\"{}\" is not a table", name.name),
        }
    }

    /// The table of this name in each of two versions. Where only one has the name, the other may have it renamed.
    pub fn table_in_both(&self, name: &Name, versions: [&Version; 2]) -> Result<[Option<Arc<Table>>; 2]> {
        let mut tables = [self.find_table(name, Some(versions[0]))?, self.find_table(name, Some(versions[1]))?];
        let oid = tables.iter().flatten().next().ok_or_else(|| name.undefined())?.oid;
        for (table, version) in tables.iter_mut().zip(versions).filter(|(table, _)| table.is_none()) {
            *table = self.catalog(version)?.table(oid).ok().cloned();
        }
        Ok(tables)
    }
}
