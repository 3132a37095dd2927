//! The buffer class of `msc`: an allocation point's bins of free blocks, one for each size class.
//!
//! This file has the bins and their counts. `point` moves blocks between them and the pool.
//!
//! A bin is a stack of block addresses that grows downward. A zero follows its last slot, so that
//! a pop needs no other test. Unlike a thread cache's bins, these are never seen by another thread.

use core::alloc::Layout;
use core::ptr::NonNull;

use crate::params::{BUFFER_SIZE, CACHE_SIZE, Config};
use crate::pool::{BufferClass, Traffic};
use crate::range::{Range, pointer};
use crate::size_class::{STANDARD_CLASSES, block_size, class_of, slots_in_bin};

/// The blocks in a bin's first fill. Each later one doubles, so a point that does little takes little.
const FIRST_FILL: u32 = 4;

/// The parameters that say how large the bins are. They mean what they do for a thread cache.
#[derive(Clone, Copy, Debug)]
pub(super) struct BinSizes {
    cache_size: usize,
    buffer_size: usize,
}

impl BinSizes {
    pub fn new(config: &Config) -> Self {
        Self { cache_size: config.size(&CACHE_SIZE), buffer_size: config.size(&BUFFER_SIZE) }
    }

    /// How many blocks the bin of a class holds.
    fn slots(self, class: usize) -> usize {
        slots_in_bin(self.cache_size, block_size(class))
    }

    /// The most blocks in one fill, which leaves half of the bin for frees.
    fn max_fill(self, class: usize) -> usize {
        (self.buffer_size / block_size(class)).clamp(1, self.slots(class) / 2)
    }

    /// The bytes that the bins of all classes below this one take: their slots, and a zero each.
    pub fn bytes_before(self, class: usize) -> usize {
        let words: usize = (1..class).map(|lower| self.slots(lower) + 1).sum();
        words * size_of::<usize>()
    }
}

/// The free blocks of one size class, and what it takes to count their traffic.
#[repr(C)]
struct Bin {
    /// The newest block's slot, or the zero after the last slot.
    top: *mut usize,
    /// The blocks that it has handed out since it was last *settled*: since this count was last
    /// moved into the traffic.
    allocations: u64,
    /// The first slot.
    floor: *mut usize,
    /// How many blocks of its last fill had not been handed out when it was last settled.
    unused: u32,
    /// The blocks that its next fill asks for.
    next_fill: u32,
}

// Programs that were compiled with `weir.h` pop by themselves. See `pool::point::inline`.
const _: () = assert!(core::mem::offset_of!(Bin, top) == 0);
const _: () = assert!(core::mem::offset_of!(Bin, allocations) == 8);

impl Bin {
    /// A bin with no slots, which is both empty and full.
    const fn closed() -> Self {
        static ZERO: usize = 0;
        let end = (&raw const ZERO).cast_mut();
        Self { top: end, floor: end, allocations: 0, unused: 0, next_fill: FIRST_FILL }
    }
}

/// The free blocks that an allocation point on an `msc` pool holds for its thread.
pub struct PointBins {
    /// By size class. A bin is closed until its first use.
    bins: [Bin; STANDARD_CLASSES],
    /// A block of the pool that has the slots of all the bins. It is empty until one is opened.
    pub(super) storage: Range,
    pub(super) sizes: BinSizes,
    pub(super) traffic: Traffic,
}

// SAFETY: the bins point only into their storage, which goes wherever they do.
unsafe impl Send for PointBins {}

// SAFETY: it reuses nothing through this trait. Its point calls `pop` and `push` instead.
unsafe impl BufferClass for PointBins {}

impl PointBins {
    pub(super) fn new(sizes: BinSizes) -> Self {
        Self {
            bins: [const { Bin::closed() }; _],
            storage: Range::EMPTY,
            sizes,
            traffic: Traffic::default(),
        }
    }

    /// The bin of a layout, if that has a size class.
    #[inline(always)]
    fn bin_for(&mut self, layout: Layout) -> Option<&mut Bin> {
        let class = class_of(layout)?;
        // SAFETY: every class is below `STANDARD_CLASSES`.
        Some(unsafe { self.bins.get_unchecked_mut(class) })
    }

    pub(super) fn address_of_bin(&mut self, layout: Layout) -> *mut () {
        self.bin_for(layout).map_or(core::ptr::null_mut(), |bin| core::ptr::from_mut(bin).cast())
    }

