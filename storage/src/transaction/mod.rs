//! Dynamic transactions (§2.2): optimistic, strictly serializable, over any branches of any trees.
//!
//! A transaction buffers its writes and remembers its reads. To commit, it runs one minitransaction that validates the
//! reads and applies the writes.

mod baseline;
mod keys;
mod locks;
mod reads;
mod scan;
mod writes;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use locks::HeldLocks;
pub(crate) use locks::LockTable;
pub use locks::{LockMode, Wait};
use reads::ReadSet;
use scan::{Leaves, Scan};
use writes::WriteSet;

use crate::entries::Entries;
use crate::error::{Error, Result};
use crate::ids::{BranchId, Lsn};
use crate::limits::{MAX_KEY_BYTES, MAX_UNFLUSHED_BYTES, MAX_VALUE_BYTES};
use crate::memory::Reservation;
use crate::page::Page;
use crate::range::{Direction, KeyRange, Span};
use crate::tree::{Plan, Seek, rebalance};
use crate::versions::{Descent, Snapshot, SnapshotService};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Durability {
    /// The commit returns once it is on disk.
    Synced,
    /// The commit returns at once. A crash may lose it, but then also loses all later ones.
    Deferred,
}

/// A point in a transaction to go back to. It stays usable until the transaction goes back to an earlier one.
#[derive(Clone, Copy, Debug)]
pub struct Savepoint {
    writes: writes::Mark,
    reads: reads::Mark,
    locks: usize,
}

/// Dropping it rolls back. Any read that is validated fails with [`Error::Conflict`] rather than be inconsistent with
/// the earlier ones.
pub struct Transaction {
    service: Arc<SnapshotService>,
    reads: ReadSet,
    writes: WriteSet,
    locks: HeldLocks,
    descent: Option<Box<Descent>>,
    memory: Reservation,
}

impl Transaction {
    pub(crate) fn new(service: Arc<SnapshotService>, locks: Arc<LockTable>) -> Transaction {
        Transaction {
            service,
            reads: ReadSet::default(),
            writes: WriteSet::default(),
            locks: HeldLocks::new(locks),
            descent: None,
            memory: Reservation::default(),
        }
    }

    /// For transactions that one thread runs together: their locks never clash, and one's wait holds up them all.
    pub fn in_party(mut self, party: u64) -> Transaction {
        self.locks.party = Some(party);
        self
    }

    pub fn get(&mut self, branch: BranchId, key: &[u8]) -> Result<Option<Vec<u8>>> {
        if let Some(written) = self.writes.overlay(branch).get(key) {
            return Ok(written.map(<[u8]>::to_vec));
        }
        let agree = |left: &Page, right: &Page| left.entries.value_of(key) == right.entries.value_of(key);
        let leaf = self.reads.leaf(&self.service, branch, Seek::At(key), agree)?;
        let value = leaf.entries.value_of(key);
        self.reads.observations.push_key(branch, key, value);
        self.reserve()?;
        Ok(value.map(<[u8]>::to_vec))
    }

    /// Like [`get`](Self::get), but never validated.
    pub fn peek(&mut self, branch: BranchId, key: &[u8]) -> Result<Option<Vec<u8>>> {
        if let Some(written) = self.writes.overlay(branch).get(key) {
            return Ok(written.map(<[u8]>::to_vec));
        }
        self.reads.peek(&self.service.proxy, branch, key)
    }

    /// The first `limit` entries, in the order of the scan. Only the part of the range that they span counts as read.
    pub fn scan(&mut self, branch: BranchId, range: &KeyRange, direction: Direction, limit: usize) -> Result<Entries> {
        let mut leaves = TipLeaves { service: &self.service, reads: &mut self.reads, branch };
        let entries = Scan::new(self.writes.overlay(branch), direction, limit).run(range, &mut leaves)?;
        self.reserve().map(|()| entries)
    }

    /// Reads the snapshot under this transaction's writes to its branch. Not validated.
    pub fn get_over(&mut self, snapshot: &Snapshot, key: &[u8]) -> Result<Option<Vec<u8>>> {
        match self.writes.overlay(snapshot.branch()).get(key) {
            Some(written) => Ok(written.map(<[u8]>::to_vec)),
            None => snapshot.get(key),
        }
    }

