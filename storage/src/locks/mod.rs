//! Advisory locks on keys. Correctness rests on validation; these only make rivals queue instead of abort.
//!
//! A lock is granted in order of arrival, except that a holder's upgrade goes first. A waiter looks for a deadlock
//! once, after a short wait: every cycle is closed by some new waiter, and most waits are over before the search would
//! run.
//!
//! # Locking many keys without failing anyone
//!
//! A merge needs several tables to itself, and applications lock those in any order. So it first takes each as
//! [`LockLevel::Pending`], which keeps new transactions out, and then upgrades them as the running ones end. A party
//! that has asked for a pending lock *yields*: no one else fails because of a cycle that passes through it.
//!
//! - A wait for a pending lock, or behind a yielding party in a queue, is *soft*. A waiter that has only soft waits,
//!   and is part of a cycle, takes its lock out of turn.
//! - In a cycle of hard waits the yielding party gets the deadlock. It can go back to its pending locks and try again,
//!   and since those keep newcomers out, it does not starve.
//!
//! Any waiter can close such a cycle, so those who must break it search at every poll.

mod listing;

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use foldhash::{HashMap, HashSet};
use parking_lot::{Condvar, Mutex, MutexGuard};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

pub use self::listing::LockInfo;
use crate::error::{Error, Result};
use crate::ids::BranchId;
use crate::limits::{LOCK_POLL_INTERVAL, MANY_LOCKS};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum LockMode {
    Shared,
    Exclusive,
}

/// How strongly a lock is held. It is a type of its own so that users' matches on [`LockMode`] stay exhaustive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum LockLevel {
    // The numbers order them by strength. Messages between nodes use the order of declaration.
    Shared = 0,
    Exclusive = 2,
    /// About to be exclusive: it is granted beside shared holders, and makes later requests wait.
    Pending = 1,
}

impl From<LockMode> for LockLevel {
    fn from(mode: LockMode) -> LockLevel {
        match mode {
            LockMode::Shared => LockLevel::Shared,
            LockMode::Exclusive => LockLevel::Exclusive,
        }
    }
}

/// What to do about a lock that is taken.
#[derive(Clone, Copy)]
pub enum Wait<'a> {
    No,
    /// Waits, but fails with `LockUnavailable` at the deadline, or with `Interrupted` soon after the callback says so.
    Until {
        deadline: Option<Instant>,
        interrupted: &'a dyn Fn() -> bool,
    },
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Owner {
    id: u64,
    party: Party,
}

/// Those who never wait for each other, because one thread runs them all.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Party {
    Alone(u64),
    Named(u64),
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct LockKey(BranchId, SmallVec<[u8; 24]>);

#[derive(Default)]
pub(crate) struct LockTable(Mutex<LockQueues>);

#[derive(Default)]
struct LockQueues {
    locks: HashMap<LockKey, Lock>,
    waiting_for: HashMap<Party, LockKey>,
    /// The owners that have asked for a pending lock, until they have released all their locks.
    yielding: Vec<Owner>,
    owners: u64,
    /// How many owners hold a lock.
    holders: usize,
    waits: u64,
}

#[derive(Default)]
struct Lock {
    holders: SmallVec<[(Owner, LockLevel); 1]>,
    queue: VecDeque<Waiter>,
}

struct Waiter {
    owner: Owner,
    mode: LockLevel,
    granted: Arc<Condvar>,
    since: SystemTime,
}

/// A party that a waiter must outlast.
#[derive(Clone, Copy)]
struct Blocker {
    party: Party,
    /// None if it is only ahead in the queue.
    holds: Option<LockLevel>,
}

impl LockTable {
    /// How many requests have had to queue.
    pub fn waits(&self) -> u64 {
        self.0.lock().waits
    }
}

/// One transaction's locks. Dropping it releases them.
pub(crate) struct HeldLocks {
    table: Arc<LockTable>,
    owner: Option<Owner>,
    pub party: Option<u64>,
    /// In order of acquisition, each with the mode that was held before.
    grants: Vec<(LockKey, Option<LockLevel>)>,
}

