//! A storage transaction as SQL uses it: shared by a statement's operators, and able to read on snapshots.
//!
//! A branch is read at its tip, where reads must be validated, unless a snapshot of it is *pinned*. Then reads see that
//! snapshot under the transaction's own writes, and are consistent whatever commits meanwhile.

mod cursor;
mod locks;
mod nesting;
mod signals;

use crate::deferred::DeferredMark;
use std::cell::{Cell, OnceCell, RefCell, RefMut};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use minuet_storage::{
    BranchId, Direction, Durability, Entries, Freshness, KeyRange, LockMode, Lsn, Snapshot, Store, TreeCut, TreeId,
};
pub use minuet_types::interrupt::Interrupt;
use minuet_types::{Result, Value};

pub use self::cursor::Cursor;
use self::cursor::{passed, remainder};
use self::locks::Gathered;
pub use self::locks::LockWait;
use self::nesting::Views;
pub use self::signals::{Channel, Signal, Signals};
use crate::change_log::{self, Author, Journal};
use crate::schema_version::committed_number;
use crate::{Deferred, Oid, OrSqlError, RowSource, SchemaVersion, StorageId, Table, Version, layout, row};

/// A point in a transaction to go back to.
#[derive(Clone, Copy)]
pub struct Savepoint {
    storage: minuet_storage::Savepoint,
    journal: change_log::Mark,
    deferred: DeferredMark,
    signals: usize,
}

impl Savepoint {
    pub fn storage(self) -> minuet_storage::Savepoint {
        self.storage
    }
}

pub struct Transaction {
    store: Store,
    inner: RefCell<minuet_storage::Transaction>,
    pinned: RefCell<Vec<Snapshot>>,
    /// Pins any other branch of the database when it is first read.
    cut: RefCell<Option<(TreeId, TreeCut)>>,
    /// Whether reads on pinned snapshots join the read set. Only a transaction that may yet write needs that.
    tracks_pinned_reads: Cell<bool>,
    table_locks: RefCell<Vec<(BranchId, Oid, LockMode)>>,
    /// For each table, the rows that were locked when there was no more room for locks.
    spare_locks: RefCell<Vec<((BranchId, Oid), usize)>>,
    gathered: RefCell<Gathered>,
    lock_timeout: Cell<Option<Duration>>,
    interrupt: Arc<dyn Interrupt>,
    deferred: RefCell<Deferred>,
    signals: RefCell<Signals>,
    views: Views,
    /// See [`Self::number`].
    number: Cell<Option<i64>>,
    edited_branches: RefCell<BTreeSet<BranchId>>,
    /// The last that was read at a tip, with its branch and the count of announcements then.
    schema_number: Cell<Option<((BranchId, u64), u64)>>,
    journal: RefCell<Journal>,
    /// Whether the store keeps a change log. Only a transaction that writes asks.
    is_logged: OnceCell<bool>,
}

impl Transaction {
    /// `party` is the session, whose own locks it never waits for.
    pub fn begin(store: &Store, party: u64, interrupt: Arc<dyn Interrupt>) -> Transaction {
        Transaction {
            store: store.clone(),
            inner: RefCell::new(store.begin().in_party(party)),
            pinned: RefCell::default(),
            cut: RefCell::default(),
            tracks_pinned_reads: Cell::new(false),
            table_locks: RefCell::default(),
            spare_locks: RefCell::default(),
            gathered: RefCell::default(),
            lock_timeout: Cell::new(None),
            interrupt,
            deferred: RefCell::default(),
            signals: RefCell::default(),
            views: Views::default(),
            number: Cell::new(None),
            edited_branches: RefCell::default(),
            schema_number: Cell::new(None),
            journal: RefCell::default(),
            is_logged: OnceCell::new(),
        }
    }

    /// Begins the next transaction in its place, for a procedure. What has not been committed is rolled back.
    pub fn restart(&self, party: u64) {
        self.inner.replace(self.store.begin().in_party(party));
        self.unpin();
        self.table_locks.take();
        self.spare_locks.take();
        self.gathered.take();
        self.deferred.take();
        self.signals.take();
        self.number.take();
        self.edited_branches.take();
        self.schema_number.take();
        self.journal.take();
    }

    /// What `txid_current` gives. It has none until it is asked.
    pub fn number(&self, next: impl FnOnce() -> i64) -> i64 {
        let number = self.number.get().unwrap_or_else(next);
        self.number.set(Some(number));
        number
    }

    pub fn signals(&self) -> RefMut<'_, Signals> {
        self.signals.borrow_mut()
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    pub fn interrupt(&self) -> &Arc<dyn Interrupt> {
        &self.interrupt
    }

