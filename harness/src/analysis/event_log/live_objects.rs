//! The objects of a replayed collected pool that the log has not yet called dead.
//!
//! A log has no object's contents. So a replayed object is a stand-in: it has the logged size, and
//! no references. One root keeps all of them alive, each until the log says that it was reclaimed.

use std::collections::BTreeMap;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use weir_alloc::classes::Ams;
use weir_alloc::collect::{Format, Rank, Root};
use weir_alloc::{Error, Pool};

/// The slots of the first table. It doubles whenever it is full.
const FIRST_SLOTS: usize = 256;

/// The format of a stand-in, whose first word holds its size.
pub(super) struct StandIn;

// SAFETY: `pad` makes every object, and writes the word that `skip` reads.
unsafe impl Format for StandIn {
    unsafe fn skip(object: *mut u8) -> usize {
        // SAFETY: the caller passes an object.
        unsafe { object.cast::<usize>().read() }
    }

    unsafe fn scan(_: *mut u8, _: impl FnMut(*mut *mut u8)) {}

    unsafe fn pad(start: *mut u8, size: usize) {
        // SAFETY: every block has room for an aligned word.
        unsafe { start.cast::<usize>().write(size) }
    }
}

pub(super) type StandInPool = Pool<'static, Ams<StandIn>>;

#[derive(Default)]
pub(super) struct LiveObjects {
    /// Makes `table` a root. It is the first field, so that it is dropped before the table.
    root: Option<Root<'static>>,
    /// Each slot holds an object, or 0.
    table: Vec<AtomicUsize>,
    free_slots: Vec<usize>,
    /// Each object's slot, by its address in the log.
    slots: BTreeMap<u64, usize>,
}

impl LiveObjects {
    /// Makes sure that the next [`keep`](Self::keep) has a slot.
    pub fn make_room(&mut self, pool: &'static StandInPool) -> Result<(), Error> {
        if !self.free_slots.is_empty() {
            return Ok(());
        }
        let old_len = self.table.len();
        let mut table: Vec<_> = self.table.iter().map(|slot| slot.load(Relaxed).into()).collect();
        table.resize_with(FIRST_SLOTS.max(2 * old_len), AtomicUsize::default);
        let words = std::ptr::slice_from_raw_parts(table.as_ptr().cast(), table.len());
        // SAFETY: the table's memory outlives the root, and its slots hold objects or 0.
        self.root = Some(unsafe { pool.add_root(words, Rank::Exact) }?);
        self.free_slots.extend(old_len..table.len());
        self.table = table;
        Ok(())
    }

    /// Keeps an object alive, in the place of any that had the same address in the log.
    ///
    /// # Safety
    /// The object has just been committed in the pool that [`make_room`](Self::make_room) was given.
    pub unsafe fn keep(&mut self, logged_address: u64, object: NonNull<u8>) {
        let slot = self.free_slots.pop().expect("`make_room` was called");
        self.table[slot].store(object.as_ptr().expose_provenance(), Relaxed);
        if let Some(replaced) = self.slots.insert(logged_address, slot) {
            self.table[replaced].store(0, Relaxed);
            self.free_slots.push(replaced);
        }
    }

    /// Lets go of each object that starts at one of these addresses of the log.
    pub fn release(&mut self, logged_addresses: Range<u64>) {
        for (_, slot) in self.slots.extract_if(logged_addresses, |_, _| true) {
            self.table[slot].store(0, Relaxed);
            self.free_slots.push(slot);
        }
    }
}
