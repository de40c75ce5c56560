//! Minuet's tables in a DataFusion of your own.

mod columns;
mod filters;
mod table;

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{CatalogProvider, SchemaProvider, TableProvider};
use datafusion::common::{Result, plan_datafusion_err};
use minuet_catalog::{Catalog, CatalogCache, Interrupt, Oid, Relation, Table, Transaction, Version};
use minuet_storage::{Snapshot, Store};

use self::table::SnapshotTable;
use crate::cache::ColumnCache;
use crate::error::external;

/// Gives DataFusion the tables of a store, as they are in any of its snapshots. It checks no privileges.
///
/// A handle that is cheap to clone. All its tables share one cache of decoded columns, so snapshots and branches that
/// have rows in common decode them once.
#[derive(Clone)]
pub struct StoreProvider {
    store: Store,
    catalogs: Arc<CatalogCache>,
    cache: Arc<ColumnCache>,
}

/// One database at one moment.
#[derive(Clone)]
struct SnapshotCatalog {
    provider: StoreProvider,
    snapshot: Snapshot,
    catalog: Arc<Catalog>,
}

#[derive(Debug)]
struct SnapshotSchema(SnapshotCatalog, Oid);

/// DataFusion stops a query by dropping its streams.
struct Uninterrupted;

impl minuet_wait::Statement for Uninterrupted {
    fn is_interrupted(&self) -> bool {
        false
    }
}

impl Interrupt for Uninterrupted {
    fn check(&self) -> minuet_types::Result<()> {
        Ok(())
    }
}

impl StoreProvider {
    /// `cache_bytes` bounds the decoded columns that are kept between queries.
    pub fn new(store: &Store, cache_bytes: usize) -> StoreProvider {
        StoreProvider { store: store.clone(), catalogs: Arc::default(), cache: Arc::new(ColumnCache::new(cache_bytes)) }
    }

    /// All schemas of a snapshot of this store, with their tables and materialized views.
    pub fn catalog(&self, snapshot: &Snapshot) -> Result<Arc<dyn CatalogProvider>> {
        Ok(Arc::new(self.open(snapshot)?))
    }

    /// One table of a snapshot of this store.
    pub fn table(&self, snapshot: &Snapshot, schema: &str, name: &str) -> Result<Arc<dyn TableProvider>> {
        let catalog = self.open(snapshot)?;
        let table = catalog.catalog.schema_named(schema).and_then(|schema| catalog.table(schema.oid, name));
        table.ok_or_else(|| plan_datafusion_err!("table {schema}.{name} does not exist"))
    }

    fn open(&self, snapshot: &Snapshot) -> Result<SnapshotCatalog> {
        let reader = Transaction::begin(&self.store, 0, Arc::new(Uninterrupted));
        let catalog = self.catalogs.get(&reader, &Version::Snapshot(snapshot.clone())).map_err(external)?;
        Ok(SnapshotCatalog { provider: self.clone(), snapshot: snapshot.clone(), catalog })
    }
}

/// A materialized view made WITH NO DATA has no rows to show, and a partitioned table's rows are in its partitions.
fn is_readable(table: &Table) -> bool {
    !table.is_type && !table.is_partitioned() && table.materializes.as_ref().is_none_or(|view| view.is_populated)
}

impl SnapshotCatalog {
    fn table(&self, schema: Oid, name: &str) -> Option<Arc<dyn TableProvider>> {
        let Relation::Table(table) = self.catalog.relation_named(schema, name)? else { return None };
        is_readable(table).then(|| Arc::new(SnapshotTable::new(&self.provider, &self.snapshot, table)) as _)
    }
}

impl CatalogProvider for SnapshotCatalog {
    fn schema_names(&self) -> Vec<String> {
        self.catalog.schemas().map(|schema| schema.name.clone()).collect()
    }

    fn schema(&self, name: &str) -> Option<Arc<dyn SchemaProvider>> {
        Some(Arc::new(SnapshotSchema(self.clone(), self.catalog.schema_named(name)?.oid)))
    }
}

#[async_trait]
impl SchemaProvider for SnapshotSchema {
    fn table_names(&self) -> Vec<String> {
        let own = self.0.catalog.tables().filter(|table| table.schema == self.1 && is_readable(table));
        own.map(|table| table.name.clone()).collect()
    }

    async fn table(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        Ok(self.0.table(self.1, name))
    }

    fn table_exist(&self, name: &str) -> bool {
        self.0.table(self.1, name).is_some()
    }
}

impl fmt::Debug for StoreProvider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoreProvider").finish_non_exhaustive()
    }
}

impl fmt::Debug for SnapshotCatalog {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SnapshotCatalog").field(&self.snapshot.id()).finish()
    }
}
