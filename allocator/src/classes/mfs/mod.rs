//! `mfs` (manual, fixed size): the pool class for blocks that are all alike.
//!
//! Every block is one *unit*. The pool cuts units from extents, which it takes from the arena, and
//! keeps those that are freed in linked lists, which are called *chains*.
//!
//! A *batch* is a chain of a fixed length, `buffer_size` bytes' worth, which moves between the pool
//! and a magazine in one step. A magazine has two chains: the `active` one, which its thread
//! allocates from and frees to, and the `spare` one, which is a batch or is empty.
//!
//! | File | Job |
//! |---|---|
//! | `chain` | The lists of free units |
//! | `magazine` | The free units that each buffer keeps for its own thread |
//! | `trim` | Giving extents back |

mod chain;
mod magazine;
mod trim;

use core::alloc::Layout;
use core::fmt;

use super::EXTEND_BY;
use super::extents::take_extent;
use crate::arena::map::{self, GRANULE};
use crate::arena::span::List;
use crate::error::{Checked, ensure};
use crate::params::{BUFFER_SIZE, Config, Kind, Param};
use crate::pool::{BufferClass, Buffered, Direct, Manual, PoolClass};
use crate::range::{Range, align_up};
use crate::{Arena, Error};
use chain::{Batches, Chain};
use magazine::Magazine;

/// The one size of an [`Mfs`] pool. See there for an example.
pub static UNIT_SIZE: Param = Param::new(
    "pool.unit_size",
    Kind::Size(1, 1 << 30),
    64,
    "The size of every block, rounded up to 8 and at least 16",
);

const WORD: usize = size_of::<usize>();
/// A free unit may have to hold two links: one for its chain, and one for the stack of batches.
const MIN_UNIT_SIZE: usize = 2 * WORD;

/// Units of one size, reused last in, first out. Extents go back to the arena only on a trim.
///
/// ```
/// use std::alloc::Layout;
/// use weir_alloc::classes::{Mfs, UNIT_SIZE};
/// use weir_alloc::{Arena, Pool, params::Config};
///
/// let config = Config::new().with(&UNIT_SIZE, 24)?;
/// let arena = Arena::new(&config);
/// let pool = Pool::<Mfs>::new(&arena, &config)?;
/// assert!(pool.alloc(Layout::new::<[u64; 3]>()).is_ok());
/// assert!(pool.alloc(Layout::new::<[u64; 4]>()).is_err());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Mfs {
    /// Free units that are in no batch.
    free_units: Chain,
    /// The batches that magazines have handed in. A fill, too, gives at most a batch's length.
    batches: Batches,
    /// Adjacent free units that are in no chain, such as the rest of the newest extent.
    unused: Range,
    extents: List<0>,
    total_size: usize,
    /// The bytes at the ends of extents, which are too few for a unit.
    waste: usize,
    unit_size: usize,
    extend_by: usize,
}

// SAFETY: a unit is handed out only as it leaves a chain or the unused range.
unsafe impl PoolClass for Mfs {
    const NAME: &str = "mfs";
    const SUMMARY: &str = "One fixed size: a list of free units";
    const PARAMS: &[&Param] = &[&UNIT_SIZE, &EXTEND_BY];
    const IS_FIXED: bool = true;

    unsafe fn new(config: &Config) -> Result<Self, Error> {
        let unit_size = align_up(config.size(&UNIT_SIZE), WORD).max(MIN_UNIT_SIZE);
        let batch_len = (config.size(&BUFFER_SIZE) / unit_size).max(1);
        Ok(Self {
            free_units: Chain::default(),
            batches: Batches::new(batch_len),
            unused: Range::EMPTY,
            extents: List::EMPTY,
            total_size: 0,
            waste: 0,
            unit_size,
            extend_by: config.size(&EXTEND_BY),
        })
    }

    /// The largest power of two that divides both the unit size and the base of every extent.
    fn alignment(&self) -> usize {
        (1 << self.unit_size.trailing_zeros()).min(GRANULE)
    }

    fn unit(&self) -> usize {
        self.unit_size
    }

    fn total_size(&self) -> usize {
        self.total_size
    }

    fn free_size(&self) -> usize {
        let units_in_chains = self.free_units.len + self.batches.unit_count();
        units_in_chains * self.unit_size + self.unused.size() + self.waste
    }

    fn trim(&mut self, arena: &Arena) {
        self.release_free_extents(arena);
    }

    fn check(&self) -> Checked {
        ensure(self.free_units.has_its_length(), "the free list is not as long as its count")?;
        let listed_size: usize = self.extents.iter().map(|span| span.range.get().size()).sum();
        ensure(listed_size == self.total_size, "a pool's total is not the sum of its extents")
    }

    unsafe fn finish(&mut self, arena: &Arena) {
        // SAFETY: the extents came from the arena, and the caller gives up their blocks.
        unsafe { arena.free_all(self.extents.iter().map(|span| span.range.get())) }
    }
}

