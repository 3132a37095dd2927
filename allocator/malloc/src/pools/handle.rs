//! What all handles share: their memory, and the count that keeps one from being destroyed before
//! those that depend on it.

use std::alloc::Layout;
use std::ptr::NonNull;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use weir_alloc::Error;

/// Moves a handle to the heap. Unlike `Box::new`, it does not abort if there is no memory.
pub(super) fn create<T>(handle: T) -> Result<NonNull<T>, Error> {
    const { assert!(size_of::<T>() > 0) };
    // SAFETY: the size is not 0.
    let place = unsafe { std::alloc::alloc(Layout::new::<T>()) };
    let place = NonNull::new(place.cast::<T>()).ok_or(Error::System)?;
    // SAFETY: the memory is new, and fits a `T`.
    unsafe { place.write(handle) };
    Ok(place)
}

/// # Safety
/// The handle is from [`create`], and is not used again.
pub(super) unsafe fn destroy<T>(handle: NonNull<T>) {
    // SAFETY: the caller's promise; and `create` allocates as a `Box` does.
    drop(unsafe { Box::from_raw(handle.as_ptr()) });
}

/// Counts the handles that depend on one: the pools of an arena, or the points and roots of a pool.
#[derive(Default)]
pub(super) struct Dependents(AtomicUsize);

/// One of the [`Dependents`], until it is dropped. It must be the last field of its handle, so that
/// it is dropped after those that use the other handle.
pub(super) struct Dependent(&'static AtomicUsize);

impl Dependents {
    pub fn add(&'static self) -> Dependent {
        self.0.fetch_add(1, Relaxed);
        Dependent(&self.0)
    }

    pub fn exist(&self) -> bool {
        self.0.load(Acquire) > 0
    }
}

impl Drop for Dependent {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Release);
    }
}
