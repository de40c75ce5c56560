//! Stopping a running statement, from another thread or by its timeout.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use minuet_catalog::Interrupt;
use minuet_types::{Result, bail};
use parking_lot::Mutex;

/// How often a long statement asks whether its client is still there.
const PROBE_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Canceller {
    is_cancelled: AtomicBool,
    is_terminated: AtomicBool,
    clock: Mutex<Clock>,
    is_client_gone: OnceLock<Box<dyn Fn() -> bool + Send + Sync>>,
}

#[derive(Default)]
struct Clock {
    deadline: Option<Instant>,
    next_probe: Option<Instant>,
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

    /// Ends the session soon after this says so, even in the middle of a statement or a wait.
    pub fn watch(&self, is_client_gone: impl Fn() -> bool + Send + Sync + 'static) {
        self.is_client_gone.get_or_init(|| Box::new(is_client_gone));
    }

    pub(crate) fn start_statement(&self, timeout: Option<Duration>) -> Result<()> {
        self.is_cancelled.store(false, Ordering::Relaxed);
        *self.clock.lock() = Clock { deadline: timeout.map(|timeout| Instant::now() + timeout), next_probe: None };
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
        let (mut clock, now) = (self.clock.lock(), Instant::now());
        if now >= *clock.next_probe.get_or_insert(now + PROBE_INTERVAL) {
            clock.next_probe = None;
            if self.is_client_gone.get().is_some_and(|is_gone| is_gone()) {
                self.terminate();
                bail!(ADMIN_SHUTDOWN, "connection to client lost");
            }
        }
        if clock.deadline.is_some_and(|deadline| now >= deadline) {
            bail!(QUERY_CANCELED, "canceling statement due to statement timeout");
        }
        Ok(())
    }
}
