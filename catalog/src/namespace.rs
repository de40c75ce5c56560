//! From a name to a version and a definition.
//!
//! Schemas, branches and snapshots share one namespace. A qualifier is a schema of the session's own version, or a
//! branch or snapshot `b` (its `public`), or `"b/sales"` (its `sales`). Temporary objects lie in a tree of the session's
//! own, whose one schema is searched first.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::sync::Arc;

use minuet_storage::{Store, TreeId};
use minuet_types::{Error, Result, SqlState, bail, error};

use crate::access::{Guard, Privileges};
use crate::system::{self, SystemView};
use crate::{
    Catalog, CatalogCache, Dependencies, Editor, Object, Relation, Routine, SYSTEM_SCHEMA, Schema, Transaction,
    UserType, Version, library,
};

/// Means the session's temporary schema, whatever number ends its name.
pub const TEMPORARY_SCHEMA: &str = "pg_temp";

/// In a search path, the schema that is named after the current role.
pub const USER_SCHEMA: &str = "$user";

/// The schemas in which unqualified names are sought.
#[derive(Clone, Copy)]
pub struct SearchPath<'a> {
    pub entries: &'a [String],
    /// What [`USER_SCHEMA`] stands for.
    pub user: &'a str,
}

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
    pub guard: Guard<'a>,
    search_path: SearchPath<'a>,
    cache: &'a CatalogCache,
    /// In order of the id of the branch or snapshot; the two kinds never share one.
    used: RefCell<Vec<(Version, Arc<Catalog>)>>,
    relations_read: RefCell<Vec<(Version, Object)>>,
    /// Whether any of those may be of a catalog that is not in `used`, or not as it is stored.
    is_mixed: Cell<bool>,
}

