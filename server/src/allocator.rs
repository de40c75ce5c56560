//! The allocator: what it counts, and how long it keeps freed memory.

use std::alloc::{GlobalAlloc, Layout};
use std::thread;
use std::time::Duration;

use libmimalloc_sys::{mi_collect, mi_option_set, mi_option_t};
use mimalloc::MiMalloc;
use minuet_types::heap::{self, Gauge};

use crate::machine;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

struct Counting;

// SAFETY: each call is passed on unchanged, and counting allocates nothing.
#[allow(unsafe_code)]
unsafe impl GlobalAlloc for Counting {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        heap::note(layout.size() as isize);
        unsafe { MiMalloc.alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        heap::note(layout.size() as isize);
        unsafe { MiMalloc.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        heap::note(-(layout.size() as isize));
        unsafe { MiMalloc.dealloc(block, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        heap::note(new_size as isize - layout.size() as isize);
        unsafe { MiMalloc.realloc(block, layout, new_size) }
    }
}

/// `mi_option_purge_delay`, which the bindings do not name.
const PURGE_DELAY: mi_option_t = 15;
/// From this limit up, the part that no share uses has room for freed memory that is kept.
const ROOMY_BYTES: u64 = 2 << 30;
/// At the default of a second, a busy server keeps faulting in what it has just given back, and does a tenth less work.
const KEEPING_TIME: Duration = Duration::from_secs(10);

/// Freed memory is kept for a while, and memory comes in huge pages of 2 MB however little of one is used. Both save
/// page faults, and either takes a server that sorts within 128 MB past it. Call this before any other thread starts.
#[allow(unsafe_code)]
pub fn keep_within(limit_bytes: u64) {
    let limit = limit_bytes.try_into().unwrap_or(usize::MAX);
    heap::set_gauge(Gauge { limit, resident: machine::resident_bytes, purge });
    let is_roomy = limit_bytes >= ROOMY_BYTES;
    // SAFETY: the call stores a number in the allocator's options, which no other thread is there to read.
    unsafe { mi_option_set(PURGE_DELAY, if is_roomy { KEEPING_TIME.as_millis() as _ } else { 0 }) };
    if is_roomy {
        if let Err(cause) = thread::Builder::new().name("allocator".to_owned()).spawn(give_back_periodically) {
            tracing::warn!("an idle server will keep the memory that it has freed: {cause}");
        }
    } else {
        // The allocator has asked for huge pages before `main`, so its own option comes too late.
        #[cfg(target_os = "linux")]
        // SAFETY: the call takes no pointer. A kernel that refuses it only leaves the server larger.
        unsafe {
            libc::prctl(libc::PR_SET_THP_DISABLE, 1_usize, 0_usize, 0_usize, 0_usize)
        };
    }
}

/// The allocator looks at the clock only when more is freed, which in an idle server is never.
fn give_back_periodically() {
    loop {
        thread::sleep(KEEPING_TIME);
        purge();
    }
}

#[allow(unsafe_code)]
fn purge() {
    // SAFETY: any thread may call this at any time, and it releases only memory that is free.
    unsafe { mi_collect(true) };
}
