//! Changes to one branch's definitions, within a transaction.
//!
//! Transactions that change different objects do not wait for each other. Until it ends, a transaction holds:
//!
//! - each object that it changes or removes, exclusively;
//! - each name that it gives to something, exclusively;
//! - the objects that its new definitions refer to, shared.
//!
//! A statement reads the catalog before it has these locks. So after taking one it looks at what others have committed
//! since it began, and runs again if that concerns what it has locked.

mod log;

use std::collections::BTreeSet;
use std::sync::Arc;

use minuet_storage::{BranchId, LockMode};
use minuet_types::{Error, Result, RetryReason};

pub use self::log::{EditLog, SchemaChange};
use crate::{Catalog, CatalogCache, Counters, LockWait, Object, Oid, PUBLIC_SCHEMA, SchemaVersion, Table};
use crate::{Transaction, Version, layout};

pub struct Editor<'a> {
    transaction: &'a Transaction,
    cache: &'a CatalogCache,
    counters: &'a Counters,
    log: &'a EditLog,
    branch: BranchId,
    mode: LockMode,
    catalog: Arc<Catalog>,
}

impl<'a> Editor<'a> {
    /// An exclusive editor, such as a merge's, waits for all other changes to the branch's definitions, and keeps new
    /// ones out. It needs no further locks on them.
    pub fn open(
        transaction: &'a Transaction,
        cache: &'a CatalogCache,
        counters: &'a Counters,
        log: &'a EditLog,
        branch: BranchId,
        mode: LockMode,
    ) -> Result<Editor<'a>> {
        transaction.lock(branch, layout::SCHEMA_VERSION_KEY, mode, LockWait::Block)?;
        let mut current = latest(transaction, cache, branch)?;
        if !current.stored_as_text.is_empty() {
            // The first change writes all of those, so it cannot run beside another.
            transaction.lock(branch, &layout::object_lock_key(Oid(0)), LockMode::Exclusive, LockWait::Block)?;
            current = latest(transaction, cache, branch)?;
        }
        let catalog = log.catch_up(branch, mode, current);
        Ok(Editor { transaction, cache, counters, log, branch, mode, catalog })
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

    /// Waits for the table's writers and for other DDL on it, and keeps both out until the transaction ends.
    pub fn lock_table(&self, table: Oid) -> Result<()> {
        self.transaction.lock_table(self.branch, table, LockMode::Exclusive, LockWait::Block)?;
        self.lock_to_change(table)
    }

    pub fn put_table(&mut self, table: Table) -> Result<Arc<Table>> {
        let table = Arc::new(table);
        self.put(Object::Table(table.clone()))?;
        Ok(table)
    }

    pub fn put(&mut self, object: Object) -> Result<()> {
        self.lock_to_change(object.oid())?;
        if self.mode == LockMode::Shared {
            self.lock_new_names(&object)?;
            self.needs_to_lock(&object).into_iter().try_for_each(|need| self.lock_to_use(need))?;
        }
        self.change(object.oid(), Some(object))
    }

    pub fn remove(&mut self, oid: Oid) -> Result<()> {
        self.lock_to_change(oid)?;
        self.change(oid, None)
    }

    fn change(&mut self, oid: Oid, new: Option<Object>) -> Result<()> {
        let mut before = self.catch_up()?;
        if before.version == SchemaVersion::FRESH {
            // Until now `public` has been implied. Another transaction that writes it too writes the same.
            self.lock_to_use(PUBLIC_SCHEMA)?;
            before = self.catch_up()?;
            before.object(PUBLIC_SCHEMA).map_or(Ok(()), |public| self.write(public))?;
        }
        let mut after = Catalog::clone(&before);
        // Text of format 1 refers to things by name, so it would not read the same after this change.
        for old in std::mem::take(&mut after.stored_as_text).iter().filter_map(|oid| before.object(*oid)) {
            self.write(old)?;
        }
        match new {
            Some(object) => self.write(&object).map(|()| after.insert(object))?,
            None => self.transaction.delete(self.branch, &layout::definition_key(oid)).map(|()| after.remove(oid))?,
        }
        self.catalog = self.cache.put(after, before.version.advance(self.transaction, self.counters, self.branch)?);
        self.log.note_own_change(self.branch, oid, &self.catalog);
        Ok(())
    }