impl HeldLocks {
    pub fn new(table: Arc<LockTable>) -> HeldLocks {
        HeldLocks { table, owner: None, party: None, grants: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.grants.len()
    }

    /// About what the locks take: an entry each here, and one in a table that may be half empty.
    pub const LOCK_BYTES: usize = size_of::<(LockKey, Option<LockLevel>)>() + 2 * size_of::<(LockKey, Lock)>();

    pub fn size_bytes(&self) -> usize {
        self.len() * HeldLocks::LOCK_BYTES
    }

    pub fn acquire(&mut self, branch: BranchId, key: &[u8], mode: LockLevel, wait: Wait<'_>) -> Result<()> {
        let key = LockKey(branch, SmallVec::from_slice(key));
        let mut state = self.table.0.lock();
        let owner = *self.owner.get_or_insert_with(|| {
            state.owners += 1;
            Owner { id: state.owners, party: self.party.map_or(Party::Alone(state.owners), Party::Named) }
        });
        if mode == LockLevel::Pending && !state.yielding.contains(&owner) {
            state.yielding.push(owner);
        }
        let lock = state.locks.entry(key.clone()).or_default();
        let held = lock.mode_of(owner);
        if held >= Some(mode) {
            return Ok(());
        }
        let is_holder = lock.holders.iter().any(|(holder, _)| holder.party == owner.party);
        if lock.admits(owner, mode) && (is_holder || lock.queue.is_empty()) {
            lock.set_mode(owner, Some(mode));
        } else {
            let granted = Arc::new(Condvar::new());
            let place = if is_holder { 0 } else { lock.queue.len() };
            lock.queue.insert(place, Waiter { owner, mode, granted: granted.clone(), since: SystemTime::now() });
            state.waiting_for.insert(owner.party, key.clone());
            let outcome = match wait {
                Wait::No if state.waits_softly(owner.party) => {
                    state.grant_out_of_turn(owner);
                    Ok(())
                }
                Wait::No => Err(Error::LockUnavailable),
                Wait::Until { deadline, interrupted } => {
                    state.waits += 1;
                    let wait = || wait_for_grant(&mut state, owner, &granted, deadline, interrupted);
                    minuet_wait::blocking(minuet_wait::Event::Lock, wait)
                }
            };
            if let Err(error) = outcome {
                state.waiting_for.remove(&owner.party);
                state.change(key, |lock| lock.queue.retain(|waiter| waiter.owner != owner));
                state.yielding.retain(|other| *other != owner || !self.grants.is_empty());
                return Err(error);
            }
        }
        state.holders += usize::from(self.grants.is_empty());
        self.grants.push((key, held));
        Ok(())
    }

    /// Undoes all grants but the first `len`. If there were any, returns how many owners still hold locks.
    pub fn truncate(&mut self, len: usize) -> usize {
        let Some(owner) = self.owner.filter(|_| len < self.grants.len()) else { return 0 };
        let mut state = self.table.0.lock();
        state.holders -= usize::from(len == 0);
        state.yielding.retain(|other| *other != owner || len > 0);
        let is_many = self.grants.len() - len > MANY_LOCKS;
        for (key, before) in self.grants.drain(len..).rev() {
            state.change(key, |lock| lock.set_mode(owner, before));
        }
        if is_many {
            state.locks.shrink_to(MANY_LOCKS);
        }
        state.holders
    }
}

impl Drop for HeldLocks {
    fn drop(&mut self) {
        self.truncate(0);
    }
}

fn wait_for_grant(
    state: &mut MutexGuard<'_, LockQueues>,
    owner: Owner,
    granted: &Condvar,
    deadline: Option<Instant>,
    interrupted: &dyn Fn() -> bool,
) -> Result<()> {
    let mut has_searched = false;
    loop {
        let poll = Instant::now() + LOCK_POLL_INTERVAL;
        let timed_out = granted.wait_until(state, deadline.map_or(poll, |deadline| deadline.min(poll))).timed_out();
        let is_interrupted = timed_out && MutexGuard::unlocked(state, interrupted);
        if !state.waiting_for.contains_key(&owner.party) {
            return Ok(());
        } else if is_interrupted {
            return Err(Error::Interrupted);
        }
        let is_first_search = !std::mem::replace(&mut has_searched, true);
        if (is_first_search || state.yields(owner.party)) && state.is_deadlocked(owner.party) {
            return Err(Error::Deadlock);
        } else if state.waits_softly(owner.party) && state.is_in_cycle(owner.party, |_, _| true) {
            state.grant_out_of_turn(owner);
            return Ok(());
        } else if deadline.is_some_and(|deadline| Instant::now() >= deadline) {
            return Err(Error::LockUnavailable);
        }
    }
}

impl LockQueues {
    /// Changes a lock, and grants it to the waiters that can then have it.
    fn change(&mut self, key: LockKey, change: impl FnOnce(&mut Lock)) {
        let Entry::Occupied(mut entry) = self.locks.entry(key) else { return };
        let lock = entry.get_mut();
        change(lock);
        while lock.queue.front().is_some_and(|next| lock.admits(next.owner, next.mode))
            && let Some(next) = lock.queue.pop_front()
        {
            lock.set_mode(next.owner, Some(next.mode));
            self.waiting_for.remove(&next.owner.party);
            next.granted.notify_one();
        }
        if lock.holders.is_empty() {
            entry.remove();
        }
    }

