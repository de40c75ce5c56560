//! GRANT and REVOKE, on what exists and on what is yet to be made.

use minuet_catalog::access::{Grant, PUBLIC, Privileges, Rights, RightsChange, Securable, denied};
use minuet_catalog::{Found, Name, Object, Oid, Relation, Table, Version};
use minuet_planner::syntax::{GrantAction, GrantSpec, Granted, ObjectName, RoleSpec};
use minuet_storage::{BranchId, TreeInfo};
use minuet_types::{Error, Result, SqlState, bail, error};

use crate::context::Context;
use crate::ddl::{find_object, find_routine};
use crate::ownership::{assumable_role, change_rights, find_grantee, warn_if_on_main};
use crate::sandbox::{amend, revoke_in_sandboxes};

/// Something whose rights a statement changes.
struct Subject {
    database: TreeInfo,
    on: Securable,
    kind: &'static str,
    name: String,
    /// For an object: the branch through which it is named, and its definition there.
    named: Option<(BranchId, Object)>,
}

pub(super) fn run_grant(context: &Context, on: &Granted, grant: &GrantSpec) -> Result<()> {
    let subjects: Vec<Subject> = match on {
        Granted::Named { kind, names } => {
            names.iter().map(|name| find_subject(context, kind, name)).collect::<Result<_>>()?
        }
        Granted::AllInSchemas { kind, schemas } => {
            let mut subjects = Vec::new();
            for schema in schemas {
                let (version, schema) = find_object(context, "schema", &Name::bare(schema))?;
                let catalog = context.names.catalog(&version)?;
                let is_meant = |object: &&Object| match object {
                    Object::Table(table) if table.is_type => false,
                    Object::Table(_) | Object::View(_) => *kind == "table",
                    Object::Routine(routine) => matches!(
                        (*kind, routine.kind()),
                        ("function" | "routine", "function" | "aggregate") | ("procedure" | "routine", "procedure")
                    ),
                    _ => object.kind() == *kind,
                };
                let within = catalog.objects().filter(|object| object.schema() == Some(schema.oid())).filter(is_meant);
                within
                    .into_iter()
                    .try_for_each(|object| subject_of(context, &version, object).map(|each| subjects.push(each)))?;
            }
            subjects
        }
    };
    for subject in &subjects {
        if subject.named.as_ref().is_some_and(|(branch, _)| context.guard().temporary == Some(*branch)) {
            // Every role that the session can take has all privileges on it already.
            if let GrantAction::Revoke { .. } = grant.action {
                return Err(Error::unsupported("revoking a privilege on a temporary object"));
            }
            continue;
        }
        if grant.privileges != Some(Privileges::NONE) {
            grant_on(context, subject, grant)?;
        }
        grant.columns.iter().try_for_each(|(column, privileges)| {
            grant_on_column(context, subject, column, &GrantSpec { privileges: *privileges, ..grant.clone() })
        })?;
    }
    Ok(())
}

fn grant_on_column(context: &Context, subject: &Subject, name: &str, grant: &GrantSpec) -> Result<()> {
    let (guard, wanted) = (context.guard(), privileges_for(context, "column", grant)?);
    let (branch, shape) = match &subject.named {
        Some((branch, Object::Table(table))) => (*branch, Table::clone(table)),
        Some((branch, Object::View(view))) => (*branch, view.as_table()),
        _ => bail!(INVALID_GRANT_OPERATION, "column privileges are only valid for relations"),
    };
    let position = shape
        .position(name)
        .ok_or_else(|| error!(UNDEFINED_COLUMN, "column \"{name}\" of relation \"{}\" does not exist", shape.name))?;
    if guard.sandbox_of(&Version::Branch(branch))?.is_some() {
        return Err(Error::unsupported("a privilege on columns in a sandbox"));
    }
    warn_if_on_main(context, Some(branch), shape.oid, &shape.name)?;
    change_rights(context, &subject.database, subject.on, |rights| {
        // Whoever passed one on would keep it in force after losing the option on the table.
        guard.require_owner_of(rights, subject.kind, &subject.name)?;
        let mut own = rights.of_column(shape.columns[position].id);
        apply_grant(context, &mut own, "column", rights.owner, wanted, grant)?;
        rights.set_column_grants(shape.columns[position].id, own.grants("column"));
        rights.branch = (branch != subject.database.main).then_some(branch.0).or(rights.branch);
        Ok(())
    })
}

