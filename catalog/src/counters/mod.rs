//! Numbers that are never handed out twice, whatever the branch and whether or not the transaction commits: oids,
//! schema versions, row numbers and users' sequences. Branches share them, so generated keys never collide.
//!
//! Each counter's stored position runs ahead of its real one. The store has one log, so a commit that uses a number is
//! durable only after the position that covers it. A crash skips the rest of the reserve; a clean stop does not.
//!
//! In a cluster each proxy has its own reserve, as each session has with PostgreSQL's CACHE. A position is stored only
//! over the one that the proxy last saw, and `setval` makes all proxies look again.

mod global_id;
mod overrides;
mod sequence;

use std::sync::atomic::AtomicU32;

use foldhash::HashMap;
use minuet_storage::{BranchId, Durability, Error as StorageError, Lsn, Store, TreeInfo};
use minuet_types::{Result, bail, error};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub use self::global_id::{CommitId, RowId};
use self::global_id::{Origin, random_origin};
use self::overrides::Overrides;
use crate::{Oid, OrSqlError};

/// The tree that holds the counters, roles and privileges. No database can have this name.
const SYSTEM_TREE: &str = "";
/// A key of that tree, with no value. It is there if no object was made in format 1.
const NATIVE_KEY: &[u8] = b"native:2";
const MASK_SECRET_KEY: &[u8] = b"mask:secret";
const OIDS: Oid = Oid(0);
const SCHEMA_VERSIONS: Oid = Oid(1);
const ROW_NUMBERS: Oid = Oid(2);
/// As in PostgreSQL, lower oids belong to the system.
pub(crate) const FIRST_USER_OID: i64 = 16384;
/// The upper half names other branches' objects in the system catalogs.
const LAST_USER_OID: i64 = i32::MAX as i64;
const INTERNAL_RESERVE: usize = 4096;
/// The generation of a state that must be compared with what is stored.
const UNCHECKED: u64 = u64::MAX;

pub struct Counters {
    store: Store,
    branch: BranchId,
    tree: TreeInfo,
    cache: Mutex<Cache>,
    origin: Origin,
    commits: AtomicU32,
}

struct Cache {
    states: HashMap<Oid, CounterState>,
    overrides: Overrides,
    /// The last that this process has given out.
    last_oid: Option<i64>,
}

struct CounterState {
    position: Position,
    /// The stored value, while those between it and `position` are this process's to hand out.
    reserved_to: Option<i64>,
    /// Where the log has the stored position.
    logged_at: Lsn,
    /// In a cluster, what was stored at the last look, and the generation of names then.
    stored: Option<Vec<u8>>,
    generation: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Change {
    Reserve,
    /// It voids all reserves.
    Restate(Durability),
}

/// Stored under the counter's oid as 8 bytes, big-endian, and 1 byte. In a cluster, 16 more tell writers apart.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Position {
    value: i64,
    /// Whether `value` has been handed out.
    is_called: bool,
}

impl Counters {
    pub fn open(store: &Store) -> Result<Counters> {
        let tree = store.ensure_tree(SYSTEM_TREE).sql()?;
        let cache = Cache { states: HashMap::default(), overrides: Overrides::new(store, tree.main), last_oid: None };
        let (cache, origin, commits) = (Mutex::new(cache), random_origin(), AtomicU32::new(0));
        let counters = Counters { store: store.clone(), branch: tree.main, tree, cache, origin, commits };
        // The first run also covers the oids that a store of format 1 has given out.
        counters.claim_oids(Oid(0)).map(|()| counters)
    }

    /// Whether a tree of this name is a database.
    pub fn is_database(tree_name: &str) -> bool {
        tree_name != SYSTEM_TREE && !tree_name.contains('/')
    }

    pub(crate) fn system_branch(&self) -> BranchId {
        self.branch
    }

    pub fn system_tree(&self) -> TreeInfo {
        self.tree.clone()
    }

    /// Whether some version may hold definitions of format 1. To be asked at each start, before any object is made.
    pub fn predates_format_2(&self) -> Result<bool> {
        let mut transaction = self.store.begin();
        let has_objects = transaction.peek(self.branch, &OIDS.0.to_be_bytes()).sql()?.is_some();
        if transaction.peek(self.branch, NATIVE_KEY).sql()?.is_some() {
            return Ok(false);
        }
        if !has_objects {
            transaction.put(self.branch, NATIVE_KEY, &[]).sql()?;
            transaction.commit(Durability::Deferred).sql()?;
        }
        Ok(has_objects)
    }

    /// What masks are keyed with. The first call draws it.
    pub fn mask_secret(&self) -> Result<Vec<u8>> {
        loop {
            let mut transaction = self.store.begin();
            if let Some(secret) = transaction.get(self.branch, MASK_SECRET_KEY).sql()? {
                return transaction.wait_durable().sql().map(|()| secret);
            }
            transaction.put(self.branch, MASK_SECRET_KEY, [(); 3].map(|()| random_origin()).as_flattened()).sql()?;
            match transaction.commit(Durability::Synced) {
                Ok(_) | Err(StorageError::Conflict | StorageError::OutcomeUnknown) => {}
                Err(error) => return Err(error).sql(),
            }
        }
    }

    pub fn next_oid(&self) -> Result<Oid> {
        self.next_oid_in(&mut self.cache.lock())
    }

