//! The safe interface through which patterns allocate and free.
//!
//! [`CheckedThreadHeap`] wraps one thread's handle on the allocator under test. It gives each new
//! [`Block`] a tag, writes that into the block as canaries, and checks them before the free. A
//! block never leaves the run that allocated it, and so always goes back to its own heap.
//! A *tag* here is only a 32-bit number that differs from block to block.
//!
//! This code is part of every timed loop. Its `#[inline]` attributes are chosen so that the loop is
//! compiled in the same way for every heap.

use std::alloc::Layout;
use std::ops::Range;
use std::ptr::NonNull;

use super::{Sequence, Totals, canary};
use crate::error::Failure;
use crate::heap::ThreadHeap;

/// A large odd number. Multiplying by it spreads small stream numbers over all 64 bits of a seed.
const STREAM_MULTIPLIER: u64 = 0xd134_2543_de82_ef95;

/// A live block. Dropping it leaks it.
pub(crate) struct Block {
    start: NonNull<u8>,
    size: u32,
    /// What its canaries must hold.
    tag: u32,
}

/// A place in which a pattern keeps one live block, or none.
pub(crate) type Slot = Option<Block>;

/// A live block with canaries only at its ends, so that the pages between them are never touched.
pub(crate) struct SparseBlock(Block);

// SAFETY: a block belongs to its holder alone, and a heap lets any thread free it.
unsafe impl Send for Block {}

impl Block {
    pub fn size(&self) -> u32 {
        self.size
    }

    /// Reads the first byte and writes it back, which dirties its cache line and keeps its canary.
    #[inline(always)]
    pub fn touch(&mut self) {
        // SAFETY: a live block has at least one byte.
        unsafe { self.start.write_volatile(self.start.read_volatile()) }
    }
}

/// The layout that a Rust program would most likely give a block of this size.
#[inline(always)]
pub(crate) fn layout_for(size: u32) -> Layout {
    let align = if size >= 8 { 8 } else { 1 };
    // SAFETY: the alignment is a power of two, and no `u32` rounds up past a 64-bit `isize`.
    unsafe { Layout::from_size_align_unchecked(size as usize, align) }
}

/// One thread's handle on the heap, which tags what it allocates and checks what it frees.
///
/// Its methods fail if the heap refuses a block, or if a block's canaries were overwritten.
pub(crate) struct CheckedThreadHeap<T> {
    pub inner: T,
    /// Counts allocations, from `first_serial`. Its low 32 bits are the next block's tag, so that
    /// the timed loop has only one counter to keep.
    serial: u64,
    first_serial: u64,
    checksum: u64,
}

