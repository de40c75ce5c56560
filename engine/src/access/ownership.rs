//! Who owns what: new objects, branches, snapshots and databases, and all that one role has.

use std::collections::BTreeMap;

use md5::{Digest, Md5};
use minuet_catalog::access::{Grant, Privileges, Rights, SUPERUSER, Securable};
use minuet_catalog::{Counters, Object, Oid, Version};
use minuet_planner::syntax::{DatabaseChange, RoleSpec};
use minuet_storage::{BranchId, LockMode, Snapshot, TreeInfo};
use minuet_types::{Result, bail};

use crate::context::Context;

impl<'a> Context<'a> {
    /// Records a new object's owner, and the grants that the owner gives by default.
    pub fn note_new(&self, branch: BranchId, object: &Object, owner: Oid) -> Result<()> {
        let (tree, kind) = (self.names.tree, object.kind());
        let defaults = |schema| {
            self.records().rights(tree, Securable::Defaults { role: owner, schema, kind: Rights::default_letter(kind) })
        };
        let mut rights = defaults(None)?.unwrap_or_else(|| Rights::owned_by(owner));
        let in_schema = object.schema().map(|schema| defaults(Some(schema))).transpose()?.flatten();
        in_schema.into_iter().flat_map(|each| each.grants(kind)).for_each(|grant| rights.grant(kind, grant));
        if rights == Rights::owned_by(SUPERUSER) {
            return Ok(());
        }
        self.records().lock_roles(LockMode::Shared)?;
        self.records().put_rights(tree, Securable::Object(object.oid()), &Rights { branch: Some(branch.0), ..rights })
    }

    /// Its grants may lapse on other branches too. Writing them again makes kept plans notice.
    pub fn note_dropped(&self, object: Oid) -> Result<()> {
        match self.records().rights(self.names.tree, Securable::Object(object))? {
            Some(Rights { grants: Some(_), .. }) => {
                self.change_rights(&self.connection.database, Securable::Object(object), |_| Ok(()))
            }
            _ => Ok(()),
        }
    }

    /// A new branch is as open as the one that it comes from.
    pub fn note_new_branch(&self, branch: BranchId, parent: BranchId) -> Result<()> {
        let (guard, inherited) = (self.guard(), self.guard().branch_rights(parent)?);
        if guard.role == SUPERUSER && inherited.grants.is_none() && guard.database_rights()?.owner == SUPERUSER {
            return Ok(());
        }
        let mut rights = Rights { grants: inherited.grants, ..Rights::owned_by(inherited.owner) };
        rights.give_to("branch", guard.role);
        self.records().put_rights(self.names.tree, Securable::Branch(branch), &rights)
    }

    /// A dropped branch's snapshots and children go on being as open as it was.
    pub fn note_dropped_branch(&self, branch: BranchId, rights: &Rights) -> Result<()> {
        match rights.grants {
            Some(_) => self.records().put_rights(self.names.tree, Securable::Branch(branch), rights),
            None if self.records().rights(self.names.tree, Securable::Branch(branch))?.is_some() => {
                self.records().remove_rights(self.names.tree, Securable::Branch(branch))
            }
            None => Ok(()),
        }
    }

    /// Records who has named a snapshot; none means that the name has been dropped.
    pub fn note_snapshot_name(&self, name: &str, owner: Option<Oid>) -> Result<()> {
        let (tree, on) = (self.names.tree, Securable::Snapshot(name_key(name)));
        match owner.filter(|owner| *owner != SUPERUSER) {
            Some(owner) => self.records().put_rights(tree, on, &Rights::owned_by(owner)),
            None if self.records().rights(tree, on)?.is_some() => self.records().remove_rights(tree, on),
            None => Ok(()),
        }
    }

    /// Whoever named a snapshot may drop it, and so may the owner of its branch.
    pub fn require_snapshot_owner(&self, name: &str, snapshot: &Snapshot) -> Result<()> {
        match self.records().rights(self.names.tree, Securable::Snapshot(name_key(name)))? {
            Some(rights) if self.guard().acts_as(rights.owner)? => Ok(()),
            _ => self.guard().require_owner_of(&self.guard().branch_rights(snapshot.branch())?, "snapshot", name),
        }
    }

    pub fn give(&self, object: Oid, kind: &str, owner: Oid) -> Result<()> {
        self.change_rights(&self.connection.database, Securable::Object(object), |rights| {
            rights.give_to(kind, owner);
            Ok(())
        })
    }

    fn change_rights(
        &self,
        database: &TreeInfo,
        on: Securable,
        change: impl FnOnce(&mut Rights) -> Result<()>,
    ) -> Result<()> {
        self.records().lock_rights(database.id, on)?;
        let mut rights = self.guard().in_database(database).rights(on)?;
        change(&mut rights)?;
        self.records().put_rights(database.id, on, &rights)
    }

    pub(super) fn alter_branch(&self, name: &str, change: impl FnOnce(&mut Rights)) -> Result<()> {
        self.change_rights(&self.connection.database, Securable::Branch(self.connection.branch(name)?), |rights| {
            self.guard().require_owner_of(rights, "branch", name).map(|()| change(rights))
        })
    }

