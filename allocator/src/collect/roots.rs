//! Roots, where marking starts: tables of references, and the stacks of threads.
//!
//! The pool keeps a [`Record`] for each. The client holds a [`Root`] or a [`Thread`], which removes
//! the record when it is dropped.

use core::cell::Cell;
use core::marker::PhantomData;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use super::Rank;
use crate::arena::CONTROL_SLOT;
use crate::range::{align_up, pointer};
use crate::{Arena, Error, Range, os};

/// Whether a thread's stack and registers are roots. See [the module](super) for an example.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stack {
    /// They are ambiguous roots, so a local variable keeps its object alive.
    Scanned,
    /// They are not. At every instruction, all that the thread still needs is reached from a root.
    Ignored,
}

/// What a pool knows of a root table or a registered thread. It lies in a control slot of the arena.
pub(crate) struct Record {
    /// The table; or the thread's whole stack, which is given as empty if it is ignored.
    words: Range,
    pub rank: Rank,
    /// The thread's ID. It is `None` for a table.
    pub thread: Option<libc::pid_t>,
    /// How far down a stopped thread's stack is in use, saved registers included.
    pub stack_pointer: AtomicUsize,
    next: Cell<Option<&'static Record>>,
}

// SAFETY: `next` changes only under the pool's lock, which the collector holds while others read it.
unsafe impl Sync for Record {}

impl Record {
    /// Names the record in the event log. No other record has this number while this one lives.
    #[cfg(feature = "events")]
    pub fn id(&self) -> usize {
        core::ptr::from_ref(self).addr()
    }

    /// The address of each word that is a root. A thread must be stopped.
    pub fn fields(&self) -> impl Iterator<Item = *mut *mut u8> {
        const WORD: usize = size_of::<usize>();
        let Range { base, limit } = self.words;
        let is_scanned_stack = self.thread.is_some() && !self.words.is_empty();
        let first = if is_scanned_stack { self.stack_pointer.load(Relaxed) } else { base };
        if !(base..=limit).contains(&first) {
            os::die(format_args!("a registered thread is running on another stack than its own"));
        }
        (align_up(first, WORD)..limit).step_by(WORD).map(pointer)
    }
}

/// The linked list of a pool's records. The pool's lock guards it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Records {
    pub(super) first: Option<&'static Record>,
}

impl Records {
    pub fn iter(self) -> impl Iterator<Item = &'static Record> {
        core::iter::successors(self.first, |record| record.next.get())
    }

    pub fn find_thread(self, thread: libc::pid_t) -> Option<&'static Record> {
        self.iter().find(|record| record.thread == Some(thread))
    }

    /// Adds a record, which is valid until it is removed. The arguments are its fields.
    pub fn add(
        &mut self,
        arena: &Arena,
        words: Range,
        rank: Rank,
        thread: Option<libc::pid_t>,
    ) -> Result<&'static Record, Error> {
        const { assert!(size_of::<Record>() <= CONTROL_SLOT) };
        let slot = pointer::<Record>(arena.take_control()?);
        let next = Cell::new(self.first);
        // SAFETY: the slot is ours until `remove`, and has room for a record.
        let record = unsafe {
            slot.write(Record { words, rank, thread, stack_pointer: AtomicUsize::new(0), next });
            &*slot
        };
        self.first = Some(record);
        Ok(record)
    }

    /// # Safety
    /// The record came from [`add`](Self::add) on this list with this arena, and is not used again.
    pub unsafe fn remove(&mut self, arena: &Arena, record: &Record) {
        let is_previous =
            |other: &&Record| other.next.get().is_some_and(|next| core::ptr::eq(next, record));
        match self.iter().find(is_previous) {
            Some(previous) => previous.next.set(record.next.get()),
            None => self.first = record.next.get(),
        }
        // SAFETY: the slot came from `add`, and has left the list.
        unsafe { arena.give_control(core::ptr::from_ref(record).addr()) };
    }
}

/// The pool that has a record. The trait keeps the pool's format out of the type of a [`Root`].
pub(crate) trait RecordOwner: Sync {
    /// # Safety
    /// The record is this pool's, and is not used again.
    unsafe fn remove_record(&self, record: &Record);
}

/// A table of references is a root until this is dropped. It comes from
/// [`Pool::add_root`](crate::Pool::add_root). See [the module](super) for an example.
#[must_use = "the table is a root only until this is dropped"]
pub struct Root<'p> {
    pub(crate) pool: &'p dyn RecordOwner,
    /// A record of `pool`, which nothing else removes.
    pub(crate) record: &'static Record,
}

impl Drop for Root<'_> {
    fn drop(&mut self) {
        // SAFETY: the record is the pool's, and this is its last use.
        unsafe { self.pool.remove_record(self.record) };
    }
}

/// Keeps a thread registered with a pool, until it is dropped. It comes from
/// [`Pool::register_thread`](crate::Pool::register_thread). See [the module](super) for an example.
#[must_use = "the thread is registered only until this is dropped"]
pub struct Thread<'p> {
    _root: Root<'p>,
    _not_send: PhantomData<*const ()>,
}

impl<'p> Thread<'p> {
    /// Wraps the root that stands for the calling thread.
    pub(crate) fn new(root: Root<'p>) -> Self {
        Self { _root: root, _not_send: PhantomData }
    }
}
