//! Binding the definitions that format 1 stored as text, when their catalog is read.
//!
//! The result depends on the catalog alone, so every connection and every server gets the same one.

use std::sync::Arc;

use minuet_catalog::access::{AuthCatalog, Guard, SUPERUSER, SUPERUSER_NAME};
use minuet_catalog::{
    Catalog, CatalogCache, ColumnDefault, Counters, IndexState, Namespace, Object, Place, SearchPath, StoredSql, Table,
    Transaction, UserType, Version, View,
};
use minuet_planner::bind::{Binder, Clock, Definition};
use minuet_storage::{Store, TreeInfo};
use minuet_types::{DateOrder, Env, Error, Result, Styles};

use crate::cancel::Canceller;

/// A date such as `31/12/2026` was accepted under another order than the first, and can only mean that.
const DATE_ORDERS: [DateOrder; 3] = [DateOrder::Mdy, DateOrder::Dmy, DateOrder::Ymd];

/// A cache that binds what it reads.
pub(crate) fn catalog_cache(store: &Store, counters: &Counters) -> CatalogCache {
    let (store, auth, tree) = (store.clone(), AuthCatalog::new(counters), counters.system_tree());
    CatalogCache::binding_with(move |objects| {
        let reader = Transaction::begin(&store, 0, Arc::<Canceller>::default());
        bind_all(&reader, &auth, &tree, objects)
    })
}

/// The catalog poses as that of the system tree, where no name leads to another version and nothing has an owner.
fn bind_all(reader: &Transaction, auth: &AuthCatalog, tree: &TreeInfo, objects: &mut [Object]) -> Result<()> {
    objects.iter_mut().for_each(distrust);
    let (cache, version, mut left_before) = (CatalogCache::default(), Version::Branch(tree.main), usize::MAX);
    // One definition may bind only after another that it uses.
    loop {
        let (catalog, mut left) = (Arc::new(Catalog::of(objects.iter().cloned())), 0);
        for object in objects.iter_mut().filter(|object| object.is_unbound()) {
            let own = object.schema().and_then(|schema| catalog.schema(schema));
            let schemas = own.into_iter().chain(catalog.schemas()).map(|schema| schema.name.clone());
            let entries: Vec<String> = ["public".to_owned()].into_iter().chain(schemas).collect();
            let guard = Guard::new(auth.records(reader), SUPERUSER, tree, reader, &cache);
            let path = SearchPath { entries: &entries, user: SUPERUSER_NAME };
            let names = Namespace::new(reader, &cache, guard, version.clone(), path);
            names.assume(&version, catalog.clone());
            OldText { names: &names, catalog: &catalog }.bind_object(object)?;
            left += usize::from(object.is_unbound());
        }
        if left == 0 || left == left_before {
            break;
        }
        left_before = left;
    }
    // What still does not bind gives its error to the statements that use it. It must not close the whole database.
    for sql in objects.iter_mut().filter(|object| object.is_unbound()).flat_map(Object::sql_mut) {
        if let Some(text) = sql.unbound() {
            *sql = StoredSql::text(text);
        }
    }
    Ok(())
}

/// Format 1 computed an index's entries under each writer's own settings.
fn distrust(object: &mut Object) {
    if let Some(view) = object.view_mut() {
        view.format_1_text = view.query.unbound().map(str::to_owned).or(view.format_1_text.take());
    }
    if let Object::Table(table) = object {
        for index in &mut Arc::make_mut(table).indexes {
            if index.sql().any(|sql| sql.unbound().is_some()) {
                Arc::make_mut(index).state = IndexState::Unbuilt;
            }
        }
    }
}

struct OldText<'a> {
    names: &'a Namespace<'a>,
    catalog: &'a Arc<Catalog>,
}

impl OldText<'_> {
    fn bind_object(&self, object: &mut Object) -> Result<()> {
        if let (Some(old), Some(schema)) = (object.view().cloned(), object.schema())
            && let Some(view) = object.view_mut()
        {
            let schema = self.catalog.schema(schema).cloned().ok_or_else(|| Error::internal("a schema is missing"))?;
            let place = Place { version: self.names.home.clone(), catalog: self.catalog.clone(), schema };
            let View { query, .. } = view;
            self.bind(query, |binder, text| binder.store_old_view(&place, &old, text))?;
        }
        match object {
            Object::Table(table) => self.bind_table(&table.clone(), Arc::make_mut(table)),
            Object::Type(user) => self.bind_domain(Arc::make_mut(user)),
            Object::Routine(_) | Object::Auxiliary(_) => Ok(()),
            Object::Schema(_) | Object::View(_) | Object::Sequence(_) => Ok(()),
        }
    }

    fn bind_table(&self, old: &Table, table: &mut Table) -> Result<()> {
        for (position, column) in table.columns.iter_mut().enumerate() {
            match &mut column.default {
                Some(ColumnDefault::Expression(sql)) => {
                    self.bind_expression(sql, Definition::Default(&column.name, column.ty))?;
                }
                Some(ColumnDefault::Generated(sql)) => {
                    self.bind_expression(sql, Definition::Generation(old, position))?;
                }
                _ => {}
            }
        }
        for sql in table.indexes.iter_mut().flat_map(|index| Arc::make_mut(index).sql_mut()) {
            self.bind_expression(sql, Definition::IndexPart(old))?;
        }
        table
            .checks
            .iter_mut()
            .try_for_each(|check| self.bind_expression(&mut check.expression, Definition::Check(old)))
    }

    fn bind_domain(&self, user: &mut UserType) -> Result<()> {
        let Some(domain) = &mut user.domain else { return Ok(()) };
        if let Some(sql) = &mut domain.default {
            self.bind_expression(sql, Definition::Default(&user.name, user.ty))?;
        }
        let mut checks = domain.checks.iter_mut();
        checks.try_for_each(|check| self.bind_expression(&mut check.expression, Definition::DomainCheck(user.ty)))
    }

    fn bind_expression(&self, sql: &mut StoredSql, definition: Definition) -> Result<()> {
        self.bind(sql, |binder, text| binder.store_expression(self.catalog, text, definition, Clock::Keep))
    }

    /// Leaves it as it is if the fault is its own, and not that of a cancel or of the store.
    fn bind(&self, sql: &mut StoredSql, store: impl Fn(Binder, &str) -> Result<StoredSql>) -> Result<()> {
        for date_order in DATE_ORDERS {
            let Some(text) = sql.unbound() else { break };
            let env = Env { styles: Styles { date_order, ..Styles::default() }, ..Env::default() };
            match store(Binder::new(self.names, &env, "", "").with_types_of(self.names.home.clone()), text) {
                Ok(bound) => *sql = bound,
                Err(error) if is_fault_of_definition(&error) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

/// Whether trying again with the same definition and rows would fail again.
pub(crate) fn is_fault_of_definition(error: &Error) -> bool {
    const CLASSES: [&str; 6] = ["0A", "22", "23", "3F", "42", "54"];
    CLASSES.iter().any(|class| error.state.code().starts_with(class))
}