    pub(super) fn alter_database(&self, name: &str, change: &DatabaseChange) -> Result<()> {
        self.change_rights(&self.connection.shared.database(name)?, Securable::Database, |rights| {
            self.guard().require_owner_of(rights, "database", name)?;
            match change {
                DatabaseChange::Owner(owner) => rights.give_to("database", self.database_owner(owner)?),
                DatabaseChange::Setting(change) => self.change_default(&mut rights.settings, change)?,
                DatabaseChange::Comment(text) => rights.comment.clone_from(text),
            }
            Ok(())
        })
    }

    /// The role to which the current one may give a database.
    pub fn database_owner(&self, owner: &RoleSpec) -> Result<Oid> {
        if !self.guard().is_superuser()? && !self.role(&RoleSpec::Current)?.creates_databases {
            bail!(INSUFFICIENT_PRIVILEGE, "permission denied to create or give away a database");
        }
        self.assumable_role(owner).map(|role| role.oid)
    }

    /// The records that name the role and whose subjects exist, each with its subject's kind and name.
    fn holdings(&self, database: &TreeInfo, role: Oid) -> Result<Vec<(Securable, Rights, &'static str, String)>> {
        let (store, mut records) = (self.names.store(), self.records().all_rights(database.id)?);
        records.retain(|(_, rights)| rights.mentions(role));
        let mut objects = BTreeMap::new();
        let mut seen = foldhash::HashSet::default();
        for branch in store.branches(database.id).into_iter().filter(|_| !records.is_empty()) {
            let catalog = self.connection.shared.catalogs.get(self.transaction, &Version::Branch(branch.id))?;
            if seen.insert(catalog.version()) {
                objects
                    .extend(catalog.objects().map(|object| (object.oid(), (object.kind(), object.name().to_owned()))));
            }
        }
        let snapshots: Vec<String> =
            store.named_snapshots(database.id).into_iter().filter_map(|info| info.name).collect();
        let described = |(on, rights): (Securable, Rights)| {
            let (kind, name) = match on {
                Securable::Database => ("database", database.name.clone()),
                Securable::Branch(branch) => ("branch", store.branch_by_id(branch)?.name),
                Securable::Snapshot(key) => ("snapshot", snapshots.iter().find(|name| name_key(name) == key)?.clone()),
                Securable::Object(oid) => objects.get(&oid)?.clone(),
                Securable::Defaults { schema: Some(schema), .. } if !objects.contains_key(&schema) => return None,
                Securable::Defaults { kind, .. } => (Rights::kind_of_letter(kind), "that is yet to be made".to_owned()),
            };
            Some((on, rights, kind, name))
        };
        Ok(records.into_iter().filter_map(described).collect())
    }

    /// What keeps the role from being dropped, in any database.
    pub(super) fn dependents_of(&self, role: Oid) -> Result<Vec<String>> {
        let mut dependents = Vec::new();
        for database in self.names.store().trees().iter().filter(|tree| Counters::is_database(&tree.name)) {
            dependents.extend(self.holdings(database, role)?.into_iter().map(|(_, rights, kind, name)| {
                let tie = if rights.owner == role { "owner of" } else { "privileges for" };
                format!("{tie} {kind} {name} in database {}", database.name)
            }));
        }
        Ok(dependents)
    }

    fn role_to_strip(&self, spec: &RoleSpec) -> Result<Oid> {
        let role = self.assumable_role(spec)?;
        if role.is_built_in() {
            bail!(
                DEPENDENT_OBJECTS_STILL_EXIST,
                "the objects of role {} are required by the database system",
                role.name
            );
        }
        Ok(role.oid)
    }

    pub(super) fn reassign_owned(&self, from: &RoleSpec, to: &RoleSpec) -> Result<()> {
        let (from, to, database) = (self.role_to_strip(from)?, self.assumable_role(to)?.oid, &self.connection.database);
        for (on, _, kind, _) in
            self.holdings(database, from)?.into_iter().filter(|(on, ..)| !matches!(on, Securable::Defaults { .. }))
        {
            self.change_rights(database, on, |rights| {
                rights.give_to(kind, if rights.owner == from { to } else { rights.owner });
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Drops its objects on the current branch, and revokes what it has been granted.
    pub(super) fn drop_owned(&'a self, role: &RoleSpec, cascade: bool) -> Result<()> {
        let (role, database, guard) = (self.role_to_strip(role)?, &self.connection.database, self.guard());
        self.drop_where(guard.writable(&self.names.home)?, cascade, |object| {
            Ok(guard.object_rights(object.oid())?.owner == role)
        })?;
        for (on, rights, kind, _) in self.holdings(database, role)? {
            if rights.owner != role {
                self.change_rights(database, on, |rights| {
                    for grant in rights.grants(kind).into_iter().filter(|grant| grant.grantee == role) {
                        rights.revoke(kind, Grant { privileges: !Privileges::NONE, ..grant }, false);
                    }
                    Ok(())
                })?;
            } else if matches!(on, Securable::Defaults { .. }) {
                self.records().remove_rights(database.id, on)?;
            }
        }
        Ok(())
    }
}

/// A snapshot can have several names, each with its own owner.
fn name_key(name: &str) -> u64 {
    u128::from_be_bytes(Md5::digest(name).into()) as u64
}
