//! A storage transaction as SQL uses it: shared by a statement's operators, and able to read on snapshots.
//!
//! A branch is read at its tip, where reads must be validated, unless a snapshot of it is *pinned*. Then reads see that
//! snapshot under the transaction's own writes, and are consistent whatever commits meanwhile.

use std::cell::{Cell, RefCell, RefMut};
use std::sync::Arc;
use std::time::{Duration, Instant};

use minuet_storage::{
    BranchId, Direction, Durability, Entries, Freshness, KeyRange, LockMode, Lsn, Savepoint, Snapshot, Store, TreeCut,
    TreeId, Wait,
};
use minuet_types::{Result, SqlState, error};

use crate::{Deferred, Oid, OrSqlError, layout};

/// A cursor starts small, so that a LIMIT reads and validates little, and then doubles.
const FIRST_BATCH_ENTRIES: usize = 16;
const MAX_BATCH_ENTRIES: usize = 1024;
/// In a cluster, where a lock takes a round trip, a statement asks for so many rows one by one, and then in batches.
const SINGLE_ROW_LOCKS: usize = 16;
const MAX_GATHERED_LOCKS: usize = 4096;

/// What a name refers to: a branch's present, or a fixed past.
#[derive(Clone, Debug)]
pub enum Version {
    Branch(BranchId),
    Snapshot(Snapshot),
}

impl PartialEq for Version {
    fn eq(&self, other: &Version) -> bool {
        match (self, other) {
            (Version::Branch(left), Version::Branch(right)) => left == right,
            (Version::Snapshot(left), Version::Snapshot(right)) => left.id() == right.id(),
            _ => false,
        }
    }
}

impl Version {
    pub fn branch(&self) -> Option<BranchId> {
        if let Version::Branch(branch) = self { Some(*branch) } else { None }
    }

    /// The branch, for a statement that changes it.
    pub fn writable(&self) -> Result<BranchId> {
        self.branch().ok_or_else(|| {
            error!(READ_ONLY_SQL_TRANSACTION, "cannot change a snapshot")
                .with_hint("CREATE BRANCH ... FROM SNAPSHOT makes a writable copy.")
        })
    }
}

/// Tells long work and waits when to give up.
pub trait Interrupt: Send + Sync {
    /// Fails once the statement has been cancelled or has run out of time.
    fn check(&self) -> Result<()>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockWait {
    Block,
    NoWait,
    /// Only for rows: leave out those that are locked.
    Skip,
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
    gathered: RefCell<Gathered>,
    lock_timeout: Cell<Option<Duration>>,
    interrupt: Arc<dyn Interrupt>,
    deferred: RefCell<Deferred>,
}

/// Row locks that are yet to be taken: before the next read at a tip, which may rely on them, or the statement's end.
#[derive(Default)]
struct Gathered {
    asked_for: usize,
    keys: Vec<(BranchId, Vec<u8>)>,
    /// Whether a key has been found free meanwhile, which must be looked at again.
    has_inserted: bool,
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
            gathered: RefCell::default(),
            lock_timeout: Cell::new(None),
            interrupt,
            deferred: RefCell::default(),
        }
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

    pub fn commit(&self, durability: Durability) -> Result<Lsn> {
        self.finish_locking(Ok(()))?;
        self.storage().commit_in_place(durability).sql()
    }

