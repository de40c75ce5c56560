//! Stopping long work when its statement is cancelled or runs out of time.
//!
//! A thread that works for a statement [`enter`]s that statement's [`Interrupt`]. Any loop below can then [`poll`] it
//! without having it passed down. A poll compares two integers, so it is cheap enough for every row: the interrupt
//! itself is asked at most once per tick of a coarse clock.

use std::cell::{Cell, RefCell};
use std::cmp::Ordering;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, LazyLock};
use std::thread::{self, Thread};
use std::time::Duration;

use minuet_wait::{Event, PageCounter, Statement};

use crate::{Error, Result, heap};

/// The longest that a thread which polls can go without noticing an interrupt.
const TICK: Duration = minuet_wait::SLICE;
/// With this many threads of [`detached`] running, further work stays on the caller's thread.
const MAX_DETACHED_THREADS: usize = 64;

/// Tells long work and waits when to give up.
pub trait Interrupt: Statement {
    /// Fails once the statement has been cancelled or has run out of time.
    fn check(&self) -> Result<()>;
}

static TICKS: AtomicU32 = AtomicU32::new(1);

/// It parks after each tick until a poll has seen that tick, so an idle server does not wake up.
static CLOCK: LazyLock<Option<Thread>> = LazyLock::new(|| {
    let run = || {
        loop {
            thread::sleep(TICK);
            TICKS.fetch_add(1, Relaxed);
            thread::park();
        }
    };
    thread::Builder::new().name("interrupt clock".into()).spawn(run).ok().map(|handle| handle.thread().clone())
});

thread_local! {
    static CURRENT: RefCell<Option<Arc<dyn Interrupt>>> = const { RefCell::new(None) };
    /// The last tick at which this thread found that it may go on.
    static CHECKED_AT: Cell<u32> = const { Cell::new(0) };
}

/// Puts the enclosing interrupt back when it is dropped.
#[must_use]
pub struct Entered {
    outer: Option<Arc<dyn Interrupt>>,
    _waits: minuet_wait::Entered,
}

/// Makes `interrupt` the one that this thread polls, and that its waits belong to.
pub fn enter(interrupt: Arc<dyn Interrupt>) -> Entered {
    let entered = Entered { _waits: minuet_wait::enter(interrupt.clone()), outer: CURRENT.replace(Some(interrupt)) };
    if entered.outer.is_none() {
        heap::start_afresh();
    }
    entered
}

impl Drop for Entered {
    fn drop(&mut self) {
        if self.outer.is_none() {
            heap::start_afresh();
        }
        CURRENT.set(self.outer.take());
    }
}

/// The one that this thread polls, for another thread to [`enter`].
pub fn current() -> Option<Arc<dyn Interrupt>> {
    CURRENT.with_borrow(Clone::clone)
}

/// Fails if the statement that this thread works for must stop. It keeps failing, so an ignored error is not lost.
#[inline]
pub fn poll() -> Result<()> {
    if TICKS.load(Relaxed) == CHECKED_AT.get() { Ok(()) } else { check_now() }
}

#[cold]
fn check_now() -> Result<()> {
    let tick = TICKS.load(Relaxed);
    CURRENT.with_borrow(|current| {
        current.as_ref().map_or(Ok(()), |interrupt| interrupt.check().and_then(|()| heap::check()))
    })?;
    if let Some(clock) = &*CLOCK {
        CHECKED_AT.set(tick);
        clock.unpark();
    }
    Ok(())
}

/// Like [`minuet_wait::until`], with the statement's own error.
pub fn wait<T>(event: Event, step: impl FnMut(Duration) -> Option<T>) -> Result<T> {
    minuet_wait::until(event, step).map_err(|_| reason())
}

/// Waits for what another thread is computing. It fails if that thread has ended without a result.
pub fn receive<T>(receiver: &mpsc::Receiver<T>) -> Result<T> {
    let received = wait(Event::Worker, |slice| match receiver.recv_timeout(slice) {
        Err(RecvTimeoutError::Timeout) => None,
        ended => Some(ended),
    })?;
    received.map_err(|_| Error::internal("a worker thread has panicked"))
}

/// The error for a wait that was interrupted.
pub fn reason() -> Error {
    check_now().err().unwrap_or_else(|| error!(QUERY_CANCELED, "canceling statement due to user request"))
}

/// Leaves a library's callback, which has no way to return an error, for the enclosing [`catching`].
pub fn unwind(error: Error) -> ! {
    panic::resume_unwind(Box::new(error))
}