    /// For validation and savepoints.
    pub fn storage(&self) -> RefMut<'_, minuet_storage::Transaction> {
        self.inner.borrow_mut()
    }

    pub fn deferred(&self) -> RefMut<'_, Deferred> {
        self.deferred.borrow_mut()
    }

    /// Those whose definitions it has changed, even if a savepoint has undone that.
    pub(crate) fn edited_branches(&self) -> RefMut<'_, BTreeSet<BranchId>> {
        self.edited_branches.borrow_mut()
    }

    pub fn is_logged(&self) -> bool {
        *self.is_logged.get_or_init(|| self.store.keeps_change_log())
    }

    /// What the commit will write to the change log.
    pub fn journal(&self) -> RefMut<'_, Journal> {
        self.journal.borrow_mut()
    }

    /// Commits, and logs the changes to all branches but `unlogged`.
    pub fn commit(&self, durability: Durability, author: &Author, unlogged: Option<BranchId>) -> Result<Lsn> {
        self.prepare_commit()?;
        let journal = self.journal.take();
        for branch in journal.branches().into_iter().filter(|branch| self.is_logged() && Some(*branch) != unlogged) {
            let (detail, payload) = journal.entry(branch, author)?;
            self.storage().log(branch, detail, payload).sql()?;
        }
        self.storage().commit_in_place(durability).sql()
    }

    /// For changes that no reader of the change log needs, such as a temporary tree's.
    pub fn commit_unlogged(&self, durability: Durability) -> Result<Lsn> {
        self.prepare_commit()?;
        self.storage().commit_in_place(durability).sql()
    }

    fn prepare_commit(&self) -> Result<()> {
        self.finish_locking(Ok(()))?;
        if self.edited_branches().is_empty() {
            return Ok(());
        }
        let edited = self.edited_branches().clone();
        edited.into_iter().try_for_each(|branch| self.at_tip(|| SchemaVersion::publish(self, branch)))
    }

    pub fn savepoint(&self) -> Savepoint {
        Savepoint {
            storage: self.storage().savepoint(),
            journal: self.journal.borrow().mark(),
            deferred: self.deferred.borrow().mark(),
            signals: self.signals.borrow().list().len(),
        }
    }

    /// Undoes the writes and frees the locks since the savepoint. The reads since then still count.
    pub fn rollback_to(&self, savepoint: Savepoint) {
        self.storage().rollback_to(savepoint.storage);
        self.journal().roll_back(savepoint.journal);
        self.deferred().roll_back(savepoint.deferred);
        self.signals().truncate(savepoint.signals);
        self.release_locks_since(savepoint);
        self.table_locks.borrow_mut().clear();
    }

    /// Undoes the writes and forgets the reads since the savepoint. Locks are kept.
    pub fn retry_from(&self, savepoint: Savepoint) {
        self.storage().retry_from(savepoint.storage);
        self.journal().roll_back(savepoint.journal);
        self.deferred().roll_back(savepoint.deferred);
        self.signals().truncate(savepoint.signals);
    }

    pub fn release_locks_since(&self, savepoint: Savepoint) {
        self.storage().release_locks_since(savepoint.storage);
    }

    /// Pins one consistent cut of these branches, in place of any earlier one. A branch that has been dropped is left
    /// out, since it may have been named only in case it is read; if it is, that read fails.
    pub fn pin(&self, branches: &[BranchId], freshness: Freshness, track_reads: bool) -> Result<()> {
        self.take_gathered_locks()?;
        self.tracks_pinned_reads.set(track_reads);
        let snapshots = self.store.snapshot(branches, freshness);
        if matches!(snapshots, Err(minuet_storage::Error::BranchGone)) {
            let is_live = |branch: &BranchId| self.store.has_tip(*branch).is_ok_and(|has_tip| has_tip);
            let live: Vec<_> = branches.iter().copied().filter(is_live).collect();
            if live.len() < branches.len() {
                return self.pin(&live, freshness, track_reads);
            }
        }
        *self.pinned.borrow_mut() = snapshots.sql()?;
        self.cut.take();
        Ok(())
    }

    /// Pins just this snapshot, in place of any earlier cut. Its reads are not validated.
    pub fn pin_on(&self, snapshot: &Snapshot) {
        self.unpin();
        self.tracks_pinned_reads.set(false);
        self.pinned.borrow_mut().push(snapshot.clone());
    }

    /// Pins every branch of a database, in place of any earlier cut.
    pub fn pin_all(&self, tree: TreeId, cut: TreeCut) {
        self.unpin();
        self.tracks_pinned_reads.set(true);
        self.cut.replace(Some((tree, cut)));
    }

    /// Adds a branch that needs no common moment with the others.
    pub fn pin_also(&self, branch: BranchId) -> Result<()> {
        if !self.is_pinned(branch) {
            let snapshots = self.store.snapshot(&[branch], Freshness::Latest).sql()?;
            self.pinned.borrow_mut().extend(snapshots);
        }
        Ok(())
    }

    /// The cut that [`Self::pin_all`] was given.
    pub fn pinned_cut(&self) -> Option<TreeCut> {
        self.cut.borrow().as_ref().map(|(_, cut)| cut.clone())
    }

    /// A transaction for another thread, which reads the snapshots pinned so far. It sees none of this one's writes.
    pub fn fork(&self, interrupt: Arc<dyn Interrupt>) -> Transaction {
        let fork = Transaction::begin(&self.store, 0, interrupt);
        fork.pinned.replace(self.pinned.borrow().clone());
        fork.tracks_pinned_reads.set(self.tracks_pinned_reads.get());
        fork
    }

    pub fn unpin(&self) {
        if !self.is_at_tips() {
            self.cut.take();
            self.pinned.borrow_mut().clear();
        }
    }

    /// Runs work that must see the latest data, whatever is pinned, and all that nested statements have written.
    pub fn at_tip<T>(&self, work: impl FnOnce() -> T) -> T {
        let before = (!self.is_at_tips()).then(|| (self.pinned.take(), self.cut.take()));
        let view = self.views.current.take();
        let result = work();
        self.views.current.set(view);
        self.unpin();
        if let Some((pinned, cut)) = before {
            self.cut.replace(cut);
            self.pinned.replace(pinned);
        }
        result
    }

    /// Whether rows are read on a snapshot, and nothing will tell if they have changed since.
    pub fn reads_unchecked(&self) -> bool {
        !self.tracks_pinned_reads.get() && !self.pinned.borrow().is_empty()
    }

    /// For a row that was read unchecked and is now locked: fails as a conflict unless it is as it was read.
    pub fn require_unchanged(&self, branch: BranchId, key: &[u8]) -> Result<()> {
        let version = Version::Branch(branch);
        if self.reads_unchecked() && self.peek(&version, key)? != self.at_tip(|| self.peek(&version, key))? {
            return Err(minuet_storage::Error::Conflict).sql();
        }
        Ok(())
    }

    pub fn has_pins(&self) -> bool {
        !self.is_at_tips()
    }

    pub fn is_pinned(&self, branch: BranchId) -> bool {
        self.pinned(branch).is_some()
    }

    #[inline]
    fn pinned(&self, branch: BranchId) -> Option<Snapshot> {
        if self.is_at_tips() { None } else { self.find_pinned(branch) }
    }

    #[inline]
    fn is_at_tips(&self) -> bool {
        self.pinned.borrow().is_empty() && self.cut.borrow().is_none()
    }

    fn find_pinned(&self, branch: BranchId) -> Option<Snapshot> {
        let known = self.pinned.borrow().iter().find(|snapshot| snapshot.branch() == branch).cloned();
        known.or_else(|| {
            let snapshot = self
                .cut
                .borrow()
                .as_ref()
                .and_then(|(tree, cut)| cut.snapshot(branch).filter(|own| own.tree() == *tree));
            snapshot.inspect(|snapshot| self.pinned.borrow_mut().push(snapshot.clone()))
        })
    }

    fn note_pinned_read(&self, snapshot: &Snapshot, range: impl FnOnce() -> KeyRange) {
        if self.tracks_pinned_reads.get() {
            self.storage().note_snapshot_read(snapshot, range());
        }
    }

    /// A snapshot that shows the range just as this transaction sees it, for a reader on other threads. The range
    /// counts as read. There is none at a tip, or where the transaction has written.
    pub fn snapshot_for(&self, version: &Version, range: &KeyRange) -> Option<Snapshot> {
        let is_written = version.branch().is_some_and(|branch| self.storage().has_writes_in(branch, range));
        if is_written { None } else { self.snapshot_under_writes(version, range) }
    }

    /// Like [`snapshot_for`](Self::snapshot_for), for a reader that adds the transaction's own writes itself.
    pub fn snapshot_under_writes(&self, version: &Version, range: &KeyRange) -> Option<Snapshot> {
        match version {
            Version::Snapshot(snapshot) => Some(snapshot.clone()),
            Version::Branch(branch) => {
                self.pinned(*branch).inspect(|snapshot| self.note_pinned_read(snapshot, || range.clone()))
            }
        }
    }

    pub fn get(&self, version: &Version, key: &[u8]) -> Result<Option<Vec<u8>>> {
        match version {
            Version::Snapshot(snapshot) => snapshot.get(key).sql(),
            Version::Branch(branch) if let Some(value) = self.viewed(*branch, key) => Ok(value),
            Version::Branch(branch) => match self.pinned(*branch) {
                Some(snapshot) => {
                    self.note_pinned_read(&snapshot, || KeyRange::single(key));
                    self.storage().get_over(&snapshot, key).sql()
                }
                None => self.take_gathered_locks().and_then(|()| self.storage().get(*branch, key).sql()),
            },
        }
    }

    /// A read that is never validated.
    pub fn peek(&self, version: &Version, key: &[u8]) -> Result<Option<Vec<u8>>> {
        match version {
            Version::Snapshot(snapshot) => snapshot.get(key).sql(),
            Version::Branch(branch) if let Some(value) = self.viewed(*branch, key) => Ok(value),
            Version::Branch(branch) => match self.pinned(*branch) {
                Some(snapshot) => self.storage().get_over(&snapshot, key).sql(),
                None => self.take_gathered_locks().and_then(|()| self.storage().peek(*branch, key).sql()),
            },
        }
    }

    /// The number under [`layout::SCHEMA_VERSION_KEY`]. Every statement asks several times.
    #[inline]
    pub(crate) fn committed_schema_number(&self, version: &Version) -> Result<u64> {
        let seen = version.branch().filter(|_| self.is_at_tips()).zip(self.inner.borrow().announcements());
        match self.schema_number.get() {
            Some((known, number)) if Some(known) == seen => Ok(number),
            _ => self.read_schema_number(version).inspect(|number| self.schema_number.set(seen.zip(Some(*number)))),
        }
    }

    #[inline(never)]
    fn read_schema_number(&self, version: &Version) -> Result<u64> {
        committed_number(match version.branch().filter(|branch| self.pinned(*branch).is_none()) {
            Some(branch) => self.storage().peek_announced(branch, layout::SCHEMA_VERSION_KEY).sql()?,
            None => self.peek(version, layout::SCHEMA_VERSION_KEY)?,
        })
    }

    /// For a row that was read from this version.
    pub fn decode_row(&self, version: &Version, table: &Table, bytes: &[u8]) -> Result<Vec<Value>> {
        row::decode(RowSource::Transaction(self, version), table, bytes)
    }

    /// Runs reads that stay out of the read set.
    pub fn unvalidated<T>(&self, read: impl FnOnce() -> T) -> T {
        let savepoint = self.storage().savepoint();
        let result = read();
        self.storage().retry_from(savepoint);
        result
    }

    fn scan(&self, version: &Version, range: &KeyRange, direction: Direction, limit: usize) -> Result<Entries> {
        let branch = match version {
            Version::Snapshot(snapshot) => return snapshot.scan(range, direction, limit).sql(),
            Version::Branch(branch) => *branch,
        };
        let Some(snapshot) = self.pinned(branch) else {
            self.take_gathered_locks()?;
            return self.storage().scan(branch, range, direction, limit).sql();
        };
        let entries = self.storage().scan_over(&snapshot, range, direction, limit).sql()?;
        self.note_pinned_read(&snapshot, || {
            passed(range, direction, remainder(range, direction, &entries, limit).as_ref())
        });
        Ok(entries)
    }

    pub fn put(&self, branch: BranchId, key: &[u8], value: &[u8]) -> Result<()> {
        self.preserve(branch, key)?;
        self.storage_to_write(key).put(branch, key, value).sql()
    }

    fn storage_to_write(&self, key: &[u8]) -> RefMut<'_, minuet_storage::Transaction> {
        let mut storage = self.storage();
        if key == layout::SCHEMA_VERSION_KEY {
            storage.announce();
        }
        storage
    }

    /// Writes the entry unless the key is taken.
    pub fn insert(&self, branch: BranchId, key: &[u8], value: &[u8]) -> Result<bool> {
        self.preserve(branch, key)?;
        let mut gathered = self.gathered.borrow_mut();
        gathered.has_inserted = !gathered.keys.is_empty();
        self.storage().insert(branch, key, value).sql()
    }

    /// See [`minuet_storage::Transaction::has_written_since`].
    pub fn has_written_since(&self, count: u64, branch: BranchId, key: &[u8]) -> Result<bool> {
        self.storage().has_written_since(count, branch, key).sql()
    }

    pub fn delete(&self, branch: BranchId, key: &[u8]) -> Result<()> {
        self.preserve(branch, key)?;
        self.storage_to_write(key).delete(branch, key).sql()
    }

    pub fn delete_range(&self, branch: BranchId, range: &KeyRange) -> Result<()> {
        self.require_unviewed(branch, range)?;
        self.storage().delete_range(branch, range).sql()
    }

    pub fn free_index(&self, branch: BranchId, storage: StorageId) -> Result<()> {
        self.delete_range(branch, &layout::range(storage))
    }

    /// Deletes all of a table's rows, but not the entries of its secondary indexes.
    pub fn free_rows(&self, branch: BranchId, table: &Table) -> Result<()> {
        self.journal().note_bulk(branch, table.oid);
        self.delete_range(branch, &layout::range(table.storage))?;
        self.delete_range(branch, &layout::large_values(table.storage))
    }
}
