//! Changes of rights that stay in a sandbox until it is merged.

use minuet_catalog::access::{Amendment, PUBLIC, Privileges, RightsChange, Securable};
use minuet_catalog::system::routine_signature;
use minuet_catalog::{Catalog, Object, Oid, Version};
use minuet_storage::BranchId;
use minuet_types::{Result, bail, quote_ident};
use std::sync::Arc;

use crate::context::Context;
use crate::ownership::change_rights;

pub(crate) fn amend(context: &Context, sandbox: BranchId, object: Oid, change: RightsChange) -> Result<()> {
    context.records().change_amendments(context.names.tree, (object, sandbox), |amendments| {
        supersede(amendments, change);
        amendments.push(Amendment { author: context.guard().role, change });
    })
}

/// What is revoked outside the sandboxes goes in them too.
pub(crate) fn revoke_in_sandboxes(context: &Context, object: Oid, revocation: RightsChange) -> Result<()> {
    context.records().amended(context.names.tree, Some(object))?.into_iter().try_for_each(|amended| {
        context.records().change_amendments(context.names.tree, amended, |all| supersede(all, revocation))
    })
}

fn supersede(amendments: &mut Vec<Amendment>, later: RightsChange) {
    amendments.retain_mut(|each| each.change.before(later).map(|rest| each.change = rest).is_some());
}

/// For a sandbox that is reset or gone, or whose amendments have been merged.
pub(crate) fn forget_amendments(context: &Context, sandbox: BranchId) -> Result<()> {
    let own = context.records().amended(context.names.tree, None)?.into_iter().filter(|(_, own)| *own == sandbox);
    own.into_iter().try_for_each(|amended| context.records().change_amendments(context.names.tree, amended, Vec::clear))
}

/// The amendments that hold in a version, by object.
pub(crate) fn pending(context: &Context, version: &Version) -> Result<Vec<(Oid, Vec<RightsChange>)>> {
    let (Some((sandbox, _)), mut all) = (context.guard().sandbox_of(version)?, Vec::new()) else {
        return Ok(Vec::new());
    };
    for (object, _) in
        context.records().amended(context.names.tree, None)?.into_iter().filter(|(_, own)| *own == sandbox)
    {
        all.push((object, context.guard().amendments(version, object)?));
    }
    all.retain(|(_, changes)| !changes.is_empty());
    Ok(all)
}

/// Makes the source's amendments on the target, as the current role. `find` gives an object as the target will have it.
pub(crate) fn merge_amendments<'c>(
    context: &Context,
    source: BranchId,
    target: BranchId,
    find: impl Fn(Oid) -> Option<&'c Object>,
) -> Result<()> {
    let (guard, version, pending) =
        (context.guard(), Version::Branch(target), pending(context, &Version::Branch(source))?);
    let (is_sandbox, is_empty) = (guard.sandbox_of(&version)?.is_some(), pending.is_empty());
    for (object, changes) in pending.into_iter().filter_map(|(oid, changes)| Some((find(oid)?, changes))) {
        guard.require_owner(&version, object)?;
        for change in changes {
            if matches!(change, RightsChange::Owner(role) if !guard.is_member_of(role)?) {
                bail!(
                    INSUFFICIENT_PRIVILEGE,
                    "must be member of role \"{}\"",
                    context.records().role_name(change.role())?
                );
            }
            if is_sandbox { amend(context, target, object.oid(), change) } else { apply(context, object, change) }?;
        }
    }
    if is_sandbox || is_empty { Ok(()) } else { forget_amendments(context, source) }
}

fn apply(context: &Context, object: &Object, change: RightsChange) -> Result<()> {
    change_rights(context, &context.connection.database, Securable::Object(object.oid()), |rights| {
        match change {
            RightsChange::Grant { .. } => context.guard().forget_lapsed_readers(object.oid(), rights)?,
            RightsChange::Revoke { .. } => revoke_in_sandboxes(context, object.oid(), change)?,
            RightsChange::Owner(_) => {}
        }
        rights.amend(object.kind(), change);
        Ok(())
    })
}

/// The statement that makes the change.
pub(crate) fn spell(context: &Context, catalog: &Catalog, object: &Object, change: RightsChange) -> Result<String> {
    let schema =
        object.schema().and_then(|schema| catalog.schema(schema)).map(|schema| quote_ident(&schema.name) + ".");
    let name = match object {
        Object::Routine(routine) => {
            context.with_system(|system| routine_signature(system, &Arc::new(catalog.clone()), routine))?
        }
        _ => schema.unwrap_or_default() + &quote_ident(object.name()),
    };
    let kind = object.kind().to_uppercase();
    let role = match change.role() {
        PUBLIC => "PUBLIC".to_owned(),
        role => quote_ident(&context.records().role_name(role)?),
    };
    let on = |privileges: Privileges| {
        let keywords: Vec<_> = privileges.each().map(|(.., keyword)| keyword).collect();
        format!("{} ON {} {name}", keywords.join(", "), if object.view().is_some() { "TABLE" } else { &kind })
    };
    Ok(match change {
        RightsChange::Owner(_) => format!("ALTER {kind} {name} OWNER TO {role}"),
        RightsChange::Grant { privileges, with_option, .. } => {
            format!("GRANT {} TO {role}{}", on(privileges), if with_option { " WITH GRANT OPTION" } else { "" })
        }
        RightsChange::Revoke { privileges, only_option, .. } => {
            format!("REVOKE {}{} FROM {role}", if only_option { "GRANT OPTION FOR " } else { "" }, on(privileges))
        }
    })
}
