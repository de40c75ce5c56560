//! The allocator: what it counts, and how long it keeps freed memory.

use std::alloc::{GlobalAlloc, Layout};
use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use libmimalloc_sys::{mi_collect, mi_malloc, mi_option_set, mi_option_t, mi_realloc, mi_zalloc};
use mimalloc::MiMalloc;
use minuet_types::heap::{self, Gauge};

use crate::machine;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

struct Counting;

/// Every block is aligned to this, and the calls that take no alignment are quicker.
const WORD: usize = size_of::<usize>();
/// mimalloc keeps all of a block that shrinks by less than half, which for a cached column is memory that nothing counts.
const MOVED_WHEN_SHRUNK: Range<usize> = 4 << 10..4 << 20;

// SAFETY: each call is passed on to mimalloc with at least its alignment, and counting allocates nothing.
#[allow(unsafe_code)]
unsafe impl GlobalAlloc for Counting {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        heap::note(layout.size() as isize);
        unsafe { if layout.align() <= WORD { mi_malloc(layout.size()).cast() } else { MiMalloc.alloc(layout) } }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        heap::note(layout.size() as isize);
        unsafe { if layout.align() <= WORD { mi_zalloc(layout.size()).cast() } else { MiMalloc.alloc_zeroed(layout) } }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        heap::note(-(layout.size() as isize));
        unsafe { MiMalloc.dealloc(block, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        if MOVED_WHEN_SHRUNK.contains(&layout.size()) && new_size < layout.size() / 8 * 7 {
            // SAFETY: the new size is the smaller, so both blocks hold so many bytes, and the layout stays valid.
            return unsafe {
                let smaller = self.alloc(Layout::from_size_align_unchecked(new_size, layout.align()));
                if !smaller.is_null() {
                    smaller.copy_from_nonoverlapping(block, new_size);
                    self.dealloc(block, layout);
                }
                smaller
            };
        }
        heap::note(new_size as isize - layout.size() as isize);
        unsafe {
            if layout.align() <= WORD {
                mi_realloc(block.cast(), new_size).cast()
            } else {
                MiMalloc.realloc(block, layout, new_size)
            }
        }
    }
}

/// `mi_option_purge_delay`, which the bindings do not name.
const PURGE_DELAY: mi_option_t = 15;
/// Below this limit, a few threads' huge pages would be much of it.
const MIN_LIMIT_FOR_HUGE_PAGES: usize = 512 << 20;
/// Within so much of the limit, or half of it, freed memory is given back at once.
const MARGIN_BYTES: usize = 256 << 20;
/// At the default of a second, a busy server keeps faulting in what it has just given back, and does a tenth less work.
const KEEPING_TIME: Duration = Duration::from_secs(10);
/// The process is taken to grow no faster than this.
const BYTES_PER_MILLISECOND: usize = 4 << 20;
const MIN_CHECK_INTERVAL: Duration = Duration::from_millis(10);

/// Freed memory is kept for a while, and memory comes in huge pages of 2 MB however little of one is used. Both save
/// page faults, and both stop near the limit. Call this before any other thread starts.
pub fn keep_within(limit_bytes: u64) {
    let limit = limit_bytes.try_into().unwrap_or(usize::MAX);
    heap::set_gauge(Gauge { limit, resident: machine::resident_bytes, purge });
    set_thrifty(limit, true);
    if let Err(cause) = thread::Builder::new().name("allocator".to_owned()).spawn(move || watch(limit)) {
        tracing::warn!("the server will be slower, as it keeps no freed memory: {cause}");
    }
}

fn watch(limit: usize) {
    let (threshold, mut is_thrifty, mut purged) = (limit - MARGIN_BYTES.min(limit / 2), true, Instant::now());
    loop {
        let resident = machine::resident_bytes().unwrap_or(0);
        // It relaxes only well below the threshold, or it would switch at each check.
        let is_near = resident > if is_thrifty { threshold / 8 * 7 } else { threshold };
        // The allocator looks at the clock only when more is freed, which in an idle server is never.
        let is_due = is_near && !is_thrifty || purged.elapsed() >= KEEPING_TIME;
        if std::mem::replace(&mut is_thrifty, is_near) != is_near {
            set_thrifty(limit, is_near);
        }
        if is_due {
            purge();
            purged = Instant::now();
        }
        let quiet = Duration::from_millis((threshold.saturating_sub(resident) / BYTES_PER_MILLISECOND) as u64);
        thread::sleep(quiet.clamp(MIN_CHECK_INTERVAL, KEEPING_TIME));
    }
}

#[allow(unsafe_code)]
fn set_thrifty(limit: usize, is_thrifty: bool) {
    // SAFETY: the call stores one word in the allocator's options, and either value of it is sound for any reader.
    unsafe { mi_option_set(PURGE_DELAY, if is_thrifty { 0 } else { KEEPING_TIME.as_millis() as _ }) };
    // The allocator has asked for huge pages before `main`, so its own option comes too late.
    #[cfg(target_os = "linux")]
    {
        let is_disabled = usize::from(is_thrifty || limit < MIN_LIMIT_FOR_HUGE_PAGES);
        // SAFETY: the call takes no pointer. A kernel that refuses it only leaves the server larger.
        unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, is_disabled, 0_usize, 0_usize, 0_usize) };
    }
}

#[allow(unsafe_code)]
fn purge() {
    // SAFETY: any thread may call this at any time, and it releases only memory that is free.
    unsafe { mi_collect(true) };
}
