//! [`Word`], which lets one piece of code run on the standard atomics and on loom's. So the loom
//! models check the very code that the allocator runs.

use core::sync::atomic::{AtomicU32, AtomicUsize, Ordering};

/// An atomic integer: the standard library's, or loom's in a model.
pub(crate) trait Word<T> {
    fn get(&self, order: Ordering) -> T;
    fn set(&self, value: T, order: Ordering);
    fn replace(&self, value: T, order: Ordering) -> T;
    /// Stores `new` if the word holds `old`, or else returns what it holds.
    fn replace_if(&self, old: T, new: T, success: Ordering, failure: Ordering) -> Result<T, T>;
}

macro_rules! impl_word {
    ($atomic:ty, $integer:ty) => {
        impl Word<$integer> for $atomic {
            #[inline(always)]
            fn get(&self, order: Ordering) -> $integer {
                self.load(order)
            }

            #[inline(always)]
            fn set(&self, value: $integer, order: Ordering) {
                self.store(value, order);
            }

            #[inline(always)]
            fn replace(&self, value: $integer, order: Ordering) -> $integer {
                self.swap(value, order)
            }

            #[inline(always)]
            fn replace_if(
                &self,
                old: $integer,
                new: $integer,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$integer, $integer> {
                self.compare_exchange(old, new, success, failure)
            }
        }
    };
}

impl_word!(AtomicU32, u32);
impl_word!(AtomicUsize, usize);
#[cfg(test)]
impl_word!(loom::sync::atomic::AtomicU32, u32);
#[cfg(test)]
impl_word!(loom::sync::atomic::AtomicUsize, usize);