impl fmt::Debug for Mfs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { unit_size, total_size, .. } = self;
        write!(f, "Mfs {{ units of {unit_size}; {total_size} bytes, {} free }}", self.free_size())
    }
}

impl Mfs {
    /// Adds adjacent units to `free_units`, so that the lowest is used first.
    ///
    /// # Safety
    /// The units are this pool's, free, and in no chain.
    unsafe fn free_range(&mut self, units: Range) {
        for index in (0..units.size() / self.unit_size).rev() {
            // SAFETY: the caller's promise.
            unsafe { self.free_units.push(units.base + index * self.unit_size) };
        }
    }

    /// Adds the units of a chain to `free_units`.
    ///
    /// # Safety
    /// The units are this pool's, and the chain is not used again.
    unsafe fn free_chain(&mut self, chain: Chain) {
        for unit in chain.units() {
            // SAFETY: the unit has just left its chain.
            unsafe { self.free_units.push(unit) };
        }
    }

    /// Takes one unit that was freed; or, if there is none, up to `max_count` adjacent unused ones.
    #[inline]
    fn take_units(&mut self, arena: &Arena, max_count: usize) -> Result<Range, Error> {
        if self.free_units.is_empty() {
            self.free_units = self.batches.pop().unwrap_or_default();
        }
        if let Some(unit) = self.free_units.pop() {
            return Ok(Range::at(unit, self.unit_size));
        }
        if self.unused.is_empty() {
            self.unused = self.add_extent(arena)?;
        }
        let units = self.unused.head(max_count * self.unit_size);
        self.unused.base = units.limit;
        Ok(units)
    }

    /// Takes an extent from the arena, and returns the part of it that is whole units.
    fn add_extent(&mut self, arena: &Arena) -> Result<Range, Error> {
        let extent = take_extent(arena, self.unit_size, self.extend_by)?;
        // SAFETY: the extent is this pool's.
        let span = unsafe { map::descriptor(extent.base) };
        span.range.set(extent);
        self.extents.push(span);
        let waste = extent.size() % self.unit_size;
        self.total_size += extent.size();
        self.waste += waste;
        Ok(extent.head(extent.size() - waste))
    }
}

impl Manual for Mfs {
    #[inline]
    unsafe fn free(&mut self, _: &Arena, block: Range) {
        // SAFETY: the caller's promise.
        unsafe { self.free_units.push(block.base) }
    }
}

// SAFETY: the pool passes on only layouts that a unit fits.
unsafe impl Direct for Mfs {
    #[inline]
    fn alloc(&mut self, arena: &Arena, _: Layout) -> Result<Range, Error> {
        self.take_units(arena, 1)
    }
}

// SAFETY: a region is at least one unit.
unsafe impl Buffered for Mfs {
    type Buffer = Magazine;
    const CAN_REFUSE_COMMIT: bool = false;

    fn new_buffer(&self) -> Magazine {
        Magazine::new(self.batches.batch_len, self.unit_size)
    }

    /// Freed units come first. The magazine gets a batch of them, from which the buffer takes its
    /// next regions with no lock.
    fn fill(&mut self, arena: &Arena, magazine: &mut Magazine, _: usize) -> Result<Range, Error> {
        self.restock(magazine);
        match magazine.reuse_as_region() {
            Some(units) => Ok(units),
            None => self.take_units(arena, self.batches.batch_len),
        }
    }

    unsafe fn empty(&mut self, _: &Arena, _: &mut Magazine, unused: Range) {
        if self.unused.is_empty() {
            self.unused = unused;
        } else {
            // SAFETY: the caller's promise.
            unsafe { self.free_range(unused) };
        }
    }

    /// Gives an empty magazine a batch; or, if there is none, up to as many single units.
    fn restock(&mut self, magazine: &mut Magazine) -> usize {
        if !magazine.active.is_empty() || !magazine.spare.is_empty() {
            return 0;
        }
        magazine.active = self.batches.pop().unwrap_or_default();
        while magazine.active.len < self.batches.batch_len
            && let Some(unit) = self.free_units.pop()
        {
            // SAFETY: the unit has just left its chain.
            unsafe { magazine.active.push(unit) };
        }
        magazine.active.len * self.unit_size
    }

    /// Takes the magazine's spare chain, as a batch.
    fn overflow(&mut self, _: &Arena, magazine: &mut Magazine) -> usize {
        let spare = core::mem::take(&mut magazine.spare);
        if !spare.is_empty() {
            // SAFETY: a spare chain that is not empty has a batch's length, and a unit has two words.
            unsafe { self.batches.push(spare) };
        }
        spare.len * self.unit_size
    }

    fn drain(&mut self, arena: &Arena, magazine: &mut Magazine) -> usize {
        let active = core::mem::take(&mut magazine.active);
        // SAFETY: the chain has left the magazine.
        unsafe { self.free_chain(active) };
        let spare_size = self.overflow(arena, magazine);
        active.len * self.unit_size + spare_size
    }
}
