//! Locking that ignores poisoning.
//!
//! A panic on a workload's thread is caught and reported as the run's failure. The other threads
//! must still be able to take their locks, in order to stop.

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

/// Locks `mutex`, even if a thread panicked while it held it.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Locks `mutex`, and sleeps on `signal` for as long as `must_wait` holds.
#[inline]
pub(crate) fn wait_while<'a, T>(
    signal: &Condvar,
    mutex: &'a Mutex<T>,
    must_wait: impl FnMut(&mut T) -> bool,
) -> MutexGuard<'a, T> {
    signal.wait_while(lock(mutex), must_wait).unwrap_or_else(PoisonError::into_inner)
}
