//! Has glibc's allocator give memory back, so that the limits on buffers are limits on the process too.

#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod glibc {
    /// Left alone, glibc learns from large requests to keep up to 64 MiB for each thread.
    /// Smaller buffers stay on the heap, where using one again costs no page faults.
    pub fn bound_spare_memory() {
        const LARGE: i32 = 4 << 20;
        // SAFETY: the calls take no pointer and may be made from any thread at any time.
        unsafe {
            libc::mallopt(libc::M_MMAP_THRESHOLD, LARGE);
            libc::mallopt(libc::M_TRIM_THRESHOLD, 2 * LARGE);
        }
    }

    /// Freed memory that lies below anything still in use is kept unless this is called.
    pub fn trim() {
        // SAFETY: as above.
        unsafe { libc::malloc_trim(1 << 20) };
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
mod glibc {
    pub fn bound_spare_memory() {}

    pub fn trim() {}
}

pub use glibc::{bound_spare_memory, trim};
