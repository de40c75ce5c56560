//! Creating, changing and dropping roles, and their memberships.

use minuet_catalog::access::{DATABASE_OWNER, Membership, Role, SUPERUSER};
use minuet_planner::syntax::{GrantAction, RoleOption, RoleSpec};
use minuet_storage::LockMode;
use minuet_types::{Error, Result, Type, Value, bail, error, parse_text};

use super::change_default;
use super::ownership::dependents_of;
use crate::context::Context;
use crate::ownership::find_role;

const SCRAM_PREFIX: &str = "SCRAM-SHA-256$";

/// Only a superuser may give or take these, or touch a role that has them.
fn powers(role: &Role) -> [bool; 3] {
    [role.is_superuser, role.replicates, role.bypasses_row_security]
}

fn manages_roles(context: &Context) -> Result<bool> {
    Ok(context.guard().is_superuser()?
        || context.records().role(context.guard().role)?.is_some_and(|own| own.creates_roles))
}

fn require_manager_of(context: &Context, role: &Role, action: &str) -> Result<()> {
    if powers(role).contains(&true) && !context.guard().is_superuser()? {
        bail!(
            INSUFFICIENT_PRIVILEGE,
            "must be superuser to {action} a role that is SUPERUSER, REPLICATION or BYPASSRLS"
        );
    }
    if !manages_roles(context)? {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied to {action} role");
    }
    Ok(())
}

fn require_free_role_name(context: &Context, name: &str) -> Result<()> {
    if name.starts_with("pg_") || name == "public" || name == "none" {
        bail!(RESERVED_NAME, "role name \"{name}\" is reserved");
    }
    if context.records().find_role(name)?.is_some() {
        bail!(DUPLICATE_OBJECT, "role \"{name}\" already exists");
    }
    Ok(())
}

pub(super) fn create_role(context: &Context, name: &str, options: &[RoleOption]) -> Result<()> {
    let mut role = Role::new(context.connection.shared.counters.next_oid()?, name);
    options.iter().try_for_each(|option| apply_options(context, &mut role, option))?;
    require_manager_of(context, &role, "create")?;
    context.records().lock_roles(LockMode::Exclusive)?;
    require_free_role_name(context, name)?;
    context.records().put_role(&role)?;
    let own = [RoleSpec::Named(role.name)];
    options.iter().try_for_each(|option| match option {
        RoleOption::InRoles(groups) => {
            change_memberships(context, groups, &own, GrantAction::Grant { with_option: false })
        }
        RoleOption::Members { members, are_admins } => {
            change_memberships(context, &own, members, GrantAction::Grant { with_option: *are_admins })
        }
        _ => Ok(()),
    })
}

pub(super) fn alter_role(context: &Context, spec: &RoleSpec, options: &[RoleOption]) -> Result<()> {
    let is_personal = |option: &RoleOption| matches!(option, RoleOption::Password(_) | RoleOption::Setting(_));
    let is_own_business = find_role(context, spec)?.oid == context.guard().role && options.iter().all(is_personal);
    if !is_own_business {
        require_manager_of(context, &find_role(context, spec)?, "alter")?;
    }
    context.records().lock_roles(LockMode::Exclusive)?;
    let old = find_role(context, spec)?;
    let mut role = old.clone();
    options.iter().try_for_each(|option| apply_options(context, &mut role, option))?;
    if !is_own_business {
        [&old, &role].into_iter().try_for_each(|each| require_manager_of(context, each, "alter"))?;
    }
    if role.is_built_in() && !(role.oid == SUPERUSER && role.is_superuser && role.logs_in && role.name == old.name) {
        bail!(RESERVED_NAME, "role \"{}\" is reserved, and cannot be changed so", old.name);
    }
    if role.name != old.name && context.settings.binding.identity.includes(role.oid) {
        bail!(FEATURE_NOT_SUPPORTED, "the current user and the session user cannot be renamed");
    }
    context.records().put_role(&role)
}

fn apply_options(context: &Context, role: &mut Role, option: &RoleOption) -> Result<()> {
    match option {
        RoleOption::Flag("superuser", on) => role.is_superuser = *on,
        RoleOption::Flag("createdb", on) => role.creates_databases = *on,
        RoleOption::Flag("createrole", on) => role.creates_roles = *on,
        RoleOption::Flag("inherit", on) => role.inherits = *on,
        RoleOption::Flag("login", on) => role.logs_in = *on,
        RoleOption::Flag("replication", on) => role.replicates = *on,
        RoleOption::Flag(_, on) => role.bypasses_row_security = *on,
        RoleOption::ConnectionLimit(-1) => role.connection_limit = None,
        RoleOption::ConnectionLimit(limit) => {
            let invalid = |_| error!(INVALID_PARAMETER_VALUE, "invalid connection limit: {limit}");
            role.connection_limit = Some(i32::try_from(*limit).and_then(u32::try_from).map_err(invalid)?);
        }
        RoleOption::Password(password) => {
            role.password = password.as_deref().filter(|text| !text.is_empty()).map(verifier).transpose()?
        }
        RoleOption::ValidUntil(time) => {
            let time = parse_text(time, Type::TIMESTAMPTZ, &context.env)?;
            role.valid_until = if let Value::Timestamp(micros) = time { Some(micros) } else { None };
        }
        RoleOption::Rename(name) => require_free_role_name(context, name).map(|()| role.name.clone_from(name))?,
        RoleOption::Setting(change) => change_default(context, &mut role.settings, change)?,
        RoleOption::Comment(text) => role.comment.clone_from(text),
        RoleOption::InRoles(_) | RoleOption::Members { .. } => {}
    }
    Ok(())
}

