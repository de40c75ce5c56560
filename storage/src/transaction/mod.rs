//! Dynamic transactions (§2.2): optimistic, strictly serializable, over any branches of any trees.
//!
//! A transaction buffers its writes and remembers its reads. To commit, it runs one minitransaction that validates the
//! reads and applies the writes. In a store with files, writes that outgrow memory spill to disk, and their commit is
//! staged.

mod baseline;
mod budget;
mod commit;
mod forward;
mod keys;
mod leaf_cache;
mod reads;
mod scan;
mod snapshot_reads;
mod spill;
mod staging;
mod workspace;
mod writes;

use std::sync::Arc;

use reads::ReadTracker;
use scan::{Leaves, Scan};
pub use workspace::Workspace;
pub(crate) use workspace::drop_hidden_branches;
use writes::WriteSet;

use crate::cluster_config::Fence;
use crate::entries::Entries;
use crate::error::{Error, Result};
use crate::ids::{BranchId, Lsn};
use crate::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use crate::locks::{HeldLocks, LockLevel, LockMode, LockTable, Wait};
use crate::member::{LeasedLocks, Member};
use crate::memory::Reservation;
use crate::page::Page;
use crate::range::{Direction, KeyRange, Span};
use crate::remote::call::Claim;
use crate::tree::Seek;
use crate::versions::{Descent, PendingEntry, Snapshot, SnapshotService};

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
    has_workspace: bool,
}

/// Dropping it rolls back. Any read that is validated fails with [`Error::Conflict`] rather than be inconsistent with
/// the earlier ones.
pub struct Transaction {
    service: Arc<SnapshotService>,
    reads: ReadTracker,
    writes: WriteSet,
    locks: HeldLocks,
    /// Set in a proxy of a cluster. `locks` are then only those that are waived.
    leased: Option<Box<LeasedLocks>>,
    /// In the metadata leader, that of the member that it commits for.
    fence: Option<Fence>,
    announces: bool,
    descent: Option<Box<Descent>>,
    workspace: Option<Box<Workspace>>,
    log_entries: Vec<PendingEntry>,
    memory: Reservation,
}

impl Transaction {
    pub(crate) fn new(
        service: Arc<SnapshotService>,
        locks: Arc<LockTable>,
        member: Option<&Arc<Member>>,
    ) -> Transaction {
        Transaction {
            service,
            reads: ReadTracker::default(),
            writes: WriteSet::default(),
            locks: HeldLocks::new(locks),
            leased: member.map(|member| Box::new(LeasedLocks::new(member.clone()))),
            fence: None,
            announces: false,
            descent: None,
            workspace: None,
            log_entries: Vec::new(),
            memory: Reservation::default(),
        }
    }

    /// For transactions that one thread runs together: their locks never clash, and one's wait holds up them all.
    pub fn in_party(mut self, party: u64) -> Transaction {
        self.locks.party = Some(party);
        self
    }

