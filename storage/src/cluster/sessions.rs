//! What the metadata leader keeps for one member: its lease, its pins and its locks.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Instant;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

use crate::error::{Error, Result};
use crate::ids::SnapshotId;
use crate::locks::{HeldLocks, LockTable, Wait};
use crate::remote::call::{Claim, Holding};
use crate::versions::Snapshot;

/// The incarnation of a session that is being ended.
const ENDED: u64 = u64::MAX;

pub(super) struct Session {
    member: u64,
    table: Arc<LockTable>,
    /// 0 until the member has resumed with this metadata leader.
    incarnation: AtomicU64,
    pub last_heard: Mutex<Instant>,
    /// Each with the last call that returned it.
    pins: Mutex<HashMap<SnapshotId, (Snapshot, u64)>>,
    holders: Mutex<HashMap<u64, Arc<Holder>>>,
}

pub(super) struct Holder {
    /// Held while it waits for one more.
    locks: Mutex<HeldLocks>,
    /// Whether it relies on its locks, so that they cannot be waived.
    pub is_strict: AtomicBool,
}

impl Session {
    pub fn new(member: u64, table: Arc<LockTable>, incarnation: u64) -> Session {
        let (last_heard, (pins, holders)) = (Mutex::new(Instant::now()), Default::default());
        Session { member, table, incarnation: incarnation.into(), last_heard, pins, holders }
    }

    pub fn is_at(&self, incarnation: u64) -> bool {
        self.incarnation.load(SeqCst) == incarnation
    }

    /// Voids its calls. Its locks stay until it is dropped.
    pub fn end(&self) {
        self.incarnation.store(ENDED, SeqCst);
    }

    pub fn has_ended(&self) -> bool {
        self.is_at(ENDED)
    }

    pub fn pin(&self, snapshots: &[Snapshot], serial: u64) {
        let mut pins = self.pins.lock();
        for snapshot in snapshots {
            let (_, last) = pins.entry(snapshot.id()).or_insert_with(|| (snapshot.clone(), serial));
            *last = serial.max(*last);
        }
    }

    /// Only a member whose lease has ended meanwhile names one that is not pinned.
    pub fn pinned(&self, id: SnapshotId) -> Result<Snapshot> {
        self.pins.lock().get(&id).map(|(snapshot, _)| snapshot.clone()).ok_or(Error::LeaseLost)
    }

    pub fn retain_pins(&self, needed: Vec<SnapshotId>, settled_below: u64) {
        let needed: HashSet<_> = needed.into_iter().collect();
        self.pins.lock().retain(|id, (_, serial)| *serial >= settled_below || needed.contains(id));
    }

    pub fn has_strict_holder(&self) -> bool {
        self.holders.lock().values().any(|holder| holder.is_strict.load(SeqCst))
    }

    pub fn holder(&self, incarnation: u64, id: u64, party: u64) -> Result<Arc<Holder>> {
        let mut holders = self.holders.lock();
        if !self.is_at(incarnation) {
            return Err(Error::Closed);
        }
        Ok(holders.entry(id).or_insert_with(|| self.new_holder(party)).clone())
    }

    fn new_holder(&self, party: u64) -> Arc<Holder> {
        let mut locks = HeldLocks::new(self.table.clone());
        locks.party = Some(self.member.rotate_right(20) ^ party);
        Arc::new(Holder { locks: Mutex::new(locks), is_strict: false.into() })
    }

    pub fn lock(&self, incarnation: u64, id: u64, holder: &Holder, claims: &[Claim], wait: Wait<'_>) -> Result<()> {
        let mut locks = holder.locks.lock();
        if !self.is_at(incarnation) {
            return Err(Error::Closed);
        }
        let before = locks.len();
        let acquired =
            claims.iter().try_for_each(|Claim { branch, key, mode }| locks.acquire(*branch, key, *mode, wait));
        if acquired.is_err() {
            locks.truncate(before);
        }
        let is_empty = locks.len() == 0;
        drop(locks);
        if is_empty {
            self.unlock(incarnation, id, 0)?;
        }
        acquired.map_err(|error| if matches!(error, Error::Interrupted) { Error::Closed } else { error })
    }

    pub fn unlock(&self, incarnation: u64, id: u64, keep: usize) -> Result<()> {
        let mut holders = self.holders.lock();
        if !self.is_at(incarnation) {
            return Err(Error::Closed);
        }
        let holder = if keep == 0 { holders.remove(&id) } else { holders.get(&id).cloned() };
        holder.inspect(|holder| _ = holder.locks.lock().truncate(keep));
        Ok(())
    }

    /// Makes the locks those that the member lists. They are a part of what it had here, or else this metadata leader is new,
    /// and has granted nothing yet.
    pub fn resume(&self, incarnation: u64, listed: Vec<(u64, Holding)>) -> Result<()> {
        let mut holders = self.holders.lock();
        if self.incarnation.fetch_max(incarnation, SeqCst) >= incarnation {
            return Err(Error::Closed);
        }
        let mut former = std::mem::take(&mut *holders);
        for (id, Holding { party, claims }) in listed {
            let holder = former.remove(&id).unwrap_or_else(|| {
                let holder = self.new_holder(party);
                holder.is_strict.store(true, SeqCst);
                holder
            });
            holders.insert(id, holder.clone());
            let mut locks = holder.locks.lock();
            locks.truncate(claims.len());
            for Claim { branch, key, mode } in &claims[locks.len()..] {
                locks.acquire(*branch, key, *mode, Wait::No).inspect_err(|_| self.end()).or(Err(Error::Closed))?;
            }
        }
        former.values().for_each(|holder| _ = holder.locks.lock().truncate(0));
        Ok(())
    }
}
