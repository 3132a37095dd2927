//! Allocation points on an `msc` pool: how their bins trade with the pool, under its lock.
//!
//! A point works as a thread cache of [`Weir`](crate::Weir) does. An empty bin is filled with a
//! batch of blocks, and a full one gives back its older half. A large block passes the bins by.
//!
//! A bin is closed until its first use. To open it is to give it slots in the bins' storage, which
//! is one block of the pool. The bins' traffic is the counts that they keep for the statistics.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::point_bins::PointBins;
use super::{LARGE, Msc};
use crate::arena::{map, without_permit};
use crate::params::{Kind, Param};
use crate::pool::{Binned, Buffered, Direct, Manual};
use crate::size_class::{STANDARD_CLASSES, block_size, class_of};
use crate::{Arena, Error, Range};

/// Makes the harness create a separate [`Msc`] pool and measure that, as it does for the other
/// classes, instead of the global allocator. Only the harness reads it.
pub static PRIVATE: Param = Param::new(
    "pool.private",
    Kind::Flag,
    0,
    "In a suite, measure a pool of its own and not the global allocator",
);

// SAFETY: it gives no region.
unsafe impl Buffered for Msc {
    type Buffer = PointBins;

    const BINNED: Option<Binned<Self>> = Some(Binned {
        pop: PointBins::pop,
        push: PointBins::push,
        address_of_bin: PointBins::address_of_bin,
        alloc: Self::alloc_for_point,
        free: Self::free_from_point,
        cancel: Self::cancel_for_point,
        take_traffic: |bins| core::mem::take(&mut bins.traffic),
    });

    fn new_buffer(&self) -> PointBins {
        PointBins::new(self.bin_sizes)
    }

    fn fill(&mut self, _: &Arena, _: &mut PointBins, _: usize) -> Result<Range, Error> {
        Err(Error::Unsupported("a buffer of msc holds whole blocks, and no region"))
    }

    unsafe fn empty(&mut self, _: &Arena, _: &mut PointBins, _: Range) {}

    /// Takes back the blocks and the storage of the bins. It returns 0 in place of their bytes,
    /// since the point takes its counts from the bins' traffic.
    fn drain(&mut self, arena: &Arena, bins: &mut PointBins) -> usize {
        for class in 1..STANDARD_CLASSES {
            if bins.is_open(class) {
                // SAFETY: a bin holds this pool's free blocks of its class, and these leave it now.
                bins.close(class, |blocks| unsafe { self.give_all(arena, class, blocks) });
            }
        }
        let storage = core::mem::take(&mut bins.storage);
        if !storage.is_empty() {
            // SAFETY: the storage is a block of this pool, and no bin is open.
            unsafe { self.free(arena, storage) };
        }
        0
    }
}

/// The same layout, with a size of 1 in place of 0.
fn at_least_one_byte(layout: Layout) -> Layout {
    Layout::from_size_align(layout.size().max(1), layout.align()).unwrap_or(layout)
}

/// The bytes that a block really takes.
///
/// # Safety
/// The block is a live one of an `msc` pool.
unsafe fn real_size(block: usize) -> u64 {
    // SAFETY: the caller's promise; and the block's tag says what it is.
    let size = unsafe {
        match map::tag(block).kind {
            LARGE => map::descriptor(block).size(),
            class => block_size(class.into()),
        }
    };
    size as u64
}

impl Msc {
    /// Opens a bin unless it is open, and says whether it is now.
    fn open_bin(&mut self, arena: &Arena, bins: &mut PointBins, class: usize) -> bool {
        if bins.is_open(class) {
            return true;
        }
        if bins.storage.is_empty() {
            let Some(storage) = self.alloc_storage(arena, bins) else { return false };
            bins.storage = storage;
        }
        bins.open(class);
        true
    }

    /// A block for the slots of a point's bins. They are only for speed, and so are not worth the
    /// reservoir's memory.
    fn alloc_storage(&mut self, arena: &Arena, bins: &PointBins) -> Option<Range> {
        if arena.is_reservoir_depleted() {
            return None;
        }
        let size = bins.sizes.bytes_before(STANDARD_CLASSES);
        let layout = Layout::from_size_align(size, align_of::<usize>()).ok()?;
        without_permit(|| self.alloc(arena, layout)).ok()
    }

    fn alloc_for_point(
        &mut self,
        arena: &Arena,
        bins: &mut PointBins,
        layout: Layout,
    ) -> Result<NonNull<u8>, Error> {
        let layout = at_least_one_byte(layout);
        // The bin may have blocks: a trap skips the fast path, and so does a size of 0.
        if let Some(block) = bins.pop(layout) {
            return Ok(block);
        }
        if let Some(class) = class_of(layout)
            && bins.is_open(class)
        {
            bins.fill(class, |blocks| self.take_blocks(arena, class, blocks))?;
            return bins.pop(layout).ok_or(Error::System);
        }

        // The block comes first, so that the bins' storage never takes the last room from it.
        let block = self.alloc(arena, layout)?;
        // SAFETY: the block was allocated just now.
        let size = unsafe { real_size(block.base) };
        bins.traffic.fills += 1;
        bins.traffic.filled += size;
        bins.traffic.allocated += size;
        if let Some(class) = class_of(layout) {
            self.open_bin(arena, bins, class);
        }
        NonNull::new(block.start()).ok_or(Error::System)
    }

    /// # Safety
    /// The block is this pool's with this layout, and is not used again.
    unsafe fn free_from_point(
        &mut self,
        arena: &Arena,
        bins: &mut PointBins,
        block: NonNull<u8>,
        layout: Layout,
    ) {
        let layout = at_least_one_byte(layout);
        // SAFETY: the caller's promise; and a bin holds this pool's free blocks of its class.
        unsafe {
            if let Some(class) = class_of(layout)
                && self.open_bin(arena, bins, class)
            {
                if !bins.push(block, layout) {
                    bins.flush_older_half(class, |blocks| self.give_all(arena, class, blocks));
                    let has_room = bins.push(block, layout);
                    debug_assert!(has_room);
                }
            } else {
                self.free(arena, Range::at(block.as_ptr().expose_provenance(), layout.size()));
            }
        }
    }

    /// # Safety
    /// The block came from these bins' point, and is not used again.
    unsafe fn cancel_for_point(&mut self, arena: &Arena, bins: &mut PointBins, block: usize) {
        // SAFETY: the caller's promise.
        let kind = unsafe { map::tag(block) }.kind;
        if kind != LARGE {
            // Move the bin's own count of allocations into the traffic, so that this allocation
            // is there before it is cancelled.
            bins.settle(kind.into());
        }
        // SAFETY: the caller's promise.
        let size = unsafe { real_size(block) };
        bins.traffic.cancelled += size;
        bins.traffic.emptied += size;
        // SAFETY: the caller's promise.
        unsafe { self.free(arena, Range::at(block, size as usize)) };
    }

    /// # Safety
    /// The blocks are this pool's, have this class, and are not used again.
    unsafe fn give_all(&mut self, arena: &Arena, class: usize, blocks: &mut [usize]) {
        // SAFETY: the caller's promise.
        let foreign = unsafe { self.give_blocks(arena, class, blocks) };
        debug_assert_eq!(foreign, 0);
    }
}
