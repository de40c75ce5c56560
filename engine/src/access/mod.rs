//! Commands on roles and privileges. They are transactional, and hold on every branch and snapshot at once.

mod database;
mod grant;
mod login;
mod ownership;
mod role;
mod signal;

pub use login::Credentials;

use minuet_planner::syntax::{AccessCommand, DefaultSetting};
use minuet_types::{Result, SqlState};

pub(crate) use self::database::{
    create_database, drop_database, dropped_databases, require_database_owner, restore_database,
};
use self::grant::{grant_by_default, run_grant};
pub(crate) use self::login::identity_after;
use self::ownership::{alter_branch, alter_database, drop_owned, reassign_owned};
use self::role::{alter_role, change_memberships, create_role, drop_role};
pub(crate) use self::signal::signal_session;
use crate::client::Tag;
use crate::context::Context;
use crate::ownership::{assumable_role, expiry_after};

pub(crate) fn access_command<'a>(context: &'a Context<'a>, command: &AccessCommand) -> Result<Tag> {
    use AccessCommand::*;
    context.start_writing(command.tag())?;
    match command {
        CreateRole { name, options } => create_role(context, name, options),
        AlterRole { role, options } => alter_role(context, role, options),
        DropRole { roles, if_exists } => roles.iter().try_for_each(|role| {
            context.excuse(drop_role(context, role), if_exists.then_some(SqlState::UNDEFINED_OBJECT))
        }),
        Membership { groups, members, action } => change_memberships(context, groups, members, *action),
        Grant { on, grant } => run_grant(context, on, grant),
        DefaultPrivileges { roles, schemas, kind, grant } => grant_by_default(context, roles, schemas, kind, grant),
        AlterDatabase { name, change } => alter_database(context, name, change),
        SetBranchOwner { name, owner } => {
            let owner = assumable_role(context, owner)?.oid;
            alter_branch(context, name, |rights| rights.give_to("branch", owner))
        }
        SetBranchReadOnly { name, is_read_only } => {
            alter_branch(context, name, |rights| rights.is_read_only = *is_read_only)
        }
        SetBranchProtected { name, is_protected } => {
            alter_branch(context, name, |rights| rights.is_protected = *is_protected)
        }
        SetBranchLifetime { name, lifetime } => {
            let expires_at = lifetime.as_deref().map(|lifetime| expiry_after(context, lifetime)).transpose()?;
            alter_branch(context, name, |rights| rights.expires_at = expires_at)
        }
        ReassignOwned { from, to } => from.iter().try_for_each(|from| reassign_owned(context, from, to)),
        DropOwned { roles, cascade } => roles.iter().try_for_each(|role| drop_owned(context, role, *cascade)),
    }?;
    Ok(Tag::Command(command.tag()))
}

fn change_default(context: &Context, defaults: &mut Vec<(String, String)>, change: &DefaultSetting) -> Result<()> {
    defaults.retain(|(name, _)| change.name.as_ref().is_some_and(|changed| changed != name));
    if let Some((name, value)) = change.name.clone().zip(change.value.clone()) {
        // A branch or a snapshot may be another database's, or yet to be made.
        if !matches!(name.as_str(), "minuet.branch" | "minuet.as_of" | "role") {
            crate::settings::Settings::clone(context.settings).set(context.connection, &name, &value)?;
        }
        defaults.push((name, value));
    }
    Ok(())
}
