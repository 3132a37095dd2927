//! A static that is written once, in place. `OnceLock` passes its value through the stack, and a pool
//! is too large for that on the smallest thread stack.

use core::cell::UnsafeCell;
use core::mem::MaybeUninit;
use std::sync::Once;

/// A value that the first caller writes. It is never dropped.
pub(crate) struct OnceInPlace<T> {
    once: Once,
    value: UnsafeCell<MaybeUninit<T>>,
}

// SAFETY: one thread writes the value, and `Once` orders that before all who share it.
unsafe impl<T: Send + Sync> Sync for OnceInPlace<T> {}

impl<T> OnceInPlace<T> {
    pub const fn new() -> Self {
        Self { once: Once::new(), value: UnsafeCell::new(MaybeUninit::uninit()) }
    }

    /// The value. The first call has `write` make it, at the address that it is given.
    ///
    /// # Safety
    /// `write` writes a whole value.
    pub unsafe fn get_or_write(&self, write: impl FnOnce(*mut T)) -> &T {
        let place = self.value.get().cast::<T>();
        self.once.call_once(|| write(place));
        // SAFETY: the value has been written, and is never written again.
        unsafe { &*place }
    }
}
