//! The allocator's mutex. Unlike the standard one, it is never poisoned and never changes `errno`.

use core::cell::UnsafeCell;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::AtomicU32;

use super::protocol::lock as protocol;
use crate::os;

/// How often a thread tries a held lock before it sleeps. That takes a few microseconds: longer than
/// a refill or a flush holds a lock, and less than a sleep costs.
const SPINS: u32 = 200;

/// A value that one thread at a time may use.
pub(crate) struct Lock<T> {
    word: AtomicU32,
    value: UnsafeCell<T>,
}

// SAFETY: the value is reached only through a guard, of which there is one at a time.
unsafe impl<T: Send> Sync for Lock<T> {}

/// The right to use a [`Lock`]'s value. Dropping it unlocks.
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

    #[cfg(feature = "events")]
    pub fn get_mut(&mut self) -> &mut T {
        self.value.get_mut()
    }
}

#[cold]
fn wait_for(word: &AtomicU32) {
    protocol::acquire(word, SPINS, || os::wait(word, protocol::CONTENDED));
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