fn find_subject(context: &Context, kind: &'static str, named: &ObjectName) -> Result<Subject> {
    let name = &named.name;
    let (database, on) = match kind {
        "function" | "procedure" | "routine" => {
            let (version, routine) = find_routine(context, kind, named)?;
            return subject_of(context, &version, &Object::Routine(routine));
        }
        "database" => (context.connection.shared.database(&name.name)?, Securable::Database),
        "branch" => (context.connection.database.clone(), Securable::Branch(context.connection.branch(&name.name)?)),
        "schema" | "type" | "domain" => {
            return find_object(context, kind, name)
                .and_then(|(version, object)| subject_of(context, &version, &object));
        }
        _ => {
            return match context.names.find(name, None)?.ok_or_else(|| name.undefined())? {
                Found::System(_) => Err(Error::unsupported("a privilege on a system catalog")),
                Found::Stored(_, Relation::Index(..)) => bail!(WRONG_OBJECT_TYPE, "\"{}\" is an index", name.name),
                Found::Stored(_, relation) if kind == "sequence" && relation.kind() != kind => {
                    bail!(WRONG_OBJECT_TYPE, "\"{}\" is not a sequence", name.name)
                }
                Found::Stored(place, relation) => subject_of(context, &place.version, &relation.object()),
            };
        }
    };
    Ok(Subject { database, on, kind, name: name.name.clone(), named: None })
}

fn subject_of(context: &Context, version: &Version, object: &Object) -> Result<Subject> {
    let (database, on) = (context.connection.database.clone(), Securable::Object(object.oid()));
    Ok(Subject {
        database,
        on,
        kind: object.kind(),
        name: object.name().to_owned(),
        named: Some((version.writable()?, object.clone())),
    })
}

fn grant_on(context: &Context, subject: &Subject, grant: &GrantSpec) -> Result<()> {
    let (guard, kind) = (context.guard().in_database(&subject.database), subject.kind);
    context.records().lock_rights(subject.database.id, subject.on)?;
    let mut rights = guard.rights(subject.on)?;
    let (wanted, branch) = (privileges_for(context, kind, grant)?, subject.named.as_ref().map(|(branch, _)| *branch));
    let sandbox = branch.map(|branch| guard.sandbox_of(&Version::Branch(branch))).transpose()?.flatten();
    let (held, grantable) = match subject.named.as_ref().filter(|_| sandbox.is_some()) {
        Some((branch, object)) => {
            guard.held_on(&guard.writable(&Version::Branch(*branch)).map(Version::Branch)?, object)?
        }
        None => guard.held(&rights, kind)?,
    };
    if (held | grantable).is_empty() {
        return Err(denied(kind, &subject.name));
    }
    if (wanted & grantable).is_empty() || grant.privileges.is_some() && !grantable.contains(wanted) {
        let (state, verb) = match grant.action {
            GrantAction::Grant { .. } => (SqlState::PRIVILEGE_NOT_GRANTED, "granted"),
            GrantAction::Revoke { .. } => (SqlState::PRIVILEGE_NOT_REVOKED, "revoked"),
        };
        let some = if (wanted & grantable).is_empty() { "no" } else { "not all" };
        context.notice(Error::new(state, format!("{some} privileges were {verb} for \"{}\"", subject.name)));
    }
    if let Securable::Object(object) = subject.on {
        let mut changes = changes_of(context, grant, wanted & grantable)?.into_iter();
        if let Some((sandbox, _)) = sandbox {
            return changes.try_for_each(|change| amend(context, sandbox, object, change));
        }
        warn_if_on_main(context, branch, object, &subject.name)?;
        changes
            .filter(|change| matches!(change, RightsChange::Revoke { .. }))
            .try_for_each(|change| revoke_in_sandboxes(context, object, change))?;
    }
    if let (Securable::Object(object), GrantAction::Grant { .. }) = (subject.on, grant.action) {
        guard.forget_lapsed_readers(object, &rights)?;
    }
    // Each privilege is passed on by a role that has the right to.
    let mut sources = vec![(rights.owner, wanted)];
    if guard.acts_as(rights.owner)? {
        rights.branch =
            branch.filter(|branch| *branch != subject.database.main).map(|branch| branch.0).or(rights.branch);
    } else {
        sources.clear();
        for each in rights.grants(kind) {
            sources.extend(guard.acts_as(each.grantee)?.then_some((each.grantee, each.grantable & wanted)));
        }
    }
    sources
        .into_iter()
        .try_for_each(|(grantor, privileges)| apply_grant(context, &mut rights, kind, grantor, privileges, grant))?;
    if matches!(grant.action, GrantAction::Revoke { .. }) && guard.acts_as(rights.owner)? {
        for (column, _) in rights.column_grants.clone() {
            let mut own = rights.of_column(column);
            apply_grant(context, &mut own, "column", rights.owner, wanted, grant)?;
            rights.set_column_grants(column, own.grants("column"));
        }
    }
    context.records().put_rights(subject.database.id, subject.on, &rights)
}

