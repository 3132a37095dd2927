//! The count of the bytes that the process's heap has allocated, and its place in the [`Counts`].
//!
//! The count cannot be had for free. A pop from a thread's bin and a push of the same block leave
//! no trace, so no slow path can work out how many there were. It is therefore kept only with the
//! feature `exact-counts`, which has `heap::counted` add each allocation here.

use super::Counts;

impl Counts {
    /// These counts of the process's pools, together with what its thread caches have allocated.
    #[cfg(feature = "exact-counts")]
    pub(crate) fn with_heap_allocations(mut self) -> Self {
        self.alloc_mutator = self.alloc_mutator.wrapping_add(exact::total());
        self
    }

    /// These counts of the process's pools, marked as lacking what its thread caches have allocated.
    #[cfg(not(feature = "exact-counts"))]
    pub(crate) fn with_heap_allocations(mut self) -> Self {
        self.alloc_mutator = 0;
        self.is_allocation_uncounted = true;
        self
    }
}

#[cfg(feature = "exact-counts")]
pub(crate) mod exact {
    use core::sync::atomic::AtomicU64;
    use core::sync::atomic::Ordering::Relaxed;

    use crate::arch::CacheLine;
    use crate::thread;

    /// The count is in this many parts, so that threads seldom write to the same cache line. It is
    /// a prime, since the addresses that pick a part are multiples of large powers of two.
    const PART_COUNT: usize = 61;

    struct Part {
        bytes: AtomicU64,
        _line: CacheLine,
    }

    static PARTS: [Part; PART_COUNT] =
        [const { Part { bytes: AtomicU64::new(0), _line: CacheLine } }; _];

    /// Counts bytes that the calling thread has allocated.
    #[inline]
    pub(crate) fn add(size: usize) {
        let part = core::ptr::from_ref(thread::bins()).addr() % PART_COUNT;
        PARTS[part].bytes.fetch_add(size as u64, Relaxed);
    }

    pub(super) fn total() -> u64 {
        PARTS.iter().map(|part| part.bytes.load(Relaxed)).fold(0, u64::wrapping_add)
    }
}
