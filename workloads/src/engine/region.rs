//! Arrays in mappings of their own, so that the workload's data leaves no mark on `malloc`.

use std::ops::{Deref, DerefMut};
use std::ptr::{self, NonNull};

use crate::Failure;

/// A fixed-size array, every page of which has been touched.
pub(crate) struct Region<T> {
    start: NonNull<T>,
    len: usize,
}

// SAFETY: a region owns its elements, as a `Box<[T]>` does.
unsafe impl<T: Send> Send for Region<T> {}
// SAFETY: as above.
unsafe impl<T: Sync> Sync for Region<T> {}

impl<T> Region<T> {
    pub fn from_fn(len: usize, mut element: impl FnMut(usize) -> T) -> Result<Self, Failure> {
        const { assert!(align_of::<T>() <= 4096 && !std::mem::needs_drop::<T>()) };
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_POPULATE;
        // SAFETY: a new anonymous mapping disturbs nothing.
        let start = unsafe { libc::mmap(ptr::null_mut(), Self::bytes(len), access, flags, -1, 0) };
        let Some(start) = NonNull::new(start).filter(|_| start != libc::MAP_FAILED) else {
            let action = format!("map {} bytes for the workload's own data", Self::bytes(len));
            return Err(Failure::system(&action, std::io::Error::last_os_error()));
        };
        let start = start.cast::<T>();
        for index in 0..len {
            // SAFETY: the mapping is page-aligned and holds `len` elements.
            unsafe { start.add(index).write(element(index)) };
        }
        Ok(Self { start, len })
    }

    fn bytes(len: usize) -> usize {
        len.saturating_mul(size_of::<T>()).max(1)
    }
}

impl<T: Default> Region<T> {
    pub fn new(len: usize) -> Result<Self, Failure> {
        Self::from_fn(len, |_| T::default())
    }
}

impl<T> Deref for Region<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: `from_fn` wrote all `len` elements.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl<T> DerefMut for Region<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`, and the region is borrowed alone.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

impl<T> Drop for Region<T> {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `from_fn` made, and nothing borrows it any more.
        unsafe { libc::munmap(self.start.as_ptr().cast(), Self::bytes(self.len)) };
    }
}
