//! Where a pool's state lies: in the `Pool` itself, or in a mapping at which its arena can reach it.
//!
//! `arena::pool_list` says why the arena needs that.

use core::mem::MaybeUninit;

use super::{PoolClass, PoolState};
use crate::Arena;
use crate::arena::{PoolMapping, lock_unless_stuck};
use crate::range::pointer;
use crate::sync::Lock;

type LockedState<C> = Lock<PoolState<C>>;

/// The place of a pool's state. It is a struct and not an enum, so that a state of several KiB can
/// be written in place, with no copy on the stack.
pub(super) struct Location<C> {
    /// The mapping of a pool that is in its arena's list.
    mapping: Option<PoolMapping>,
    /// The state, if there is no mapping. That is so for the pools of the process's heap, which
    /// trims them itself; and for any other pool, if the system refuses it a mapping.
    inline: MaybeUninit<LockedState<C>>,
}

impl<C: PoolClass> Location<C> {
    /// A location that the arena does not know of. It has no state until [`init`](Self::init).
    #[inline(always)]
    pub const fn inline() -> Self {
        Self { mapping: None, inline: MaybeUninit::uninit() }
    }

    /// As [`inline`](Self::inline), but the arena will be able to trim the class.
    #[inline(always)]
    pub fn listed(arena: &Arena) -> Self {
        Self { mapping: arena.map_pool_state::<LockedState<C>>(), inline: MaybeUninit::uninit() }
    }

    /// Writes the state. It is leaked unless [`release`](Self::release) is called.
    ///
    /// # Safety
    /// It is called once, with the pool's arena.
    #[inline(always)]
    pub unsafe fn init(&mut self, arena: &Arena, class: C) {
        // SAFETY: the place has room for the state, which stays there until `release`.
        unsafe {
            PoolState::create_in(Lock::create_in(self.place()), class);
            if let Some(mapping) = self.mapping {
                arena.add_pool(mapping, trim::<C>, is_locked::<C>);
            }
        }
    }

    #[inline(always)]
    fn place(&mut self) -> *mut LockedState<C> {
        self.mapping.map_or(self.inline.as_mut_ptr(), |mapping| pointer(mapping.state))
    }

    /// # Safety
    /// The state has been written, and not released.
    #[inline(always)]
    pub unsafe fn state(&self) -> &LockedState<C> {
        // SAFETY: the caller's promise.
        unsafe {
            match self.mapping {
                Some(mapping) => &*pointer(mapping.state),
                None => self.inline.assume_init_ref(),
            }
        }
    }

    /// Gives the arena all the class's memory, and drops the state.
    ///
    /// # Safety
    /// The arena is the pool's. Neither a block nor the state is used again.
    pub unsafe fn release(&mut self, arena: &Arena) {
        // SAFETY: the caller's promise. The pool leaves the list first, since a class that is
        // finished must not be trimmed.
        unsafe {
            if let Some(mapping) = self.mapping {
                arena.remove_pool(mapping);
            }
            self.state().lock().class.finish(arena);
            self.place().drop_in_place();
            if let Some(mapping) = self.mapping {
                arena.unmap_pool_state(mapping);
            }
        }
    }
}

/// # Safety
/// The address is that of the state of a listed pool of this arena, whose class is `C`.
unsafe fn trim<C: PoolClass>(state: usize, arena: &Arena) {
    // SAFETY: the caller's promise.
    let state = unsafe { &*pointer::<LockedState<C>>(state) };
    if let Some(mut state) = lock_unless_stuck(state) {
        state.class.trim(arena);
    }
}

/// # Safety
/// The address is that of the state of a listed pool, whose class is `C`.
unsafe fn is_locked<C: PoolClass>(state: usize) -> bool {
    // SAFETY: the caller's promise.
    unsafe { &*pointer::<LockedState<C>>(state) }.is_held()
}

#[cfg(test)]
mod tests {
    use core::alloc::Layout;

    use crate::classes::Mfs;
    use crate::params::Config;
    use crate::{Arena, Pool};

    fn pool_with_a_free_extent(arena: &Arena) -> Pool<'_, Mfs> {
        let pool = Pool::<Mfs>::new(arena, &Config::new()).unwrap();
        let layout = Layout::new::<u64>();
        let block = pool.alloc(layout).unwrap();
        // SAFETY: the block is this pool's, with this layout.
        unsafe { pool.free(block, layout) };
        pool
    }

    #[test]
    fn only_a_pool_that_was_locked_at_a_fork_is_passed_over() {
        let arena = Arena::new(&Config::new());
        let locked = pool_with_a_free_extent(&arena);
        let unlocked = pool_with_a_free_extent(&arena);
        let guard = locked.lock();
        arena.abandon_locked_pools();
        // Unlocking it shows whether the arena still tries its lock.
        drop(guard);

        arena.trim_pools();
        assert!(locked.stats().total_size > 0);
        assert_eq!(unlocked.stats().total_size, 0);
    }
}
