//! The versions whose objects are listed, and the schemas that they show as.

use std::collections::BTreeSet;
use std::sync::Arc;

use minuet_types::{Result, SqlState};

use super::aliases::{Aliased, Part};
use super::{Context, builtin};
use crate::access::{Rights, SUPERUSER};
use crate::counters::FIRST_USER_OID;
use crate::{Catalog, Oid, Schema, Version};

/// Which versions a listing must include, besides the session's own.
pub enum Focus {
    All,
    Own,
    SearchPath,
    /// That of the object listed under this oid.
    Object(u32),
    /// That of the schema listed under this name.
    Schema(String),
}

impl Focus {
    /// None for a built-in object, such as a type, which the rows of any version may mention.
    pub fn on_object(oid: u32) -> Option<Focus> {
        (i64::from(oid) >= FIRST_USER_OID).then_some(Focus::Object(oid))
    }
}

/// The session's own version or temporary objects, another branch, or a named snapshot.
#[derive(Clone)]
pub(super) struct Origin<'a> {
    context: &'a Context<'a>,
    /// None for the session's own.
    name: Option<Arc<str>>,
    pub version: Version,
    pub catalog: Arc<Catalog>,
}

impl<'a> Origin<'a> {
    pub fn home(context: &'a Context<'a>) -> Result<Origin<'a>> {
        let version = context.names.home.clone();
        Ok(Origin { context, name: None, catalog: context.names.catalog(&version)?, version })
    }

    fn temporary(context: &'a Context<'a>) -> Result<Option<Origin<'a>>> {
        let place = context.names.temporary_place()?;
        Ok(place.map(|place| Origin { context, name: None, version: place.version, catalog: place.catalog }))
    }

    /// Whether it has a schema, a relation or a part of a table under this oid.
    fn has(&self, oid: Oid) -> bool {
        let catalog = &self.catalog;
        catalog.relation(oid).is_some()
            || catalog.schema(oid).is_some()
            || catalog.tables().any(|table| table.has_part(oid))
    }

    /// None also for one that is closed to the session.
    fn named(context: &'a Context<'a>, name: &str) -> Result<Option<Origin<'a>>> {
        let Some(version) = context.names.version_named(name) else { return Ok(None) };
        let is_home = version.branch().is_some() && version == context.names.home;
        match context.names.catalog(&version) {
            Ok(catalog) => Ok(Some(Origin { context, name: (!is_home).then(|| name.into()), version, catalog })),
            Err(error) if error.state == SqlState::INSUFFICIENT_PRIVILEGE => Ok(None),
            // Someone else's DROP BRANCH must not fail a listing.
            Err(_) if context.names.version_named(name).as_ref() != Some(&version) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Those in focus, the session's own first.
    pub fn all(context: &'a Context<'a>) -> Result<Vec<Origin<'a>>> {
        Origin::in_focus(context, context.focus)
    }

    pub fn in_focus(context: &'a Context<'a>, focus: &Focus) -> Result<Vec<Origin<'a>>> {
        let (store, tree) = (context.names.store(), context.names.tree);
        let mut origins = vec![Origin::home(context)?];
        origins.extend(Origin::temporary(context)?);
        let version_of = |schema: &str| schema.split('/').next().unwrap_or_default().to_owned();
        let names: BTreeSet<String> = match focus {
            Focus::Own => BTreeSet::new(),
            Focus::SearchPath => context.names.search_path(None).map(version_of).collect(),
            Focus::Schema(schema) => [version_of(schema)].into(),
            Focus::Object(oid) if let Some(aliased) = context.aliases.meaning(*oid) => {
                aliased.version.iter().map(Arc::to_string).collect()
            }
            Focus::Object(oid) if origins.iter().any(|origin| origin.has(Oid(*oid))) => BTreeSet::new(),
            // The rows of any version may mention a type or a role.
            Focus::All | Focus::Object(_) => {
                context.aliases.prune(store.names_generation(), |tree, name| {
                    store.branch(tree, name).is_some() || store.named_snapshot(tree, name).is_some()
                });
                // What is kept for backups has a slash in its name, and is no schema.
                store.names(tree).into_iter().filter(|name| !name.contains('/')).collect()
            }
        };
        for name in names {
            origins.extend(Origin::named(context, &name)?.filter(|origin| origin.name.is_some()));
        }
        Ok(origins)
    }

    /// Where the object listed under this oid is, and its oid there.
    pub fn of_listed(context: &'a Context<'a>, oid: u32) -> Result<Option<(Origin<'a>, Oid)>> {
        match context.aliases.meaning(oid) {
            None => {
                let temporary = Origin::temporary(context)?.filter(|origin| origin.has(Oid(oid)));
                Ok(Some((temporary.map_or_else(|| Origin::home(context), Ok)?, Oid(oid))))
            }
            Some(Aliased { tree, version: Some(name), object, part: None }) if tree == context.names.tree => {
                Ok(Origin::named(context, &name)?.map(|origin| (origin, object)))
            }
            Some(_) => Ok(None),
        }
    }

    /// The stored schema that a qualifier means.
    pub fn of_qualifier(context: &'a Context<'a>, qualifier: &str) -> Result<Option<(Origin<'a>, Arc<Schema>)>> {
        let Some(place) = context.names.place(qualifier, None)? else { return Ok(None) };
        let origin = if context.names.guard.is_temporary(&place.version) {
            Origin::temporary(context)?
        } else if place.schema.name == qualifier && place.version == context.names.home {
            Some(Origin::home(context)?)
        } else {
            Origin::named(context, qualifier.split_once('/').map_or(qualifier, |(version, _)| version))?
        };
        Ok(origin.map(|origin| (origin, place.schema)))
    }

    /// The oid under which one of its objects is listed.
    pub fn listed(&self, object: Oid) -> Result<u32> {
        if self.name.is_none() { Ok(object.0) } else { self.alias(object, None) }
    }

    pub fn listed_part(&self, object: Oid, part: Part) -> Result<u32> {
        self.alias(object, Some(part))
    }

    fn alias(&self, object: Oid, part: Option<Part>) -> Result<u32> {
        let (tree, version) = (self.context.names.tree, self.name.clone());
        self.context.aliases.alias(Aliased { tree, version, object, part })
    }

    /// The name under which one of its schemas is listed: `sales`, `b` or `b/sales`.
    pub fn schema_name(&self, schema: Oid) -> String {
        match (self.name.as_deref(), self.catalog.schema(schema).map_or("", |schema| &schema.name)) {
            (None, schema) => schema.to_owned(),
            (Some(version), "public") => version.to_owned(),
            (Some(version), schema) => format!("{version}/{schema}"),
        }
    }

    pub fn rights(&self, object: Oid) -> Result<Rights> {
        let guard = &self.context.names.guard;
        if guard.is_temporary(&self.version) { Ok(Rights::owned_by(guard.role)) } else { guard.object_rights(object) }
    }
}