    fn write(&self, object: &Object) -> Result<()> {
        write_definition(self.transaction, self.branch, object)
    }

    fn catch_up(&self) -> Result<Arc<Catalog>> {
        Ok(self.log.catch_up(self.branch, self.mode, latest(self.transaction, self.cache, self.branch)?))
    }

    /// Takes a lock, and then asks for a retry if the statement has missed a change that `matters`.
    fn lock(&self, key: &[u8], mode: LockMode, matters: impl Fn(&Catalog, &Object) -> bool) -> Result<()> {
        self.transaction.lock(self.branch, key, mode, LockWait::Block)?;
        let catalog = self.catch_up()?;
        if self.log.has_concurrent_change(self.branch, |changed| matters(&catalog, changed)) {
            return Err(RetryReason::SchemaChanged.into());
        }
        Ok(())
    }

    fn lock_to_change(&self, oid: Oid) -> Result<()> {
        // Once it is locked, whatever others still can change is independent of it.
        if self.mode == LockMode::Exclusive || !self.log.note_locked(self.branch, oid) {
            return Ok(());
        }
        self.lock(&layout::object_lock_key(oid), LockMode::Exclusive, |catalog, changed| {
            changed.oid() == oid || catalog.needs_of(changed).contains(&oid)
        })
    }

    fn lock_to_use(&self, oid: Oid) -> Result<()> {
        self.lock(&layout::object_lock_key(oid), LockMode::Shared, |_, changed| changed.oid() == oid)
    }

    fn lock_new_names(&self, object: &Object) -> Result<()> {
        let old = self.catalog.object(object.oid()).map_or_else(Vec::new, Object::names);
        for name in object.names().into_iter().filter(|name| !old.contains(name)) {
            let key = layout::name_lock_key(name.0, name.1);
            self.lock(&key, LockMode::Exclusive, |_, changed| changed.names().contains(&name))?;
        }
        Ok(())
    }

    /// For a view, also what it reads through other views, so that two transactions cannot close a cycle. For anything
    /// else, only the tables that its SQL names: DDL that makes any other tie has called [`Self::lock_table`].
    fn needs_to_lock(&self, object: &Object) -> BTreeSet<Oid> {
        let mut needs = self.catalog.needs_of(object);
        if object.view().is_none() {
            let mut named: Vec<Oid> = object.sql().into_iter().flat_map(|sql| sql.references()).collect();
            named.extend(object.types().into_iter().filter_map(crate::type_object));
            needs.retain(|need| named.contains(need) || !matches!(self.catalog.object(*need), Some(Object::Table(_))));
        }
        let mut unvisited: Vec<Oid> = needs.iter().copied().collect();
        while let Some(need) = unvisited.pop() {
            let sources =
                self.catalog.object(need).and_then(Object::view).into_iter().flat_map(|view| view.own_sources());
            unvisited.extend(sources.map(|source| source.relation).filter(|source| needs.insert(*source)));
        }
        needs
    }
}

/// For a version that no one can see yet, and whose objects keep their names. It takes no locks.
pub fn redefine(transaction: &Transaction, counters: &Counters, branch: BranchId, objects: &[Object]) -> Result<()> {
    if objects.is_empty() {
        return Ok(());
    }
    objects.iter().try_for_each(|object| write_definition(transaction, branch, object))?;
    transaction.put(branch, layout::SCHEMA_VERSION_KEY, &counters.next_schema_version()?.to_be_bytes())
}

fn write_definition(transaction: &Transaction, branch: BranchId, object: &Object) -> Result<()> {
    let json = serde_json::to_vec(object).map_err(Error::internal)?;
    transaction.put(branch, &layout::definition_key(object.oid()), &json)
}

fn latest(transaction: &Transaction, cache: &CatalogCache, branch: BranchId) -> Result<Arc<Catalog>> {
    transaction.at_tip(|| cache.get(transaction, &Version::Branch(branch)))
}
