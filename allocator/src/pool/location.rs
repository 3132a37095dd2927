//! Where a pool's state lies: in the `Pool` itself, or in a mapping at which its arena can reach it.
//!
//! `arena::pool_list` says why the arena needs that.

use super::{PoolClass, PoolState};
use crate::Arena;
use crate::arena::{PoolMapping, lock_unless_stuck};
use crate::range::pointer;
use crate::sync::Lock;

type LockedState<C> = Lock<PoolState<C>>;

pub(super) enum Location<C> {
    /// For the pools of the process's heap, which trims them itself; and for any other pool, if the
    /// system refuses it a mapping.
    Inline(LockedState<C>),
    /// The pool is in its arena's list.
    Listed(PoolMapping),
}

impl<C: PoolClass> Location<C> {
    pub fn inline(class: C) -> Self {
        Self::Inline(Lock::new(PoolState::new(class)))
    }

    /// A state that the arena can trim. [`release`](Self::release) must be called before it is
    /// dropped, or else it is leaked.
    pub fn listed(arena: &Arena, class: C) -> Self {
        let Some(mapping) = arena.map_pool_state::<LockedState<C>>() else {
            return Self::inline(class);
        };
        // SAFETY: the mapping has room for the state, which stays there until `release`.
        unsafe {
            pointer::<LockedState<C>>(mapping.state).write(Lock::new(PoolState::new(class)));
            arena.add_pool(mapping, trim::<C>);
        }
        Self::Listed(mapping)
    }

    #[inline(always)]
    pub fn state(&self) -> &LockedState<C> {
        match self {
            Self::Inline(state) => state,
            // SAFETY: `listed` wrote the state, and nothing calls this after `release`.
            Self::Listed(mapping) => unsafe { &*pointer(mapping.state) },
        }
    }

    /// Gives the arena all the class's memory, and ends a listed state.
    ///
    /// # Safety
    /// The arena is the pool's. No block is used again, and this is only dropped afterwards.
    pub unsafe fn release(&self, arena: &Arena) {
        // SAFETY: the caller's promise. The pool leaves the list first, since a class that is
        // finished must not be trimmed.
        unsafe {
            match *self {
                Self::Inline(ref state) => state.lock().class.finish(arena),
                Self::Listed(mapping) => {
                    arena.remove_pool(mapping);
                    self.state().lock().class.finish(arena);
                    pointer::<LockedState<C>>(mapping.state).drop_in_place();
                    arena.unmap_pool_state(mapping);
                }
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