/// A row of `pg_namespace`.
pub(super) struct ListedSchema {
    pub oid: u32,
    pub name: String,
    pub rights: Rights,
}

impl ListedSchema {
    pub fn all(context: &Context) -> Result<Vec<ListedSchema>> {
        let mut all = Vec::from(builtin::SCHEMAS.map(|(oid, name)| ListedSchema {
            oid,
            name: name.to_owned(),
            rights: Rights::owned_by(SUPERUSER),
        }));
        for origin in Origin::all(context)? {
            for schema in origin.catalog.schemas() {
                all.push(ListedSchema {
                    oid: origin.listed(schema.oid)?,
                    name: origin.schema_name(schema.oid),
                    rights: origin.rights(schema.oid)?,
                });
            }
        }
        Ok(all)
    }

    pub fn oid_of(context: &Context, name: &str) -> Result<Option<u32>> {
        if let Some(oid) = builtin::schema_oid(name) {
            return Ok(Some(oid));
        }
        Origin::of_qualifier(context, name)?.map(|(origin, schema)| origin.listed(schema.oid)).transpose()
    }

    pub fn name_of(context: &Context, oid: u32) -> Result<Option<String>> {
        if let Some((_, name)) = builtin::SCHEMAS.iter().find(|(known, _)| *known == oid) {
            return Ok(Some((*name).to_owned()));
        }
        let found =
            Origin::of_listed(context, oid)?.filter(|(origin, schema)| origin.catalog.schema(*schema).is_some());
        Ok(found.map(|(origin, schema)| origin.schema_name(schema)))
    }
}