/// Runs work that may [`unwind`].
pub fn catching<T>(work: impl FnOnce() -> T) -> Result<T> {
    panic::catch_unwind(AssertUnwindSafe(work)).map_err(|payload| match payload.downcast::<Error>() {
        Ok(error) => *error,
        Err(other) => panic::resume_unwind(other),
    })
}

/// A stable sort that polls. If it fails, the items are left in some order.
pub fn sort_by<T>(items: &mut [T], compare: impl Fn(&T, &T) -> Ordering) -> Result<()> {
    catching(|| {
        items.sort_by(|left, right| match poll() {
            Ok(()) => compare(left, right),
            Err(error) => unwind(error),
        })
    })
}

/// Waits for work on other threads. That work is interrupted with the waiter's statement, or once the waiter is dropped.
pub struct Waiter(Arc<Awaited>);

struct Awaited {
    statement: Option<Arc<dyn Interrupt>>,
    is_abandoned: AtomicBool,
}

impl Waiter {
    pub fn for_current_statement() -> Waiter {
        Waiter(Arc::new(Awaited { statement: current(), is_abandoned: false.into() }))
    }

    /// What the work should [`enter`].
    pub fn interrupt(&self) -> Arc<dyn Interrupt> {
        self.0.clone()
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        self.0.is_abandoned.store(true, Relaxed);
    }
}

impl Statement for Awaited {
    fn is_interrupted(&self) -> bool {
        self.check().is_err()
    }

    fn pages(&self) -> Option<&PageCounter> {
        self.statement.as_ref()?.pages()
    }
}

impl Interrupt for Awaited {
    fn check(&self) -> Result<()> {
        if self.is_abandoned.load(Relaxed) {
            bail!(QUERY_CANCELED, "canceling work whose result is no longer needed");
        }
        self.statement.as_ref().map_or(Ok(()), |statement| statement.check())
    }
}

/// Runs a long computation that cannot poll, such as a library's, on a thread of its own.
///
/// If the statement must stop, this returns at once. The thread ends at its next poll, or when it has finished.
pub fn detached<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    // Each thread holds a clone, which counts them.
    static RUNNING: LazyLock<Arc<()>> = LazyLock::new(Arc::default);
    if Arc::strong_count(&RUNNING) > MAX_DETACHED_THREADS {
        return work().and_then(|value| poll().map(|()| value));
    }
    let (waiter, running, (sender, receiver)) = (Waiter::for_current_statement(), RUNNING.clone(), mpsc::channel());
    let interrupt = waiter.interrupt();
    let run = move || {
        let (_entered, _running) = (enter(interrupt), running);
        // Work that was interrupted may have ended early, so its result must not be used.
        let result = work().and_then(|value| poll().map(|()| value));
        // It fails only if the caller has stopped waiting.
        let _ = sender.send(result);
    };
    thread::Builder::new()
        .name("long function".into())
        .spawn(run)
        .map_err(|cause| error!(OUT_OF_MEMORY, "could not start a thread: {cause}"))?;
    receive(&receiver)?
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::SqlState;

    fn cancelled() -> Entered {
        enter(Waiter::for_current_statement().interrupt())
    }

    #[test]
    fn a_poll_fails_only_while_a_cancelled_statement_is_entered() {
        let entered = cancelled();
        assert!(poll().is_err() && poll().is_err());
        drop(entered);
        assert!(poll().is_ok());
    }

    #[test]
    fn an_interrupted_sort_loses_no_item() {
        let (_entered, mut items) = (cancelled(), vec![3, 1, 2]);
        assert_eq!(sort_by(&mut items, i32::cmp).unwrap_err().state, SqlState::QUERY_CANCELED);
        items.sort();
        assert_eq!(items, [1, 2, 3]);
    }

    #[test]
    fn the_result_of_interrupted_work_is_never_returned() {
        let _entered = cancelled();
        assert_eq!(detached(|| Ok(poll().is_ok())).unwrap_err().state, SqlState::QUERY_CANCELED);
    }

    #[test]
    fn detached_work_is_left_behind_and_then_stops() {
        let (_entered, (resume, resumed), (report, reported)) = (cancelled(), mpsc::channel(), mpsc::channel());
        let outcome = detached(move || {
            resumed.recv().map_err(Error::internal)?;
            report.send(poll()).map_err(Error::internal)
        });
        assert_eq!(outcome.unwrap_err().state, SqlState::QUERY_CANCELED);
        resume.send(()).unwrap();
        assert!(reported.recv().unwrap().is_err());
    }
}
