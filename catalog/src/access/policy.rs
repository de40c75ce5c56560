//! Row-level security and privileges on columns. Both are part of a table's [`Rights`], and so have no versions.

use minuet_types::{Result, bail};
use serde::{Deserialize, Serialize};

use super::{Grant, Guard, PUBLIC, Privileges, Rights};
use crate::{Object, Oid, StoredSql, Table, Version};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RowSecurity {
    pub is_enabled: bool,
    /// Whether it binds the table's owner too.
    pub is_forced: bool,
    /// In order of name.
    pub policies: Vec<Policy>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Policy {
    pub oid: Oid,
    pub name: String,
    pub is_permissive: bool,
    /// SELECT, INSERT, UPDATE or DELETE. None stands for all of them.
    pub command: Option<Privileges>,
    pub roles: Vec<Oid>,
    pub using: Option<StoredSql>,
    pub check: Option<StoredSql>,
    pub comment: Option<String>,
}

impl Policy {
    pub fn conditions(&self) -> impl Iterator<Item = &StoredSql> {
        self.using.iter().chain(&self.check)
    }
}

impl Rights {
    /// The rights on one column, as if it were an object of the same owner.
    pub fn of_column(&self, column: Oid) -> Rights {
        let grants = self.column_grants.iter().find(|(id, _)| *id == column).map(|(_, grants)| grants.clone());
        Rights { grants: Some(grants.unwrap_or_default()), ..Rights::owned_by(self.owner) }
    }

    pub fn set_column_grants(&mut self, column: Oid, grants: Vec<Grant>) {
        self.column_grants.retain(|(id, _)| *id != column);
        if !grants.is_empty() {
            self.column_grants.push((column, grants));
        }
    }
}

impl Guard<'_> {
    /// The table's policies for this role. None if it may pass them by.
    pub fn policies(&self, version: &Version, table: &Table) -> Result<Option<Vec<Policy>>> {
        if self.is_superuser()? || self.is_temporary(version) {
            return Ok(None);
        }
        let Rights { owner, row_security: security, .. } = self.object_rights(table.oid)?;
        if !security.is_enabled
            || !security.is_forced && self.acts_as(owner)?
            || self.records.role(self.role)?.is_some_and(|role| role.bypasses_row_security)
        {
            return Ok(None);
        }
        let mut own = Vec::new();
        for policy in security.policies {
            if policy.roles.iter().try_fold(false, |is_named, role| {
                Ok::<_, minuet_types::Error>(is_named || *role == PUBLIC || self.acts_as(*role)?)
            })? {
                own.push(policy);
            }
        }
        Ok(Some(own))
    }

    /// For what shows or copies a table's rows without a query, and so could not keep to its policies.
    pub(super) fn require_all_rows(&self, version: &Version, object: &Object) -> Result<()> {
        if let Object::Table(table) = object
            && self.policies(version, table)?.is_some()
        {
            bail!(
                INSUFFICIENT_PRIVILEGE,
                "permission denied for table {}: row-level security hides some of its rows",
                table.name
            );
        }
        Ok(())
    }

    /// The ids of the columns on which the role has the privilege. None if it has it on the whole relation.
    pub fn granted_columns(
        &self,
        version: &Version,
        object: &Object,
        privilege: Privileges,
    ) -> Result<Option<Vec<Oid>>> {
        if self.held_on(version, object)?.0.contains(privilege) {
            return Ok(None);
        }
        let (rights, mut granted) = (self.unamended(version, object.oid())?, Vec::new());
        for (column, _) in &rights.column_grants {
            if self.held(&rights.of_column(*column), "column")?.0.contains(privilege) {
                granted.push(*column);
            }
        }
        Ok(Some(granted))
    }

    /// Each of the columns needs the privilege. With none listed, any one column does.
    pub fn require_on_columns(
        &self,
        version: &Version,
        object: &Object,
        privilege: Privileges,
        columns: &[Oid],
    ) -> Result<()> {
        match self.granted_columns(version, object, privilege)? {
            Some(granted) if granted.is_empty() || columns.iter().any(|column| !granted.contains(column)) => {
                Err(super::denied(object.kind(), object.name()))
            }
            _ => Ok(()),
        }
    }
}
