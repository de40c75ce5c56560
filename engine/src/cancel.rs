//! Stopping a running statement, from another thread or by its timeout.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use minuet_catalog::Interrupt;
use minuet_types::{Result, bail};
use parking_lot::Mutex;

#[derive(Default)]
pub struct Canceller {
    is_cancelled: AtomicBool,
    is_terminated: AtomicBool,
    deadline: Mutex<Option<Instant>>,
}

impl Canceller {
    /// Fails the statement that is running, if there is one.
    pub fn cancel(&self) {
        self.is_cancelled.store(true, Ordering::Relaxed);
    }

    /// Fails this statement and every later one, with `ADMIN_SHUTDOWN`.
    pub fn terminate(&self) {
        self.is_terminated.store(true, Ordering::Relaxed);
    }

    pub(crate) fn start_statement(&self, timeout: Option<Duration>) -> Result<()> {
        self.is_cancelled.store(false, Ordering::Relaxed);
        *self.deadline.lock() = timeout.map(|timeout| Instant::now() + timeout);
        self.check()
    }
}

impl Interrupt for Canceller {
    fn check(&self) -> Result<()> {
        if self.is_terminated.load(Ordering::Relaxed) {
            bail!(ADMIN_SHUTDOWN, "terminating connection due to administrator command");
        }
        if self.is_cancelled.load(Ordering::Relaxed) {
            bail!(QUERY_CANCELED, "canceling statement due to user request");
        }
        if self.deadline.lock().is_some_and(|deadline| Instant::now() >= deadline) {
            bail!(QUERY_CANCELED, "canceling statement due to statement timeout");
        }
        Ok(())
    }
}
