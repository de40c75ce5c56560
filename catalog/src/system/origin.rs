//! The versions whose objects are listed, and the schemas that they show as.

use std::collections::BTreeSet;
use std::sync::Arc;

use minuet_storage::BranchId;
use minuet_types::{Result, SqlState, relation_of_type};

use super::aliases::{Aliased, Part};
use super::focus::is_stored;
use super::{Context, Focus, Objects, Versions, builtin};
use crate::access::{Rights, SUPERUSER};
use crate::catalog::relations_of;
use crate::{Catalog, Object, Oid, Relation, Schema, SqlNames, StoredSql, Table, Version};

/// [`Objects`], with an oid as it is stored.
#[derive(Clone, Copy)]
enum Scope<'a> {
    All,
    Nothing,
    Owner(Oid),
    Around(Oid),
    Named(&'a str),
}

/// The session's own version or temporary objects, another branch, or a named snapshot.
#[derive(Clone)]
pub(super) struct Origin<'a> {
    context: &'a Context<'a>,
    /// None for the session's own.
    name: Option<Arc<str>>,
    pub version: Version,
    pub catalog: Arc<Catalog>,
    scope: Scope<'a>,
}

impl<'a> Origin<'a> {
    pub fn home(context: &'a Context<'a>) -> Result<Origin<'a>> {
        let version = context.names.home.clone();
        Ok(Origin { context, name: None, catalog: context.names.catalog(&version)?, version, scope: Scope::All })
    }

    /// For definitions that need be no version's, under their own names and oids.
    pub fn of_catalog(context: &'a Context<'a>, version: &Version, catalog: &Arc<Catalog>) -> Origin<'a> {
        Origin { context, name: None, version: version.clone(), catalog: catalog.clone(), scope: Scope::All }
    }

    fn temporary(context: &'a Context<'a>) -> Result<Option<Origin<'a>>> {
        let place = context.names.temporary_place()?;
        Ok(place.map(|place| Origin {
            context,
            name: None,
            version: place.version,
            catalog: place.catalog,
            scope: Scope::All,
        }))
    }

    /// None also for one that is closed to the session.
    fn named(context: &'a Context<'a>, name: &str) -> Result<Option<Origin<'a>>> {
        let Some(version) = context.names.version_named(name) else { return Ok(None) };
        let is_home = version.branch().is_some() && version == context.names.home;
        match context.names.catalog(&version) {
            Ok(catalog) => {
                Ok(Some(Origin { context, name: (!is_home).then(|| name.into()), version, catalog, scope: Scope::All }))
            }
            Err(error) if error.state == SqlState::INSUFFICIENT_PRIVILEGE => Ok(None),
            // Someone else's DROP BRANCH must not fail a listing.
            Err(_) if context.names.version_named(name).as_ref() != Some(&version) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// None for a branch of another database, one that is closed to the session, or another session's temporary objects.
    pub fn of_branch(context: &'a Context<'a>, branch: BranchId) -> Result<Option<Origin<'a>>> {
        if context.names.guard.temporary == Some(branch) {
            return Origin::temporary(context);
        }
        let info = context.names.store().branch_by_id(branch).filter(|info| info.tree == context.names.tree);
        info.map_or(Ok(None), |info| Origin::named(context, &info.name))
    }

    /// Those in focus, the session's own first.
    pub fn all(context: &'a Context<'a>) -> Result<Vec<Origin<'a>>> {
        Origin::in_focus(context, context.focus)
    }

    pub fn in_focus(context: &'a Context<'a>, focus: &'a Focus) -> Result<Vec<Origin<'a>>> {
        let mut origins = vec![Origin::home(context)?];
        origins.extend(Origin::temporary(context)?);
        let (scope, versions) = match &focus.objects {
            Objects::All => (Scope::All, &focus.versions),
            Objects::Named(name) => (Scope::Named(name), &focus.versions),
            Objects::Owner(oid) if let Some((relation, _)) = relation_of_type(*oid) => {
                let is_own = origins.iter().any(|origin| origin.catalog.object(Oid(relation)).is_some());
                (Scope::Owner(Oid(relation)), if is_own { &Versions::Own } else { &focus.versions })
            }
            Objects::Owner(oid) | Objects::Around(oid) => {
                let scope = if matches!(focus.objects, Objects::Owner(_)) { Scope::Owner } else { Scope::Around };
                let owner = origins.iter().find_map(|origin| origin.catalog.owner_of(Oid(*oid)));
                match (context.aliases.meaning(*oid), owner, &focus.objects) {
                    (Some(Aliased { object, version: Some(name), .. }), ..) => {
                        // The session's own versions list nothing under this oid, but their types still come first.
                        origins.iter_mut().for_each(|origin| origin.scope = Scope::Nothing);
                        let is_in_focus = focus.versions == Versions::All
                            || Origin::version_names(context, &focus.versions).contains(&*name);
                        let origin =
                            Origin::named(context, &name)?.filter(|origin| is_in_focus && origin.name.is_some());
                        origins.extend(origin.map(|origin| Origin { scope: scope(object), ..origin }));
                        return Ok(origins);
                    }
                    (Some(Aliased { object, .. }), ..) => (scope(object), &Versions::Own),
                    (_, None, _) if !is_stored(*oid) => (scope(Oid(*oid)), &Versions::Own),
                    // The rows of any version may mention a type or a role.
                    (_, Some(Object::Type(_)) | None, Objects::Around(_)) => (Scope::All, &focus.versions),
                    // It may be a type that only other versions have.
                    (_, None, _) => (scope(Oid(*oid)), &focus.versions),
                    (_, Some(_), _) => (scope(Oid(*oid)), &Versions::Own),
                }
            }
        };
        for name in Origin::version_names(context, versions) {
            origins.extend(Origin::named(context, &name)?.filter(|origin| origin.name.is_some()));
        }
        origins.iter_mut().for_each(|origin| origin.scope = scope);
        Ok(origins)
    }

    fn version_names(context: &Context, versions: &Versions) -> BTreeSet<String> {
        let (store, tree) = (context.names.store(), context.names.tree);
        let version_of = |schema: &str| schema.split('/').next().unwrap_or_default().to_owned();
        match versions {
            Versions::Own => BTreeSet::new(),
            Versions::SearchPath => context.names.search_path(None).map(version_of).collect(),
            Versions::OfSchema(schema) => [version_of(schema)].into(),
            Versions::All => {
                context.aliases.prune(store.names_generation(), |tree, name| {
                    store.branch(tree, name).is_some() || store.named_snapshot(tree, name).is_some()
                });
                // What is kept for backups has a slash in its name, and is no schema.
                store.names(tree).into_iter().filter(|name| !name.contains('/')).collect()
            }
        }
    }

    /// Like [`Self::all`], with every object of each. For policies and extensions, which no object's oid leads to.
    pub fn all_whole(context: &'a Context<'a>) -> Result<Vec<Origin<'a>>> {
        let listed = Origin::all(context)?.into_iter().filter(|origin| !matches!(origin.scope, Scope::Nothing));
        Ok(listed.map(|origin| Origin { scope: Scope::All, ..origin }).collect())
    }

    /// Its objects that are in focus, in the order of their oids.
    pub fn objects(&self) -> Vec<&Object> {
        let catalog = &*self.catalog;
        let centres: Vec<&Object> = match self.scope {
            Scope::All => return catalog.objects().collect(),
            Scope::Nothing => return Vec::new(),
            Scope::Owner(oid) => return catalog.owner_of(oid).into_iter().collect(),
            // The indexes that use an extension's operator classes are not filed under it.
            Scope::Around(oid) if catalog.extensions().any(|(_, each)| each.oid == oid) => {
                return catalog.objects().collect();
            }
            Scope::Around(oid) => catalog.owner_of(oid).into_iter().collect(),
            Scope::Named(name) => {
                let relations = catalog.schemas().filter_map(|schema| catalog.relation_named(schema.oid, name));
                relations.filter_map(|relation| catalog.owner_of(relation.oid())).collect()
            }
        };
        let mut oids = BTreeSet::new();
        for centre in centres {
            oids.extend(catalog.dependents(centre.oid()).chain([centre]).map(Object::oid));
        }
        oids.into_iter().filter_map(|oid| catalog.object(oid)).collect()
    }

    pub fn tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.objects()
            .into_iter()
            .filter_map(|object| if let Object::Table(table) = object { Some(table) } else { None })
    }

    pub fn relations(&self) -> Vec<Relation> {
        let mut relations: Vec<_> = self.objects().into_iter().flat_map(relations_of).collect();
        match self.scope {
            Scope::Owner(oid) => relations.retain(|relation| relation.oid() == oid),
            _ => relations.sort_by_key(Relation::oid),
        }
        relations
    }

    fn schemas(&self) -> impl Iterator<Item = &Arc<Schema>> {
        self.catalog.schemas().filter(|schema| match self.scope {
            Scope::Nothing => false,
            Scope::Owner(oid) => oid == schema.oid,
            _ => true,
        })
    }

    /// Where the object listed under this oid is, and its oid there.
    pub fn of_listed(context: &'a Context<'a>, oid: u32) -> Result<Option<(Origin<'a>, Oid)>> {
        match context.aliases.meaning(oid) {
            None => {
                let temporary =
                    Origin::temporary(context)?.filter(|origin| origin.catalog.owner_of(Oid(oid)).is_some());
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
        if self.name.is_none() || !is_stored(object.0) { Ok(object.0) } else { self.alias(object, None) }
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
            _ if schema == crate::SYSTEM_SCHEMA => "pg_catalog".to_owned(),
            (None, schema) => schema.to_owned(),
            (Some(version), "public")
                if version != "main"
                    || self.context.names.peek_home().is_ok_and(|home| home.schema_named(version).is_none()) =>
            {
                version.to_owned()
            }
            (Some(version), schema) => format!("{version}/{schema}"),
        }
    }

    /// An expression of one of its objects, which is `table` if it has columns.
    pub fn print(&self, sql: &StoredSql, table: Option<&Table>) -> Result<String> {
        let home = self.home_of_temporary()?;
        Ok(sql.print(SqlNames { home: home.as_deref(), ..SqlNames::of(&self.catalog, table) }))
    }

    /// The session's own version.
    pub fn home_origin(&self) -> Result<Origin<'a>> {
        Origin::home(self.context)
    }

    /// For the temporary objects, the catalog of the session's version.
    pub fn home_of_temporary(&self) -> Result<Option<Arc<Catalog>>> {
        let names = self.context.names;
        names.guard.is_temporary(&self.version).then(|| names.catalog(&names.home)).transpose()
    }

    pub fn rights(&self, object: Oid) -> Result<Rights> {
        let guard = &self.context.names.guard;
        if guard.is_temporary(&self.version) {
            return Ok(Rights::owned_by(guard.role));
        }
        let kind = self.catalog.object(object).map_or("table", crate::Object::kind);
        guard.amended(&self.version, object, kind, guard.object_rights(object)?)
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
            for schema in origin.schemas() {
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