fn changes_of(context: &Context, spec: &GrantSpec, privileges: Privileges) -> Result<Vec<RightsChange>> {
    let change = |grantee| match (find_grantee(context, grantee)?, spec.action) {
        (PUBLIC, GrantAction::Grant { with_option: true }) => Err(option_for_public()),
        (role, GrantAction::Grant { with_option }) => Ok(RightsChange::Grant { role, privileges, with_option }),
        (role, GrantAction::Revoke { only_option, .. }) => Ok(RightsChange::Revoke { role, privileges, only_option }),
    };
    spec.grantees.iter().filter(|_| !privileges.is_empty()).map(change).collect()
}

fn option_for_public() -> Error {
    error!(INVALID_GRANT_OPERATION, "grant options can only be granted to roles")
}

fn apply_grant(
    context: &Context,
    rights: &mut Rights,
    kind: &str,
    grantor: Oid,
    privileges: Privileges,
    spec: &GrantSpec,
) -> Result<()> {
    for grantee in &spec.grantees {
        let grant =
            Grant { grantee: find_grantee(context, grantee)?, grantor, privileges, grantable: Privileges::NONE };
        match spec.action {
            GrantAction::Grant { with_option: true } if grant.grantee == PUBLIC => {
                return Err(option_for_public());
            }
            GrantAction::Grant { with_option: true } => rights.grant(kind, Grant { grantable: privileges, ..grant }),
            GrantAction::Grant { .. } => rights.grant(kind, grant),
            GrantAction::Revoke { only_option, cascade } => {
                if rights.revoke(kind, grant, only_option) && !cascade {
                    return Err(error!(DEPENDENT_OBJECTS_STILL_EXIST, "dependent privileges exist")
                        .with_hint("Use CASCADE to revoke them too."));
                }
            }
        }
    }
    Ok(())
}

pub(super) fn grant_by_default(
    context: &Context,
    roles: &[RoleSpec],
    schemas: &[String],
    kind: &str,
    grant: &GrantSpec,
) -> Result<()> {
    let schemas = schemas
        .iter()
        .map(|name| find_object(context, "schema", &Name::bare(name)).map(|(_, schema)| Some(schema.oid())));
    let schemas: Vec<_> = schemas.collect::<Result<_>>()?;
    for role in roles {
        let (role, tree) = (assumable_role(context, role)?.oid, context.names.tree);
        for schema in schemas.iter().copied().chain(schemas.is_empty().then_some(None)) {
            let on = Securable::Defaults { role, schema, kind: Rights::default_letter(kind) };
            context.records().lock_rights(tree, on)?;
            // Those for one schema add to the general ones, which replace the usual.
            let blank = Rights { grants: schema.map(|_| Vec::new()), ..Rights::owned_by(role) };
            let mut rights = context.records().rights(tree, on)?.unwrap_or(blank.clone());
            apply_grant(context, &mut rights, kind, role, privileges_for(context, kind, grant)?, grant)?;
            if rights.grants(kind) == blank.grants(kind) {
                context.records().remove_rights(tree, on)
            } else {
                context.records().put_rights(tree, on, &rights)
            }?;
        }
    }
    Ok(())
}

fn privileges_for(context: &Context, kind: &str, grant: &GrantSpec) -> Result<Privileges> {
    let (all, mut wanted) = (Privileges::all_on(kind), grant.privileges.unwrap_or(Privileges::all_on(kind)));
    if wanted.contains(Privileges::MAINTAIN) && all.contains(Privileges::TRUNCATE) {
        context.notice(error!(
            PRIVILEGE_NOT_GRANTED,
            "MAINTAIN is left out: only an owner can reindex or refresh a relation"
        ));
        wanted = wanted & !Privileges::MAINTAIN;
    }
    match (wanted & !all).each().next() {
        Some((.., keyword)) => bail!(INVALID_GRANT_OPERATION, "invalid privilege type {keyword} for {kind}"),
        None => Ok(wanted),
    }
}