    /// Scans the snapshot under this transaction's writes to its branch. Not validated.
    pub fn scan_over(
        &mut self,
        mut snapshot: &Snapshot,
        range: &KeyRange,
        direction: Direction,
        limit: usize,
    ) -> Result<Entries> {
        Scan::new(self.writes.overlay(snapshot.branch()), direction, limit).run(range, &mut snapshot)
    }

    /// Makes the commit depend on the snapshot's branch still holding in this range what the snapshot does.
    pub fn note_snapshot_read(&mut self, snapshot: &Snapshot, range: KeyRange) {
        self.reads.note_snapshot_read(snapshot, range);
    }

    pub fn has_writes(&self) -> bool {
        !self.writes.is_empty()
    }

    pub fn has_writes_in(&self, branch: BranchId, range: &KeyRange) -> bool {
        let overlay = self.writes.overlay(branch);
        overlay.within(range.span()).next().is_some() || !overlay.cleared_within(range.span()).is_empty()
    }

    pub fn put(&mut self, branch: BranchId, key: &[u8], value: &[u8]) -> Result<()> {
        check_key(key)?;
        if value.len() > MAX_VALUE_BYTES {
            return Err(Error::ValueTooLarge { size: value.len(), limit: MAX_VALUE_BYTES });
        }
        self.writes.set(branch, key, Some(value));
        self.reserve()
    }

    /// Puts the entry unless the key is taken. Returns whether it did.
    pub fn insert(&mut self, branch: BranchId, key: &[u8], value: &[u8]) -> Result<bool> {
        check_key(key)?;
        let is_free = match self.writes.overlay(branch).get(key) {
            Some(written) => written.is_none(),
            None => self.reads.claim(&self.service, branch, key)?,
        };
        if is_free {
            self.put(branch, key, value)?;
        }
        Ok(is_free)
    }

    pub fn delete(&mut self, branch: BranchId, key: &[u8]) -> Result<()> {
        check_key(key)?;
        self.writes.set(branch, key, None);
        self.reserve()
    }

    /// Deletes whatever the range holds at the commit, without reading it.
    pub fn delete_range(&mut self, branch: BranchId, range: &KeyRange) -> Result<()> {
        if !range.is_empty() {
            self.writes.clear(branch, range);
        }
        Ok(())
    }

    /// Makes the commit a merge or a reset. The transaction must write to that branch; savepoints do not undo this.
    pub fn set_descent(&mut self, descent: Descent) {
        self.descent = Some(Box::new(descent));
    }

    /// Takes an advisory lock until the transaction ends. It holds back only those who ask for the same lock.
    pub fn lock(&mut self, branch: BranchId, key: &[u8], mode: LockMode, wait: Wait<'_>) -> Result<()> {
        self.locks.acquire(branch, key, mode, wait)?;
        self.reserve()
    }

    /// Fails with [`Error::OutOfMemory`] if the transaction has outgrown the pool.
    fn reserve(&mut self) -> Result<()> {
        let bytes = self.writes.bytes + self.reads.observations.size_bytes() + self.locks.size_bytes();
        self.memory.resize(&self.service.proxy.work_memory, bytes)
    }

    /// Fails with [`Error::Conflict`] unless all reads, on snapshots too, still hold.
    pub fn validate(&mut self) -> Result<()> {
        self.reads.validate(&self.service.proxy)
    }

    /// Frees the commit, and later reads, from everything read so far. Inserted keys must still be free.
    pub fn forget_reads(&mut self) {
        self.reads.forget(|branch, key| self.writes.overlay(branch).get(key).flatten().is_some());
    }

    pub fn savepoint(&mut self) -> Savepoint {
        Savepoint { writes: self.writes.mark(), reads: self.reads.mark(), locks: self.locks.len() }
    }

    /// Undoes the later writes. The later reads still count, since the caller may have acted on them.
    pub fn rollback_to(&mut self, savepoint: Savepoint) {
        self.writes.roll_back(savepoint.writes);
        self.reads.reconsider_claims();
    }

    /// Undoes the later writes and forgets the later reads. Locks are kept.
    pub fn retry_from(&mut self, savepoint: Savepoint) {
        self.writes.roll_back(savepoint.writes);
        self.reads.forget_since(savepoint.reads);
    }

