//! The last guard of the memory limit, for what no operator counts: syntax trees, plans, messages and single values.
//!
//! The allocator notes each thread's allocations. A statement that has taken a large part of the limit fails once the
//! process comes near that limit. Small statements never do, so a server that is short of memory can still be inspected.

use std::cell::Cell;
use std::sync::OnceLock;

use crate::{Error, Result};

/// A statement is large from the limit divided by this.
const LARGE_DIVISOR: usize = 4;
/// This part of the limit is left for what is allocated between two checks.
const MARGIN_DIVISOR: usize = 8;

/// The process's memory, as the system sees it.
pub struct Gauge {
    pub limit: usize,
    /// None where the system does not tell.
    pub resident: fn() -> Option<usize>,
    /// Gives freed memory back to the system.
    pub purge: fn(),
}

static GAUGE: OnceLock<Gauge> = OnceLock::new();

thread_local! {
    /// Allocated less freed, since the statement began.
    static TAKEN: Cell<isize> = const { Cell::new(0) };
    /// The last size that [`require`] let pass, so that a growing value is not measured at each step.
    static APPROVED: Cell<usize> = const { Cell::new(0) };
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
}

/// Fails with 53200 unless there is room for so much more.
#[inline]
pub fn require(bytes: usize) -> Result<()> {
    const SMALL_BYTES: usize = 1 << 20;
    if bytes < SMALL_BYTES || (APPROVED.get() + 1..APPROVED.get() + SMALL_BYTES).contains(&bytes) {
        return Ok(());
    }
    check_room(bytes).inspect(|()| APPROVED.set(bytes))
}

/// Once it has failed it keeps failing, as a poll must.
pub(crate) fn check() -> Result<()> {
    if IS_EXHAUSTED.get() { Err(exhausted()) } else { check_room(0).inspect_err(|_| IS_EXHAUSTED.set(true)) }
}

fn check_room(more: usize) -> Result<()> {
    let is_large = |gauge: &&Gauge| more.saturating_add(TAKEN.get().max(0) as usize) > gauge.limit / LARGE_DIVISOR;
    let Some(Gauge { limit, resident, purge }) = GAUGE.get().filter(is_large) else { return Ok(()) };
    let fits = || resident().is_none_or(|resident| resident.saturating_add(more) <= limit - limit / MARGIN_DIVISOR);
    if fits() {
        return Ok(());
    }
    purge();
    if fits() { Ok(()) } else { Err(exhausted()) }
}

fn exhausted() -> Error {
    error!(OUT_OF_MEMORY, "out of memory")
        .with_detail("The statement would take the server past its memory limit.")
        .with_hint("Do the work in smaller parts, or raise the server's --memory-limit.")
}
