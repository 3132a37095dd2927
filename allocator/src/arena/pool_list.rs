//! The list of an arena's pools, through which it takes back their free memory before a refusal.
//!
//! A `Pool` can be moved or forgotten, so the arena cannot point to it. Instead each pool keeps its
//! state in a mapping of its own, which starts with its [`Entry`] in this list. Like the `Pool`
//! itself, that page or two does not count toward the commit limit, so making a pool is never refused.
//!
//! The list's lock is taken before a pool's, and that before the arena's.

use core::ptr::null_mut;
use core::time::Duration;

use super::Arena;
use crate::os;
use crate::range::{Range, align_up, pointer};
use crate::sync::{Guard, Lock};

/// The pause between two tries at a lock.
const POLL_INTERVAL: Duration = Duration::from_micros(50);
/// How often a lock is tried before its pool is passed over. Waiting for ever could deadlock: the
/// holder may be this very thread, or one that the child of a `fork` does not have.
const MAX_POLLS: usize = 200;

/// Trims the pool whose state lies at this address.
pub(crate) type Trim = unsafe fn(usize, &Arena);

/// Says whether some thread has locked the pool whose state lies at this address.
pub(crate) type IsLocked = unsafe fn(usize) -> bool;

/// The start of a pool's mapping.
struct Entry {
    /// Each is null at its end of the list.
    previous: *mut Entry,
    next: *mut Entry,
    state: usize,
    trim: Trim,
    is_locked: IsLocked,
    /// Whether it was locked at a `fork` that made this process, and so will stay locked.
    is_abandoned: bool,
}

/// A pool's mapping, from [`Arena::map_pool_state`].
#[derive(Clone, Copy)]
pub(crate) struct PoolMapping {
    memory: Range,
    /// The address of the pool's state, which follows the entry.
    pub state: usize,
}

/// A doubly linked list whose links are in the pools' mappings.
pub(super) struct PoolList {
    first: *mut Entry,
    /// The mapping of the pool that was dropped last, or an empty range. With it, a program that
    /// makes a pool for each task needs no system call for that.
    spare: Range,
}

// SAFETY: the entries are used only under the list's lock, and every pool's state is `Sync`.
unsafe impl Send for PoolList {}

impl PoolList {
    pub const fn new() -> Self {
        Self { first: null_mut(), spare: Range::EMPTY }
    }
}

impl Drop for PoolList {
    fn drop(&mut self) {
        // SAFETY: no pool has the spare mapping.
        unsafe { unmap_unless_empty(self.spare) };
    }
}

/// # Safety
/// The range is a whole mapping that is not used again, or is empty.
unsafe fn unmap_unless_empty(memory: Range) {
    if !memory.is_empty() {
        // SAFETY: the caller's promise.
        unsafe { os::unmap(memory) };
    }
}

/// Takes a lock, unless it stays held for longer than any ordinary call of a pool takes.
pub(crate) fn lock_unless_stuck<T>(lock: &Lock<T>) -> Option<Guard<'_, T>> {
    for _ in 0..MAX_POLLS {
        if let Some(guard) = lock.try_lock() {
            return Some(guard);
        }
        os::sleep(POLL_INTERVAL);
    }
    None
}

impl Arena {
    /// Memory for a pool's state of the type `T`, unless the system has none.
    pub(crate) fn map_pool_state<T>(&self) -> Option<PoolMapping> {
        let offset = align_up(size_of::<Entry>(), align_of::<T>());
        let size = align_up(offset + size_of::<T>(), os::page_size());
        let memory = match self.take_spare_mapping(size, align_of::<T>()) {
            Some(spare) => spare,
            None => os::map(size, align_of::<T>())?,
        };
        Some(PoolMapping { memory, state: memory.base + offset })
    }

    fn take_spare_mapping(&self, size: usize, align: usize) -> Option<Range> {
        let _pass = self.pass_gate();
        let spare = &mut self.pools.lock().spare;
        if spare.size() < size || !spare.base.is_multiple_of(align) {
            return None;
        }
        Some(core::mem::take(spare))
    }

    /// Lists a pool, so that [`trim_pools`](Self::trim_pools) reaches it.
    ///
    /// # Safety
    /// The mapping is new, and holds the pool's state. Until the pool is removed, any thread may
    /// call `trim` and `is_locked` with that.
    pub(crate) unsafe fn add_pool(&self, mapping: PoolMapping, trim: Trim, is_locked: IsLocked) {
        let _pass = self.pass_gate();
        let mut list = self.pools.lock();
        let entry = pointer::<Entry>(mapping.memory.base);
        // SAFETY: the mapping has room for an entry, and those in the list are live.
        unsafe {
            entry.write(Entry {
                previous: null_mut(),
                next: list.first,
                state: mapping.state,
                trim,
                is_locked,
                is_abandoned: false,
            });
            if let Some(first) = list.first.as_mut() {
                first.previous = entry;
            }
        }
        list.first = entry;
    }

    /// Takes a pool off the list. No other thread is trimming it afterwards.
    ///
    /// # Safety
    /// The pool is in this arena's list.
    pub(crate) unsafe fn remove_pool(&self, mapping: PoolMapping) {
        let _pass = self.pass_gate();
        let mut list = self.pools.lock();
        // SAFETY: the entry and its neighbours are in the list, and so are live.
        unsafe {
            let Entry { previous, next, .. } = pointer::<Entry>(mapping.memory.base).read();
            match previous.as_mut() {
                Some(previous) => previous.next = next,
                None => list.first = next,
            }
            if let Some(next) = next.as_mut() {
                next.previous = previous;
            }
        }
    }

    /// Keeps the mapping for the next pool, and unmaps the one that was kept before.
    ///
    /// # Safety
    /// The mapping's pool is not in the list, and its state is not used again.
    pub(crate) unsafe fn unmap_pool_state(&self, mapping: PoolMapping) {
        let _pass = self.pass_gate();
        let old_spare = core::mem::replace(&mut self.pools.lock().spare, mapping.memory);
        // SAFETY: no pool had the spare mapping.
        unsafe { unmap_unless_empty(old_spare) };
    }

    /// Has each listed pool give the arena all the memory that it can do without.
    pub(crate) fn trim_pools(&self) {
        let _pass = self.pass_gate();
        let Some(list) = lock_unless_stuck(&self.pools) else { return };
        let mut next = list.first;
        // SAFETY: an entry and its pool's state are live while they are in the list.
        unsafe {
            while let Some(entry) = next.as_ref() {
                if !entry.is_abandoned {
                    (entry.trim)(entry.state, self);
                }
                next = entry.next;
            }
        }
    }

    /// For the child of a `fork`: never trims the pools that are locked now. The child lacks the
    /// threads that hold those locks, so each refusal would wait for them in vain.
    pub(crate) fn abandon_locked_pools(&self) {
        let _pass = self.pass_gate();
        let list = self.pools.lock();
        let mut next = list.first;
        // SAFETY: an entry and its pool's state are live while they are in the list.
        unsafe {
            while let Some(entry) = next.as_mut() {
                if (entry.is_locked)(entry.state) {
                    entry.is_abandoned = true;
                }
                next = entry.next;
            }
        }
    }
}
