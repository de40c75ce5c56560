//! Advisory locks. They share the queues and the deadlock detection of row locks, and span a database's branches.

use foldhash::HashMap;
use minuet_catalog::{LockWait, Transaction};
use minuet_storage::LockMode;
use minuet_types::{Result, SqlState, Value, bail, error};

use crate::context::Context;

/// No key of a tree starts with it.
const KEY_TAG: u8 = 0xFE;
const MAX_HELD: usize = 100_000;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct AdvisoryLock {
    key: Vec<u8>,
    mode: LockMode,
}

/// The locks that outlast transactions: for each, a transaction that does nothing but hold it, and a count.
#[derive(Default)]
pub(crate) struct AdvisoryLocks(HashMap<AdvisoryLock, (Transaction, u64)>);

impl AdvisoryLocks {
    /// A proxy that loses its lease loses them.
    pub fn are_intact(&self) -> bool {
        self.0.values().all(|(holder, _)| holder.storage().check_locks().is_ok())
    }

    /// False if it was not held.
    pub fn release(&mut self, lock: &AdvisoryLock) -> bool {
        let Some((_, count)) = self.0.get_mut(lock) else { return false };
        *count -= 1;
        if *count == 0 {
            self.0.remove(lock);
        }
        true
    }
}

impl Context<'_> {
    /// Runs one of the `pg_…advisory_…` functions, whose names say what they do.
    pub fn advisory(&self, name: &str, args: &[Value]) -> Result<Value> {
        let numbers = args.iter().filter_map(Value::as_int).flat_map(i64::to_be_bytes);
        let mode = if name.ends_with("_shared") { LockMode::Shared } else { LockMode::Exclusive };
        let lock = AdvisoryLock { key: [KEY_TAG].into_iter().chain(numbers).collect(), mode };
        let void = Value::from("");
        if name.contains("_unlock") {
            self.attempt.make_final();
            if args.is_empty() {
                self.state.advisory.take();
                return Ok(void);
            }
            let was_held = self.state.advisory.borrow_mut().release(&lock);
            if !was_held {
                self.notice(error!(
                    WARNING,
                    "you don't own a lock of type {}Lock",
                    if mode == LockMode::Shared { "Share" } else { "Exclusive" }
                ));
            }
            return Ok(was_held.into());
        }
        let wait = if name.contains("_try_") { LockWait::NoWait } else { LockWait::Block };
        let taken = if name.contains("_xact_") {
            self.transaction.lock(self.connection.database.main, &lock.key, mode, wait)
        } else {
            self.hold(lock, wait)
        };
        match taken {
            _ if wait == LockWait::Block => taken.map(|()| void),
            Err(error) if error.state == SqlState::LOCK_NOT_AVAILABLE => Ok(false.into()),
            taken => taken.map(|()| true.into()),
        }
    }

    fn hold(&self, lock: AdvisoryLock, wait: LockWait) -> Result<()> {
        let held = &mut self.state.advisory.borrow_mut().0;
        if let Some((_, count)) = held.get_mut(&lock) {
            *count += 1;
        } else if held.len() >= MAX_HELD {
            bail!(OUT_OF_MEMORY, "a session can hold at most {MAX_HELD} advisory locks");
        } else {
            let holder = self.connection.begin(self.canceller);
            holder.set_lock_timeout(self.settings.lock_timeout);
            holder.lock(self.connection.database.main, &lock.key, lock.mode, wait)?;
            held.insert(lock.clone(), (holder, 1));
        }
        self.advisory_taken.borrow_mut().push(lock);
        Ok(())
    }
}
