//! The list of a pool's buffers, through which the pool traps them and a collector reads them.

use core::cell::Cell;
use core::ptr::null;

use super::Buffer;

/// A buffer's place in a [`BufferList`]. Each pointer is null at its end of the list.
pub(super) struct Links {
    previous: Cell<*const Buffer>,
    next: Cell<*const Buffer>,
}

impl Links {
    pub const fn new() -> Self {
        Self { previous: Cell::new(null()), next: Cell::new(null()) }
    }
}

/// A doubly linked list whose links are in the buffers themselves. The pool's lock guards it.
pub(crate) struct BufferList {
    first: *const Buffer,
}

// SAFETY: through the list, another thread uses only what `Buffer` allows the holder of the lock.
unsafe impl Send for BufferList {}

impl BufferList {
    pub const fn new() -> Self {
        Self { first: null() }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Buffer> {
        // SAFETY: a buffer in the list is live, as `insert` requires.
        unsafe {
            core::iter::successors(self.first.as_ref(), |buffer| buffer.links.next.get().as_ref())
        }
    }

    /// # Safety
    /// The buffer is in no list. It stays valid, and does not move, until it is removed.
    pub unsafe fn insert(&mut self, buffer: &Buffer) {
        if let Some(first) = self.iter().next() {
            first.links.previous.set(buffer);
        }
        buffer.links.next.set(self.first);
        self.first = buffer;
    }

    /// # Safety
    /// The buffer is in this list.
    pub unsafe fn remove(&mut self, buffer: &Buffer) {
        let previous = buffer.links.previous.get();
        let next = buffer.links.next.get();
        // SAFETY: the neighbours are in the list too, and so are live.
        unsafe {
            match previous.as_ref() {
                Some(previous) => previous.links.next.set(next),
                None => self.first = next,
            }
            if let Some(next) = next.as_ref() {
                next.links.previous.set(previous);
            }
        }
    }
}
