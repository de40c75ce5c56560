//! Who owns what: new objects, branches, snapshots and databases, and all that one role has.

use std::collections::BTreeMap;

use minuet_catalog::access::{Grant, Privileges, Rights, Securable};
use minuet_catalog::{Counters, Oid, Version};
use minuet_planner::syntax::{DatabaseChange, RoleSpec};
use minuet_storage::TreeInfo;
use minuet_types::{Result, bail};

use super::change_default;
use crate::context::Context;
use crate::ddl::drop_where;
use crate::ownership::{assumable_role, change_rights, find_role, name_key};

pub(super) fn alter_branch(context: &Context, name: &str, change: impl FnOnce(&mut Rights)) -> Result<()> {
    let (database, branch) = (&context.connection.database, context.connection.branch(name)?);
    change_rights(context, database, Securable::Branch(branch), |rights| {
        context.guard().require_owner_of(rights, "branch", name)?;
        change(rights);
        if rights.expires_at.is_some() && (rights.is_protected || branch == database.main) {
            bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "neither the main branch nor a protected one can expire");
        }
        Ok(())
    })
}

pub(super) fn alter_database(context: &Context, name: &str, change: &DatabaseChange) -> Result<()> {
    change_rights(context, &context.connection.shared.database(name)?, Securable::Database, |rights| {
        context.guard().require_owner_of(rights, "database", name)?;
        match change {
            DatabaseChange::Owner(owner) => rights.give_to("database", database_owner(context, owner)?),
            DatabaseChange::Setting(change) => change_default(context, &mut rights.settings, change)?,
            DatabaseChange::Comment(text) => rights.comment.clone_from(text),
        }
        Ok(())
    })
}

/// The role to which the current one may give a database.
pub(super) fn database_owner(context: &Context, owner: &RoleSpec) -> Result<Oid> {
    if !context.guard().is_superuser()? && !find_role(context, &RoleSpec::Current)?.creates_databases {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied to create or give away a database");
    }
    assumable_role(context, owner).map(|role| role.oid)
}

/// The records that name the role and whose subjects exist, each with its subject's kind and name.
fn holdings_of(
    context: &Context,
    database: &TreeInfo,
    role: Oid,
) -> Result<Vec<(Securable, Rights, &'static str, String)>> {
    let (store, mut records) = (context.names.store(), context.records().all_rights(database.id)?);
    records.retain(|(_, rights)| rights.mentions(role));
    let mut objects = BTreeMap::new();
    let mut seen = foldhash::HashSet::default();
    for branch in store.branches(database.id).into_iter().filter(|_| !records.is_empty()) {
        let catalog = context.connection.shared.catalogs.get(context.transaction, &Version::Branch(branch.id))?;
        if seen.insert(catalog.version()) {
            objects.extend(catalog.objects().map(|object| (object.oid(), (object.kind(), object.name().to_owned()))));
        }
    }
    let snapshots: Vec<String> = store.named_snapshots(database.id).into_iter().filter_map(|info| info.name).collect();
    let described = |(on, rights): (Securable, Rights)| {
        let (kind, name) = match on {
            Securable::Database => ("database", database.name.clone()),
            Securable::Branch(branch) => ("branch", store.branch_by_id(branch)?.name),
            Securable::Snapshot(key) => ("snapshot", snapshots.iter().find(|name| name_key(name) == key)?.clone()),
            Securable::Object(oid) => objects.get(&oid)?.clone(),
            Securable::Defaults { schema: Some(schema), .. } if !objects.contains_key(&schema) => return None,
            Securable::Defaults { kind, .. } => (Rights::kind_of_letter(kind), "that is yet to be made".to_owned()),
        };
        Some((on, rights, kind, name))
    };
    Ok(records.into_iter().filter_map(described).collect())
}

/// What keeps the role from being dropped, in any database.
pub(super) fn dependents_of(context: &Context, role: Oid) -> Result<Vec<String>> {
    let mut dependents = Vec::new();
    for database in context.names.store().trees().iter().filter(|tree| Counters::is_database(&tree.name)) {
        dependents.extend(holdings_of(context, database, role)?.into_iter().map(|(_, rights, kind, name)| {
            let tie = if rights.owner == role { "owner of" } else { "privileges for" };
            format!("{tie} {kind} {name} in database {}", database.name)
        }));
    }
    Ok(dependents)
}

fn role_to_strip(context: &Context, spec: &RoleSpec) -> Result<Oid> {
    let role = assumable_role(context, spec)?;
    if role.is_built_in() {
        bail!(DEPENDENT_OBJECTS_STILL_EXIST, "the objects of role {} are required by the database system", role.name);
    }
    Ok(role.oid)
}

pub(super) fn reassign_owned(context: &Context, from: &RoleSpec, to: &RoleSpec) -> Result<()> {
    let (from, to, database) =
        (role_to_strip(context, from)?, assumable_role(context, to)?.oid, &context.connection.database);
    for (on, _, kind, _) in
        holdings_of(context, database, from)?.into_iter().filter(|(on, ..)| !matches!(on, Securable::Defaults { .. }))
    {
        change_rights(context, database, on, |rights| {
            rights.give_to(kind, if rights.owner == from { to } else { rights.owner });
            Ok(())
        })?;
    }
    Ok(())
}

/// Drops its objects on the current branch, and revokes what it has been granted.
pub(super) fn drop_owned<'a>(context: &'a Context<'a>, role: &RoleSpec, cascade: bool) -> Result<()> {
    let (role, database, guard) = (role_to_strip(context, role)?, &context.connection.database, context.guard());
    drop_where(context, guard.writable(&context.names.home)?, cascade, |object| {
        Ok(guard.object_rights(object.oid())?.owner == role)
    })?;
    for (on, rights, kind, _) in holdings_of(context, database, role)? {
        if rights.owner != role {
            change_rights(context, database, on, |rights| {
                for grant in rights.grants(kind).into_iter().filter(|grant| grant.grantee == role) {
                    rights.revoke(kind, Grant { privileges: !Privileges::NONE, ..grant }, false);
                }
                rights.column_grants.iter_mut().for_each(|(_, grants)| grants.retain(|grant| grant.grantee != role));
                rights.row_security.policies.iter_mut().for_each(|policy| policy.roles.retain(|named| *named != role));
                rights.row_security.policies.retain(|policy| !policy.roles.is_empty());
                Ok(())
            })?;
        } else if matches!(on, Securable::Defaults { .. }) {
            context.records().remove_rights(database.id, on)?;
        }
    }
    Ok(())
}
