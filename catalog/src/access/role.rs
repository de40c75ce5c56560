//! A role, and the roles whose privileges it has.

use std::collections::BTreeSet;

use minuet_types::{Result, error};
use serde::{Deserialize, Serialize};

use super::Records;
use crate::Oid;

/// Stands for every role in a grant.
pub const PUBLIC: Oid = Oid(0);
/// The first role. It can be neither dropped, renamed nor demoted.
pub const SUPERUSER: Oid = Oid(10);
pub const SUPERUSER_NAME: &str = "postgres";
/// Its one member is the owner of the current database.
pub const DATABASE_OWNER: Oid = Oid(6171);
pub const READ_ALL_DATA: Oid = Oid(6181);
pub const WRITE_ALL_DATA: Oid = Oid(6182);
const MONITOR: Oid = Oid(3373);
const READ_ALL_SETTINGS: Oid = Oid(3374);
pub(super) const READ_ALL_STATS: Oid = Oid(3375);
pub const SIGNAL_BACKEND: Oid = Oid(4200);
pub const READ_SERVER_FILES: Oid = Oid(4569);
pub(super) const BUILT_IN: [(Oid, &str); 9] = [
    (SUPERUSER, SUPERUSER_NAME),
    (DATABASE_OWNER, "pg_database_owner"),
    (READ_ALL_DATA, "pg_read_all_data"),
    (WRITE_ALL_DATA, "pg_write_all_data"),
    (MONITOR, "pg_monitor"),
    (READ_ALL_SETTINGS, "pg_read_all_settings"),
    (READ_ALL_STATS, "pg_read_all_stats"),
    (SIGNAL_BACKEND, "pg_signal_backend"),
    (READ_SERVER_FILES, "pg_read_server_files"),
];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Role {
    pub oid: Oid,
    pub name: String,
    pub is_superuser: bool,
    pub inherits: bool,
    pub creates_roles: bool,
    pub creates_databases: bool,
    pub logs_in: bool,
    pub replicates: bool,
    pub bypasses_row_security: bool,
    pub connection_limit: Option<u32>,
    /// A SCRAM verifier, in the form that PostgreSQL stores.
    pub password: Option<String>,
    /// When the password expires, as a `timestamptz`.
    pub valid_until: Option<i64>,
    pub memberships: Vec<Membership>,
    /// What its sessions start with.
    pub settings: Vec<(String, String)>,
    pub comment: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Membership {
    pub group: Oid,
    pub grantor: Oid,
    pub is_admin: bool,
}

impl Role {
    pub fn new(oid: Oid, name: &str) -> Role {
        let is_first = oid == SUPERUSER;
        let groups = if oid == MONITOR { &[READ_ALL_SETTINGS, READ_ALL_STATS][..] } else { &[] };
        Role {
            oid,
            name: name.to_owned(),
            is_superuser: is_first,
            inherits: true,
            creates_roles: is_first,
            creates_databases: is_first,
            logs_in: is_first,
            replicates: is_first,
            bypasses_row_security: is_first,
            connection_limit: None,
            password: None,
            valid_until: None,
            memberships: groups
                .iter()
                .map(|&group| Membership { group, grantor: SUPERUSER, is_admin: false })
                .collect(),
            settings: Vec::new(),
            comment: None,
        }
    }

    pub fn is_built_in(&self) -> bool {
        BUILT_IN.iter().any(|(oid, _)| *oid == self.oid)
    }
}

impl Records<'_> {
    pub fn find_role(&self, name: &str) -> Result<Option<Role>> {
        if name == SUPERUSER_NAME {
            return self.role(SUPERUSER);
        }
        Ok(self.roles()?.into_iter().find(|role| role.name == name))
    }

    pub fn role_named(&self, name: &str) -> Result<Role> {
        self.find_role(name)?.ok_or_else(|| error!(UNDEFINED_OBJECT, "role \"{name}\" does not exist"))
    }

    pub fn role_name(&self, oid: Oid) -> Result<String> {
        match BUILT_IN.iter().find(|(known, _)| *known == oid) {
            Some((_, name)) => Ok((*name).to_owned()),
            None => Ok(self.role(oid)?.map_or_else(|| format!("unknown (OID={})", oid.0), |role| role.name)),
        }
    }

    /// The role itself and those that it belongs to, at any remove; with `inherited`, only those whose privileges it
    /// has without SET ROLE.
    pub fn groups_of(&self, role: Oid, inherited: bool) -> Result<BTreeSet<Oid>> {
        let (mut groups, mut pending) = (BTreeSet::from([role]), vec![role]);
        while let Some(next) = pending.pop() {
            let memberships = self.role(next)?.filter(|role| role.inherits || !inherited).map(|role| role.memberships);
            pending.extend(memberships.into_iter().flatten().map(|each| each.group).filter(|oid| groups.insert(*oid)));
        }
        Ok(groups)
    }
}