    pub fn get(&mut self, branch: BranchId, key: &[u8]) -> Result<Option<Vec<u8>>> {
        if let Some(written) = self.writes.overlay(branch).get(key)? {
            return Ok(written);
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
        if let Some(written) = self.writes.overlay(branch).get(key)? {
            return Ok(written);
        }
        self.reads.peek(&self.service.proxy, branch, key)
    }

    /// Like [`peek`](Self::peek), for a key whose writers all [`announce`](Self::announce). In a cluster it takes no
    /// round trip, and is only as fresh as the proxy's last contact with a memnode: see [`crate::Store::catch_up`].
    pub fn peek_announced(&mut self, branch: BranchId, key: &[u8]) -> Result<Option<Vec<u8>>> {
        if let Some(written) = self.writes.overlay(branch).get(key)? {
            return Ok(written);
        }
        let (proxy, reads) = (&self.service.proxy, &mut self.reads);
        match &self.leased {
            Some(leased) => leased.member.definition(branch, key, || {
                reads.leaf_cache.clear();
                reads.peek(proxy, branch, key)
            }),
            None if proxy.coordinator.remote.is_some() => reads.peek(proxy, branch, key),
            None => {
                let read = || reads.peek(proxy, branch, key).map(|value| (value, reads.newest_seen));
                let (value, changed_by) = proxy.announced.get(branch, key, read)?;
                reads.newest_seen = reads.newest_seen.max(changed_by);
                Ok(value)
            }
        }
    }

    /// While this stays the same, so does what [`peek_announced`](Self::peek_announced) gives. `None` says nothing.
    #[inline]
    #[doc(hidden)]
    pub fn announcements(&self) -> Option<u64> {
        let proxy = &self.service.proxy;
        proxy.announced.count().filter(|_| !self.announces && proxy.coordinator.remote.is_none())
    }

    /// Has the commit tell those who [peek](Self::peek_announced) that definitions have changed. In a cluster it then
    /// involves every memnode.
    pub fn announce(&mut self) {
        self.announces = true;
    }

    /// The first `limit` entries, in the order of the scan. Only the part of the range that they span counts as read.
    pub fn scan(&mut self, branch: BranchId, range: &KeyRange, direction: Direction, limit: usize) -> Result<Entries> {
        let mut leaves = TipLeaves { service: &self.service, reads: &mut self.reads, branch };
        let entries = Scan::new(self.writes.overlay(branch), direction, limit).run(range, &mut leaves)?;
        self.reserve().map(|()| entries)
    }

    /// Reads the snapshot under this transaction's writes to its branch. Not validated.
    pub fn get_over(&mut self, snapshot: &Snapshot, key: &[u8]) -> Result<Option<Vec<u8>>> {
        match self.writes.overlay(snapshot.branch()).get(key)? {
            Some(written) => Ok(written),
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

    /// Hands over all that has been [noted](Self::note_snapshot_read), for a transaction on whose behalf this one reads.
    #[doc(hidden)]
    pub fn take_snapshot_reads(&mut self) -> Vec<(Snapshot, KeyRange)> {
        self.reads.on_snapshots.take().into_iter().map(|read| (read.snapshot, read.range)).collect()
    }

    pub fn has_writes(&self) -> bool {
        !self.writes.is_empty()
    }

    pub fn has_writes_in(&self, branch: BranchId, range: &KeyRange) -> bool {
        let Some(overlay) = self.writes.find_overlay(branch) else { return false };
        let none_spilled =
            || overlay.spill.scan(range.span(), Direction::Forward).is_ok_and(|mut all| all.next().is_none());
        overlay.within(range.span()).next().is_some()
            || !overlay.cleared_within(range.span()).is_empty()
            || !(overlay.spill.is_empty() || none_spilled())
    }

    /// It rises with each write, and no rollback lowers it.
    #[doc(hidden)]
    pub fn write_count(&self) -> u64 {
        self.writes.next_place
    }

    /// Whether the key has been put or deleted since [`write_count`](Self::write_count) returned `count`.
    #[doc(hidden)]
    pub fn has_written_since(&self, count: u64, branch: BranchId, key: &[u8]) -> Result<bool> {
        Ok(self.writes.overlay(branch).find(key, |version| version.place >= count)? == Some(true))
    }

    pub fn put(&mut self, branch: BranchId, key: &[u8], value: &[u8]) -> Result<()> {
        self.write(branch, key, value, false)
    }

    fn write(&mut self, branch: BranchId, key: &[u8], value: &[u8], is_claimed: bool) -> Result<()> {
        check_key(key)?;
        if value.len() > MAX_VALUE_BYTES {
            return Err(Error::ValueTooLarge { size: value.len(), limit: MAX_VALUE_BYTES });
        }
        self.writes.set(branch, key, Some(value), is_claimed);
        self.reserve()
    }

    /// Puts the entry unless the key is taken. Returns whether it did.
    pub fn insert(&mut self, branch: BranchId, key: &[u8], value: &[u8]) -> Result<bool> {
        check_key(key)?;
        let written = self.writes.overlay(branch).get(key)?;
        let is_free = match &written {
            Some(written) => written.is_none(),
            None => self.reads.claim(&self.service, branch, key)?,
        };
        if is_free {
            self.write(branch, key, value, written.is_none())?;
        }
        Ok(is_free)
    }

    pub fn delete(&mut self, branch: BranchId, key: &[u8]) -> Result<()> {
        check_key(key)?;
        self.writes.set(branch, key, None, false);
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
        self.acquire(branch, &[key], mode.into(), wait, false)
    }

    /// Announces an exclusive [`lock`](Self::lock): those who share the key may finish, and later requests wait. From
    /// then on this transaction is the victim of any deadlock that it is part of.
    pub fn lock_pending(&mut self, branch: BranchId, key: &[u8], wait: Wait<'_>) -> Result<()> {
        self.acquire(branch, &[key], LockLevel::Pending, wait, false)
    }

    /// Like [`lock`](Self::lock), for those that a [lone](Self::set_lone) statement needs only against others who are
    /// not. In a cluster they take at most one round trip together.
    pub fn lock_unless_waived(
        &mut self,
        branch: BranchId,
        keys: &[&[u8]],
        mode: LockMode,
        wait: Wait<'_>,
    ) -> Result<()> {
        self.acquire(branch, keys, mode.into(), wait, true)
    }

    #[inline]
    fn acquire(
        &mut self,
        branch: BranchId,
        keys: &[&[u8]],
        mode: LockLevel,
        wait: Wait<'_>,
        is_waivable: bool,
    ) -> Result<()> {
        let is_local = self.leased.as_mut().is_none_or(|leased| is_waivable && leased.waives());
        match self.leased.as_mut().filter(|_| !is_local) {
            None => keys.iter().try_for_each(|key| self.locks.acquire(branch, key, mode, wait))?,
            Some(leased) => {
                let claims = keys.iter().map(|key| Claim { branch, key: key.to_vec(), mode });
                let acquire = || leased.acquire(self.locks.party, claims.collect(), wait, is_waivable);
                minuet_wait::blocking(minuet_wait::Event::Lock, acquire)?;
            }
        }
        self.reads.leaf_cache.note_lock();
        self.reserve()
    }

    /// Says, before each try of a statement, whether it is the whole transaction and validates all that it reads. In a
    /// cluster such a statement may be spared the round trips for its locks. This frees any that were spared before.
    pub fn set_lone(&mut self, is_lone: bool) {
        if let Some(leased) = &mut self.leased {
            leased.set_lone(is_lone);
            self.locks.truncate(0);
        }
    }

    /// Fails if the proxy has lost its lease since the transaction took its first lock.
    pub fn check_locks(&self) -> Result<()> {
        if self.leased.as_ref().is_none_or(|leased| leased.are_intact()) { Ok(()) } else { Err(Error::LeaseLost) }
    }

    /// Fails with [`Error::Conflict`] unless all reads, on snapshots too, still hold.
    pub fn validate(&mut self) -> Result<()> {
        self.check_locks().and_then(|()| self.reads.validate(&self.service.proxy))
    }

    /// Frees the commit, and later reads, from everything read so far. Inserted keys must still be free.
    pub fn forget_reads(&mut self) {
        self.reads.forget(|branch, key| self.writes.overlay(branch).holds_value(key));
    }

    /// Like [`validate`](Self::validate), for the reads since the savepoint alone.
    pub fn validate_since(&mut self, savepoint: Savepoint) -> Result<()> {
        self.check_locks().and_then(|()| self.reads.validate_since(&self.service.proxy, savepoint.reads))
    }

    /// Like [`forget_reads`](Self::forget_reads), for the reads since the savepoint alone.
    pub fn forget_reads_since(&mut self, savepoint: Savepoint) {
        self.reads
            .forget_all_but_claims_since(savepoint.reads, |branch, key| self.writes.overlay(branch).holds_value(key));
    }

    pub fn savepoint(&mut self) -> Savepoint {
        let locks = self.leased.as_ref().map_or(self.locks.len(), |leased| leased.len());
        Savepoint {
            writes: self.writes.mark(),
            reads: self.reads.mark(),
            locks,
            has_workspace: self.workspace.is_some(),
        }
    }

    /// Undoes the later writes. The later reads still count, since the caller may have acted on them.
    pub fn rollback_to(&mut self, savepoint: Savepoint) {
        self.undo_writes(savepoint);
        self.reads.reconsider_claims();
    }

    /// Undoes the later writes and forgets the later reads. Locks are kept.
    pub fn retry_from(&mut self, savepoint: Savepoint) {
        self.undo_writes(savepoint);
        self.reads.forget_since(savepoint.reads);
    }

    fn undo_writes(&mut self, savepoint: Savepoint) {
        self.writes.roll_back(savepoint.writes);
        self.workspace.take_if(|_| !savepoint.has_workspace);
    }

    pub fn release_locks_since(&mut self, savepoint: Savepoint) {
        match &mut self.leased {
            Some(leased) => leased.truncate(savepoint.locks),
            None => _ = self.locks.truncate(savepoint.locks),
        }
    }

    /// Waits until no crash can undo anything read so far. Others' commits are visible before they are durable, so call
    /// this before showing what was read to the outside.
    pub fn wait_durable(&mut self) -> Result<()> {
        self.service.proxy.coordinator.log.wait_durable(self.reads.newest_seen)
    }

    /// Waits until no crash can undo a [deferred](Durability::Deferred) commit that returned this place in the log.
    pub fn wait_durable_up_to(&self, commit: Lsn) -> Result<()> {
        self.service.proxy.coordinator.log.wait_durable(commit)
    }

    /// After a conflict: a key that this transaction inserted and another has committed meanwhile, if there is one.
    pub fn lost_key(&self) -> Result<Option<(BranchId, Vec<u8>)>> {
        self.reads.lost_key(&self.service.proxy)
    }
}

fn check_key(key: &[u8]) -> Result<()> {
    if key.len() > MAX_KEY_BYTES { Err(Error::KeyTooLarge { size: key.len(), limit: MAX_KEY_BYTES }) } else { Ok(()) }
}

struct TipLeaves<'a> {
    service: &'a SnapshotService,
    reads: &'a mut ReadTracker,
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
