//! The allocator of the server's program.
#![allow(unsafe_code)]

/// Frames are allocated on one thread and freed on another, which the system's allocator does slowly.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// `mi_option_purge_delay`, which the bindings do not name.
const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;

/// Keeps freed memory for a minute and not a second. Giving it back breaks up the huge pages of the caches.
/// Call it before any other thread starts.
pub(crate) fn hold_freed_memory() {
    // SAFETY: no other thread reads the options yet.
    unsafe { libmimalloc_sys::mi_option_set_default(PURGE_DELAY, 60_000) }
}