pub(super) fn drop_role(context: &Context, spec: &RoleSpec) -> Result<()> {
    require_manager_of(context, &find_role(context, spec)?, "drop")?;
    context.records().lock_roles(LockMode::Exclusive)?;
    let role = find_role(context, spec)?;
    if context.settings.binding.identity.includes(role.oid) {
        bail!(OBJECT_IN_USE, "current user cannot be dropped");
    }
    if role.is_built_in() {
        bail!(
            DEPENDENT_OBJECTS_STILL_EXIST,
            "cannot drop role {} because it is required by the database system",
            role.name
        );
    }
    let dependents = dependents_of(context, role.oid)?;
    if !dependents.is_empty() {
        let error = error!(
            DEPENDENT_OBJECTS_STILL_EXIST,
            "role \"{}\" cannot be dropped because some objects depend on it", role.name
        );
        return Err(error
            .with_detail(dependents.join("\n"))
            .with_hint("Run REASSIGN OWNED and DROP OWNED in each database."));
    }
    for mut member in context.records().roles()? {
        if member.memberships.extract_if(.., |each| each.group == role.oid).count() > 0 {
            context.records().put_role(&member)?;
        }
    }
    context.records().remove_role(role.oid)
}

pub(super) fn change_memberships(
    context: &Context,
    groups: &[RoleSpec],
    members: &[RoleSpec],
    action: GrantAction,
) -> Result<()> {
    for group in groups {
        require_admin_of(context, &find_role(context, group)?)?;
        context.records().lock_roles(LockMode::Exclusive)?;
        members.iter().try_for_each(|member| {
            change_membership(context, &find_role(context, group)?, find_role(context, member)?, action)
        })?;
    }
    Ok(())
}

fn require_admin_of(context: &Context, group: &Role) -> Result<()> {
    let mut is_admin = manages_roles(context)?;
    for own in context.records().groups_of(context.guard().role, false)? {
        let memberships = context.records().role(own)?.map(|role| role.memberships).unwrap_or_default();
        is_admin |= memberships.iter().any(|each| each.group == group.oid && each.is_admin);
    }
    if !is_admin || group.is_superuser && !context.guard().is_superuser()? {
        bail!(INSUFFICIENT_PRIVILEGE, "must have admin option on role \"{}\"", group.name);
    }
    Ok(())
}

fn change_membership(context: &Context, group: &Role, mut member: Role, action: GrantAction) -> Result<()> {
    let (name, at) = (&member.name, member.memberships.iter().position(|each| each.group == group.oid));
    match (action, at) {
        _ if [group.oid, member.oid].contains(&DATABASE_OWNER) => {
            return Err(Error::unsupported("an explicit membership of or in pg_database_owner"));
        }
        (GrantAction::Grant { with_option: true }, Some(at)) => member.memberships[at].is_admin = true,
        (GrantAction::Grant { .. }, Some(_)) => {
            context.notice(error!(
                SUCCESSFUL_COMPLETION,
                "role \"{name}\" is already a member of role \"{}\"", group.name
            ));
        }
        (GrantAction::Grant { .. }, None) if context.records().groups_of(group.oid, false)?.contains(&member.oid) => {
            bail!(INVALID_GRANT_OPERATION, "role \"{}\" is a member of role \"{name}\"", group.name);
        }
        (GrantAction::Grant { with_option }, None) => {
            member.memberships.push(Membership {
                group: group.oid,
                grantor: context.guard().role,
                is_admin: with_option,
            });
        }
        (GrantAction::Revoke { only_option: true, .. }, Some(at)) => member.memberships[at].is_admin = false,
        (GrantAction::Revoke { .. }, Some(at)) => drop(member.memberships.remove(at)),
        (GrantAction::Revoke { .. }, None) => {
            context.notice(error!(WARNING, "role \"{name}\" is not a member of role \"{}\"", group.name));
        }
    }
    context.records().put_role(&member)
}

/// A client may have derived it already, as psql's `\password` does.
fn verifier(password: &str) -> Result<String> {
    if password
        .strip_prefix("md5")
        .is_some_and(|hash| hash.len() == 32 && hash.bytes().all(|byte| byte.is_ascii_hexdigit()))
    {
        return Err(Error::unsupported("an MD5 password"));
    }
    let is_derived = password.starts_with(SCRAM_PREFIX) && password.split(['$', ':']).count() == 5;
    Ok(if is_derived { password.to_owned() } else { postgres_protocol::password::scram_sha_256(password.as_bytes()) })
}
