//! Parsed catalogs, shared by the whole server.

use std::sync::Arc;

use foldhash::HashMap;
use minuet_storage::{Direction, Entries};
use minuet_types::{Result, error};
use parking_lot::Mutex;

use crate::{Catalog, Comments, Cursor, Object, PUBLIC_SCHEMA, Schema, SchemaVersion, Transaction, Version, layout};

/// Similar catalogs share most of their memory, so many can be kept.
const MAX_CACHED_CATALOGS: usize = 1024;

#[derive(Default)]
pub struct CatalogCache {
    cached: Mutex<Cached>,
    /// Binds what format 1 stored as text. That takes the planner, which this crate cannot call.
    bind_old_text: Option<Box<BindOldText>>,
}

type BindOldText = dyn Fn(&mut [Object]) -> Result<()> + Send + Sync;

#[derive(Default)]
struct Cached {
    /// Each with the time of its last use.
    catalogs: HashMap<SchemaVersion, (Arc<Catalog>, u64)>,
    clock: u64,
    newest: Arc<Catalog>,
}

impl CatalogCache {
    /// `bind` is given all the objects of each catalog in which some are [unbound](Object::is_unbound).
    pub fn binding_with(bind: impl Fn(&mut [Object]) -> Result<()> + Send + Sync + 'static) -> CatalogCache {
        CatalogCache { cached: Mutex::default(), bind_old_text: Some(Box::new(bind)) }
    }

    /// The catalog of `version` as the transaction sees it now. It does not join the read set, or any DDL would abort
    /// every running transaction: statements check their [`Dependencies`](crate::Dependencies) instead.
    pub fn get(&self, transaction: &Transaction, version: &Version) -> Result<Arc<Catalog>> {
        loop {
            let schema_version = SchemaVersion::read(transaction, version)?;
            if let Some(catalog) = self.cached.lock().get(schema_version) {
                return Ok(catalog);
            }
            let is_fresh = schema_version == SchemaVersion::FRESH;
            let stored = if is_fresh {
                Ok(Vec::new())
            } else {
                transaction.unvalidated(|| read_definitions(transaction, version))
            };
            // DDL that commits between two leaves fails the read as a conflict. That is no reason to repeat the statement.
            if SchemaVersion::read(transaction, version)? == schema_version {
                // Only now, since parsing is slow enough for a stream of DDL to overtake it every time.
                let mut objects = if is_fresh { vec![public_schema()] } else { parse(&stored?)? };
                let unbound: Arc<[_]> = objects.iter().filter(|object| object.is_unbound()).map(Object::oid).collect();
                if let Some(bind) = self.bind_old_text.as_ref().filter(|_| !unbound.is_empty()) {
                    bind(&mut objects)?;
                }
                let similar = self.cached.lock().newest.clone();
                let mut catalog = similar.with_objects(objects);
                catalog.stored_as_text = unbound;
                return Ok(self.put(catalog, schema_version));
            }
        }
    }

    pub(crate) fn put(&self, mut catalog: Catalog, version: SchemaVersion) -> Arc<Catalog> {
        catalog.version = version;
        let (catalog, cached) = (Arc::new(catalog), &mut *self.cached.lock());
        if cached.catalogs.len() >= MAX_CACHED_CATALOGS {
            cached.evict_older_half();
        }
        cached.clock += 1;
        cached.catalogs.insert(version, (catalog.clone(), cached.clock));
        cached.newest = catalog.clone();
        catalog
    }
}

impl Cached {
    fn get(&mut self, version: SchemaVersion) -> Option<Arc<Catalog>> {
        let (catalog, last_use) = self.catalogs.get_mut(&version)?;
        self.clock += 1;
        *last_use = self.clock;
        Some(catalog.clone())
    }

    fn evict_older_half(&mut self) {
        let mut uses: Vec<u64> = self.catalogs.values().map(|(_, last_use)| *last_use).collect();
        let (_, median, _) = uses.select_nth_unstable(self.catalogs.len() / 2);
        self.catalogs.retain(|_, (_, last_use)| *last_use >= *median);
    }
}

fn public_schema() -> Object {
    let comments = Comments::from([(PUBLIC_SCHEMA.0, "standard public schema".to_owned())]);
    Object::Schema(Arc::new(Schema { extensions: Vec::new(), oid: PUBLIC_SCHEMA, name: "public".into(), comments }))
}

fn read_definitions(transaction: &Transaction, version: &Version) -> Result<Vec<Entries>> {
    let mut cursor = Cursor::new(version, layout::definitions(), Direction::Forward);
    std::iter::from_fn(|| cursor.next(transaction).transpose()).collect()
}

fn parse(definitions: &[Entries]) -> Result<Vec<Object>> {
    let parse = |(_, json)| {
        serde_json::from_slice(json).map_err(|cause| error!(DATA_CORRUPTED, "a definition is damaged: {cause}"))
    };
    definitions.iter().flat_map(Entries::iter).map(parse).collect()
}