    fn next_oid_in(&self, cache: &mut Cache) -> Result<Oid> {
        let oid = self.next_internal(cache, OIDS, FIRST_USER_OID)?;
        if oid > LAST_USER_OID {
            bail!(PROGRAM_LIMIT_EXCEEDED, "out of object identifiers");
        }
        if cache.last_oid != Some(oid - 1) {
            self.claim_oids(Oid(oid as u32))?;
        }
        cache.last_oid = Some(oid);
        Ok(Oid(oid as u32))
    }

    pub(crate) fn next_schema_version(&self) -> Result<u64> {
        Ok(self.next_internal(&mut self.cache.lock(), SCHEMA_VERSIONS, 1)? as u64)
    }

    fn next_internal(&self, cache: &mut Cache, counter: Oid, start: i64) -> Result<i64> {
        let reserve = |value: i64| value + INTERNAL_RESERVE as i64 - 1;
        self.advance(cache, counter, start, |value| Ok(value + 1), reserve).map(|(value, _)| value)
    }

    /// Gives back the reserves.
    pub fn close(&self) -> Result<()> {
        for (counter, mut state) in self.cache.lock().states.drain() {
            let position = state.position;
            self.save(counter, &mut state, position, Change::Reserve)?;
        }
        Ok(())
    }

    /// The next value, and the place in the log from which on no crash brings it back. `reserve` gives the last value
    /// of a reserve that starts with a given one.
    fn advance(
        &self,
        cache: &mut Cache,
        counter: Oid,
        start: i64,
        step: impl Fn(i64) -> Result<i64>,
        reserve: impl Fn(i64) -> i64,
    ) -> Result<(i64, Lsn)> {
        loop {
            let state = self.state(cache, counter, start)?;
            let last = state.position.value;
            let value = if state.position.is_called { step(last)? } else { last };
            // By value, not by count: the branches that share a counter may step it by different amounts.
            let is_reserved = |end: i64| value != last && (last.min(end)..=last.max(end)).contains(&value);
            if !state.reserved_to.is_some_and(is_reserved) {
                let end = reserve(value);
                if !self.save(counter, state, Position { value: end, is_called: true }, Change::Reserve)? {
                    continue;
                }
                state.reserved_to = Some(end);
            }
            state.position = Position { value, is_called: true };
            return Ok((value, state.logged_at));
        }
    }

    /// Stores a position that follows from the present one, and returns it. No reserve outlasts this.
    fn restate(
        &self,
        cache: &mut Cache,
        (counter, start): (Oid, i64),
        durability: Durability,
        new: impl Fn(Position) -> Result<Position>,
    ) -> Result<Position> {
        loop {
            let state = self.state(cache, counter, start)?;
            let position = new(state.position)?;
            if self.save(counter, state, position, Change::Restate(durability))? {
                (state.position, state.reserved_to) = (position, None);
                return Ok(position);
            }
        }
    }

    /// A position that no proxy has gone beyond.
    fn latest(&self, cache: &mut Cache, (counter, start): (Oid, i64)) -> Result<Position> {
        cache.states.entry(counter).and_modify(|state| state.generation = UNCHECKED);
        Ok(self.state(cache, counter, start)?.position)
    }

    fn state<'a>(&self, cache: &'a mut Cache, counter: Oid, start: i64) -> Result<&'a mut CounterState> {
        let fresh = Position { value: start, is_called: false };
        let state = cache.states.entry(counter).or_insert(CounterState {
            position: fresh,
            reserved_to: None,
            logged_at: Lsn::default(),
            stored: None,
            generation: UNCHECKED,
        });
        let generation = generation_of(&self.store);
        if state.generation != generation {
            let stored = self.store.begin().peek(self.branch, &counter.0.to_be_bytes()).sql()?;
            let position = match stored.as_deref().map(|bytes| bytes.split_first_chunk()) {
                None => fresh,
                Some(Some((value, [called, ..]))) => {
                    Position { value: i64::from_be_bytes(*value), is_called: *called != 0 }
                }
                Some(_) => return Err(error!(DATA_CORRUPTED, "counter {} is damaged", counter.0)),
            };
            if stored != state.stored {
                (state.position, state.reserved_to, state.stored) = (position, None, stored);
            }
            state.generation = generation;
        }
        Ok(state)
    }

    /// False if another proxy has stored a position since this one last looked.
    fn save(&self, counter: Oid, state: &mut CounterState, position: Position, change: Change) -> Result<bool> {
        let (key, mut bytes) = (counter.0.to_be_bytes(), position.value.to_be_bytes().to_vec());
        bytes.push(u8::from(position.is_called));
        let (mut transaction, generation) = (self.store.begin(), std::mem::replace(&mut state.generation, UNCHECKED));
        if let Some(member) = self.store.member() {
            if transaction.get(self.branch, &key).sql()? != state.stored {
                return Ok(false);
            }
            bytes.extend([member, self.store.now().0].into_iter().flat_map(u64::to_be_bytes));
        }
        if change != Change::Reserve {
            transaction.announce();
        }
        transaction.put(self.branch, &key, &bytes).sql()?;
        state.logged_at = match transaction.commit(if let Change::Restate(durability) = change {
            durability
        } else {
            Durability::Deferred
        }) {
            Err(StorageError::Conflict) => return Ok(false),
            // At worst some numbers are skipped.
            Err(StorageError::OutcomeUnknown) if change == Change::Reserve => return Ok(false),
            committed => committed.sql()?,
        };
        (state.stored, state.generation) = (Some(bytes), generation);
        Ok(true)
    }
}

/// Changes whenever another proxy may have restated a counter.
fn generation_of(store: &Store) -> u64 {
    if store.is_clustered() { store.names_generation() } else { 0 }
}
