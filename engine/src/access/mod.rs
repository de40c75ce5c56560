//! Commands on roles and privileges. They are transactional, and hold on every branch and snapshot at once.

mod grant;
mod login;
mod ownership;
mod role;

pub use login::Credentials;
use minuet_catalog::Oid;
use minuet_catalog::access::{Guard, PUBLIC, Records, Role};
use minuet_planner::syntax::{AccessCommand, DefaultSetting, RoleSpec};
use minuet_types::{Result, SqlState, bail};

use crate::Tag;
use crate::context::Context;

impl<'a> Context<'a> {
    pub fn guard(&self) -> &Guard<'a> {
        &self.names.guard
    }

    fn records(&self) -> Records<'a> {
        self.guard().records
    }

    pub fn access_command(&'a self, command: &AccessCommand) -> Result<Tag> {
        use AccessCommand::*;
        self.start_writing(command.tag())?;
        match command {
            CreateRole { name, options } => self.create_role(name, options),
            AlterRole { role, options } => self.alter_role(role, options),
            DropRole { roles, if_exists } => roles.iter().try_for_each(|role| {
                self.excuse(self.drop_role(role), if_exists.then_some(SqlState::UNDEFINED_OBJECT))
            }),
            Membership { groups, members, action } => self.change_memberships(groups, members, *action),
            Grant { on, grant } => self.grant(on, grant),
            DefaultPrivileges { roles, schemas, kind, grant } => self.grant_by_default(roles, schemas, kind, grant),
            AlterDatabase { name, change } => self.alter_database(name, change),
            SetBranchOwner { name, owner } => {
                let owner = self.assumable_role(owner)?.oid;
                self.alter_branch(name, |rights| rights.give_to("branch", owner))
            }
            SetBranchReadOnly { name, is_read_only } => {
                self.alter_branch(name, |rights| rights.is_read_only = *is_read_only)
            }
            ReassignOwned { from, to } => from.iter().try_for_each(|from| self.reassign_owned(from, to)),
            DropOwned { roles, cascade } => roles.iter().try_for_each(|role| self.drop_owned(role, *cascade)),
        }?;
        Ok(Tag::Command(command.tag()))
    }

    fn role(&self, spec: &RoleSpec) -> Result<Role> {
        let identity = &self.settings.binding.identity;
        self.records().role_named(match spec {
            RoleSpec::Named(name) => name,
            RoleSpec::Current => &identity.current.name,
            RoleSpec::Session => &identity.session.name,
            RoleSpec::Public => "public",
        })
    }

    fn grantee(&self, spec: &RoleSpec) -> Result<Oid> {
        if *spec == RoleSpec::Public { Ok(PUBLIC) } else { self.role(spec).map(|role| role.oid) }
    }

    /// A role that the current one may act for, such as a new owner.
    pub fn assumable_role(&self, spec: &RoleSpec) -> Result<Role> {
        let role = self.role(spec)?;
        if !self.guard().is_member_of(role.oid)? {
            bail!(INSUFFICIENT_PRIVILEGE, "must be member of role \"{}\"", role.name);
        }
        Ok(role)
    }

    fn change_default(&self, defaults: &mut Vec<(String, String)>, change: &DefaultSetting) -> Result<()> {
        defaults.retain(|(name, _)| change.name.as_ref().is_some_and(|changed| changed != name));
        if let Some((name, value)) = change.name.clone().zip(change.value.clone()) {
            // A branch or a snapshot may be another database's, or yet to be made.
            if !matches!(name.as_str(), "minuet.branch" | "minuet.as_of" | "role") {
                crate::settings::Settings::clone(self.settings).set(self.connection, &name, &value)?;
            }
            defaults.push((name, value));
        }
        Ok(())
    }
}
