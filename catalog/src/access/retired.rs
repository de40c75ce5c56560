//! Columns and view definitions that are gone from the present, but that snapshots and older branches still have.
//!
//! A grant is made on an object as it is, so it must not open what had already been taken away. When a column is
//! dropped or a view replaced, that *part* is retired with a list of the roles that could read it then. From then on
//! only those roles, while they keep SELECT, and the object's owner can read it in other versions.
//!
//! The present is the main branch, or for an object that main lacks, the branch on which it was made or last granted.

use std::cell::OnceCell;
use std::collections::BTreeSet;
use std::sync::Arc;

use minuet_storage::{BranchId, Freshness};
use minuet_types::{Error, Result};

use super::fingerprint::{Fingerprint, Fingerprints};
use super::{Guard, Privileges, Rights, denied};
use crate::{Catalog, Column, Object, Oid, OrSqlError, SchemaChange, Table, Version, View};

/// An object's present definitions.
pub(super) struct Present {
    branch: BranchId,
    catalog: Arc<Catalog>,
}

/// The error for reading a retired part.
pub fn denied_retired(kind: &str, name: &str, part: &str) -> Error {
    denied(kind, name)
        .with_detail(format!("{part} was gone before the privilege was granted, so only the owner can read it."))
}

impl Guard<'_> {
    /// None once the object is gone from the present.
    pub(super) fn present(&self, object: Oid, rights: &Rights) -> Result<Option<Present>> {
        let live =
            rights.branch.map(BranchId).filter(|branch| self.transaction.store().branch_by_id(*branch).is_some());
        for branch in [self.database.main].into_iter().chain(live) {
            let catalog = self.transaction.at_tip(|| self.catalogs.get(self.transaction, &Version::Branch(branch)))?;
            if catalog.object(object).is_some() {
                return Ok(Some(Present { branch, catalog }));
            }
        }
        Ok(None)
    }

    /// The present, if this version may differ from it and the role does not own the object.
    fn present_to_compare(&self, version: &Version, object: Oid) -> Result<Option<Present>> {
        let main = self.database.main;
        let is_present = *version == Version::Branch(main) && !self.transaction.is_pinned(main);
        if is_present || self.is_temporary(version) || self.owns_everywhere(object)? {
            return Ok(None);
        }
        self.present(object, &self.object_rights(object)?)
    }

    /// Moving an object to a closed schema closes it in the versions that have it in an open one too.
    pub fn require_present_schema(&self, version: &Version, object: &Object) -> Result<()> {
        let Some(Present { branch, catalog }) = self.present_to_compare(version, object.oid())? else { return Ok(()) };
        let schema = catalog.object(object.oid()).and_then(Object::schema).filter(|now| Some(*now) != object.schema());
        match schema.and_then(|schema| catalog.object(schema)) {
            Some(schema) => self.require(&Version::Branch(branch), schema, Privileges::USAGE),
            None => Ok(()),
        }
    }

    /// The positions of the columns that the role may not read in this version of the table.
    pub fn closed_columns(&self, version: &Version, table: &Table) -> Result<Vec<usize>> {
        let Some(present) = self.present_to_compare(version, table.oid)? else { return Ok(Vec::new()) };
        let mut closed = Vec::new();
        for (position, column) in table.live_columns() {
            let now = present.column(table.oid, column);
            let is_present = now.is_some_and(|now| !now.dropped && now.conversions == column.conversions);
            let is_gone = || Ok(present.has_replaced(version, table.oid, column));
            if !is_present && !self.may_read(table.oid, Fingerprint::of_column(column), is_gone)? {
                closed.push(position);
            }
        }
        Ok(closed)
    }

    /// Fails unless the role may read all that this version of the object shows.
    pub fn require_unretired(&self, version: &Version, object: &Object) -> Result<()> {
        let part = match object {
            Object::Table(table) => {
                let closed = self.closed_columns(version, table)?;
                closed.first().map(|position| format!("Column \"{}\"", table.columns[*position].name))
            }
            Object::View(view) => self.is_view_closed(version, view)?.then(|| "This definition".to_owned()),
            _ => None,
        };
        part.map_or(Ok(()), |part| Err(denied_retired(object.kind(), object.name(), &part)))
    }

    fn is_view_closed(&self, version: &Version, view: &View) -> Result<bool> {
        let Some(present) = self.present_to_compare(version, view.oid)? else { return Ok(false) };
        let part = Fingerprints::new(&*self.catalogs.get(self.transaction, version)?).of_view(view);
        if Fingerprints::new(&present.catalog).of_object(view.oid).contains(&part) {
            return Ok(false);
        }
        Ok(!self.may_read(view.oid, part, || self.is_inherited(version, &present, view.oid, part))?)
    }

    /// For a part that the present lacks. Without a record it is either a branch's own work, which is open, or was
    /// retired before such records were kept. `is_gone` tells which.
    fn may_read(&self, object: Oid, part: Fingerprint, is_gone: impl FnOnce() -> Result<bool>) -> Result<bool> {
        let Some(readers) = self.records.readers(self.database.id, object, part)? else { return Ok(!is_gone()?) };
        // Joining a role that could read it, and then using SET ROLE, is a later grant too.
        Ok(readers.contains(&self.role)
            && (readers.contains(&self.session_role) || self.for_role(self.session_role).is_superuser()?))
    }

    /// Whether the version got the part from the present's branch, rather than making it.
    fn is_inherited(&self, version: &Version, present: &Present, object: Oid, part: Fingerprint) -> Result<bool> {
        if version.line() == present.branch {
            return Ok(true);
        }
        let store = self.transaction.store();
        let branches: Vec<BranchId> = [present.branch].into_iter().chain(version.branch()).collect();
        let mut snapshots = store.snapshot(&branches, Freshness::Latest).sql()?;
        if let Version::Snapshot(snapshot) = version {
            snapshots.push(snapshot.clone());
        }
        let Some(base) = store.merge_base(&snapshots[0], &snapshots[1]).sql()? else { return Ok(true) };
        let base = self.catalogs.get(self.transaction, &Version::Snapshot(base))?;
        Ok(Fingerprints::new(&base).of_object(object).contains(&part))
    }

    /// Records the parts that a change of a branch's definitions has taken away.
    pub fn note_retired(&self, change: &SchemaChange) -> Result<()> {
        let (branch, before, after) = (change.branch, &*change.before, &*change.after);
        let shows_otherwise = |oid: &Oid| match (before.object(*oid), after.object(*oid)) {
            (Some(Object::Table(old)), Some(Object::Table(new))) => old.columns != new.columns,
            (Some(Object::View(old)), Some(Object::View(new))) => old != new,
            _ => false,
        };
        let mut objects: BTreeSet<Oid> = change.changed.iter().copied().filter(shows_otherwise).collect();
        // So do the views that read them, directly or not.
        let mut unvisited: Vec<Oid> = objects.iter().copied().collect();
        while let Some(oid) = unvisited.pop() {
            let views = after.dependents(oid).filter(|dependent| dependent.view().is_some());
            unvisited.extend(views.map(Object::oid).filter(|view| objects.insert(*view)));
        }
        let (mut old, mut new, roles) = (Fingerprints::new(before), Fingerprints::new(after), OnceCell::new());
        for object in objects.into_iter().filter_map(|object| before.object(object)) {
            let (oid, kept) = (object.oid(), new.of_object(object.oid()));
            for part in old.of_object(oid).into_iter().filter(|part| !kept.contains(part)) {
                let rights = self.object_rights(oid)?;
                let Some(present) = self.present(oid, &rights)? else { break };
                if present.branch == branch || self.was_own_work(branch, &present, object, part)? {
                    let roles = roles.get_or_init(|| self.all_roles()).as_ref().map_err(Error::clone)?;
                    self.records.put_readers(self.database.id, oid, part, &readers_among(roles, &rights)?)?;
                }
            }
        }
        Ok(())
    }

    /// Whether a part that the branch has just lost was its own: neither the present's, nor retired already.
    fn was_own_work(&self, branch: BranchId, present: &Present, object: &Object, part: Fingerprint) -> Result<bool> {
        let (oid, version) = (object.oid(), Version::Branch(branch));
        if Fingerprints::new(&present.catalog).of_object(oid).contains(&part)
            || self.records.readers(self.database.id, oid, part)?.is_some()
        {
            return Ok(false);
        }
        let Object::Table(table) = object else { return Ok(!self.is_inherited(&version, present, oid, part)?) };
        let mut columns = table.live_columns().filter(|(_, column)| Fingerprint::of_column(column) == part);
        Ok(!columns.any(|(_, column)| present.has_replaced(&version, oid, column)))
    }

    /// To be called before a grant. A role that has lost SELECT does not get the retired parts back with it.
    pub fn forget_lapsed_readers(&self, object: Oid, rights: &Rights) -> Result<()> {
        let retired = self.records.all_readers(self.database.id, object)?;
        if retired.is_empty() {
            return Ok(());
        }
        let still_reading = readers_among(&self.all_roles()?, rights)?;
        for (part, readers) in retired.into_iter().filter(|(_, readers)| !readers.is_subset(&still_reading)) {
            self.records.put_readers(self.database.id, object, part, &(&readers & &still_reading))?;
        }
        Ok(())
    }

    /// Each role, with the roles that it may become.
    fn all_roles(&self) -> Result<Vec<(Guard<'_>, BTreeSet<Oid>)>> {
        let roles = self.records.roles()?.into_iter();
        roles.map(|role| Ok((self.for_role(role.oid), self.records.groups_of(role.oid, false)?))).collect()
    }
}

impl Present {
    /// Its definition of another version's column, dropped or not.
    fn column(&self, table: Oid, column: &Column) -> Option<&Column> {
        self.catalog.table(table).ok()?.columns.iter().find(|now| now.id == column.id)
    }

    /// For a column that the present does not have as it is: whether it once did.
    fn has_replaced(&self, version: &Version, table: Oid, column: &Column) -> bool {
        version.line() == self.branch
            || self
                .column(table, column)
                .is_some_and(|now| now.dropped || now.conversions.starts_with(&column.conversions))
    }
}

/// The roles that hold SELECT, or may become one that does.
fn readers_among(roles: &[(Guard, BTreeSet<Oid>)], rights: &Rights) -> Result<BTreeSet<Oid>> {
    let mut holders = BTreeSet::new();
    for (guard, _) in roles {
        holders.extend(guard.held(rights, "table")?.0.contains(Privileges::SELECT).then_some(guard.role));
    }
    Ok(roles.iter().filter(|(_, groups)| !groups.is_disjoint(&holders)).map(|(guard, _)| guard.role).collect())
}
