//! The last guard of the memory limit, for what no operator counts: syntax trees, plans, messages and single values.
//!
//! The allocator notes each thread's allocations. A statement fails once the process comes near the limit, and a large one
//! first. The smallest never do, so a server that is short of memory can still be inspected.

use std::cell::Cell;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::{Error, Result, interrupt};

/// A statement that takes less is never refused.
const SMALL_BYTES: usize = 1 << 20;
/// A statement is large from the limit divided by this.
const LARGE_DIVISOR: usize = 4;
/// This part of the limit is left for what is allocated between two checks,
const MARGIN_DIVISOR: usize = 8;
/// or this part, if the statement is not large.
const LAST_MARGIN_DIVISOR: usize = 12;

/// The process's memory, as the system sees it.
pub struct Gauge {
    pub limit: usize,
    /// None where the system does not tell.
    pub resident: fn() -> Option<usize>,
    /// Gives freed memory back to the system.
    pub purge: fn(),
}

static GAUGE: OnceLock<Gauge> = OnceLock::new();
/// The sum of all threads' [`PROMISE`]. Without it, many statements could each be granted the same room.
static PROMISED: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    /// Allocated less freed, since the statement began.
    static TAKEN: Cell<isize> = const { Cell::new(0) };
    /// The last size that [`require`] let pass, so that a growing value is not measured at each step.
    static APPROVED: Cell<usize> = const { Cell::new(0) };
    /// Room that [`require`] has granted since the last poll, and that the system may not count yet.
    static PROMISE: Cell<usize> = const { Cell::new(0) };
    static IS_EXHAUSTED: Cell<bool> = const { Cell::new(false) };
}

/// Until this is called there is no limit. Only the first call counts.
pub fn set_gauge(gauge: Gauge) {
    GAUGE.get_or_init(|| gauge);
}

/// For the allocator. Freed bytes are negative.
#[inline]
pub fn note(bytes: isize) {
    TAKEN.set(TAKEN.get().wrapping_add(bytes));
}

/// What this thread has allocated so far no longer counts against it.
pub fn start_afresh() {
    TAKEN.set(0);
    APPROVED.set(0);
    IS_EXHAUSTED.set(false);
    promise(0);
}

/// Fails with 53200 unless there is room for so much more, which the caller is about to fill.
#[inline]
pub fn require(bytes: usize) -> Result<()> {
    if bytes < SMALL_BYTES || (APPROVED.get() + 1..APPROVED.get() + SMALL_BYTES).contains(&bytes) {
        return Ok(());
    }
    // Only a statement's threads are sure to give a promise up. More than the limit must not overflow the sum.
    promise(GAUGE.get().filter(|_| interrupt::current().is_some()).map_or(0, |gauge| bytes.min(gauge.limit)));
    check_room(bytes, bytes - PROMISE.get()).inspect(|()| APPROVED.set(bytes)).inspect_err(|_| promise(0))
}

/// Like [`require`], but it sets nothing aside.
#[inline]
pub fn foresee(bytes: usize) -> Result<()> {
    if bytes < SMALL_BYTES { Ok(()) } else { check_room(bytes, bytes) }
}

/// For what a session keeps between its statements, however small.
pub fn require_room_to_keep() -> Result<()> {
    GAUGE.get().map_or(Ok(()), |gauge| gauge.check(0, MARGIN_DIVISOR))
}

/// Once it has failed it keeps failing, as a poll must.
pub(crate) fn check() -> Result<()> {
    promise(0);
    if IS_EXHAUSTED.get() { Err(exhausted()) } else { check_room(0, 0).inspect_err(|_| IS_EXHAUSTED.set(true)) }
}

#[inline]
fn promise(bytes: usize) {
    let old = PROMISE.replace(bytes);
    if old != bytes {
        PROMISED.fetch_add(bytes.wrapping_sub(old), Relaxed);
    }
}

/// For a statement that is to grow by `growth`, of which `unpromised` is not in [`PROMISED`].
fn check_room(growth: usize, unpromised: usize) -> Result<()> {
    match (GAUGE.get(), growth.saturating_add(TAKEN.get().max(0) as usize)) {
        (None, _) | (_, ..SMALL_BYTES) => Ok(()),
        (Some(gauge), size) if size > gauge.limit / LARGE_DIVISOR => gauge.check(unpromised, MARGIN_DIVISOR),
        (Some(gauge), _) => gauge.check(unpromised, LAST_MARGIN_DIVISOR),
    }
}

impl Gauge {
    fn check(&self, more: usize, margin_divisor: usize) -> Result<()> {
        let room = (self.limit - self.limit / margin_divisor).checked_sub(PROMISED.load(Relaxed).saturating_add(more));
        let fits = || (self.resident)().is_none_or(|resident| room.is_some_and(|room| resident <= room));
        if fits() {
            return Ok(());
        }
        (self.purge)();
        if fits() { Ok(()) } else { Err(exhausted()) }
    }
}

fn exhausted() -> Error {
    error!(OUT_OF_MEMORY, "out of memory")
        .with_detail("The statement would take the server past its memory limit.")
        .with_hint("Do the work in smaller parts, or raise the server's --memory-limit.")
}
