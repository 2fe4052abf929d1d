//! Keeps the process small: it needs far more to start than to route.

use rustix::mm::{Advice, madvise};

/// Returns the free heap to the kernel, and does what [`release_code`] does.
pub fn release() {
    release_code();
    #[cfg(target_env = "gnu")]
    // SAFETY: `malloc_trim` takes only a number.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Unmaps this program's code and constants. Most of those pages are seldom used, and the rest are faulted in again.
pub fn release_code() {
    unsafe extern "C" {
        // The linker puts these symbols at the two ends of the read-only part of the program.
        static __executable_start: u8;
        static etext: u8;
    }
    let (start, page) = (&raw const __executable_start, rustix::param::page_size());
    let len = ((&raw const etext).addr() - start.addr()) / page * page;
    // SAFETY: the range is a read-only mapping of the program's file, so it reads the same afterwards.
    let _ = unsafe { madvise(start.cast_mut().cast(), len, Advice::LinuxDontNeed) };
}

/// Lets the packets that one thread reads fill the memory that another has freed.
pub fn share_one_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: `mallopt` takes only two numbers.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}