impl<'a> Namespace<'a> {
    pub fn new(
        transaction: &'a Transaction,
        cache: &'a CatalogCache,
        guard: Guard<'a>,
        home: Version,
        search_path: SearchPath<'a>,
    ) -> Namespace<'a> {
        let (tree, (used, relations_read, is_mixed)) = (guard.database.id, Default::default());
        Namespace { transaction, tree, home, search_path, guard, cache, used, relations_read, is_mixed }
    }

    pub fn store(&self) -> &Store {
        self.transaction.store()
    }

    /// Fails if the version's branch is closed to the session.
    pub fn catalog(&self, version: &Version) -> Result<Arc<Catalog>> {
        if let Ok(index) = self.place_of(version) {
            return Ok(self.used.borrow()[index].1.clone());
        }
        self.guard.require_open(version)?;
        let catalog = self.cache.get(self.transaction, version)?;
        self.keep(version, catalog.clone());
        Ok(catalog)
    }

    /// Where the names in a table's policies are looked up: on main, unless main lacks the table.
    pub fn policy_place(&self, version: &Version, table: &crate::Table) -> Result<Place> {
        let main = Version::Branch(self.guard.database.main);
        let version =
            if self.cache.get(self.transaction, &main)?.table(table.oid).is_ok() { main } else { version.clone() };
        let catalog = self.catalog(&version)?;
        let schema = catalog
            .schema(catalog.table(table.oid)?.schema)
            .ok_or_else(|| minuet_types::Error::internal("a table has no schema"))?
            .clone();
        Ok(Place { version, catalog, schema })
    }

    /// The latest, without the transaction's own changes.
    pub fn committed_catalog(&self, version: &Version) -> Result<Arc<Catalog>> {
        self.cache.get(&Transaction::begin(self.store(), 0, self.transaction.interrupt().clone()), version)
    }

    /// Makes later lookups read the catalogs afresh.
    pub fn forget_catalogs(&self) {
        self.used.take();
        self.is_mixed.set(self.is_mixed.get() || !self.relations_read.borrow().is_empty());
    }

    /// Makes later lookups on the branch see what the editor does, though others may have committed DDL since.
    pub fn follow(&self, editor: &Editor) {
        self.forget_catalogs();
        self.assume(&Version::Branch(editor.branch()), editor.catalog().clone());
    }

    /// Makes later lookups in the version use this catalog.
    pub fn assume(&self, version: &Version, catalog: Arc<Catalog>) {
        self.keep(version, catalog);
    }

    fn place_of(&self, version: &Version) -> std::result::Result<usize, usize> {
        self.used.borrow().binary_search_by_key(&id_of(version), |(version, _)| id_of(version))
    }

    fn keep(&self, version: &Version, catalog: Arc<Catalog>) {
        match self.place_of(version) {
            Ok(index) => self.used.borrow_mut()[index].1 = catalog,
            Err(index) => self.used.borrow_mut().insert(index, (version.clone(), catalog)),
        }
    }

    /// Records that the statement relies on this definition.
    pub fn note_read(&self, version: &Version, relation: Object) {
        if version.branch().is_some() {
            self.relations_read.borrow_mut().push((version.clone(), relation));
        }
    }

    /// What has been used since this was last called. Later lookups read the catalogs afresh.
    pub fn take_dependencies(&self) -> Dependencies {
        let catalogs = self.used.take().into_iter().map(|(version, catalog)| (version, catalog.version()));
        Dependencies {
            catalogs: catalogs.collect(),
            relations: self.relations_read.take(),
            is_mixed: self.is_mixed.take(),
        }
    }

    /// Runs a lookup. If it misses something in a pinned snapshot, it runs again with what has been created since.
    /// PostgreSQL too finds such a table at any isolation level, and shows none of its rows.
    pub fn including_later<T>(&self, mut look_up: impl FnMut() -> Result<T>) -> Result<T> {
        match look_up() {
            Err(error)
                if (error.state.is_undefined_name() || error.state == SqlState::UNDEFINED_FUNCTION)
                    && self.add_later_definitions() =>
            {
                look_up()
            }
            outcome => outcome,
        }
    }

    /// Returns whether there may be any.
    fn add_later_definitions(&self) -> bool {
        let mut has_added = false;
        for (version, catalog) in self.used.borrow_mut().iter_mut() {
            if version.branch().is_some_and(|branch| self.transaction.is_pinned(branch)) {
                // A branch that has been dropped since has nothing later.
                let latest = self.transaction.at_tip(|| self.cache.get(self.transaction, version));
                if let Some(latest) = latest.ok().filter(|latest| latest.version() != catalog.version()) {
                    (*catalog, has_added) = (Arc::new(catalog.with_additions_of(&latest)), true);
                }
            }
        }
        self.is_mixed.set(self.is_mixed.get() || has_added);
        has_added
    }

    /// The branch or snapshot of this name.
    pub fn version_named(&self, name: &str) -> Option<Version> {
        let branch = self.store().branch(self.tree, name).map(|branch| Version::Branch(branch.id));
        branch.or_else(|| self.store().named_snapshot(self.tree, name).map(Version::Snapshot))
    }

    /// What a qualifier means. `as_of` stands in for whichever version that is.
    pub fn place(&self, qualifier: &str, as_of: Option<&Version>) -> Result<Option<Place>> {
        if qualifier.starts_with(TEMPORARY_SCHEMA) {
            let place = self.temporary_place()?.filter(|_| as_of.is_none());
            return Ok(place.filter(|place| qualifier == TEMPORARY_SCHEMA || qualifier == place.schema.name));
        }
        if let Some(place) = self.place_in(as_of.unwrap_or(&self.home), qualifier)? {
            return Ok(Some(place));
        }
        let (version, schema) = version_and_schema(qualifier);
        match self.version_named(version) {
            Some(version) => self.place_in(as_of.unwrap_or(&version), schema),
            None => Ok(None),
        }
    }

    /// None until the session has made a temporary object.
    pub fn temporary_place(&self) -> Result<Option<Place>> {
        let Some(version) = self.guard.temporary.map(Version::Branch) else { return Ok(None) };
        let catalog = self.catalog(&version)?;
        let schema = catalog.schemas().next().cloned();
        Ok(schema.map(|schema| Place { version, catalog, schema }))
    }

    /// The place, for a name in it. One that the session may not use is an error if it is named, and else skipped.
    pub fn usable_place(&self, qualifier: &str, is_named: bool, as_of: Option<&Version>) -> Result<Option<Place>> {
        let Some(place) = self.place(qualifier, as_of)? else { return Ok(None) };
        let schema = Object::Schema(place.schema.clone());
        if is_named {
            self.guard.require(&place.version, &schema, Privileges::USAGE)?;
        }
        Ok((is_named || self.guard.has(&place.version, &schema, Privileges::USAGE)?).then_some(place))
    }

    /// The qualifiers of the search path. `"$user"` means only a schema, never a branch or a snapshot: whoever may
    /// create one could otherwise redirect another role's statements by naming it after that role.
    pub fn search_path(&self, as_of: Option<&Version>) -> impl Iterator<Item = &'a str> + Clone {
        let SearchPath { entries, user } = self.search_path;
        let means_version = move || {
            self.version_named(version_and_schema(user).0).is_some()
                && !matches!(self.place_in(as_of.unwrap_or(&self.home), user), Ok(Some(_)))
        };
        entries.iter().filter_map(move |entry| match entry.as_str() {
            USER_SCHEMA => (!means_version()).then_some(user),
            entry => Some(entry),
        })
    }

    /// The search path as a setting's value, with the role's own schema by its name.
    pub fn search_path_text(&self) -> String {
        self.search_path(None).map(minuet_types::quote_ident).collect::<Vec<_>>().join(", ")
    }

    /// The schemas to look for a name in, in order.
    pub fn schemas_for<'n>(&'n self, name: &'n Name, as_of: Option<&Version>) -> Vec<&'n str> {
        if let Some(schema) = &name.schema {
            return vec![schema];
        }
        let path: Vec<&str> = self.search_path(as_of).collect();
        let implied = [TEMPORARY_SCHEMA, "pg_catalog"].into_iter().filter(|first| !path.contains(first));
        implied.chain(path.iter().copied()).collect()
    }

    fn place_in(&self, version: &Version, schema: &str) -> Result<Option<Place>> {
        let catalog = self.catalog(version)?;
        let schema = catalog.schema_named(schema).cloned();
        Ok(schema.map(|schema| Place { version: version.clone(), catalog, schema }))
    }

    /// Where a new relation of this name goes.
    pub fn place_for_new(&self, name: &Name) -> Result<Place> {
        let Some(qualifier) = &name.schema else {
            let first = self.search_path(None).find_map(|schema| self.usable_place(schema, false, None).transpose());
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
            let Some(place) = self.usable_place(schema, name.schema.is_some(), as_of)? else { return Ok(None) };
            let Some(relation) = place.catalog.relation_named(place.schema.oid, &name.name).cloned() else {
                return Ok(None);
            };
            self.guard.require_present_schema(&place.version, &relation.object())?;
            Ok(Some(Found::Stored(place, relation)))
        };
        self.schemas_for(name, as_of).into_iter().find_map(|schema| find_in(schema).transpose()).transpose()
    }

    /// A user's type, or a row type.
    pub fn find_type(&self, name: &Name, as_of: Option<&Version>) -> Result<Option<(Place, Arc<UserType>)>> {
        for schema in self.schemas_for(name, as_of).into_iter().filter(|schema| !system::is_schema(schema)) {
            let Some(place) =
                self.usable_place(schema, name.schema.is_some(), as_of.filter(|_| schema != TEMPORARY_SCHEMA))?
            else {
                continue;
            };
            let found = match place.catalog.relation_named(place.schema.oid, &name.name) {
                Some(relation) => place.catalog.row_type(relation.oid())?,
                None => place.catalog.type_named(place.schema.oid, &name.name).cloned(),
            };
            if let Some(found) = found {
                return Ok(Some((place, found)));
            }
        }
        Ok(None)
    }

    /// The routines that the name may mean, by the order of their schemas. Only a qualifier leads to a temporary one.
    pub fn find_routines(&self, name: &Name, as_of: Option<&Version>) -> Result<Vec<(Place, Arc<Routine>)>> {
        let mut found = Vec::new();
        for routine in
            library::named(&name.name).filter(|_| name.schema.as_ref().is_none_or(|schema| schema == "pg_catalog"))
        {
            let (version, name) = (as_of.unwrap_or(&self.home).clone(), "pg_catalog".to_owned());
            let schema =
                Arc::new(Schema { oid: SYSTEM_SCHEMA, name, comments: Default::default(), extensions: Vec::new() });
            found.push((Place { catalog: self.catalog(&version)?, version, schema }, routine.clone()));
        }
        for schema in self.schemas_for(name, as_of).into_iter().filter(|schema| !system::is_schema(schema)) {
            let is_temporary = schema.starts_with(TEMPORARY_SCHEMA);
            if is_temporary && name.schema.is_none() {
                continue;
            }
            match self.usable_place(schema, name.schema.is_some(), as_of.filter(|_| !is_temporary))? {
                Some(place) => {
                    let own = place.catalog.routines_named(&name.name).filter(|each| each.schema == place.schema.oid);
                    found.extend(own.map(|routine| (place.clone(), routine.clone())));
                }
                None if name.schema.is_some() => bail!(INVALID_SCHEMA_NAME, "schema \"{schema}\" does not exist"),
                None => {}
            }
        }
        Ok(found)
    }

    /// Whether the session's version has any routine of this name. Asking makes no plan depend on that version, so a
    /// query that uses only what is built in does not.
    pub fn has_routine_named(&self, name: &str) -> bool {
        self.peek_home().is_ok_and(|catalog| catalog.routines_named(name).next().is_some())
            || library::named(name).next().is_some()
    }

    /// All of a database's versions have the same.
    pub fn default_collation(&self) -> Result<minuet_types::Collation> {
        self.peek_home().map(|catalog| catalog.default_collation())
    }

    pub fn collation_of_database(&self, database: &minuet_storage::TreeInfo) -> minuet_types::Collation {
        // One that has just been dropped has none.
        self.committed_catalog(&Version::Branch(database.main))
            .map(|catalog| catalog.default_collation())
            .unwrap_or_default()
    }

    /// The session's catalog, for what no plan needs to depend on.
    pub fn peek_home(&self) -> Result<Arc<Catalog>> {
        match self.place_of(&self.home) {
            Ok(index) => Ok(self.used.borrow()[index].1.clone()),
            Err(_) => self.cache.get(self.transaction, &self.home),
        }
    }
}

fn id_of(version: &Version) -> u64 {
    match version {
        Version::Branch(branch) => branch.0,
        Version::Snapshot(snapshot) => snapshot.id().0,
    }
}

/// The two parts of a qualifier that names a branch or a snapshot.
fn version_and_schema(qualifier: &str) -> (&str, &str) {
    qualifier.split_once('/').unwrap_or((qualifier, "public"))
}
