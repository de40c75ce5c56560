//! Sandboxes: branches whose owner may change whatever that role may read.
//!
//! GRANT, REVOKE and OWNER TO there leave the object's own rights alone. They are kept as *amendments*, which are laid over
//! those rights whenever the sandbox is read. So what main revokes is revoked there too.

use minuet_storage::BranchId;
use minuet_types::{Result, SqlState};
use serde::{Deserialize, Serialize};

use super::{Grant, Guard, PUBLIC, Privileges, Rights, Securable, denied};
use crate::{Object, Oid, Version};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Amendment {
    /// What it gives holds only while this role may read the object.
    pub author: Oid,
    pub change: RightsChange,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum RightsChange {
    Owner(Oid),
    Grant { role: Oid, privileges: Privileges, with_option: bool },
    Revoke { role: Oid, privileges: Privileges, only_option: bool },
}

impl RightsChange {
    pub fn role(self) -> Oid {
        let (RightsChange::Owner(role) | RightsChange::Grant { role, .. } | RightsChange::Revoke { role, .. }) = self;
        role
    }

    /// What is left of it after a later change.
    pub fn before(mut self, later: RightsChange) -> Option<RightsChange> {
        use RightsChange::*;
        let is_same_role = self.role() == later.role();
        match (&mut self, later) {
            (own, _) if *own == later => None,
            (Owner(_), Owner(_)) => None,
            (Grant { privileges, .. }, Revoke { privileges: gone, only_option: false, .. }) if is_same_role => {
                *privileges = *privileges & !gone;
                (!privileges.is_empty()).then_some(self)
            }
            (Grant { privileges, with_option, .. }, Revoke { privileges: gone, .. }) if is_same_role => {
                *with_option &= (*privileges & gone).is_empty();
                Some(self)
            }
            _ => Some(self),
        }
    }
}

impl Rights {
    /// As the owner would make the change. A revocation takes what any role has granted.
    pub fn amend(&mut self, kind: &str, change: RightsChange) {
        match change {
            RightsChange::Owner(role) => self.give_to(kind, role),
            RightsChange::Grant { role, privileges, with_option } => {
                let grantable = if with_option { privileges } else { Privileges::NONE };
                self.grant(kind, Grant { grantable, ..self.by_owner(role, privileges) });
            }
            RightsChange::Revoke { role, privileges, only_option } => {
                for grant in self.grants(kind).into_iter().filter(|grant| grant.grantee == role) {
                    self.revoke(kind, Grant { privileges, ..grant }, only_option);
                }
            }
        }
    }
}

impl Guard<'_> {
    /// The sandbox that the version is or was taken of, with its owner.
    pub fn sandbox_of(&self, version: &Version) -> Result<Option<(BranchId, Oid)>> {
        let branch = version.line();
        if branch == self.database.main || self.is_temporary(version) {
            return Ok(None);
        }
        let rights = self.records.rights(self.database.id, Securable::Branch(branch))?;
        Ok(rights.filter(|rights| rights.is_sandbox).map(|rights| (branch, rights.owner)))
    }

    /// Those that hold for the object in this version.
    pub fn amendments(&self, version: &Version, object: Oid) -> Result<Vec<RightsChange>> {
        let (Some((sandbox, _)), mut holding) = (self.sandbox_of(version)?, Vec::new()) else { return Ok(Vec::new()) };
        for Amendment { author, change } in self.records.amendments(self.database.id, object, sandbox)? {
            let catalog = self.catalogs.get(self.transaction, version)?;
            let is_founded = match (change, catalog.object(object)) {
                (RightsChange::Revoke { .. }, _) => true,
                (_, Some(object)) => self.for_role(author).may_read_whole(version, object)?,
                (_, None) => false,
            };
            let has_role = change.role() == PUBLIC || self.records.role(change.role())?.is_some();
            holding.extend((is_founded && has_role).then_some(change));
        }
        Ok(holding)
    }

    /// The object's rights, as they are in this version.
    pub fn amended(&self, version: &Version, object: Oid, kind: &str, mut rights: Rights) -> Result<Rights> {
        self.amendments(version, object)?.into_iter().for_each(|change| rights.amend(kind, change));
        Ok(rights)
    }

    /// Whether the version is the role's sandbox, and lets it do anything to the object.
    pub(super) fn governs(&self, version: &Version, object: &Object) -> Result<bool> {
        let Some((_, owner)) = self.sandbox_of(version)? else { return Ok(false) };
        Ok(self.acts_as(owner)? && self.may_read_whole(version, object)?)
    }

    /// By the rights that hold outside sandboxes.
    fn may_read_whole(&self, version: &Version, object: &Object) -> Result<bool> {
        if self.is_superuser()? {
            return Ok(true);
        }
        let (held, _) = self.held(&self.unamended(version, object.oid())?, object.kind())?;
        let (reads, catalog) = (
            !(held & (Privileges::SELECT | Privileges::USAGE)).is_empty(),
            self.catalogs.get(self.transaction, version)?,
        );
        match object {
            Object::Table(_) | Object::View(_) if reads => {
                match self.require_unretired(version, object).and_then(|()| self.require_all_rows(version, object)) {
                    Err(error) if error.state == SqlState::INSUFFICIENT_PRIVILEGE => Ok(false),
                    checked => checked.map(|()| true),
                }
            }
            Object::Sequence(sequence) if !reads => {
                let table = sequence.owner.and_then(|(table, _)| catalog.object(table));
                table.map_or(Ok(false), |table| self.may_read_whole(version, table))
            }
            // A new constraint on a domain would tell something of every value that has it.
            Object::Type(user) if reads => {
                catalog.dependents(user.oid).try_fold(true, |all, user| Ok(all && self.may_read_whole(version, user)?))
            }
            _ => Ok(reads),
        }
    }

    /// For moving a sequence forward, other than by drawing from it. All branches share its counter.
    pub fn require_to_skip(&self, version: &Version, sequence: &Object) -> Result<()> {
        let Some((sandbox, _)) = self.sandbox_of(version)? else { return Ok(()) };
        let rights = self.object_rights(sequence.oid())?;
        if rights.branch == Some(sandbox.0) || self.held(&rights, "sequence")?.0.contains(Privileges::UPDATE) {
            return Ok(());
        }
        Err(denied("sequence", sequence.name()).with_detail("A sandbox shares its counter with the other branches."))
    }
}