    fn yields(&self, party: Party) -> bool {
        self.yielding.iter().any(|owner| owner.party == party)
    }

    fn blockers(&self, waiter: Party) -> impl Iterator<Item = Blocker> {
        let lock = self.waiting_for.get(&waiter).and_then(|key| self.locks.get(key));
        lock.into_iter().flat_map(move |lock| lock.blockers(waiter))
    }

    fn is_soft(&self, waiter: Party, blocker: Blocker) -> bool {
        !self.yields(waiter)
            && self.yields(blocker.party)
            && blocker.holds.is_none_or(|mode| mode == LockLevel::Pending)
    }

    /// Whether only yielding parties' intentions hold it up.
    fn waits_softly(&self, waiter: Party) -> bool {
        let mut blockers = self.blockers(waiter).peekable();
        !self.yielding.is_empty() && blockers.peek().is_some() && blockers.all(|each| self.is_soft(waiter, each))
    }

    fn grant_out_of_turn(&mut self, owner: Owner) {
        let Some(key) = self.waiting_for.remove(&owner.party) else { return };
        self.change(key, |lock| {
            let place = lock.queue.iter().position(|waiter| waiter.owner == owner);
            if let Some(waiter) = place.and_then(|place| lock.queue.remove(place)) {
                lock.set_mode(owner, Some(waiter.mode));
            }
        });
    }

    /// Whether the party must give up its wait. A cycle through a yielding party is left for that one to break.
    fn is_deadlocked(&self, party: Party) -> bool {
        match self.yields(party) {
            true => self.is_in_cycle(party, |waiter, blocker| !self.is_soft(waiter, blocker)),
            false => self.is_in_cycle(party, |_, blocker| !self.yields(blocker.party)),
        }
    }

    /// Follows only the waits for which `counts` holds.
    fn is_in_cycle(&self, start: Party, counts: impl Fn(Party, Blocker) -> bool) -> bool {
        let mut visited = HashSet::default();
        let mut pending = vec![start];
        while let Some(waiter) = pending.pop() {
            for Blocker { party, .. } in self.blockers(waiter).filter(|blocker| counts(waiter, *blocker)) {
                if party == start {
                    return true;
                }
                pending.extend(visited.insert(party).then_some(party));
            }
        }
        false
    }
}

impl Lock {
    fn mode_of(&self, owner: Owner) -> Option<LockLevel> {
        self.holders.iter().find(|(holder, _)| *holder == owner).map(|(_, mode)| *mode)
    }

    fn set_mode(&mut self, owner: Owner, mode: Option<LockLevel>) {
        self.holders.retain(|(holder, _)| *holder != owner);
        self.holders.extend(mode.map(|mode| (owner, mode)));
    }

    fn admits(&self, owner: Owner, mode: LockLevel) -> bool {
        self.holders.iter().all(|(holder, held)| holder.party == owner.party || !clash(*held, mode))
    }

    /// The holders and earlier waiters that a waiter must outlast.
    fn blockers(&self, party: Party) -> impl Iterator<Item = Blocker> {
        let wanted = self.queue.iter().find(|waiter| waiter.owner.party == party).map(|waiter| waiter.mode);
        let holders = self.holders.iter().map(|(holder, mode)| (holder.party, *mode, Some(*mode)));
        let queue = self.queue.iter().map(|waiter| (waiter.owner.party, waiter.mode, None));
        holders
            .chain(queue.take_while(move |(other, ..)| *other != party))
            .filter(move |(other, mode, _)| *other != party && wanted.is_some_and(|wanted| clash(*mode, wanted)))
            .map(|(party, _, holds)| Blocker { party, holds })
    }
}

/// Whether a request must wait for an earlier one.
fn clash(earlier: LockLevel, later: LockLevel) -> bool {
    earlier != LockLevel::Shared || later == LockLevel::Exclusive
}
