//! The allocator, and how long it keeps freed memory.

use libmimalloc_sys::{mi_option_set, mi_option_t};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// `mi_option_purge_delay`, which the bindings do not name.
const PURGE_DELAY: mi_option_t = 15;
/// From this limit up, the part that no share uses has room for what a second of work frees.
const ROOMY_BYTES: u64 = 2 << 30;

/// By default freed memory is kept for a second, which took a server that was sorting within 128 MB to 198 MB. Giving it
/// back at once kept that to 124 MB, but costs page faults. Call this before any other thread starts.
#[allow(unsafe_code)]
pub fn keep_within(limit_bytes: u64) {
    if limit_bytes < ROOMY_BYTES {
        // SAFETY: the call stores a number in the allocator's options, which no other thread is there to read.
        unsafe { mi_option_set(PURGE_DELAY, 0) };
    }
}
