//! Numbers that are never handed out twice, whatever the branch and whether or not the transaction commits: oids,
//! catalog stamps, row numbers and users' sequences. Branches share them, so generated keys never collide.
//!
//! Each counter's stored position runs ahead of its real one. The store has one log, so a commit that uses a number is
//! durable only after the position that covers it. A crash skips the rest of the reserve; a clean stop does not.
//!
//! In a cluster each proxy has its own reserve, as each session has with PostgreSQL's CACHE. A position is stored only
//! over the one that the proxy last saw, and `setval` makes all proxies look again.

use foldhash::HashMap;
use minuet_storage::{BranchId, Durability, Error as StorageError, Store};
use minuet_types::{Result, bail, error};
use parking_lot::Mutex;

use crate::{Oid, OrSqlError, Sequence, Stamp};

/// The tree that holds the counters, roles and privileges. No database can have this name.
const SYSTEM_TREE: &str = "";
const OIDS: Oid = Oid(0);
const STAMPS: Oid = Oid(1);
const ROW_NUMBERS: Oid = Oid(2);
/// As in PostgreSQL, lower oids belong to the system.
pub(crate) const FIRST_USER_OID: i64 = 16384;
/// The upper half names other branches' objects in the system catalogs.
const LAST_USER_OID: i64 = i32::MAX as i64;
const SEQUENCE_RESERVE: i64 = 32;
const INTERNAL_RESERVE: i64 = 4096;
/// The generation of a state that must be compared with what is stored.
const UNCHECKED: u64 = u64::MAX;

pub struct Counters {
    store: Store,
    branch: BranchId,
    states: Mutex<HashMap<Oid, State>>,
}

struct State {
    position: Position,
    /// How many more values the stored position covers.
    reserve: i64,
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
#[derive(Clone, Copy)]
struct Position {
    value: i64,
    /// Whether `value` has been handed out.
    is_called: bool,
}

impl Counters {
    pub fn open(store: &Store) -> Result<Counters> {
        let tree = store.ensure_tree(SYSTEM_TREE).sql()?;
        Ok(Counters { store: store.clone(), branch: tree.main, states: Mutex::default() })
    }

    /// Whether a tree of this name is a database.
    pub fn is_database(tree_name: &str) -> bool {
        tree_name != SYSTEM_TREE && !tree_name.contains('/')
    }

    pub(crate) fn system_branch(&self) -> BranchId {
        self.branch
    }

    pub fn next_oid(&self) -> Result<Oid> {
        match self.next_internal(OIDS, FIRST_USER_OID)? {
            oid if oid <= LAST_USER_OID => Ok(Oid(oid as u32)),
            _ => bail!(PROGRAM_LIMIT_EXCEEDED, "out of object identifiers"),
        }
    }

    pub(crate) fn next_stamp(&self) -> Result<Stamp> {
        Ok(Stamp(self.next_internal(STAMPS, 1)? as u64))
    }

    pub fn next_row_number(&self) -> Result<i64> {
        self.next_internal(ROW_NUMBERS, 1)
    }

    fn next_internal(&self, counter: Oid, start: i64) -> Result<i64> {
        self.advance(counter, start, INTERNAL_RESERVE, |value| Ok(value + 1))
    }

    pub fn next_value(&self, sequence: &Sequence) -> Result<i64> {
        let Sequence { name, min, max, .. } = sequence;
        self.advance(sequence.counter, sequence.start, SEQUENCE_RESERVE, |value| {
            match (value.checked_add(sequence.increment), sequence.increment > 0) {
                (Some(next), _) if (*min..=*max).contains(&next) => Ok(next),
                (_, ascending) if sequence.cycle => Ok(if ascending { *min } else { *max }),
                (_, ascending) => {
                    let (end, limit) = if ascending { ("maximum", max) } else { ("minimum", min) };
                    bail!(
                        SEQUENCE_GENERATOR_LIMIT_EXCEEDED,
                        "nextval: reached {end} value of sequence \"{name}\" ({limit})"
                    )
                }
            }
        })
    }

