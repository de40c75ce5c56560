//! What one role may do in one database.

use std::cell::OnceCell;
use std::collections::BTreeSet;

use minuet_storage::{BranchId, TreeInfo};
use minuet_types::{Error, Result, SqlState, bail, error};

use super::role::READ_ALL_STATS;
use super::{
    DATABASE_OWNER, PUBLIC, Privileges, READ_ALL_DATA, Records, Rights, RightsChange, SUPERUSER, Securable,
    WRITE_ALL_DATA,
};
use crate::{CatalogCache, Object, Oid, Transaction, Version};

/// Lives for one statement.
pub struct Guard<'a> {
    pub records: Records<'a>,
    pub role: Oid,
    /// The role that the session had before any SET ROLE.
    pub session_role: Oid,
    pub database: &'a TreeInfo,
    pub(super) transaction: &'a Transaction,
    pub(super) catalogs: &'a CatalogCache,
    /// The session's temporary objects. They have no records, and all of them are its own.
    pub temporary: Option<BranchId>,
    /// Whether a query that policies would filter fails instead, as under `row_security = off`.
    pub refuses_policies: bool,
    standing: OnceCell<Standing>,
}

struct Standing {
    is_superuser: bool,
    /// The roles whose privileges it has.
    groups: BTreeSet<Oid>,
}

pub fn denied(kind: &str, name: &str) -> Error {
    error!(INSUFFICIENT_PRIVILEGE, "permission denied for {kind} {name}")
}

