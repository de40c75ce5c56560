//! The definitions of one version, parsed.
//!
//! Every change to them writes a new stamp that no other catalog has had. So one point read tells whether a parsed
//! catalog, or a plan made from it, is current, and versions with the same definitions share one `Catalog`.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use minuet_storage::Direction;
use minuet_types::{Result, error, quote_ident};
use parking_lot::Mutex;

use crate::{
    ColumnDefault, Comments, Cursor, Domain, ForeignKey, Object, Oid, Relation, Schema, Sequence, Table, Transaction,
    UserType, Version, View, layout,
};

/// The oid that PostgreSQL gives `public`.
pub const PUBLIC_SCHEMA: Oid = Oid(2200);
const MAX_CACHED_CATALOGS: usize = 256;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Stamp(pub(crate) u64);

impl Stamp {
    /// Of a database that has seen no DDL: it holds `public` alone.
    pub(crate) const FRESH: Stamp = Stamp(0);

    pub fn read(transaction: &Transaction, version: &Version) -> Result<Stamp> {
        let Some(bytes) = transaction.peek_stamp(version)? else { return Ok(Stamp::FRESH) };
        let bytes = bytes.try_into().map_err(|_| error!(DATA_CORRUPTED, "the catalog's stamp is damaged"))?;
        Ok(Stamp(u64::from_be_bytes(bytes)))
    }
}

#[derive(Clone, Debug, Default)]
pub struct Catalog {
    pub(crate) stamp: Stamp,
    objects: BTreeMap<Oid, Object>,
    relations: BTreeMap<Oid, Relation>,
    names: HashMap<Oid, HashMap<String, Oid>>,
    /// For each table, the tables with a foreign key to it.
    children: HashMap<Oid, Vec<Oid>>,
    schemas: BTreeMap<String, Arc<Schema>>,
    types: BTreeMap<(Oid, String), Arc<UserType>>,
}

impl Catalog {
    /// Definitions that no version has yet.
    pub fn of(objects: impl IntoIterator<Item = Object>) -> Catalog {
        let mut catalog = Catalog::default();
        objects.into_iter().for_each(|object| catalog.insert(object));
        catalog
    }

    pub fn stamp(&self) -> Stamp {
        self.stamp
    }

    pub fn objects(&self) -> impl Iterator<Item = &Object> {
        self.objects.values()
    }

    pub fn object(&self, oid: Oid) -> Option<&Object> {
        self.objects.get(&oid)
    }

    pub fn schemas(&self) -> impl Iterator<Item = &Arc<Schema>> {
        self.schemas.values()
    }

    pub fn schema_named(&self, name: &str) -> Option<&Arc<Schema>> {
        self.schemas.get(name)
    }

    pub fn schema(&self, oid: Oid) -> Option<&Arc<Schema>> {
        if let Some(Object::Schema(schema)) = self.objects.get(&oid) { Some(schema) } else { None }
    }

    pub fn relations(&self) -> impl Iterator<Item = &Relation> {
        self.relations.values()
    }

    pub fn relation(&self, oid: Oid) -> Option<&Relation> {
        self.relations.get(&oid)
    }

    pub fn relation_named(&self, schema: Oid, name: &str) -> Option<&Relation> {
        self.relation(*self.names.get(&schema)?.get(name)?)
    }

    pub fn table(&self, oid: Oid) -> Result<&Arc<Table>> {
        match self.objects.get(&oid) {
            Some(Object::Table(table)) => Ok(table),
            _ => Err(error!(UNDEFINED_TABLE, "table with OID {} does not exist", oid.0)),
        }
    }