impl<T: ThreadHeap> CheckedThreadHeap<T> {
    /// Wraps `inner`. Give each thread another `stream`, so that their blocks get different tags.
    pub fn new(inner: T, seed: u64, stream: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed ^ stream.wrapping_mul(STREAM_MULTIPLIER));
        let serial = rng.u32(..).into();
        Self { inner, serial, first_serial: serial, checksum: 0 }
    }

    /// What this thread has done so far.
    pub fn totals(&self) -> Totals {
        Totals { ops: self.serial - self.first_serial, checksum: self.checksum }
    }

    /// Adds work that did not go through this handle to its totals.
    pub fn add_totals(&mut self, totals: Totals) {
        self.serial += totals.ops;
        self.checksum = self.checksum.wrapping_add(totals.checksum);
    }

    /// Allocates a block and writes its canaries. A size of 0 is taken as 1, since a heap is never
    /// asked for 0 bytes.
    #[inline(always)]
    pub fn alloc(&mut self, mut size: u32) -> Result<Block, Failure> {
        let tag = self.serial as u32;
        let start = if canary::has_only_ends(size as usize) {
            // SAFETY: the size is two words or more, and a block that is not null has that size.
            unsafe {
                let start = self.inner.alloc(layout_for(size));
                if !start.is_null() {
                    canary::write_ends(start, size as usize, tag);
                }
                start
            }
        } else {
            size = size.max(1);
            // SAFETY: the size is not 0.
            unsafe { alloc_tiny_or_large(&mut self.inner, size, tag) }
        };
        let Some(start) = NonNull::new(start) else {
            std::hint::cold_path();
            return Err(Failure::OutOfMemory { size: size as usize });
        };
        self.serial += 1;
        Ok(Block { start, size, tag })
    }

    /// Checks a block's canaries and frees it. A damaged block is leaked instead, since the heap
    /// may have handed it out twice.
    #[inline(always)]
    pub fn free(&mut self, block: Block) -> Result<(), Failure> {
        let Block { start, size, tag } = block;
        let start = start.as_ptr();
        // SAFETY: the block is live, has its canaries, came from this heap with this layout, and
        // is consumed here.
        let is_intact = unsafe {
            if canary::has_only_ends(size as usize) {
                let is_intact = canary::ends_are_intact(start, size as usize, tag);
                if is_intact {
                    self.inner.free(start, layout_for(size));
                }
                is_intact
            } else {
                free_tiny_or_large(&mut self.inner, start, size, tag)
            }
        };
        if !is_intact {
            return Err(Failure::overwritten(start, size as usize));
        }
        self.add_to_checksum(&block);
        Ok(())
    }

    /// As [`alloc`](Self::alloc), but writes canaries only at the block's ends, and not the *inner*
    /// ones on each page in between.
    #[inline(always)]
    pub fn alloc_sparse(&mut self, size: u32) -> Result<SparseBlock, Failure> {
        if !canary::has_two_words(size as usize) {
            return Ok(SparseBlock(self.alloc(size)?));
        }
        // SAFETY: the size is not 0.
        let Some(start) = NonNull::new(unsafe { self.inner.alloc(layout_for(size)) }) else {
            std::hint::cold_path();
            return Err(Failure::OutOfMemory { size: size as usize });
        };
        let tag = self.serial as u32;
        // SAFETY: the block has this size, which is two words or more.
        unsafe { canary::write_ends(start.as_ptr(), size as usize, tag) };
        self.serial += 1;
        Ok(SparseBlock(Block { start, size, tag }))
    }

    /// As [`free`](Self::free), for a block that has no inner canaries.
    #[inline(always)]
    pub fn free_sparse(&mut self, SparseBlock(block): SparseBlock) -> Result<(), Failure> {
        let size = block.size as usize;
        if !canary::has_two_words(size) {
            return self.free(block);
        }
        let start = block.start.as_ptr();
        // SAFETY: the block is live, and has this size, which is two words or more.
        if !unsafe { canary::ends_are_intact(start, size, block.tag) } {
            return Err(Failure::overwritten(start, size));
        }
        // SAFETY: the block came from this heap with this layout, and is consumed here.
        unsafe { self.inner.free(start, layout_for(block.size)) };
        self.add_to_checksum(&block);
        Ok(())
    }

    /// Resizes a block by `realloc`. If the new size has another alignment, which `realloc` cannot
    /// change, it frees the block and allocates another.
    #[inline]
    pub fn resize(&mut self, block: Block, size: u32) -> Result<Block, Failure> {
        let old_layout = layout_for(block.size);
        let size = size.max(1);
        let tag = block.tag;
        if layout_for(size).align() != old_layout.align() {
            self.free(block)?;
            return self.alloc(size);
        }
        // SAFETY: the block is live and is consumed here, and the new size is valid.
        let start = unsafe { self.inner.realloc(block.start.as_ptr(), old_layout, size as usize) };
        let start = NonNull::new(start).ok_or(Failure::OutOfMemory { size: size as usize })?;
        let old_size = old_layout.size();
        // SAFETY: the block has its new size, and starts with the old contents.
        let is_intact = unsafe {
            let is_intact = canary::survived_resize(start.as_ptr(), old_size, size as usize, tag);
            canary::write_after_resize(start.as_ptr(), old_size, size as usize, tag);
            is_intact
        };
        self.serial += 1;
        if !is_intact {
            return Err(Failure::overwritten(start.as_ptr(), size as usize));
        }
        let resized = Block { start, size, tag };
        self.add_to_checksum(&resized);
        Ok(resized)
    }

    /// Adds a block whose canaries were found intact. Every correct heap gives the same sum, so the
    /// sums of two runs show whether they did the same work.
    #[inline(always)]
    fn add_to_checksum(&mut self, block: &Block) {
        self.checksum = self.checksum.wrapping_add(u64::from(block.tag) * u64::from(block.size));
    }

    /// Frees the slot's block, if it has one.
    #[inline(always)]
    pub fn clear(&mut self, slot: &mut Slot) -> Result<(), Failure> {
        // Not `map_or`: the compiler would inline that for some heaps and not for others.
        match slot.take() {
            Some(block) => self.free(block),
            None => Ok(()),
        }
    }

    /// Frees the blocks of all the slots, in order.
    pub fn clear_all(&mut self, slots: &mut [Slot]) -> Result<(), Failure> {
        for slot in slots {
            self.clear(slot)?;
        }
        Ok(())
    }

    /// Frees the slot's block, if it has one, and gives it a new one.
    #[inline(always)]
    pub fn replace(&mut self, slot: &mut Slot, size: u32) -> Result<(), Failure> {
        self.clear(slot)?;
        *slot = Some(self.alloc(size)?);
        Ok(())
    }

    /// Allocates a block for each size at these `positions` of `sizes`, and puts the blocks into
    /// the first slots, which must be empty.
    #[inline(always)]
    pub fn fill(
        &mut self,
        mut slots: &mut [Slot],
        sizes: &Sequence<u32>,
        positions: Range<u64>,
    ) -> Result<(), Failure> {
        for chunk in sizes.chunks(positions) {
            let (chunk_slots, later_slots) = slots.split_at_mut(chunk.len());
            for (slot, &size) in chunk_slots.iter_mut().zip(chunk) {
                *slot = Some(self.alloc(size)?);
            }
            slots = later_slots;
        }
        Ok(())
    }

    /// Opens a frame, does [`fill`](Self::fill), frees the blocks again, and closes the frame.
    #[inline(always)]
    pub fn fill_and_clear_in_frame(
        &mut self,
        slots: &mut [Slot],
        sizes: &Sequence<u32>,
        positions: Range<u64>,
    ) -> Result<(), Failure> {
        self.inner.push_frame();
        self.fill(slots, sizes, positions)?;
        self.clear_all(slots)?;
        // SAFETY: the frame is open, and its blocks have all been given up.
        unsafe { self.inner.pop_frame() };
        Ok(())
    }
}

/// Allocates a block of any size and writes its canaries, or returns null.
///
/// Tiny and large blocks are handled out of line, so that the loops around the common sizes stay
/// small.
///
/// # Safety
///
/// `size` is not 0.
#[inline(never)]
unsafe fn alloc_tiny_or_large<T: ThreadHeap>(heap: &mut T, size: u32, tag: u32) -> *mut u8 {
    // SAFETY: the size is not 0, and a block that is not null has that size.
    unsafe {
        let start = heap.alloc(layout_for(size));
        if !start.is_null() {
            canary::write_all(start, size as usize, tag);
        }
        start
    }
}

/// Frees a block of any size if its canaries are intact, and returns whether they were.
///
/// # Safety
///
/// `start` is a live block of `heap` with this size, and is not used again.
#[inline(never)]
unsafe fn free_tiny_or_large<T: ThreadHeap>(
    heap: &mut T,
    start: *mut u8,
    size: u32,
    tag: u32,
) -> bool {
    // SAFETY: the caller gives up a live block of this size.
    unsafe {
        let is_intact = canary::all_are_intact(start, size as usize, tag);
        if is_intact {
            heap.free(start, layout_for(size));
        }
        is_intact
    }
}
