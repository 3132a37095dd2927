//! `mfs`: manual, one fixed size.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::EXTEND_BY;
use crate::arena::map::{self, GRANULE};
use crate::arena::span::List;
use crate::error::{Checked, ensure};
use crate::link::{decode_link, encode_link};
use crate::params::{BUFFER_SIZE, Config, Kind, Param};
use crate::pool::{BufferClass, Buffered, Direct, Manual, PoolClass};
use crate::range::{Range, align_up, pointer};
use crate::{Arena, Error};

/// The one size of an [`Mfs`] pool.
pub static UNIT_SIZE: Param = Param::new(
    "pool.unit_size",
    Kind::Size(1, 1 << 30),
    64,
    "The size of every block, rounded up to 8 and at least 16",
);

/// Free units, each of which holds the address of the next in its first word.
#[derive(Clone, Copy, Debug, Default)]
struct Chain {
    first: usize,
    len: usize,
}

impl Chain {
    /// # Safety
    /// The unit is free, and in no chain.
    #[inline(always)]
    unsafe fn push(&mut self, unit: usize) {
        // SAFETY: the caller's promise.
        unsafe { pointer::<usize>(unit).write(encode_link(self.first, unit)) };
        *self = Self { first: unit, len: self.len + 1 };
    }

    #[inline(always)]
    fn pop(&mut self) -> Option<usize> {
        let unit = (self.first != 0).then_some(self.first)?;
        // SAFETY: `push` wrote the link.
        let stored = unsafe { pointer::<usize>(unit).read() };
        *self = Self { first: decode_link(stored, unit), len: self.len - 1 };
        Some(unit)
    }

    fn units(mut self) -> impl Iterator<Item = usize> {
        core::iter::from_fn(move || self.pop())
    }
}

/// A buffer that keeps freed units for its own thread, and trades whole chains with the pool. The
/// second chain keeps a thread that is at the edge of one from trading at every call.
#[derive(Debug)]
pub struct Magazine {
    open: Chain,
    full: Chain,
    capacity: usize,
}

// SAFETY: a unit is in one chain at a time.
unsafe impl BufferClass for Magazine {
    #[inline(always)]
    fn reuse(&mut self) -> Option<NonNull<u8>> {
        if self.open.first == 0 {
            self.open = core::mem::take(&mut self.full);
        }
        NonNull::new(pointer(self.open.pop()?))
    }

    #[inline(always)]
    unsafe fn keep(&mut self, block: Range) -> bool {
        if self.open.len == self.capacity {
            core::hint::cold_path();
            if self.full.first != 0 {
                return false;
            }
            self.full = core::mem::take(&mut self.open);
        }
        // SAFETY: the caller's promise.
        unsafe { self.open.push(block.base) };
        true
    }
}

/// Units of one size, reused last in, first out. Extents go back to the arena only on a trim.
pub struct Mfs {
    loose: Chain,
    /// Chains of `batch` units, stacked by the second word of the first unit of each.
    batches: Chain,
    /// Units that were never handed out.
    fresh: Range,
    extents: List<0>,
    total: usize,
    /// The ends of extents, which are too short for a unit.
    waste: usize,
    unit: usize,
    batch: usize,
    extend_by: usize,
}

// SAFETY: a unit is handed out only as it leaves a chain or the fresh range.
unsafe impl PoolClass for Mfs {
    const NAME: &str = "mfs";
    const SUMMARY: &str = "One fixed size: a list of free units";
    const PARAMS: &[&Param] = &[&UNIT_SIZE, &EXTEND_BY];
    const IS_FIXED: bool = true;

    unsafe fn new(config: &Config) -> Result<Self, Error> {
        let unit = align_up(config.size(&UNIT_SIZE), 8).max(16);
        Ok(Self {
            loose: Chain::default(),
            batches: Chain::default(),
            fresh: Range::EMPTY,
            extents: List::EMPTY,
            total: 0,
            waste: 0,
            unit,
            batch: (config.size(&BUFFER_SIZE) / unit).max(1),
            extend_by: config.size(&EXTEND_BY),
        })
    }

    fn alignment(&self) -> usize {
        (1 << self.unit.trailing_zeros()).min(GRANULE)
    }

    fn unit(&self) -> usize {
        self.unit
    }

    fn total_size(&self) -> usize {
        self.total
    }

    fn free_size(&self) -> usize {
        (self.loose.len + self.batches.len * self.batch) * self.unit
            + self.fresh.size()
            + self.waste
    }

    /// Counts the free units in each granule, and gives back the extents that have no others.
    fn trim(&mut self, arena: &Arena) {
        const DOOMED: u32 = u32::MAX;
        // SAFETY: each address is in one of this pool's extents.
        let count = |address| unsafe { &map::descriptor(address).free };
        let granules = |extent: Range| (extent.base..extent.limit).step_by(GRANULE).map(count);
        let fresh = core::mem::take(&mut self.fresh);
        self.loosen(fresh);
        while let Some(batch) = self.pop_batch() {
            self.loosen_chain(batch);
        }
        self.extents
            .iter()
            .flat_map(|span| granules(span.range.get()))
            .for_each(|free| free.set(0));
        self.loose.units().for_each(|unit| count(unit).update(|free| free + 1));
        for extent in self.extents.iter().map(|span| span.range.get()) {
            if granules(extent).map(|free| free.get() as usize).sum::<usize>()
                == extent.size() / self.unit
            {
                granules(extent).for_each(|free| free.set(DOOMED));
            }
        }
        // SAFETY: the units are free, and each doomed extent is wholly so and out of every chain.
        unsafe {
            let units = core::mem::take(&mut self.loose).units();
            units
                .filter(|&unit| count(unit).get() != DOOMED)
                .for_each(|unit| self.loose.push(unit));
            for span in self.extents.iter().filter(|span| span.free.get() == DOOMED) {
                self.extents.remove(span);
                self.total -= span.range.get().size();
                self.waste -= span.range.get().size() % self.unit;
                arena.free(span.range.get());
            }
        }
    }