    pub fn tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.objects().filter_map(|object| if let Object::Table(table) = object { Some(table) } else { None })
    }

    /// Materialized ones too, each with its query.
    pub fn views(&self) -> impl Iterator<Item = (&Object, &Arc<View>)> {
        self.objects().filter_map(|object| Some((object, object.view()?)))
    }

    pub fn types(&self) -> impl Iterator<Item = &Arc<UserType>> {
        self.types.values()
    }

    pub fn type_named(&self, schema: Oid, name: &str) -> Option<&Arc<UserType>> {
        self.types.get(&(schema, name.to_owned()))
    }

    pub fn user_type(&self, oid: Oid) -> Option<&Arc<UserType>> {
        if let Some(Object::Type(ty)) = self.objects.get(&oid) { Some(ty) } else { None }
    }

    /// A domain, and then each that it narrows.
    pub fn domains(&self, first: Option<Oid>) -> impl Iterator<Item = (&Arc<UserType>, &Domain)> {
        let find = |oid: Option<Oid>| self.user_type(oid?).and_then(|ty| Some((ty, ty.domain.as_ref()?)));
        std::iter::successors(find(first), move |(_, domain)| find(domain.parent))
    }

    pub fn sequence(&self, oid: Oid) -> Option<&Arc<Sequence>> {
        if let Some(Object::Sequence(sequence)) = self.objects.get(&oid) { Some(sequence) } else { None }
    }

    pub fn sequences(&self) -> impl Iterator<Item = &Arc<Sequence>> {
        self.objects().filter_map(|object| if let Object::Sequence(found) = object { Some(found) } else { None })
    }

    /// Whether the sequence is part of an identity column.
    pub fn is_identity(&self, sequence: &Sequence) -> bool {
        let column = sequence.owner.and_then(|(table, position)| self.table(table).ok()?.columns.get(position));
        column.is_some_and(|column| matches!(column.default, Some(ColumnDefault::Identity { sequence: own, .. }) if own == sequence.oid))
    }

    /// The tables and positions of the defaults whose text passes this sequence's name to `nextval`.
    pub fn defaults_calling(&self, sequence: &Sequence) -> impl Iterator<Item = (&Arc<Table>, usize)> + use<'_> {
        let name = quote_ident(&sequence.name);
        let schema = self.schema(sequence.schema).map_or(String::new(), |schema| quote_ident(&schema.name));
        let spellings =
            [format!("nextval('{name}'"), format!("nextval('{schema}.{name}'")].map(|call| call.to_lowercase());
        let calls = move |sql: &str| spellings.iter().any(|call| sql.to_lowercase().contains(call));
        let columns = self
            .tables()
            .flat_map(|table| table.live_columns().map(move |(position, column)| (table, position, column)));
        columns
            .filter(move |(_, _, column)| matches!(&column.default, Some(ColumnDefault::Expression(sql)) if calls(sql)))
            .map(|(table, position, _)| (table, position))
    }

    /// The foreign keys that point to `parent`, each with its own table.
    pub fn references_to(&self, parent: Oid) -> impl Iterator<Item = (&Arc<Table>, &ForeignKey)> {
        let children = self.children.get(&parent).into_iter().flatten().filter_map(|child| self.table(*child).ok());
        children.flat_map(move |child| {
            child.foreign_keys.iter().filter(move |key| key.parent == parent).map(move |key| (child, key))
        })
    }

    pub(crate) fn insert(&mut self, object: Object) {
        self.remove(object.oid());
        for relation in relations_of(&object) {
            self.names.entry(relation.schema()).or_default().insert(relation.name().to_owned(), relation.oid());
            self.relations.insert(relation.oid(), relation);
        }
        match &object {
            Object::Schema(schema) => drop(self.schemas.insert(schema.name.clone(), schema.clone())),
            Object::Table(table) => {
                for key in &table.foreign_keys {
                    let children = self.children.entry(key.parent).or_default();
                    if !children.contains(&table.oid) {
                        children.push(table.oid);
                    }
                }
            }
            Object::Type(ty) => drop(self.types.insert((ty.schema, ty.name.clone()), ty.clone())),
            Object::View(_) | Object::Sequence(_) => {}
        }
        self.objects.insert(object.oid(), object);
    }

    pub(crate) fn remove(&mut self, oid: Oid) {
        let Some(object) = self.objects.remove(&oid) else { return };
        for relation in relations_of(&object) {
            self.relations.remove(&relation.oid());
            self.names.entry(relation.schema()).or_default().remove(relation.name());
        }
        match &object {
            Object::Schema(schema) => drop(self.schemas.remove(&schema.name)),
            Object::Type(ty) => drop(self.types.remove(&(ty.schema, ty.name.clone()))),
            _ => {}
        }
    }

    fn load(transaction: &Transaction, version: &Version, stamp: Stamp) -> Result<Catalog> {
        let mut catalog = Catalog { stamp, ..Catalog::default() };
        if stamp == Stamp::FRESH {
            let comments = Comments::from([(PUBLIC_SCHEMA.0, "standard public schema".to_owned())]);
            catalog.insert(Object::Schema(Arc::new(Schema { oid: PUBLIC_SCHEMA, name: "public".into(), comments })));
            return Ok(catalog);
        }
        let mut cursor = Cursor::new(version, layout::definitions(), Direction::Forward);
        while let Some(entries) = cursor.next(transaction)? {
            for (_, json) in entries.iter() {
                let object = serde_json::from_slice(json);
                catalog.insert(object.map_err(|cause| error!(DATA_CORRUPTED, "a definition is damaged: {cause}"))?);
            }
        }
        Ok(catalog)
    }
}

fn relations_of(object: &Object) -> Vec<Relation> {
    match object {
        Object::Schema(_) | Object::Type(_) => Vec::new(),
        Object::Table(table) => {
            let indexes = table.indexes.iter().map(|index| Relation::Index(table.clone(), index.clone()));
            indexes.chain([Relation::Table(table.clone())]).collect()
        }
        Object::View(view) => vec![Relation::View(view.clone())],
        Object::Sequence(sequence) => vec![Relation::Sequence(sequence.clone())],
    }
}

/// Parsed catalogs by stamp, for the whole server.
#[derive(Default)]
pub struct CatalogCache(Mutex<HashMap<Stamp, Arc<Catalog>>>);

impl CatalogCache {
    /// The catalog of `version` as the transaction sees it now. It does not join the read set, or any DDL would abort
    /// every running transaction: statements check the stamp, and writers lock their tables.
    pub fn get(&self, transaction: &Transaction, version: &Version) -> Result<Arc<Catalog>> {
        loop {
            let stamp = Stamp::read(transaction, version)?;
            if let Some(catalog) = self.0.lock().get(&stamp) {
                return Ok(catalog.clone());
            }
            let catalog = transaction.unvalidated(|| Catalog::load(transaction, version, stamp))?;
            if Stamp::read(transaction, version)? == stamp {
                return Ok(self.put(catalog));
            }
        }
    }

    pub(crate) fn put(&self, catalog: Catalog) -> Arc<Catalog> {
        let mut catalogs = self.0.lock();
        if catalogs.len() >= MAX_CACHED_CATALOGS {
            catalogs.clear();
        }
        catalogs.entry(catalog.stamp).or_insert(Arc::new(catalog)).clone()
    }
}
