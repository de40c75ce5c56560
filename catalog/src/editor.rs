//! Changes to one branch's definitions, within a transaction.

use std::sync::Arc;

use minuet_storage::{BranchId, LockMode};
use minuet_types::{Error, Result};

use crate::{Catalog, CatalogCache, Counters, LockWait, Object, Oid, Stamp, Table, Transaction, Version, layout};

pub struct Editor<'a> {
    transaction: &'a Transaction,
    cache: &'a CatalogCache,
    counters: &'a Counters,
    branch: BranchId,
    catalog: Arc<Catalog>,
}

impl<'a> Editor<'a> {
    /// Waits for any other transaction that has changed this branch's definitions.
    pub fn open(
        transaction: &'a Transaction,
        cache: &'a CatalogCache,
        counters: &'a Counters,
        branch: BranchId,
    ) -> Result<Editor<'a>> {
        transaction.lock(branch, layout::STAMP_KEY, LockMode::Exclusive, LockWait::Block)?;
        let catalog = cache.get(transaction, &Version::Branch(branch))?;
        Ok(Editor { transaction, cache, counters, branch, catalog })
    }

    pub fn branch(&self) -> BranchId {
        self.branch
    }

    /// The definitions with the changes so far.
    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    pub fn new_oid(&self) -> Result<Oid> {
        self.counters.next_oid()
    }

    /// Waits for the table's writers and keeps new ones out until the transaction ends.
    pub fn lock_table(&self, table: Oid) -> Result<()> {
        self.transaction.lock_table(self.branch, table, LockMode::Exclusive, LockWait::Block)
    }

    pub fn put_table(&mut self, table: Table) -> Result<Arc<Table>> {
        let table = Arc::new(table);
        self.put(Object::Table(table.clone()))?;
        Ok(table)
    }

    pub fn put(&mut self, object: Object) -> Result<()> {
        self.change(|editor, catalog| {
            editor.write(&object)?;
            catalog.insert(object);
            Ok(())
        })
    }

    pub fn remove(&mut self, oid: Oid) -> Result<()> {
        self.change(|editor, catalog| {
            catalog.remove(oid);
            editor.transaction.delete(editor.branch, &layout::definition_key(oid))
        })
    }

    fn change(&mut self, apply: impl FnOnce(&Self, &mut Catalog) -> Result<()>) -> Result<()> {
        let mut catalog = Catalog::clone(&self.catalog);
        if catalog.stamp == Stamp::FRESH {
            catalog.objects().try_for_each(|implied| self.write(implied))?;
        }
        apply(self, &mut catalog)?;
        catalog.stamp = self.counters.next_stamp()?;
        self.transaction.put(self.branch, layout::STAMP_KEY, &catalog.stamp.0.to_be_bytes())?;
        self.catalog = self.cache.put(catalog);
        Ok(())
    }

    fn write(&self, object: &Object) -> Result<()> {
        let json = serde_json::to_vec(object).map_err(Error::internal)?;
        self.transaction.put(self.branch, &layout::definition_key(object.oid()), &json)
    }
}