    fn check(&self) -> Checked {
        let mut chain = Chain { len: usize::MAX, ..self.loose };
        let length = core::iter::from_fn(|| chain.pop()).take(self.loose.len + 1).count();
        ensure(length == self.loose.len, "the free list is not as long as its count")?;
        let listed: usize = self.extents.iter().map(|span| span.range.get().size()).sum();
        ensure(listed == self.total, "a pool's total is not the sum of its extents")
    }

    unsafe fn finish(&mut self, arena: &Arena) {
        // SAFETY: the extents came from the arena, and the caller gives up their blocks.
        unsafe { arena.free_all(self.extents.iter().map(|span| span.range.get())) }
    }
}

impl core::fmt::Debug for Mfs {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        write!(
            f,
            "Mfs {{ units of {}; {} bytes, {} free }}",
            self.unit,
            self.total,
            self.free_size()
        )
    }
}

impl Mfs {
    fn loosen(&mut self, units: Range) {
        for index in (0..units.size() / self.unit).rev() {
            // SAFETY: callers pass free units that are in no chain.
            unsafe { self.loose.push(units.base + index * self.unit) };
        }
    }

    fn loosen_chain(&mut self, chain: Chain) {
        // SAFETY: each unit has just left its chain.
        chain.units().for_each(|unit| unsafe { self.loose.push(unit) });
    }

    fn pop_batch(&mut self) -> Option<Chain> {
        self.batches.pop().map(|second_word| Chain { first: second_word - 8, len: self.batch })
    }

    /// Takes one unit that was freed, or else up to `count` fresh ones.
    #[inline]
    fn take(&mut self, arena: &Arena, count: usize) -> Result<Range, Error> {
        if self.loose.first == 0 {
            self.loose = self.pop_batch().unwrap_or_default();
        }
        if let Some(unit) = self.loose.pop() {
            return Ok(Range::at(unit, self.unit));
        }
        if self.fresh.is_empty() {
            let extent = super::extents::extend(arena, self.unit, self.extend_by)?;
            // SAFETY: the extent is this pool's.
            let span = unsafe { map::descriptor(extent.base) };
            span.range.set(extent);
            self.extents.push(span);
            self.total += extent.size();
            self.waste += extent.size() % self.unit;
            self.fresh = extent.head(extent.size() / self.unit * self.unit);
        }
        let units = self.fresh.head(count * self.unit);
        self.fresh.base = units.limit;
        Ok(units)
    }
}

impl Manual for Mfs {
    #[inline]
    unsafe fn free(&mut self, _: &Arena, block: Range) {
        // SAFETY: the caller's promise.
        unsafe { self.loose.push(block.base) }
    }
}

// SAFETY: the pool passes on only layouts that a unit fits.
unsafe impl Direct for Mfs {
    #[inline]
    fn alloc(&mut self, arena: &Arena, _: Layout) -> Result<Range, Error> {
        self.take(arena, 1)
    }
}

// SAFETY: a region is at least one unit.
unsafe impl Buffered for Mfs {
    type Buffer = Magazine;

    fn new_buffer(&self) -> Magazine {
        Magazine { open: Chain::default(), full: Chain::default(), capacity: self.batch }
    }

    fn fill(&mut self, arena: &Arena, _: &mut Magazine, _: usize) -> Result<Range, Error> {
        self.take(arena, self.batch)
    }

    unsafe fn empty(&mut self, _: &Arena, _: &mut Magazine, unused: Range) {
        if self.fresh.is_empty() { self.fresh = unused } else { self.loosen(unused) }
    }

    fn restock(&mut self, magazine: &mut Magazine) -> usize {
        if magazine.open.first != 0 {
            return 0;
        }
        magazine.open = self.pop_batch().unwrap_or_default();
        while magazine.open.len < self.batch
            && let Some(unit) = self.loose.pop()
        {
            // SAFETY: the unit has just left its chain.
            unsafe { magazine.open.push(unit) };
        }
        magazine.open.len * self.unit
    }

    fn overflow(&mut self, _: &Arena, magazine: &mut Magazine) -> usize {
        let full = core::mem::take(&mut magazine.full);
        if full.first != 0 {
            // SAFETY: a unit has two words, and its chain uses only the first.
            unsafe { self.batches.push(full.first + 8) };
        }
        full.len * self.unit
    }

    fn drain(&mut self, arena: &Arena, magazine: &mut Magazine) -> usize {
        let open = core::mem::take(&mut magazine.open);
        self.loosen_chain(open);
        open.len * self.unit + self.overflow(arena, magazine)
    }
}
