//! The methods that only a collected pool has: making points, roots and threads, and collecting.

use super::{Ams, Collections};
use crate::collect::roots::{Record, RecordOwner};
use crate::collect::stack::stack_bounds;
use crate::collect::{Format, Rank, Root, SegmentBuffer, Stack, Thread, world};
use crate::events::logged;
use crate::{AllocationPoint, Error, Pool, Range, os};

impl<F: Format> RecordOwner for Pool<'_, Ams<F>> {
    unsafe fn remove_record(&self, record: &Record) {
        // SAFETY: the caller's promise.
        let remove = || unsafe { self.lock().class.roots.remove(self.arena(), record) };
        #[cfg(feature = "events")]
        let id = record.id();
        logged!(self.arena(), Calls, remove(), |_| "pool_remove_root {} {id:x}", self.serial);
    }
}

impl<'p, F: Format> Pool<'p, Ams<F>> {
    /// An allocation point for objects whose references have the buffer's rank set. See
    /// [`collect`](crate::collect) for an example.
    ///
    /// # Errors
    ///
    /// [`Error::CommitLimit`] or [`Error::System`] if there is no memory for its descriptor.
    ///
    /// # Safety
    ///
    /// The client keeps every guarantee of `docs/collection.md`. Above all: each thread that
    /// allocates or touches an object is registered, and each block that is committed is an object
    /// in the format `F`.
    pub unsafe fn object_point(
        &'p self,
        buffer: impl Into<SegmentBuffer>,
    ) -> Result<AllocationPoint<'p, Ams<F>>, Error> {
        #[cfg(feature = "events")]
        {
            self.lock().class.pool_serial = self.serial;
        }
        self.any_segment_point(buffer.into().rank_set())
    }

    /// Makes a table of words a root, until the result is dropped. See [`collect`](crate::collect)
    /// for an example.
    ///
    /// # Errors
    ///
    /// [`Error::CommitLimit`] or [`Error::System`] if there is no memory to record it.
    ///
    /// # Safety
    ///
    /// Until the result is dropped, the table stays valid, each word holds what its rank says, and
    /// only registered threads change it.
    pub unsafe fn add_root(&self, table: *const [usize], rank: Rank) -> Result<Root<'_>, Error> {
        logged!(
            self.arena(),
            Calls,
            self.add_root_unlogged(table, rank),
            |root| "pool_add_root {} {:x} {} {}",
            self.serial,
            root.as_ref().map_or(0, |root| root.record.id()),
            crate::collect::RankSet::of(rank),
            table.len()
        )
    }

    fn add_root_unlogged(&self, table: *const [usize], rank: Rank) -> Result<Root<'_>, Error> {
        let base = table.cast::<usize>().expose_provenance();
        let words = Range::at(base, table.len() * size_of::<usize>());
        let record = self.retry_after_reclaim(|_| {
            self.lock().class.roots.add(self.arena(), words, rank, None)
        })?;
        Ok(Root { pool: self, record })
    }

    /// Has the calling thread stopped for each collection, by `SIGPWR`, until the result is dropped.
    /// See [`collect`](crate::collect) for an example.
    ///
    /// A collection aborts the program if the thread has exited without dropping the result, or if
    /// its stack is to be scanned and it is running on another.
    ///
    /// # Errors
    ///
    /// - [`Error::Unsupported`] if the thread is registered with this pool already.
    /// - [`Error::CommitLimit`] or [`Error::System`] if there is no memory to record it.
    /// - [`Error::System`] if the C library cannot tell where its stack is.
    pub fn register_thread(&self, stack: Stack) -> Result<Thread<'_>, Error> {
        let root = logged!(
            self.arena(),
            Calls,
            self.add_thread(stack),
            |root| "pool_add_thread {} {:x} {}",
            self.serial,
            root.as_ref().map_or(0, |root| root.record.id()),
            u8::from(stack == Stack::Scanned)
        )?;
        Ok(Thread::new(root))
    }

    /// Adds the root that stands for the calling thread.
    fn add_thread(&self, stack: Stack) -> Result<Root<'_>, Error> {
        world::prepare_thread();
        let words = match stack {
            Stack::Scanned => stack_bounds()?,
            Stack::Ignored => Range::EMPTY,
        };
        let thread = os::thread_id();
        if self.lock().class.roots.find_thread(thread).is_some() {
            return Err(Error::Unsupported("the thread is registered already"));
        }
        let record = self.retry_after_reclaim(|_| {
            self.lock().class.roots.add(self.arena(), words, Rank::Ambiguous, Some(thread))
        })?;
        Ok(Root { pool: self, record })
    }

    /// Collects now. It needs no memory, and never fails. See [`collect`](crate::collect) for an
    /// example.
    pub fn collect(&self) {
        let collect = || {
            let state = &mut *self.lock();
            state.class.collect(self.arena(), &state.buffers);
        };
        logged!(self.arena(), Calls, collect(), |_| "pool_collect {}", self.serial);
    }

    /// Sets what [`Format::begin_marking`] is given.
    #[doc(hidden)]
    pub fn set_format_context(&self, context: usize) {
        self.lock().class.format_context = context;
    }

    /// Its collections so far. See [`collect`](crate::collect) for an example.
    pub fn collections(&self) -> Collections {
        self.lock().class.stats.clone()
    }
}
