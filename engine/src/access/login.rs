//! Who may connect, and as whom a session acts.

use std::sync::Arc;
use std::time::SystemTime;

use minuet_catalog::Transaction;
use minuet_catalog::access::{Guard, Privileges, Role};
use minuet_types::{Result, bail, error, timestamp_of};

use crate::context::Context;
use crate::database::Shared;
use crate::settings::{Identity, Persona};
use crate::{Canceller, Engine};

/// What a role must show.
pub enum Credentials {
    /// It has no password, or does not exist.
    None,
    /// A SCRAM verifier, in the form that PostgreSQL stores.
    Password(String),
    Expired,
}

impl Engine {
    pub fn credentials(&self, user: &str) -> Result<Credentials> {
        let role = self.0.auth.records(&self.0.reader()).find_role(user)?;
        let now = timestamp_of(SystemTime::now());
        Ok(match role.and_then(|role| Some((role.password?, role.valid_until))) {
            None => Credentials::None,
            Some((_, Some(expiry))) if expiry < now => Credentials::Expired,
            Some((verifier, _)) => Credentials::Password(verifier),
        })
    }
}

impl Shared {
    /// For reading outside any session.
    pub fn reader(&self) -> Transaction {
        Transaction::begin(&self.store, 0, Arc::<Canceller>::default())
    }

    /// The role, if it may connect, and the settings that it and the database give a session.
    pub fn admit(&self, database: &minuet_storage::TreeInfo, user: &str) -> Result<(Role, Vec<(String, String)>)> {
        let reader = self.reader();
        let records = self.auth.records(&reader);
        let role = records.find_role(user)?;
        let role = role.ok_or_else(|| error!(INVALID_AUTHORIZATION_SPECIFICATION, "role \"{user}\" does not exist"))?;
        if !role.logs_in {
            bail!(INVALID_AUTHORIZATION_SPECIFICATION, "role \"{user}\" is not permitted to log in");
        }
        let guard = Guard::new(records, role.oid, database, &reader, &self.catalogs);
        guard
            .require_on_database(Privileges::CONNECT)
            .map_err(|error| error.with_detail("User does not have CONNECT privilege."))?;
        let settings = [guard.database_rights()?.settings, role.settings.clone()].concat();
        Ok((role, settings))
    }
}

impl Context<'_> {
    /// Who the session is after SET ROLE or SET SESSION AUTHORIZATION. No value means who it was at first.
    pub fn identity_after(&self, setting: &str, value: Option<&str>) -> Result<Identity> {
        let (now, first) =
            (self.state.settings.borrow().current.binding.identity.clone(), &self.state.defaults.binding.identity);
        let persona = |name: &str| {
            let role = self.guard().records.find_role(name)?;
            role.map(|role| Persona::of(&role))
                .ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "role \"{name}\" does not exist"))
        };
        match (setting, value) {
            ("role", None) if now.session.oid == first.session.oid => Ok(first.clone()),
            ("role", None | Some("none")) => Ok(Identity::of(now.session)),
            ("role", Some(name)) => {
                let current = persona(name)?;
                if !self.guard().for_role(now.session.oid).is_member_of(current.oid)? {
                    bail!(INSUFFICIENT_PRIVILEGE, "permission denied to set role \"{name}\"");
                }
                Ok(Identity { current, is_assumed: true, ..now })
            }
            (_, None) => Ok(first.clone()),
            (_, Some(name)) => {
                let session = persona(name)?;
                if session.oid != first.session.oid && !self.guard().for_role(first.session.oid).is_superuser()? {
                    bail!(INSUFFICIENT_PRIVILEGE, "permission denied to set session authorization \"{name}\"");
                }
                Ok(Identity::of(session))
            }
        }
    }
}