    pub fn release_locks_since(&mut self, savepoint: Savepoint) {
        self.locks.truncate(savepoint.locks);
    }

    /// Waits until no crash can undo anything read so far. Others' commits are visible before they are durable, so call
    /// this before showing what was read to the outside.
    pub fn wait_durable(&mut self) -> Result<()> {
        self.service.proxy.coordinator.log.wait_durable(self.reads.newest_seen)
    }

    /// After a conflict: a key that this transaction inserted and another has committed meanwhile, if there is one.
    pub fn lost_key(&self) -> Result<Option<(BranchId, Vec<u8>)>> {
        self.reads.lost_key(&self.service.proxy)
    }

    /// Returns the commit's place in the log. Without writes it validates nothing, and returns the last change it saw.
    pub fn commit(mut self, durability: Durability) -> Result<Lsn> {
        self.commit_in_place(durability)
    }

    /// Like [`commit`](Self::commit), but after a conflict the transaction can still be asked about it.
    pub fn commit_in_place(&mut self, durability: Durability) -> Result<Lsn> {
        let Transaction { service, reads, writes, locks, descent, .. } = self;
        let (lsn, writers) = if writes.is_empty() {
            locks.truncate(0);
            (reads.newest_seen, 0)
        } else {
            apply(service, reads, writes, descent.as_deref(), locks)?
        };
        (*reads, *writes, *descent) = Default::default();
        let log = &service.proxy.coordinator.log;
        if durability == Durability::Synced || log.unflushed_bytes() > MAX_UNFLUSHED_BYTES {
            log.wait_durable_among(lsn, writers)?;
        }
        Ok(lsn)
    }
}

/// Also returns how many other transactions hold locks.
fn apply(
    service: &SnapshotService,
    reads: &ReadSet,
    writes: &WriteSet,
    descent: Option<&Descent>,
    locks: &mut HeldLocks,
) -> Result<(Lsn, usize)> {
    let proxy = &service.proxy;
    let plan_writes = |plan: &mut Plan<'_>| {
        writes.overlays().try_for_each(|(branch, overlay)| plan.write(branch, &overlay.all(), overlay.cleared))
    };
    let outcome = match descent {
        None => proxy.run(|pass| reads.execute_if_valid(pass, plan_writes))?,
        Some(descent) => service.catalog.lineage.commit(descent, |plan_descent| {
            proxy.run(|pass| reads.execute_if_valid(pass, |plan| plan_writes(plan).and_then(|()| plan_descent(plan))))
        })?,
    };
    // The next holder's commit follows this one in the log, so it need not wait for the disk to start.
    let writers = locks.truncate(0);
    proxy.counters.commits.fetch_add(1, Relaxed);
    for misfit in &outcome.misfits {
        // The commit stands regardless, and the next write to the page will ask again.
        if let Err(error) = rebalance(proxy, misfit) {
            tracing::debug!(%error, "could not rebalance");
        }
    }
    Ok((outcome.lsn, writers))
}

fn check_key(key: &[u8]) -> Result<()> {
    if key.len() > MAX_KEY_BYTES { Err(Error::KeyTooLarge { size: key.len(), limit: MAX_KEY_BYTES }) } else { Ok(()) }
}

struct TipLeaves<'a> {
    service: &'a SnapshotService,
    reads: &'a mut ReadSet,
    branch: BranchId,
}

impl Leaves for TipLeaves<'_> {
    fn leaf(&mut self, span: Span<'_>, direction: Direction) -> Result<Arc<Page>> {
        self.reads.leaf(self.service, self.branch, Seek::first_of(span, direction), |earlier, latest| {
            let part = span.intersect(earlier.fences.span());
            let (old, new) = (&earlier.entries, &latest.entries);
            latest.fences.span().covers(part) && old.slice(old.within(part)).eq(new.slice(new.within(part)))
        })
    }

    fn used(&mut self, leaf: &Page, span: Span<'_>) {
        self.reads.observations.push_span(self.branch, span, &leaf.entries);
    }
}

impl Leaves for &Snapshot {
    fn leaf(&mut self, span: Span<'_>, direction: Direction) -> Result<Arc<Page>> {
        Snapshot::leaf(self, Seek::first_of(span, direction))
    }
}
