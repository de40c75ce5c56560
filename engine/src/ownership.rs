//! Recording who owns each object, branch and snapshot.

use std::time::SystemTime;

use md5::{Digest, Md5};
use minuet_catalog::access::{PUBLIC, Rights, Role, SUPERUSER, Securable};
use minuet_catalog::{Object, Oid, Version};
use minuet_planner::syntax::RoleSpec;
use minuet_storage::{BranchId, LockMode, Snapshot, TreeInfo};
use minuet_types::{Result, Type, Value, bail, error, parse_text, timestamp_of};

use crate::context::Context;

const MAX_LIFETIME_MICROS: i128 = 36_525 * 86_400_000_000;

/// Records a new object's owner, and the grants that the owner gives by default.
pub(crate) fn note_new(context: &Context, branch: BranchId, object: &Object, owner: Oid) -> Result<()> {
    let (tree, kind) = (context.names.tree, object.kind());
    let defaults = |schema| {
        context.records().rights(tree, Securable::Defaults { role: owner, schema, kind: Rights::default_letter(kind) })
    };
    let mut rights = defaults(None)?.unwrap_or_else(|| Rights::owned_by(owner));
    let in_schema = object.schema().map(|schema| defaults(Some(schema))).transpose()?.flatten();
    in_schema.into_iter().flat_map(|each| each.grants(kind)).for_each(|grant| rights.grant(kind, grant));
    if rights == Rights::owned_by(SUPERUSER) {
        return Ok(());
    }
    context.records().lock_roles(LockMode::Shared)?;
    context.records().put_rights(tree, Securable::Object(object.oid()), &Rights { branch: Some(branch.0), ..rights })
}

/// Its grants may lapse on other branches too. Writing them again makes kept plans notice.
pub(crate) fn note_dropped(context: &Context, object: Oid) -> Result<()> {
    match context.records().rights(context.names.tree, Securable::Object(object))? {
        Some(rights) if rights.grants.is_some() || !rights.column_grants.is_empty() => {
            change_rights(context, &context.connection.database, Securable::Object(object), |_| Ok(()))
        }
        _ => Ok(()),
    }
}

/// A new branch is as open as the one that it comes from.
pub(crate) fn note_new_branch(
    context: &Context,
    branch: BranchId,
    parent: BranchId,
    expires_at: Option<i64>,
    is_sandbox: bool,
) -> Result<()> {
    let (guard, inherited) = (context.guard(), context.guard().branch_rights(parent)?);
    let is_plain = inherited.grants.is_none() && expires_at.is_none() && !is_sandbox;
    if guard.role == SUPERUSER && is_plain && guard.database_rights()?.owner == SUPERUSER {
        return Ok(());
    }
    let mut rights = Rights { grants: inherited.grants, expires_at, is_sandbox, ..Rights::owned_by(inherited.owner) };
    rights.give_to("branch", guard.role);
    context.records().put_rights(context.names.tree, Securable::Branch(branch), &rights)
}

/// The time at which a branch expires, given an interval from now.
pub(crate) fn expiry_after(context: &Context, lifetime: &str) -> Result<i64> {
    let span = match parse_text(lifetime, Type::INTERVAL, &context.env)? {
        Value::Interval(interval) => interval.span(),
        _ => 0,
    };
    if !(1..=MAX_LIFETIME_MICROS).contains(&span) {
        bail!(INVALID_PARAMETER_VALUE, "a branch must expire in the future, and within 100 years");
    }
    Ok(timestamp_of(SystemTime::now()) + span as i64)
}

/// The record stays while the branch can be restored. If it has grants it stays for good, so that the branch's snapshots
/// and children go on being as open as it was.
pub(crate) fn note_dropped_branch(context: &Context, branch: BranchId, rights: &Rights) -> Result<()> {
    let (tree, on) = (context.names.tree, Securable::Branch(branch));
    if rights.grants.is_none() && context.records().rights(tree, on)?.is_none() {
        return Ok(());
    }
    context.records().put_rights(tree, on, &Rights { expires_at: None, ..rights.clone() })
}

/// Records who has named a snapshot; none means that the name has been dropped.
pub(crate) fn note_snapshot_name(context: &Context, name: &str, owner: Option<Oid>) -> Result<()> {
    let (tree, on) = (context.names.tree, Securable::Snapshot(name_key(name)));
    match owner.filter(|owner| *owner != SUPERUSER) {
        Some(owner) => context.records().put_rights(tree, on, &Rights::owned_by(owner)),
        None if context.records().rights(tree, on)?.is_some() => context.records().remove_rights(tree, on),
        None => Ok(()),
    }
}

/// Whoever named a snapshot may drop it, and so may the owner of its branch.
pub(crate) fn require_snapshot_owner(context: &Context, name: &str, snapshot: &Snapshot) -> Result<()> {
    match context.records().rights(context.names.tree, Securable::Snapshot(name_key(name)))? {
        Some(rights) if context.guard().acts_as(rights.owner)? => Ok(()),
        _ => context.guard().require_owner_of(&context.guard().branch_rights(snapshot.branch())?, "snapshot", name),
    }
}

/// Owners and grants are not versioned, which surprises one who changes them on a branch.
pub(crate) fn warn_if_on_main(context: &Context, branch: Option<BranchId>, object: Oid, name: &str) -> Result<()> {
    let (main, catalogs) = (context.connection.database.main, &context.connection.shared.catalogs);
    let on_main = || context.transaction.at_tip(|| catalogs.get(context.transaction, &Version::Branch(main)));
    if branch.is_some_and(|branch| branch != main) && on_main()?.object(object).is_some() {
        let warning = error!(WARNING, "this changes the privileges of \"{name}\" on main too");
        context.notice(warning.with_detail("An object has one owner and one list of grants, on all branches."));
    }
    Ok(())
}

pub(crate) fn give_ownership(context: &Context, object: Oid, kind: &str, owner: Oid) -> Result<()> {
    change_rights(context, &context.connection.database, Securable::Object(object), |rights| {
        rights.give_to(kind, owner);
        Ok(())
    })
}

pub(crate) fn change_rights(
    context: &Context,
    database: &TreeInfo,
    on: Securable,
    change: impl FnOnce(&mut Rights) -> Result<()>,
) -> Result<()> {
    context.records().lock_rights(database.id, on)?;
    let mut rights = context.guard().in_database(database).rights(on)?;
    change(&mut rights)?;
    context.records().put_rights(database.id, on, &rights)
}

/// A snapshot can have several names, each with its own owner.
pub(crate) fn name_key(name: &str) -> u64 {
    u128::from_be_bytes(Md5::digest(name).into()) as u64
}

pub(crate) fn find_role(context: &Context, spec: &RoleSpec) -> Result<Role> {
    let identity = &context.settings.binding.identity;
    context.records().role_named(match spec {
        RoleSpec::Named(name) => name,
        RoleSpec::Current => &identity.current.name,
        RoleSpec::Session => &identity.session.name,
        RoleSpec::Public => "public",
    })
}

/// A role that the current one may act for, such as a new owner.
pub(crate) fn assumable_role(context: &Context, spec: &RoleSpec) -> Result<Role> {
    let role = find_role(context, spec)?;
    if !context.guard().is_member_of(role.oid)? {
        bail!(INSUFFICIENT_PRIVILEGE, "must be member of role \"{}\"", role.name);
    }
    Ok(role)
}

pub(crate) fn find_grantee(context: &Context, spec: &RoleSpec) -> Result<Oid> {
    if *spec == RoleSpec::Public { Ok(PUBLIC) } else { find_role(context, spec).map(|role| role.oid) }
}
