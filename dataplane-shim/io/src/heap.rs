//! The C library's heap.

/// Gives the heap's free pages back to the kernel. glibc by itself returns only those at its end,
/// so a burst of large allocations would stay resident for good.
pub fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointer, holds the allocator's own locks, and touches only free memory.
    unsafe {
        libc::malloc_trim(0);
    }
}