    /// Takes a block for a layout, if its bin has one.
    #[inline(always)]
    pub(super) fn pop(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        let bin = self.bin_for(layout)?;
        // SAFETY: the top is a slot, or the zero after the last.
        let block = NonNull::new(pointer(unsafe { bin.top.read() }))?;
        bin.top = bin.top.wrapping_add(1);
        bin.allocations += 1;
        Some(block)
    }

    /// Keeps a block, and says whether its bin had room.
    ///
    /// # Safety
    /// The block is the pool's with this layout, and is not used again.
    #[inline(always)]
    pub(super) unsafe fn push(&mut self, block: NonNull<u8>, layout: Layout) -> bool {
        let Some(bin) = self.bin_for(layout) else { return false };
        if bin.top == bin.floor {
            return false;
        }
        let slot = bin.top.wrapping_sub(1);
        // SAFETY: a top above the floor has a slot below it.
        unsafe { slot.write(block.as_ptr().expose_provenance()) };
        bin.top = slot;
        true
    }

    /// Whether a bin has its slots.
    pub(super) fn is_open(&self, class: usize) -> bool {
        let floor = self.bins[class].floor.addr();
        (self.storage.base..self.storage.limit).contains(&floor)
    }

    /// Gives a closed bin its slots, which are all unused. There must be storage.
    pub(super) fn open(&mut self, class: usize) {
        assert!(!self.storage.is_empty());
        let floor = pointer::<usize>(self.storage.base + self.sizes.bytes_before(class));
        let end = floor.wrapping_add(self.sizes.slots(class));
        // SAFETY: the storage has each bin's slots, and a word after them.
        unsafe { end.write(0) };
        self.bins[class].floor = floor;
        self.bins[class].top = end;
    }

    /// Fills an open bin that is empty. `take` writes blocks to the start of its argument, and says
    /// how many.
    pub(super) fn fill<E>(
        &mut self,
        class: usize,
        take: impl FnOnce(&mut [usize]) -> Result<usize, E>,
    ) -> Result<(), E> {
        self.settle(class);
        let bin = &mut self.bins[class];
        let wanted = (bin.next_fill as usize).min(self.sizes.max_fill(class));
        bin.next_fill = 2 * wanted as u32;

        let end = bin.top;
        // SAFETY: the bin is empty, so all its slots are below its top. It has more than `wanted`.
        let slots = unsafe { core::slice::from_raw_parts_mut(end.sub(wanted), wanted) };
        let count = take(slots)?;
        // The blocks must end at the last slot, also when there were fewer than wanted.
        if count < wanted {
            slots.copy_within(..count, wanted - count);
        }
        bin.top = end.wrapping_sub(count);
        bin.unused = count as u32;
        self.traffic.fills += 1;
        self.traffic.filled += (count * block_size(class)) as u64;
        Ok(())
    }

    /// Passes the older half of a full bin to `give`, which must take all those blocks.
    pub(super) fn flush_older_half(&mut self, class: usize, give: impl FnOnce(&mut [usize])) {
        self.flush(class, self.sizes.slots(class) / 2, give);
    }

    /// Passes all the blocks of an open bin to `give`, which must take them, and closes the bin.
    pub(super) fn close(&mut self, class: usize, give: impl FnOnce(&mut [usize])) {
        self.flush(class, 0, give);
        self.settle(class);
        self.traffic.emptied += u64::from(self.bins[class].unused) * block_size(class) as u64;
        self.bins[class] = Bin::closed();
    }

    /// Passes all but the `kept` newest blocks of an open bin to `give`. The bin has that many.
    fn flush(&mut self, class: usize, kept: usize, give: impl FnOnce(&mut [usize])) {
        let bin = &mut self.bins[class];
        let top = bin.top;
        let end = bin.floor.wrapping_add(self.sizes.slots(class));
        // SAFETY: the slots from the top to the end hold the bin's blocks, newest first.
        let blocks = unsafe { core::slice::from_raw_parts_mut(top, end.offset_from_unsigned(top)) };
        give(&mut blocks[kept..]);
        blocks.copy_within(..kept, blocks.len() - kept);
        bin.top = end.wrapping_sub(kept);
    }

    /// Moves a bin's count of allocations into the traffic.
    ///
    /// The allocations are set against the blocks of the last fill first. Any more must have reused
    /// freed blocks, which count as filled. So what is filled and not emptied is what was allocated.
    pub(super) fn settle(&mut self, class: usize) {
        let bin = &mut self.bins[class];
        let allocations = core::mem::take(&mut bin.allocations);
        let from_fill = allocations.min(bin.unused.into());
        bin.unused -= from_fill as u32;
        let size = block_size(class) as u64;
        self.traffic.allocated += allocations * size;
        self.traffic.filled += (allocations - from_fill) * size;
    }
}
