//! What a client does with an `ams` pool.

use core::marker::PhantomData;

use super::{Ams, Collections};
use crate::collect::roots::{Record, Registrar};
use crate::collect::{Format, Rank, Root, SegmentBuffer, Stack, Thread, world};
use crate::{AllocationPoint, Error, Pool, Range, os};

impl<F: Format> Registrar for Pool<'_, Ams<F>> {
    fn remove(&self, record: &Record) {
        self.lock().class.records.remove(self.arena(), record);
    }
}

impl<'p, F: Format> Pool<'p, Ams<F>> {
    /// An allocation point for objects whose references have the buffer's rank set.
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
        AllocationPoint::new(self, true, buffer.into())
    }

    /// Makes a table of words a root.
    ///
    /// # Safety
    ///
    /// Until the result is dropped, the table stays valid, each word holds what its rank says, and
    /// only registered threads change it.
    pub unsafe fn add_root(&self, table: *const [usize], rank: Rank) -> Result<Root<'_>, Error> {
        let words = Range::at(table.cast::<usize>().expose_provenance(), 8 * table.len());
        Ok(Root(self, self.lock().class.records.add(self.arena(), words, rank, None)?))
    }

    /// Has the calling thread stopped for each collection, by `SIGPWR`. The program is aborted if the
    /// thread exits without dropping the result, or is stopped on another stack that is to be scanned.
    pub fn register_thread(&self, stack: Stack) -> Result<Thread<'_>, Error> {
        world::prepare_thread();
        let whole = crate::collect::stack::stack_bounds()?;
        let thread = Some(os::thread_id());
        let records = &mut self.lock().class.records;
        if records.iter().any(|record| record.thread == thread) {
            return Err(Error::Unsupported("the thread is registered already"));
        }
        let record = records.add(
            self.arena(),
            if stack == Stack::Scanned { whole } else { Range::EMPTY },
            Rank::Ambiguous,
            thread,
        )?;
        Ok(Thread { _record: Root(self, record), _stays_on_its_thread: PhantomData })
    }

    /// Collects now.
    pub fn collect(&self) {
        let shared = &mut *self.lock();
        let (class, buffers) = shared.class_and_buffers();
        class.collect(self.arena(), buffers);
    }

    /// Its collections so far.
    pub fn collections(&self) -> Collections {
        self.lock().class.stats.clone()
    }
}
