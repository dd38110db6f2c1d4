//! Settings that suit glibc's allocator to blocks of a megabyte that pass between threads.
//!
//! By default it gives each thread an arena, which keeps what it once held, and it hands large
//! buffers back to the kernel only to fault them in again. With another C library this does
//! nothing.

/// Has all threads share one heap that keeps freed blocks, and empties that now and then.
#[cfg(target_env = "gnu")]
#[allow(unsafe_code, reason = "the allocator's settings have no safe wrapper")]
pub fn tune() {
    /// Above the largest buffer of a transfer, so that those come from the heap.
    const MAP_FROM_BYTES: i32 = 16 << 20;
    const KEEP_BYTES: i32 = 256 << 20;
    const TRIM_EVERY: std::time::Duration = std::time::Duration::from_secs(10);

    // SAFETY: `mallopt` takes only numbers, and `main` calls this before there is a second thread.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
        libc::mallopt(libc::M_MMAP_THRESHOLD, MAP_FROM_BYTES);
        libc::mallopt(libc::M_TRIM_THRESHOLD, KEEP_BYTES);
    }
    let trim = || {
        loop {
            std::thread::sleep(TRIM_EVERY);
            // SAFETY: `malloc_trim` is thread-safe, and touches only memory that is free.
            unsafe { libc::malloc_trim(0) };
        }
    };
    // Without the thread, memory merely stays at its peak.
    let _ = std::thread::Builder::new().name("trim".into()).spawn(trim);
}

#[cfg(not(target_env = "gnu"))]
pub fn tune() {}
