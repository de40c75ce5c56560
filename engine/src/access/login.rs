//! Who may connect, and as whom a session acts.

use minuet_catalog::access::{Guard, Privileges, Role};
use minuet_types::{Result, bail, error};

use crate::context::Context;
use crate::database::{Persona, Shared};
use crate::settings::Identity;

/// What a role must show.
pub enum Credentials {
    /// It has no password, or does not exist.
    None,
    /// A SCRAM verifier, in the form that PostgreSQL stores.
    Password(String),
    Expired,
}

impl Shared {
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

/// Who the session is after SET ROLE or SET SESSION AUTHORIZATION. No value means who it was at first.
pub(crate) fn identity_after(context: &Context, setting: &str, value: Option<&str>) -> Result<Identity> {
    let (now, first) =
        (context.state.settings.borrow().current.binding.identity.clone(), &context.state.defaults.binding.identity);
    let persona = |name: &str| {
        let role = context.guard().records.find_role(name)?;
        role.map(|role| Persona::of(&role))
            .ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "role \"{name}\" does not exist"))
    };
    match (setting, value) {
        ("role", None) if now.session.oid == first.session.oid => Ok(first.clone()),
        ("role", None | Some("none")) => Ok(Identity::of(now.session)),
        ("role", Some(name)) => {
            let current = persona(name)?;
            if !context.guard().for_role(now.session.oid).is_member_of(current.oid)? {
                bail!(INSUFFICIENT_PRIVILEGE, "permission denied to set role \"{name}\"");
            }
            Ok(Identity { current, is_assumed: true, ..now })
        }
        (_, None) => Ok(first.clone()),
        (_, Some(name)) => {
            let session = persona(name)?;
            if session.oid != first.session.oid && !context.guard().for_role(first.session.oid).is_superuser()? {
                bail!(INSUFFICIENT_PRIVILEGE, "permission denied to set session authorization \"{name}\"");
            }
            Ok(Identity::of(session))
        }
    }
}
