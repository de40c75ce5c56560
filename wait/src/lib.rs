//! The one way in which a statement's thread blocks: it names what it waits for, and gives up when it is cancelled.
//!
//! A thread that works for a statement [`enter`]s it. Code at any depth, in storage as in the executors, then waits with
//! [`until`], or with [`blocking`] where giving up is not possible. Other threads' waits are never shown or interrupted.
//!
//! This crate is one of the server's internals.

mod pages;

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::{Duration, Instant};

pub use self::pages::{PageCounter, PageCounts, count_page};

/// The longest that a thread which waits can go without noticing an interrupt.
pub const SLICE: Duration = Duration::from_millis(10);

/// What a thread waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Lock,
    LogSync,
    PageRead,
    /// Changed pages have filled memory.
    Checkpoint,
    /// A bulk commit, during which no other snapshot can be taken.
    Snapshot,
    Memnode,
    /// A result that another thread is computing.
    Worker,
    /// Other sessions, which must end first.
    Disconnect,
    ClientRead,
    ClientWrite,
    Sleep,
}

impl Event {
    /// In their order.
    const ALL: [Event; 11] = {
        use Event::*;
        [Lock, LogSync, PageRead, Checkpoint, Snapshot, Memnode, Worker, Disconnect, ClientRead, ClientWrite, Sleep]
    };

    /// Its `wait_event_type` and `wait_event`, which are PostgreSQL's where it has such a wait.
    pub fn names(self) -> (&'static str, &'static str) {
        match self {
            Event::Lock => ("Lock", "transactionid"),
            Event::LogSync => ("IO", "WALSync"),
            Event::PageRead => ("IO", "DataFileRead"),
            Event::Checkpoint => ("IPC", "CheckpointDone"),
            Event::Snapshot => ("IPC", "Snapshot"),
            Event::Memnode => ("IPC", "Memnode"),
            Event::Worker => ("IPC", "ExecuteGather"),
            Event::Disconnect => ("IPC", "BackendTermination"),
            Event::ClientRead => ("Client", "ClientRead"),
            Event::ClientWrite => ("Client", "ClientWrite"),
            Event::Sleep => ("Timeout", "PgSleep"),
        }
    }
}

/// What one thread waits for, for others to see.
#[derive(Default)]
pub struct CurrentEvent(AtomicU8);

impl CurrentEvent {
    #[inline]
    pub fn get(&self) -> Option<Event> {
        Event::ALL.get(usize::from(self.0.load(Relaxed).wrapping_sub(1))).copied()
    }

    #[inline]
    pub fn replace(&self, event: Option<Event>) -> Option<Event> {
        let before = self.get();
        self.0.store(event.map_or(0, |event| event as u8 + 1), Relaxed);
        before
    }
}

/// A statement, as its waits see it.
pub trait Statement: Send + Sync {
    fn is_interrupted(&self) -> bool;

    /// Shows what it waits for now, and returns what was shown before.
    fn show(&self, _event: Option<Event>) -> Option<Event> {
        None
    }

    fn pages(&self) -> Option<&PageCounter> {
        None
    }
}

/// The statement has been cancelled, or has run out of time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interrupted;

thread_local! {
    static CURRENT: RefCell<Option<Arc<dyn Statement>>> = const { RefCell::new(None) };
    static IS_SHIELDED: Cell<bool> = const { Cell::new(false) };
}

/// Puts the enclosing statement back when it is dropped.
#[must_use]
pub struct Entered(Option<Arc<dyn Statement>>);

/// Makes this thread's waits those of the statement.
pub fn enter(statement: Arc<dyn Statement>) -> Entered {
    Entered(CURRENT.replace(Some(statement)))
}

impl Drop for Entered {
    fn drop(&mut self) {
        CURRENT.set(self.0.take());
    }
}

/// Calls `step` until it has a result. Each call may block for about the time that it is given.
pub fn until<T>(event: Event, mut step: impl FnMut(Duration) -> Option<T>) -> Result<T, Interrupted> {
    blocking(event, || {
        loop {
            if let Some(result) = step(SLICE) {
                return Ok(result);
            }
            if is_interrupted() {
                return Err(Interrupted);
            }
        }
    })
}

/// For long work that does not wait.
pub fn is_interrupted() -> bool {
    !IS_SHIELDED.get() && with_current(|statement| statement.is_interrupted()) == Some(true)
}

pub fn sleep(event: Event, length: Duration) -> Result<(), Interrupted> {
    let started = Instant::now();
    until(event, |slice| {
        std::thread::sleep(slice.min(length.saturating_sub(started.elapsed())));
        (started.elapsed() >= length).then_some(())
    })
}

/// For a wait that must run to its end, such as a commit's for the disk, or that looks for interrupts itself. Of nested
/// waits, the outermost is shown.
pub fn blocking<T>(event: Event, wait: impl FnOnce() -> T) -> T {
    struct Shown(Option<Event>);
    impl Drop for Shown {
        fn drop(&mut self) {
            with_current(|statement| statement.show(self.0));
        }
    }
    let outer = Shown(with_current(|statement| statement.show(Some(event))).flatten());
    if outer.0.is_some() {
        with_current(|statement| statement.show(outer.0));
    }
    wait()
}

/// Runs work in which no wait gives up, since an error would hide that it has had its effect.
pub fn shielded<T>(work: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            IS_SHIELDED.set(self.0);
        }
    }
    let _restore = Restore(IS_SHIELDED.replace(true));
    work()
}

fn with_current<T>(call: impl FnOnce(&dyn Statement) -> T) -> Option<T> {
    CURRENT.with_borrow(|current| current.as_deref().map(call))
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use super::*;

    #[derive(Default)]
    struct Cancelled(Mutex<Option<Event>>);

    impl Statement for Cancelled {
        fn is_interrupted(&self) -> bool {
            true
        }

        fn show(&self, event: Option<Event>) -> Option<Event> {
            std::mem::replace(&mut self.0.lock().unwrap(), event)
        }
    }

    #[test]
    fn a_cancelled_statement_gives_up_waiting_unless_it_is_shielded() {
        let _entered = enter(Arc::new(Cancelled::default()));
        assert_eq!(sleep(Event::Sleep, Duration::MAX), Err(Interrupted));
        let mut steps = [None, None, Some(7)].into_iter();
        assert_eq!(shielded(|| until(Event::Memnode, |_| steps.next().flatten())), Ok(7));
    }

    #[test]
    fn the_outermost_wait_is_shown_for_as_long_as_it_lasts() {
        let statement = Arc::new(Cancelled::default());
        let (_entered, shown) = (enter(statement.clone()), || *statement.0.lock().unwrap());
        assert_eq!(blocking(Event::Lock, || [blocking(Event::Memnode, shown), shown()]), [Some(Event::Lock); 2]);
        assert_eq!(shown(), None);
    }
}
