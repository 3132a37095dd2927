//! The allocator's mutex. Unlike the standard one, it is never poisoned and never changes `errno`.

use core::cell::UnsafeCell;
use core::marker::PhantomData;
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
    #[cfg(feature = "lock-stats")]
    pub times: super::times::Counters,
}

// SAFETY: the value is reached only through a guard, of which there is one at a time.
unsafe impl<T: Send> Sync for Lock<T> {}

/// The right to use a [`Lock`]'s value. Dropping it unlocks.
pub(crate) struct Guard<'a, T> {
    lock: &'a Lock<T>,
    /// Threads may share a guard only if they may share its value.
    _value: PhantomData<&'a mut T>,
}

impl<T> Lock<T> {
    pub const fn new(value: T) -> Self {
        Self {
            word: AtomicU32::new(0),
            value: UnsafeCell::new(value),
            #[cfg(feature = "lock-stats")]
            times: super::times::Counters::new(),
        }
    }

    /// Writes a lock but for its value, and returns the place for that. It is for a value that is too
    /// large to pass through the stack.
    ///
    /// # Safety
    /// The place is writable, and has a lock's layout. The caller writes the value before any use.
    #[inline(always)]
    pub unsafe fn create_in(place: *mut Self) -> *mut T {
        // SAFETY: the caller's promise.
        unsafe {
            (&raw mut (*place).word).write(AtomicU32::new(0));
            #[cfg(feature = "lock-stats")]
            (&raw mut (*place).times).write(super::times::Counters::new());
            UnsafeCell::raw_get(&raw const (*place).value)
        }
    }

    #[inline]
    pub fn lock(&self) -> Guard<'_, T> {
        if !protocol::try_acquire(&self.word) {
            #[cfg(feature = "lock-stats")]
            let _timer = self.times.time_waiting();
            wait_for(&self.word);
        }
        Guard { lock: self, _value: PhantomData }
    }

    /// Frees the lock in the child of a `fork`, in which its holder may not exist.
    ///
    /// # Safety
    /// The calling thread is the only one, does not hold the lock, and can use the value as it is.
    pub unsafe fn reset_in_child(&self) {
        protocol::release(&self.word, || ());
    }

    /// Whether some thread holds it. This only reads, so the child of a `fork` copies no page.
    pub fn is_held(&self) -> bool {
        protocol::is_held(&self.word)
    }

    /// Takes the lock only if that needs no waiting.
    #[inline]
    pub fn try_lock(&self) -> Option<Guard<'_, T>> {
        protocol::try_acquire(&self.word).then(|| Guard { lock: self, _value: PhantomData })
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
        unsafe { &*self.lock.value.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this guard holds the lock.
        unsafe { &mut *self.lock.value.get() }
    }
}

impl<T> Drop for Guard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        protocol::release(&self.lock.word, || os::wake_one(&self.lock.word));
    }
}
