//! From a name to a version and a definition.
//!
//! Schemas, branches and snapshots share one namespace. A qualifier is a schema of the session's own version, or a
//! branch or snapshot `b` (its `public`), or `"b/sales"` (its `sales`).

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use minuet_storage::{Store, TreeId};
use minuet_types::{Error, Result, error};

use crate::system::{self, SystemView};
use crate::{Catalog, CatalogCache, Relation, Schema, Transaction, Version};

/// A relation's name as a statement gives it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Name {
    pub schema: Option<String>,
    pub name: String,
}

impl Name {
    pub fn bare(name: impl Into<String>) -> Name {
        Name { schema: None, name: name.into() }
    }

    pub fn undefined(&self) -> Error {
        error!(UNDEFINED_TABLE, "relation \"{self}\" does not exist")
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.schema {
            Some(schema) => write!(f, "{schema}.{}", self.name),
            None => f.write_str(&self.name),
        }
    }
}

/// One schema of one version.
#[derive(Clone, Debug)]
pub struct Place {
    pub version: Version,
    pub catalog: Arc<Catalog>,
    pub schema: Arc<Schema>,
}

#[derive(Clone, Debug)]
pub enum Found {
    Stored(Place, Relation),
    System(&'static SystemView),
}

/// The names that one statement sees. It keeps each catalog that it has used, so they do not change under the
/// statement, and a plan knows what it depends on.
pub struct Namespace<'a> {
    pub transaction: &'a Transaction,
    pub tree: TreeId,
    /// The version that unqualified names and plain schemas mean.
    pub home: Version,
    pub search_path: &'a [String],
    cache: &'a CatalogCache,
    /// By the id of the branch or snapshot; the two kinds never share one.
    used: RefCell<BTreeMap<u64, (Version, Arc<Catalog>)>>,
}

impl<'a> Namespace<'a> {
    pub fn new(
        transaction: &'a Transaction,
        cache: &'a CatalogCache,
        tree: TreeId,
        home: Version,
        search_path: &'a [String],
    ) -> Namespace<'a> {
        Namespace { transaction, tree, home, search_path, cache, used: RefCell::default() }
    }

    pub fn store(&self) -> &Store {
        self.transaction.store()
    }

    pub fn catalog(&self, version: &Version) -> Result<Arc<Catalog>> {
        let id = match version {
            Version::Branch(branch) => branch.0,
            Version::Snapshot(snapshot) => snapshot.id().0,
        };
        if let Some((_, catalog)) = self.used.borrow().get(&id) {
            return Ok(catalog.clone());
        }
        let catalog = self.cache.get(self.transaction, version)?;
        self.used.borrow_mut().insert(id, (version.clone(), catalog.clone()));
        Ok(catalog)
    }

    /// The catalogs read so far. Later lookups read them afresh.
    pub fn take_used(&self) -> Vec<(Version, Arc<Catalog>)> {
        self.used.take().into_values().collect()
    }

    /// The branch or snapshot of this name.
    pub fn version_named(&self, name: &str) -> Option<Version> {
        let branch = self.store().branch(self.tree, name).map(|branch| Version::Branch(branch.id));
        branch.or_else(|| self.store().named_snapshot(self.tree, name).map(Version::Snapshot))
    }

    /// What a qualifier means. `as_of` stands in for whichever version that is.
    pub fn place(&self, qualifier: &str, as_of: Option<&Version>) -> Result<Option<Place>> {
        if let Some(place) = self.place_in(as_of.unwrap_or(&self.home), qualifier)? {
            return Ok(Some(place));
        }
        let (version, schema) = qualifier.split_once('/').unwrap_or((qualifier, "public"));
        match self.version_named(version) {
            Some(version) => self.place_in(as_of.unwrap_or(&version), schema),
            None => Ok(None),
        }
    }

    fn place_in(&self, version: &Version, schema: &str) -> Result<Option<Place>> {
        let catalog = self.catalog(version)?;
        let schema = catalog.schema_named(schema).cloned();
        Ok(schema.map(|schema| Place { version: version.clone(), catalog, schema }))
    }

    /// Where a new relation of this name goes.
    pub fn place_for_new(&self, name: &Name) -> Result<Place> {
        let Some(qualifier) = &name.schema else {
            let first = self.search_path.iter().find_map(|schema| self.place(schema, None).transpose());
            return first
                .unwrap_or_else(|| Err(error!(INVALID_SCHEMA_NAME, "no schema has been selected to create in")));
        };
        if system::is_schema(qualifier) {
            return Err(error!(INSUFFICIENT_PRIVILEGE, "permission denied to create \"{name}\"")
                .with_detail("System catalog modifications are currently disallowed."));
        }
        self.place(qualifier, None)?.ok_or_else(|| error!(INVALID_SCHEMA_NAME, "schema \"{qualifier}\" does not exist"))
    }

    pub fn find(&self, name: &Name, as_of: Option<&Version>) -> Result<Option<Found>> {
        let find_in = |schema: &str| -> Result<Option<Found>> {
            if system::is_schema(schema) {
                return Ok(system::view(schema, &name.name).map(Found::System));
            }
            let Some(place) = self.place(schema, as_of)? else { return Ok(None) };
            let relation = place.catalog.relation_named(place.schema.oid, &name.name).cloned();
            Ok(relation.map(|relation| Found::Stored(place, relation)))
        };
        match &name.schema {
            Some(schema) => find_in(schema),
            None => {
                let mut schemas = ["pg_catalog"].into_iter().chain(self.search_path.iter().map(String::as_str));
                schemas.find_map(|schema| find_in(schema).transpose()).transpose()
            }
        }
    }
}
