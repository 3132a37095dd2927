//! Where marking starts: tables of references, and threads.

use core::cell::Cell;
use core::marker::PhantomData;
use core::sync::atomic::AtomicUsize;

use super::Rank;
use crate::arena::CONTROL_SLOT;
use crate::range::pointer;
use crate::{Arena, Error, Range};

/// Whether a thread's stack and registers are roots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stack {
    /// They are ambiguous roots, so a local variable keeps its object alive.
    Scanned,
    /// They are not. At every instruction, all that the thread still needs is reached from a root.
    Ignored,
}

/// A root, or a thread. It lies in a control slot, under its pool's lock.
pub(crate) struct Record {
    /// A table; or a thread's whole stack if that is scanned.
    pub words: Range,
    pub rank: Rank,
    pub thread: Option<libc::pid_t>,
    /// How far down a stopped thread's stack is in use, saved registers included.
    pub stack_pointer: AtomicUsize,
    next: Cell<Option<&'static Record>>,
}

// SAFETY: `next` changes only under the pool's lock, which the collector holds while others read it.
unsafe impl Sync for Record {}

#[derive(Clone, Copy, Default)]
pub(crate) struct Records {
    pub first: Option<&'static Record>,
}

impl Records {
    pub fn iter(self) -> impl Iterator<Item = &'static Record> {
        core::iter::successors(self.first, |record| record.next.get())
    }

    pub fn find_thread(self, thread: libc::pid_t) -> Option<&'static Record> {
        self.iter().find(|record| record.thread == Some(thread))
    }

    pub fn add(
        &mut self,
        arena: &Arena,
        words: Range,
        rank: Rank,
        thread: Option<libc::pid_t>,
    ) -> Result<&'static Record, Error> {
        const { assert!(size_of::<Record>() <= CONTROL_SLOT) };
        let slot = pointer::<Record>(arena.take_control()?);
        // SAFETY: the slot is ours until `remove`.
        let record = unsafe {
            slot.write(Record {
                words,
                rank,
                thread,
                stack_pointer: AtomicUsize::new(0),
                next: Cell::new(self.first),
            });
            &*slot
        };
        Ok(self.first.insert(record))
    }

    pub fn remove(&mut self, arena: &Arena, record: &Record) {
        match self.iter().find(|it| it.next.get().is_some_and(|next| core::ptr::eq(next, record))) {
            Some(before) => before.next.set(record.next.get()),
            None => self.first = record.next.get(),
        }
        // SAFETY: the slot came from `add`, and has left the list.
        unsafe { arena.give_control((record as *const Record).addr()) };
    }
}

/// A pool, as far as a registration needs to know it.
pub(crate) trait Registrar: Sync {
    fn remove(&self, record: &Record);
}

/// A table of references that is a root until this is dropped.
#[must_use = "the table is a root only until this is dropped"]
pub struct Root<'p>(pub(crate) &'p dyn Registrar, pub(crate) &'static Record);

impl Drop for Root<'_> {
    fn drop(&mut self) {
        self.0.remove(self.1);
    }
}

/// The calling thread is stopped for each collection until this is dropped.
#[must_use = "the thread is registered only until this is dropped"]
pub struct Thread<'p> {
    pub(crate) _record: Root<'p>,
    pub(crate) _stays_on_its_thread: PhantomData<*const ()>,
}