impl<'a> Guard<'a> {
    pub fn new(
        records: Records<'a>,
        role: Oid,
        database: &'a TreeInfo,
        transaction: &'a Transaction,
        catalogs: &'a CatalogCache,
    ) -> Guard<'a> {
        Guard {
            records,
            role,
            session_role: role,
            database,
            transaction,
            catalogs,
            temporary: None,
            refuses_policies: false,
            standing: OnceCell::new(),
        }
    }

    pub fn for_role(&self, role: Oid) -> Guard<'a> {
        Guard { role, session_role: role, standing: OnceCell::new(), ..*self }
    }

    pub fn in_database<'d>(&'d self, database: &'d TreeInfo) -> Guard<'d> {
        Guard { database, standing: OnceCell::new(), ..*self }
    }

    fn standing(&self) -> Result<&Standing> {
        if let Some(standing) = self.standing.get() {
            return Ok(standing);
        }
        let mut groups = self.records.groups_of(self.role, true)?;
        if groups.contains(&self.database_rights()?.owner) {
            groups.insert(DATABASE_OWNER);
        }
        let is_superuser = self.records.role(self.role)?.is_some_and(|role| role.is_superuser);
        Ok(self.standing.get_or_init(|| Standing { is_superuser, groups }))
    }

    pub fn is_superuser(&self) -> Result<bool> {
        Ok(self.role == SUPERUSER || self.standing()?.is_superuser)
    }

    /// Whether it has that role's privileges.
    pub fn acts_as(&self, role: Oid) -> Result<bool> {
        Ok(self.is_superuser()? || self.standing()?.groups.contains(&role))
    }

    /// Whether it may see that role's statements.
    pub fn may_watch(&self, role: Oid) -> Result<bool> {
        Ok(self.acts_as(role)? || self.acts_as(READ_ALL_STATS)?)
    }

    /// Whether it may become that role.
    pub fn is_member_of(&self, role: Oid) -> Result<bool> {
        Ok(self.acts_as(role)? || self.records.groups_of(self.role, false)?.contains(&role))
    }

    /// Not for default privileges.
    pub fn rights(&self, on: Securable) -> Result<Rights> {
        match on {
            Securable::Branch(branch) => self.branch_rights(branch),
            Securable::Object(object) => self.object_rights(object),
            _ => Ok(self.records.rights(self.database.id, on)?.unwrap_or_else(|| Rights::owned_by(SUPERUSER))),
        }
    }

    pub fn database_rights(&self) -> Result<Rights> {
        self.rights(Securable::Database)
    }

    pub fn object_rights(&self, object: Oid) -> Result<Rights> {
        Ok(self.records.rights(self.database.id, Securable::Object(object))?.unwrap_or_else(|| Rights::implied(object)))
    }

    /// A branch with no record belongs to the database's owner, and is as open as its parent.
    pub fn branch_rights(&self, branch: BranchId) -> Result<Rights> {
        let (tree, store) = (self.database.id, self.transaction.store());
        let mut next = self.records.has_branch_rights(tree)?.then_some(branch);
        while let Some(ancestor) = next {
            match self.records.rights(tree, Securable::Branch(ancestor))? {
                Some(own) if ancestor == branch => return Ok(own),
                Some(Rights { grants, owner, .. }) => {
                    let mut inherited = Rights { grants, ..Rights::owned_by(owner) };
                    inherited.give_to("branch", DATABASE_OWNER);
                    return Ok(inherited);
                }
                None if ancestor == self.database.main => break,
                // The parent of a dropped branch is no longer known.
                None => next = store.branch_by_id(ancestor).map_or(Some(self.database.main), |info| info.parent),
            }
        }
        Ok(Rights::owned_by(DATABASE_OWNER))
    }

    /// The privileges that it has on something of this kind, and those that it may pass on.
    pub fn held(&self, rights: &Rights, kind: &str) -> Result<(Privileges, Privileges)> {
        let all = Privileges::all_on(kind);
        if self.is_superuser()? {
            return Ok((all, all));
        }
        let groups = &self.standing()?.groups;
        let mut held = Privileges::NONE;
        let mut grantable = if groups.contains(&rights.owner) { all } else { Privileges::NONE };
        for grant in rights.grants(kind).iter().filter(|each| each.grantee == PUBLIC || groups.contains(&each.grantee))
        {
            (held, grantable) = (held | grant.privileges, grantable | grant.grantable);
        }
        for (group, letters) in [(READ_ALL_DATA, "r"), (WRITE_ALL_DATA, "awd")] {
            if groups.contains(&group) && kind != "branch" {
                held = held | all & if kind == "schema" { Privileges::USAGE } else { Privileges::of_letters(letters) };
            }
        }
        Ok((held, grantable))
    }

    /// Like [`Self::held`], for an object of this version.
    pub fn held_on(&self, version: &Version, object: &Object) -> Result<(Privileges, Privileges)> {
        if self.is_superuser()? || self.is_temporary(version) || self.governs(version, object)? {
            return Ok((Privileges::all_on(object.kind()), Privileges::all_on(object.kind())));
        }
        let (oid, kind) = (object.oid(), object.kind());
        self.held(&self.amended(version, oid, kind, self.unamended(version, oid)?)?, kind)
    }

    /// Without the grants, if they have lapsed.
    pub(super) fn unamended(&self, version: &Version, object: Oid) -> Result<Rights> {
        let mut rights = self.object_rights(object)?;
        if *version != Version::Branch(self.database.main) && self.present(object, &rights)?.is_none() {
            rights.grants = None;
            rights.column_grants.clear();
        }
        Ok(rights)
    }

    pub fn is_temporary(&self, version: &Version) -> bool {
        self.temporary.is_some_and(|temporary| version.line() == temporary)
    }

    pub fn has(&self, version: &Version, object: &Object, privileges: Privileges) -> Result<bool> {
        match self.require(version, object, privileges) {
            Err(error) if error.state == SqlState::INSUFFICIENT_PRIVILEGE => Ok(false),
            checked => checked.map(|()| true),
        }
    }

    /// SELECT must cover all that this version of the object shows: see [`super::retired`] and [`super::policy`].
    pub fn require(&self, version: &Version, object: &Object, privileges: Privileges) -> Result<()> {
        self.require_granted(version, object, privileges)?;
        if privileges.contains(Privileges::SELECT) {
            self.require_unretired(version, object)?;
            self.require_all_rows(version, object)?;
        }
        Ok(())
    }

    /// Like [`Self::require`], for a caller that keeps to the table's open columns itself.
    pub fn require_granted(&self, version: &Version, object: &Object, privileges: Privileges) -> Result<()> {
        if self.held_on(version, object)?.0.contains(privileges) {
            return Ok(());
        }
        Err(denied(object.kind(), object.name()))
    }

    /// Any one of them will do.
    pub fn require_any(&self, version: &Version, object: &Object, privileges: Privileges) -> Result<()> {
        if (self.held_on(version, object)?.0 & privileges).is_empty() {
            return Err(denied(object.kind(), object.name()));
        }
        Ok(())
    }

    pub fn owner_of(&self, version: &Version, object: Oid) -> Result<Oid> {
        if self.is_temporary(version) {
            return Ok(self.role);
        }
        let given =
            self.amendments(version, object)?.into_iter().find(|change| matches!(change, RightsChange::Owner(_)));
        given.map_or_else(|| Ok(self.object_rights(object)?.owner), |given| Ok(given.role()))
    }

    pub fn owns(&self, version: &Version, object: Oid) -> Result<bool> {
        Ok(self.is_superuser()? || self.acts_as(self.owner_of(version, object)?)?)
    }

    /// Whatever a sandbox says.
    pub fn owns_everywhere(&self, object: Oid) -> Result<bool> {
        Ok(self.is_superuser()? || self.acts_as(self.object_rights(object)?.owner)?)
    }

    pub fn require_owner(&self, version: &Version, object: &Object) -> Result<()> {
        let may_alter = self.owns(version, object.oid())? || self.governs(version, object)?;
        if may_alter { Ok(()) } else { Err(not_owner(object.kind(), object.name())) }
    }

    pub fn require_owner_of(&self, rights: &Rights, kind: &str, name: &str) -> Result<()> {
        if self.acts_as(rights.owner)? { Ok(()) } else { Err(not_owner(kind, name)) }
    }

    pub fn require_on_database(&self, privileges: Privileges) -> Result<()> {
        if self.is_superuser()? || self.held(&self.database_rights()?, "database")?.0.contains(privileges) {
            return Ok(());
        }
        Err(denied("database", &self.database.name))
    }

    /// A snapshot is as open as its branch.
    pub fn require_open(&self, version: &Version) -> Result<()> {
        self.require_on_branch(version.line(), Privileges::USAGE)
    }

    /// The branch, for a statement that changes it.
    pub fn writable(&self, version: &Version) -> Result<BranchId> {
        let branch = version.writable()?;
        if self.records.rights(self.database.id, Securable::Branch(branch))?.is_some_and(|own| own.is_read_only) {
            return Err(error!(READ_ONLY_SQL_TRANSACTION, "branch \"{}\" is read-only", self.branch_name(branch))
                .with_hint("Its owner can run ALTER BRANCH ... SET READ WRITE."));
        }
        self.require_on_branch(branch, Privileges::USAGE | Privileges::UPDATE).map(|()| branch)
    }

    fn require_on_branch(&self, branch: BranchId, privileges: Privileges) -> Result<()> {
        if !self.is_superuser()?
            && self.temporary != Some(branch)
            && !self.held(&self.branch_rights(branch)?, "branch")?.0.contains(privileges)
        {
            bail!(INSUFFICIENT_PRIVILEGE, "permission denied for branch {}", self.branch_name(branch));
        }
        Ok(())
    }

    fn branch_name(&self, branch: BranchId) -> String {
        self.transaction.store().branch_by_id(branch).map_or_else(|| "(dropped)".to_owned(), |info| info.name)
    }
}

fn not_owner(kind: &str, name: &str) -> Error {
    error!(INSUFFICIENT_PRIVILEGE, "must be owner of {kind} {name}")
}
