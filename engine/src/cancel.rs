//! Stopping a running statement, from another thread or by its timeout.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use minuet_types::interrupt::{self, Entered, Interrupt};
use minuet_types::{Result, bail};
use minuet_wait::{CurrentEvent, Event, PageCounter, Statement};
use parking_lot::Mutex;

/// How often a long statement asks whether its client is still there.
const PROBE_INTERVAL: Duration = Duration::from_millis(500);
/// A short statement is checked no more often, and without a timeout it is spared reading the time.
const UNTIMED_CHECKS: u8 = 4;

#[derive(Default)]
pub struct Canceller {
    is_cancelled: AtomicBool,
    is_terminated: AtomicBool,
    clock: Mutex<Clock>,
    waiting_for: CurrentEvent,
    client: OnceLock<Box<dyn Peer>>,
    /// Of all the session's statements.
    pub(crate) pages: PageCounter,
}

/// The far end of a session.
pub trait Peer: Send + Sync {
    fn is_gone(&self) -> bool;
    /// Wakes a session that waits for its next message.
    fn stop_listening(&self);
}

#[derive(Default)]
struct Clock {
    deadline: Option<Instant>,
    next_probe: Option<Instant>,
    has_committed: bool,
    checks: u8,
}

impl Canceller {
    /// Fails the statement that is running, or else the next one, unless the request is discarded first.
    pub fn cancel(&self) {
        self.is_cancelled.store(true, Ordering::Relaxed);
    }

    pub fn is_cancelled(&self) -> bool {
        self.is_cancelled.load(Ordering::Relaxed)
    }

    /// For a request that has had its effect, or that came while the session was idle.
    pub fn discard_cancel(&self) {
        self.is_cancelled.store(false, Ordering::Relaxed);
    }

    /// Lets the statement go on, once its code has caught the cancel or the timeout.
    pub(crate) fn dismiss(&self) {
        self.discard_cancel();
        self.clock.lock().deadline.take_if(|deadline| *deadline <= Instant::now());
    }

    /// Fails this statement and every later one, with `ADMIN_SHUTDOWN`.
    pub fn terminate(&self) {
        self.is_terminated.store(true, Ordering::Relaxed);
        self.client.get().inspect(|client| client.stop_listening());
    }

    pub fn is_terminated(&self) -> bool {
        self.is_terminated.load(Ordering::Relaxed)
    }

    /// Ends the session soon after the client has gone, even in the middle of a statement or a wait.
    pub fn watch(&self, client: impl Peer + 'static) {
        self.client.get_or_init(|| Box::new(client));
    }

    /// Makes this thread's waits the session's, while no statement runs.
    pub fn enter(self: &Arc<Self>) -> minuet_wait::Entered {
        minuet_wait::enter(Arc::new(Between(self.clone())))
    }

    pub(crate) fn waiting_for(&self) -> Option<Event> {
        self.waiting_for.get()
    }

    /// It is too late to cancel the running statement, however slowly its client reads. An error would hide its effect.
    pub(crate) fn note_commit(&self) {
        self.clock.lock().has_committed = true;
    }

    /// Starts the clock. Until the result is dropped, this is what the thread's long loops poll.
    pub(crate) fn start_statement(self: &Arc<Self>, timeout: Option<Duration>) -> Result<Entered> {
        *self.clock.lock() = Clock { deadline: timeout.map(|timeout| Instant::now() + timeout), ..Clock::default() };
        self.check().map(|()| interrupt::enter(self.clone()))
    }
}

impl Statement for Canceller {
    fn is_interrupted(&self) -> bool {
        self.check().is_err()
    }

    fn show(&self, event: Option<Event>) -> Option<Event> {
        self.waiting_for.replace(event)
    }

    fn pages(&self) -> Option<&PageCounter> {
        Some(&self.pages)
    }
}

/// The waits of a session between its statements, which only its termination ends.
struct Between(Arc<Canceller>);

impl Statement for Between {
    fn is_interrupted(&self) -> bool {
        self.0.is_terminated()
    }

    fn show(&self, event: Option<Event>) -> Option<Event> {
        self.0.show(event)
    }
}

impl Interrupt for Canceller {
    fn check(&self) -> Result<()> {
        if self.is_terminated() {
            bail!(ADMIN_SHUTDOWN, "terminating connection due to administrator command");
        }
        let mut clock = self.clock.lock();
        if self.is_cancelled.load(Ordering::Relaxed) && !clock.has_committed {
            bail!(QUERY_CANCELED, "canceling statement due to user request");
        }
        if clock.deadline.is_none() && clock.checks < UNTIMED_CHECKS {
            clock.checks += 1;
            return Ok(());
        }
        let now = Instant::now();
        if now >= *clock.next_probe.get_or_insert(now + PROBE_INTERVAL) {
            clock.next_probe = None;
            if self.client.get().is_some_and(|client| client.is_gone()) {
                self.terminate();
                bail!(ADMIN_SHUTDOWN, "connection to client lost");
            }
        }
        if clock.deadline.is_some_and(|deadline| now >= deadline) && !clock.has_committed {
            bail!(QUERY_CANCELED, "canceling statement due to statement timeout");
        }
        Ok(())
    }
}
