//! The slots that guarded blocks lie in. They follow each other in one reserved range.
//!
//! ```text
//! | a grain | MAX_SIZE bytes, with the block at their end | a grain |
//! ```
//!
//! Only the pages of a live block can be touched. A thread takes a slot by changing its state, and
//! is then the only one to write its record.

use core::cell::Cell;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::OnceLock;

use crate::arena::{grain, map};
use crate::heap::shards::ARENA;
use crate::heap::standalone::STANDALONE;
use crate::os;
use crate::range::{Range, align_up, pointer};
use crate::size_class::{CLASSES, MAX_SMALL};
use crate::unwind::Stack;

/// The kind that the address map gives for all the slots.
pub(in crate::heap) const GUARDED: u8 = STANDALONE - 1;
const _: () = assert!(GUARDED as usize >= CLASSES);

/// The largest guarded block.
pub(super) const MAX_SIZE: usize = MAX_SMALL;

/// The most guarded blocks that are live at once. Each adds two to the process's mappings, of which
/// Linux allows 65,530 by default.
const MAX_LIVE: usize = 256;
/// Twice as many, so that a freed block stays closed while at least [`MAX_LIVE`] others come and go.
const SLOTS: usize = 2 * MAX_LIVE;

/// The states of a slot that is not free. `CHANGING` means that a thread has taken it. The state of
/// a free slot is `Table::time` when it was given back, so the lowest is the oldest.
const LIVE: u64 = u64::MAX;
const CHANGING: u64 = u64::MAX - 1;

/// An allocation or a free.
#[derive(Clone, Copy)]
pub(super) struct Event {
    /// 0 if it has not happened.
    pub thread_id: libc::pid_t,
    pub stack: Stack,
}

impl Event {
    const NONE: Self = Self { thread_id: 0, stack: Stack::EMPTY };

    /// The present call. Its stack starts at the caller of the function that has `local`.
    pub fn now(local: &u8) -> Self {
        let mut event = Self { thread_id: os::thread_id(), stack: Stack::EMPTY };
        event.stack.capture(local);
        event
    }
}

/// What is known of a slot's latest block.
struct Record {
    /// It is empty if the slot has had none.
    block: Cell<Range>,
    allocation: Cell<Event>,
    free: Cell<Event>,
}

/// All zeros is a valid table, in which no slot has been used.
struct Table {
    states: [AtomicU64; SLOTS],
    /// How many slots are not free.
    taken: AtomicUsize,
    /// Counts the slots that were given back.
    time: AtomicU64,
    records: [Record; SLOTS],
}

// SAFETY: a record is read by others than its writer only for a live block, or for the report of a
// fault. That may then mix two blocks, but any mix of their words is a valid record.
unsafe impl Sync for Table {}

pub(super) struct Slots {
    range: Range,
    table: &'static Table,
}

/// It holds `None` if there was no memory for them.
static ALL: OnceLock<Option<Slots>> = OnceLock::new();

fn slot_size() -> usize {
    MAX_SIZE + 2 * grain()
}

impl Slots {
    /// The caller is inside the fork gate, so that no child finds them half made.
    pub fn get_or_create() -> Option<&'static Self> {
        let create_or_warn = || {
            let slots = Self::create();
            if slots.is_none() {
                os::warn(format_args!("`guard_every` is ignored: there is no room for its pages"));
            }
            slots
        };
        ALL.get_or_init(create_or_warn).as_ref()
    }

    fn create() -> Option<Self> {
        let memory = ARENA.map_metadata(align_up(size_of::<Table>(), os::page_size()))?;
        let Some(range) = Self::reserve_range() else {
            // SAFETY: nobody has seen the memory.
            unsafe { ARENA.unmap_metadata(memory) };
            return None;
        };
        // SAFETY: the memory is zero, has room for a table, and stays mapped.
        Some(Self { range, table: unsafe { &*pointer(memory.base) } })
    }

    fn reserve_range() -> Option<Range> {
        let range = os::reserve(SLOTS * slot_size(), grain())?;
        if !map::cover(range) {
            // SAFETY: nobody has seen the range.
            unsafe { os::unmap(range) };
            return None;
        }
        for base in (range.base..range.limit).step_by(slot_size()) {
            // SAFETY: the range is new, and the map covers it.
            unsafe { map::register(Range::at(base, slot_size()), GUARDED) };
        }
        Some(range)
    }

    /// The slot that has an address, if it has ever had a block. A signal handler may ask.
    pub fn find_used(address: usize) -> Option<Slot> {
        let slots = ALL.get()?.as_ref().filter(|slots| slots.range.has(address))?;
        let slot = Slot { slots, number: (address - slots.range.base) / slot_size() };
        (!slot.block().is_empty()).then_some(slot)
    }

    /// Takes the slot that has been free for longest, unless too many are taken.
    pub fn take(&'static self) -> Option<Slot> {
        let add_one = |taken| (taken < MAX_LIVE).then_some(taken + 1);
        self.table.taken.fetch_update(Relaxed, Relaxed, add_one).ok()?;
        loop {
            let states = self.table.states.iter().map(|state| state.load(Relaxed));
            let (number, state) = states.enumerate().min_by_key(|&(_, state)| state)?;
            let slot = Slot { slots: self, number };
            // This fails if another thread has picked the same slot.
            if state < CHANGING && slot.try_take_from(state) {
                return Some(slot);
            }
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Slot {
    slots: &'static Slots,
    number: usize,
}

impl Slot {
    fn state(self) -> &'static AtomicU64 {
        &self.slots.table.states[self.number]
    }

    fn record(self) -> &'static Record {
        &self.slots.table.records[self.number]
    }

    /// The address at which a block's pages end.
    pub fn end(self) -> usize {
        self.slots.range.base + (self.number + 1) * slot_size() - grain()
    }

    pub fn pages_of(self, block: Range) -> Range {
        Range::new(block.base & !(os::page_size() - 1), self.end())
    }

    /// Its latest block, live or not.
    pub fn block(self) -> Range {
        self.record().block.get()
    }

    pub fn allocation(self) -> Event {
        self.record().allocation.get()
    }

    /// The free of its latest block, if that has been freed.
    pub fn free(self) -> Option<Event> {
        Some(self.record().free.get()).filter(|event| event.thread_id != 0)
    }

    pub fn is_live(self) -> bool {
        self.state().load(Acquire) == LIVE
    }

    fn try_take_from(self, state: u64) -> bool {
        self.state().compare_exchange(state, CHANGING, Acquire, Relaxed).is_ok()
    }

    /// Takes the slot for a free. Of two threads that free one block, only one succeeds.
    pub fn try_take_live(self) -> bool {
        self.try_take_from(LIVE)
    }

    /// The caller has taken the slot, and lets go of it.
    pub fn set_live(self, block: Range, local: &u8) {
        self.record().free.set(Event::NONE);
        self.record().allocation.set(Event::now(local));
        self.record().block.set(block);
        self.state().store(LIVE, Release);
    }

    /// The caller has taken the slot.
    pub fn record_free(self, local: &u8) {
        self.record().free.set(Event::now(local));
    }

    /// The caller has taken the slot, and lets go of it. Its pages are closed.
    pub fn give_back(self) {
        let table = self.slots.table;
        self.state().store(table.time.fetch_add(1, Relaxed) + 1, Release);
        table.taken.fetch_sub(1, Relaxed);
    }
}
