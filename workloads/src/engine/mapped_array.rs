//! Arrays that get their memory from `mmap`, for a workload's own tables.
//!
//! A `Vec` would take its memory from `malloc`, which may be the allocator under test, and would
//! change that allocator's state and size before the measurement starts.

use std::ops::{Deref, DerefMut};
use std::ptr::{self, NonNull};

use crate::error::Failure;

/// The smallest page size, to which every mapping is aligned.
const MIN_PAGE_SIZE: usize = 4096;

/// A fixed-size array, every page of which has been touched, so that using it causes no page
/// fault during a timed run. Its elements are never dropped.
pub(crate) struct MappedArray<T> {
    start: NonNull<T>,
    len: usize,
}

// SAFETY: the array owns its elements, as a `Box<[T]>` does.
unsafe impl<T: Send> Send for MappedArray<T> {}
// SAFETY: as above.
unsafe impl<T: Sync> Sync for MappedArray<T> {}

impl<T> MappedArray<T> {
    /// Makes an array of `element(0)`, `element(1)` and so on, which are called in that order.
    pub fn from_fn(len: usize, mut element: impl FnMut(usize) -> T) -> Result<Self, Failure> {
        const { assert!(align_of::<T>() <= MIN_PAGE_SIZE && !std::mem::needs_drop::<T>()) };
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_POPULATE;
        let bytes = Self::mapping_size(len);
        // SAFETY: a new anonymous mapping disturbs nothing.
        let mapping = unsafe { libc::mmap(ptr::null_mut(), bytes, access, flags, -1, 0) };
        let start = match NonNull::new(mapping) {
            Some(start) if mapping != libc::MAP_FAILED => start.cast::<T>(),
            _ => {
                let cause = std::io::Error::last_os_error();
                let action = format!("map {bytes} bytes for the workload's own data");
                return Err(Failure::system(&action, cause));
            }
        };
        for index in 0..len {
            // SAFETY: the mapping is page-aligned and holds `len` elements.
            unsafe { start.add(index).write(element(index)) };
        }
        Ok(Self { start, len })
    }

    /// The bytes to map for `len` elements. `mmap` refuses a length of 0.
    fn mapping_size(len: usize) -> usize {
        len.saturating_mul(size_of::<T>()).max(1)
    }
}

impl<T: Default> MappedArray<T> {
    /// Makes an array of `len` default values.
    pub fn new(len: usize) -> Result<Self, Failure> {
        Self::from_fn(len, |_| T::default())
    }
}

impl<T> Deref for MappedArray<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: `from_fn` wrote all `len` elements.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl<T> DerefMut for MappedArray<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`, and the array is borrowed alone.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

impl<T> Drop for MappedArray<T> {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `from_fn` made, and nothing borrows it any more.
        unsafe { libc::munmap(self.start.as_ptr().cast(), Self::mapping_size(self.len)) };
    }
}
