//! Views that read another branch or a snapshot. What they read cannot be dropped without them.
//!
//! A merge, a reset or an expiry is not held back by them, and no lock is taken. Such a view then fails when it is read.

use minuet_catalog::access::Securable;
use minuet_catalog::{Object, Oid, Version, VersionRef, View, ViewSource};
use minuet_storage::BranchId;
use minuet_types::{Error, Result};

use super::Change;
use super::user_type::types_used_by;
use crate::context::Context;
use crate::ownership::change_rights;

pub(super) struct OutsideView {
    pub branch: BranchId,
    pub view: Oid,
    /// For messages.
    pub name: String,
}

/// The views, on all branches, with a source in this version for which the test holds.
pub(super) fn outside_views(
    context: &Context,
    version: &VersionRef,
    test: impl Fn(&ViewSource) -> bool,
) -> Result<Vec<OutsideView>> {
    let mut found = Vec::new();
    if !context.guard().database_rights()?.has_outside_views {
        return Ok(found);
    }
    let is_concerned =
        |source: &ViewSource| source.outside.as_ref().is_some_and(|it| it.version == *version) && test(source);
    for branch in context.names.store().branches(context.names.tree) {
        let latest = || context.connection.shared.catalogs.get(context.transaction, &Version::Branch(branch.id));
        let catalog = match context.transaction.at_tip(latest) {
            Err(_) if context.names.store().has_tip(branch.id).is_ok_and(|has_tip| !has_tip) => continue,
            catalog => catalog?,
        };
        let concerned = catalog
            .reaching_out()
            .filter(|object| object.view().is_some_and(|view| view.sources.iter().any(is_concerned)));
        found.extend(concerned.map(|object| OutsideView {
            branch: branch.id,
            view: object.oid(),
            name: format!("{} {} on branch {}", object.kind(), object.name(), branch.name),
        }));
    }
    Ok(found)
}

impl Change<'_> {
    /// For a new view.
    pub(super) fn admit_outside_sources(&self, view: &View) -> Result<()> {
        let context = self.context;
        if !view.reads_outside() || self.is_temporary() {
            return Ok(());
        }
        if types_used_by(&Object::View(view.clone().into())).into_iter().any(|ty| self.catalog().object(ty).is_none()) {
            return Err(
                Error::unsupported("a view with a type that only another branch has").with_hint("Cast it to text.")
            );
        }
        if context.guard().database_rights()?.has_outside_views {
            return Ok(());
        }
        change_rights(context, &context.connection.database, Securable::Database, |rights| {
            rights.has_outside_views = true;
            Ok(())
        })
    }

    /// Those that read this branch from outside, and use a relation or a column for which the test holds.
    pub(super) fn outside_users(&self, test: impl Fn(Oid, Option<usize>) -> bool) -> Result<Vec<OutsideView>> {
        if self.is_temporary() {
            return Ok(Vec::new());
        }
        outside_views(self.context, &VersionRef::Branch(self.editor.branch()), |source| {
            let relation = self.catalog().relation(source.relation);
            let mut used = source.used_columns.iter().filter_map(|position| source.position_in(relation?, *position));
            test(source.relation, None) || used.any(|position| test(source.relation, Some(position)))
        })
    }
}