    /// Undoes the writes and frees the locks since the savepoint.
    pub fn rollback_to(&self, savepoint: Savepoint) {
        self.storage().rollback_to(savepoint);
        self.storage().release_locks_since(savepoint);
        self.table_locks.borrow_mut().clear();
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

    pub fn unpin(&self) {
        self.cut.take();
        self.pinned.borrow_mut().clear();
    }

    /// Runs work that must see the latest data, whatever is pinned.
    pub fn at_tip<T>(&self, work: impl FnOnce() -> T) -> T {
        let (pinned, cut) = (self.pinned.take(), self.cut.take());
        let result = work();
        self.cut.replace(cut);
        self.pinned.replace(pinned);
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

    pub fn is_pinned(&self, branch: BranchId) -> bool {
        self.pinned(branch).is_some()
    }

    fn pinned(&self, branch: BranchId) -> Option<Snapshot> {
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
        match version {
            Version::Snapshot(snapshot) => Some(snapshot.clone()),
            Version::Branch(branch) if self.storage().has_writes_in(*branch, range) => None,
            Version::Branch(branch) => {
                self.pinned(*branch).inspect(|snapshot| self.note_pinned_read(snapshot, || range.clone()))
            }
        }
    }

    pub fn get(&self, version: &Version, key: &[u8]) -> Result<Option<Vec<u8>>> {
        match version {
            Version::Snapshot(snapshot) => snapshot.get(key).sql(),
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
            Version::Branch(branch) => match self.pinned(*branch) {
                Some(snapshot) => self.storage().get_over(&snapshot, key).sql(),
                None => self.take_gathered_locks().and_then(|()| self.storage().peek(*branch, key).sql()),
            },
        }
    }

    pub(crate) fn peek_stamp(&self, version: &Version) -> Result<Option<Vec<u8>>> {
        match version.branch().filter(|branch| self.pinned(*branch).is_none()) {
            Some(branch) => self.storage().peek_announced(branch, layout::STAMP_KEY).sql(),
            None => self.peek(version, layout::STAMP_KEY),
        }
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
        self.note_pinned_read(&snapshot, || match (remainder(range, direction, &entries, limit), direction) {
            (None, _) => range.clone(),
            (Some(rest), Direction::Forward) => KeyRange { start: range.start.clone(), end: Some(rest.start) },
            (Some(rest), Direction::Backward) => {
                KeyRange { start: rest.end.unwrap_or_default(), end: range.end.clone() }
            }
        });
        Ok(entries)
    }

    pub fn put(&self, branch: BranchId, key: &[u8], value: &[u8]) -> Result<()> {
        if key == layout::STAMP_KEY {
            self.storage().announce();
        }
        self.storage().put(branch, key, value).sql()
    }

    /// Writes the entry unless the key is taken.
    pub fn insert(&self, branch: BranchId, key: &[u8], value: &[u8]) -> Result<bool> {
        let mut gathered = self.gathered.borrow_mut();
        gathered.has_inserted = !gathered.keys.is_empty();
        self.storage().insert(branch, key, value).sql()
    }

    pub fn delete(&self, branch: BranchId, key: &[u8]) -> Result<()> {
        self.storage().delete(branch, key).sql()
    }

    pub fn delete_range(&self, branch: BranchId, range: &KeyRange) -> Result<()> {
        self.storage().delete_range(branch, range).sql()
    }

    pub fn set_lock_timeout(&self, timeout: Option<Duration>) {
        self.lock_timeout.set(timeout);
    }

    pub fn lock(&self, branch: BranchId, key: &[u8], mode: LockMode, wait: LockWait) -> Result<()> {
        if self.store.is_clustered() {
            let mut gathered = self.gathered.borrow_mut();
            let is_row = wait == LockWait::Block && mode == LockMode::Exclusive && layout::is_writers_lock(key, mode);
            gathered.asked_for += usize::from(is_row);
            if is_row && gathered.asked_for > SINGLE_ROW_LOCKS && gathered.keys.len() < MAX_GATHERED_LOCKS {
                gathered.keys.push((branch, key.to_vec()));
                return Ok(());
            }
            drop(gathered);
            self.take_gathered_locks()?;
        }
        self.acquire(branch, &[key], mode, wait)
    }

    #[inline]
    fn take_gathered_locks(&self) -> Result<()> {
        if self.gathered.borrow().keys.is_empty() {
            return Ok(());
        }
        let mut gathered = self.gathered.borrow_mut();
        let (keys, has_inserted) = (std::mem::take(&mut gathered.keys), std::mem::take(&mut gathered.has_inserted));
        for run in keys.chunk_by(|left, right| left.0 == right.0) {
            let keys: Vec<&[u8]> = run.iter().map(|(_, key)| &key[..]).collect();
            self.acquire(run[0].0, &keys, LockMode::Exclusive, LockWait::Block)?;
        }
        if has_inserted { self.storage().validate().sql() } else { Ok(()) }
    }

    /// For the end of each try of a statement. Its locks are all held only after this.
    #[inline]
    pub fn finish_locking<T>(&self, outcome: Result<T>) -> Result<T> {
        if self.gathered.borrow().asked_for == 0 {
            return outcome;
        }
        let outcome = outcome.and_then(|done| self.take_gathered_locks().map(|()| done));
        self.gathered.take();
        outcome
    }

    /// Takes several keys only of rows.
    fn acquire(&self, branch: BranchId, keys: &[&[u8]], mode: LockMode, wait: LockWait) -> Result<()> {
        let interrupted = || self.interrupt.check().is_err();
        let deadline = self.lock_timeout.get().map(|timeout| Instant::now() + timeout);
        let policy =
            if wait == LockWait::Block { Wait::Until { deadline, interrupted: &interrupted } } else { Wait::No };
        let locked = match keys {
            [key] if wait != LockWait::Block || !layout::is_writers_lock(key, mode) => {
                self.storage().lock(branch, key, mode, policy)
            }
            _ => self.storage().lock_unless_waived(branch, keys, mode, policy),
        };
        locked.sql().map_err(|error| match error.state {
            SqlState::QUERY_CANCELED => self.interrupt.check().err().unwrap_or(error),
            SqlState::LOCK_NOT_AVAILABLE if wait == LockWait::Block => {
                error!(LOCK_NOT_AVAILABLE, "canceling statement due to lock timeout")
            }
            _ => error,
        })
    }

    /// See [`minuet_storage::Transaction::set_lone`].
    pub fn set_lone(&self, is_lone: bool) {
        if self.store.is_clustered() {
            self.storage().set_lone(is_lone);
            self.table_locks.borrow_mut().clear();
        }
    }

    /// Writers share a table's lock; DDL holds it alone.
    pub fn lock_table(&self, branch: BranchId, table: Oid, mode: LockMode, wait: LockWait) -> Result<()> {
        if !self.table_locks.borrow().contains(&(branch, table, mode)) {
            self.lock(branch, &layout::definition_key(table), mode, wait)?;
            self.table_locks.borrow_mut().push((branch, table, mode));
        }
        Ok(())
    }

    /// Whether it has locked no table, and so no row.
    pub fn is_lock_free(&self) -> bool {
        self.table_locks.borrow().is_empty()
    }

    /// Whether no one else can write to the table, which makes row locks needless.
    pub fn owns_table(&self, branch: BranchId, table: Oid) -> bool {
        self.table_locks.borrow().contains(&(branch, table, LockMode::Exclusive))
    }
}

/// What is left of `range` after a scan returned `entries`.
fn remainder(range: &KeyRange, direction: Direction, entries: &Entries, limit: usize) -> Option<KeyRange> {
    if entries.len() < limit {
        return None;
    }
    let (last, _) = entries.get(entries.len() - 1);
    Some(match direction {
        Direction::Forward => KeyRange { start: [last, &[0]].concat(), end: range.end.clone() },
        Direction::Backward => KeyRange { start: range.start.clone(), end: Some(last.to_vec()) },
    })
}

/// Reads a range in batches. The transaction is free for other reads and writes between them.
pub struct Cursor<'a> {
    version: &'a Version,
    rest: Option<KeyRange>,
    direction: Direction,
    batch_entries: usize,
}

impl<'a> Cursor<'a> {
    pub fn new(version: &'a Version, range: KeyRange, direction: Direction) -> Cursor<'a> {
        Cursor { version, rest: Some(range), direction, batch_entries: FIRST_BATCH_ENTRIES }
    }

    /// For a reader that will probably stop after so many entries.
    pub fn expecting(self, entries: usize) -> Cursor<'a> {
        Cursor { batch_entries: entries.clamp(1, MAX_BATCH_ENTRIES), ..self }
    }

    pub fn next(&mut self, transaction: &Transaction) -> Result<Option<Entries>> {
        let Some(range) = self.rest.take() else { return Ok(None) };
        transaction.interrupt.check()?;
        let entries = transaction.scan(self.version, &range, self.direction, self.batch_entries)?;
        self.rest = remainder(&range, self.direction, &entries, self.batch_entries);
        self.batch_entries = (self.batch_entries * 2).min(MAX_BATCH_ENTRIES);
        Ok(Some(entries).filter(|entries| !entries.is_empty()))
    }
}