    pub fn set_value(&self, sequence: &Sequence, value: i64, is_called: bool) -> Result<()> {
        let Sequence { name, min, max, .. } = sequence;
        if !(*min..=*max).contains(&value) {
            bail!(
                NUMERIC_VALUE_OUT_OF_RANGE,
                "setval: value {value} is out of bounds for sequence \"{name}\" ({min}..{max})"
            );
        }
        self.restate(sequence, Durability::Synced, |_| Ok(Position { value, is_called }))
    }

    /// For a sequence whose options change. It goes on from where it is, with a reserve counted by its new step.
    pub fn keep_position(&self, old: &Sequence, new: &Sequence) -> Result<()> {
        let Sequence { min, max, .. } = new;
        self.restate(old, Durability::Deferred, |position @ Position { value, .. }| {
            if !(*min..=*max).contains(&value) {
                bail!(
                    INVALID_PARAMETER_VALUE,
                    "RESTART value ({value}) must lie from MINVALUE ({min}) up to MAXVALUE ({max})"
                );
            }
            Ok(position)
        })
    }

    fn restate(
        &self,
        sequence: &Sequence,
        durability: Durability,
        new: impl Fn(Position) -> Result<Position>,
    ) -> Result<()> {
        let mut states = self.states.lock();
        loop {
            let state = self.state(&mut states, sequence.counter, sequence.start)?;
            let position = new(state.position)?;
            if self.save(sequence.counter, state, position, Change::Restate(durability))? {
                (state.position, state.reserve) = (position, 0);
                return Ok(());
            }
        }
    }

    /// The sequence's last value, and whether that has been handed out.
    pub fn position(&self, sequence: &Sequence) -> Result<(i64, bool)> {
        let mut states = self.states.lock();
        states.entry(sequence.counter).and_modify(|state| state.generation = UNCHECKED);
        let position = self.state(&mut states, sequence.counter, sequence.start)?.position;
        Ok((position.value, position.is_called))
    }

    /// Gives back the reserves.
    pub fn close(&self) -> Result<()> {
        for (counter, mut state) in self.states.lock().drain() {
            let position = state.position;
            self.save(counter, &mut state, position, Change::Reserve)?;
        }
        Ok(())
    }

    fn advance(&self, counter: Oid, start: i64, reserve: i64, step: impl Fn(i64) -> Result<i64>) -> Result<i64> {
        let mut states = self.states.lock();
        loop {
            let state = self.state(&mut states, counter, start)?;
            let value = if state.position.is_called { step(state.position.value)? } else { state.position.value };
            if state.reserve == 0 {
                let ahead = std::iter::successors(Some(value), |value| step(*value).ok());
                let (covered, last) = (1..=reserve).zip(ahead).last().unwrap_or((1, value));
                if !self.save(counter, state, Position { value: last, is_called: true }, Change::Reserve)? {
                    continue;
                }
                state.reserve = covered;
            }
            (state.position, state.reserve) = (Position { value, is_called: true }, state.reserve - 1);
            return Ok(value);
        }
    }

    fn state<'a>(&self, states: &'a mut HashMap<Oid, State>, counter: Oid, start: i64) -> Result<&'a mut State> {
        let fresh = Position { value: start, is_called: false };
        let state =
            states.entry(counter).or_insert(State { position: fresh, reserve: 0, stored: None, generation: UNCHECKED });
        let generation = if self.store.is_clustered() { self.store.names_generation() } else { 0 };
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
                (state.position, state.reserve, state.stored) = (position, 0, stored);
            }
            state.generation = generation;
        }
        Ok(state)
    }

    /// False if another proxy has stored a position since this one last looked.
    fn save(&self, counter: Oid, state: &mut State, position: Position, change: Change) -> Result<bool> {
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
        match transaction.commit(if let Change::Restate(durability) = change {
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
