//! A lock that never allocates, is never poisoned, and can be held across `fork`.

use core::cell::UnsafeCell;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::AtomicU32;

use super::protocol;
use crate::os;

/// A few microseconds: longer than a refill or a flush holds a lock, and less than a sleep costs.
const SPINS: u32 = 200;

pub(crate) struct Lock<T> {
    word: AtomicU32,
    value: UnsafeCell<T>,
}

// SAFETY: the value is reached only through a guard, of which there is one at a time.
unsafe impl<T: Send> Sync for Lock<T> {}

pub(crate) struct Guard<'a, T>(&'a Lock<T>);

impl<T> Lock<T> {
    pub const fn new(value: T) -> Self {
        Self { word: AtomicU32::new(0), value: UnsafeCell::new(value) }
    }

    #[inline]
    pub fn lock(&self) -> Guard<'_, T> {
        if !protocol::try_acquire(&self.word) {
            wait_for(&self.word);
        }
        Guard(self)
    }

    pub fn get_mut(&mut self) -> &mut T {
        self.value.get_mut()
    }

    /// Takes the lock with no guard, so that no other thread holds it during a `fork`.
    pub fn lock_for_fork(&self) {
        core::mem::forget(self.lock());
    }

    /// Releases the lock, in the parent or in the child.
    ///
    /// # Safety
    /// This thread called [`lock_for_fork`](Self::lock_for_fork), and has not unlocked since.
    pub unsafe fn unlock_after_fork(&self) {
        drop(Guard(self));
    }
}

#[cold]
fn wait_for(word: &AtomicU32) {
    protocol::acquire(word, SPINS, || os::wait(word, protocol::WANTED));
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: this guard holds the lock.
        unsafe { &*self.0.value.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this guard holds the lock.
        unsafe { &mut *self.0.value.get() }
    }
}

impl<T> Drop for Guard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        protocol::release(&self.0.word, || os::wake_one(&self.0.word));
    }
}
