//! Comments, as `pg_description` sees them.

use super::policy::{ListedPolicy, PG_POLICY};
use super::user_routine::catalog_of;
use std::sync::Arc;

use minuet_types::{Result, interrupt, relation_of_type};

use super::Context;
use super::builtin::{PG_CLASS, PG_CONSTRAINT, PG_EXTENSION, PG_NAMESPACE, PG_REWRITE, PG_TRIGGER, PG_TYPE};
use super::class::attribute_number;
use super::datatype::user_types;
use super::origin::Origin;
use crate::{Object, Oid, UserType, constraint_comment_key};

pub(super) struct Description {
    /// The oid of the catalog that lists the object.
    pub catalog: u32,
    pub object: u32,
    /// A column's number, or 0.
    pub column: i64,
    pub text: String,
}

impl Description {
    pub fn all(context: &Context) -> Result<Vec<Description>> {
        let mut all = Vec::new();
        for origin in Origin::all(context)? {
            interrupt::poll()?;
            for object in origin.objects().into_iter().filter(|object| !matches!(object, Object::Type(_))) {
                all.extend(Description::within(&origin, object)?);
            }
        }
        for (origin, user) in user_types(context)? {
            all.extend(Description::within(&origin, &Object::Type(user))?);
        }
        all.extend(Description::outside_objects(context)?);
        Ok(all)
    }

    /// The comment on what is listed under this oid, in that catalog if one is given.
    pub fn find(context: &Context, catalog: Option<u32>, oid: u32, column: i64) -> Result<Option<String>> {
        if let Some(PG_POLICY | PG_EXTENSION) = catalog {
            return Ok(Description::outside_objects(context)?
                .into_iter()
                .find(|each| each.object == oid)
                .map(|each| each.text));
        }
        let Some((origin, own)) = Origin::of_listed(context, oid)? else { return Ok(None) };
        let own = relation_of_type(own.0).map_or(own, |(relation, _)| Oid(relation));
        let is_on_domain = |user: &&Arc<UserType>| user.comments.contains_key(&constraint_comment_key(own));
        let domain = || origin.catalog.types().find(is_on_domain).and_then(|user| origin.catalog.object(user.oid));
        let Some(object) = origin.catalog.owner_of(own).or_else(domain) else { return Ok(None) };
        let is_meant = |each: &Description| {
            (each.object, each.column) == (oid, column) && catalog.is_none_or(|catalog| catalog == each.catalog)
        };
        Ok(Description::within(&origin, object)?.into_iter().find(is_meant).map(|each| each.text))
    }

    /// Those on policies and extensions.
    fn outside_objects(context: &Context) -> Result<Vec<Description>> {
        let mut all = Vec::new();
        let mut add = |catalog, origin: &Origin, oid, comment: &Option<String>| {
            comment.clone().into_iter().try_for_each(|text| {
                origin.listed(oid).map(|object| all.push(Description { catalog, object, column: 0, text }))
            })
        };
        ListedPolicy::all(context)?
            .iter()
            .try_for_each(|each| add(PG_POLICY, &each.origin, each.policy.oid, &each.policy.comment))?;
        for origin in Origin::all_whole(context)? {
            origin
                .catalog
                .extensions()
                .try_for_each(|(_, each)| add(PG_EXTENSION, &origin, each.oid, &each.comment))?;
        }
        Ok(all)
    }

    /// Those on an object and on its parts.
    fn within(origin: &Origin, object: &Object) -> Result<Vec<Description>> {
        let (own, mut parts) = (object.oid(), Vec::<(u32, u32, Oid, i64)>::new());
        if object.comments().is_empty() {
            return Ok(Vec::new());
        }
        let constraint = |oid: Oid| (constraint_comment_key(oid), PG_CONSTRAINT, oid, 0);
        let catalog = match object {
            Object::Schema(_) => PG_NAMESPACE,
            Object::Sequence(_) => PG_CLASS,
            Object::Routine(routine) => catalog_of(routine),
            Object::Auxiliary(each) => super::auxiliary::catalog_of_auxiliary(each),
            Object::View(view) => {
                parts.extend((0..view.columns.len()).map(|at| (at as u32, PG_CLASS, own, attribute_number(at))));
                PG_CLASS
            }
            Object::Table(table) => {
                parts.extend(
                    table.live_columns().map(|(at, column)| (column.id.0, PG_CLASS, own, attribute_number(at))),
                );
                parts.extend(
                    table
                        .indexes
                        .iter()
                        .flat_map(|index| [(index.oid.0, PG_CLASS, index.oid, 0), constraint(index.oid)]),
                );
                parts.extend(table.foreign_keys.iter().map(|key| constraint(key.oid)));
                parts.extend(table.checks.iter().map(|check| constraint(check.oid)));
                PG_CLASS
            }
            Object::Type(user) => {
                parts.extend(user.domain.iter().flat_map(|domain| &domain.checks).map(|check| constraint(check.oid)));
                PG_TYPE
            }
        };
        parts.extend(object.triggers().iter().map(|trigger| {
            (trigger.oid.0, if trigger.rule.is_some() { PG_REWRITE } else { PG_TRIGGER }, trigger.oid, 0)
        }));
        let whole = match origin.catalog.row_type(own)? {
            Some(row) if object.kind() == "type" => (own.0, PG_TYPE, row.oid, 0),
            _ => (own.0, catalog, own, 0),
        };
        let mut found = Vec::new();
        for (key, listed_in, oid, column) in [whole].into_iter().chain(parts) {
            let Some(text) = object.comments().get(&key).cloned() else { continue };
            let object = if catalog == PG_TYPE || listed_in == PG_TYPE { oid.0 } else { origin.listed(oid)? };
            found.push(Description { catalog: listed_in, object, column, text });
        }
        Ok(found)
    }
}
