//! Stamped blocks, and the one place where patterns call the heap.
//!
//! A [`Block`] never leaves the run that allocated it, and so always goes back to its own heap.

use std::alloc::Layout;
use std::ops::Range;
use std::ptr::NonNull;

use super::{Tape, stamp};
use crate::{Failure, ThreadHeap};

/// A live block. Dropping it leaks it.
pub(crate) struct Block {
    start: NonNull<u8>,
    size: u32,
    tag: u32,
}

// SAFETY: a block belongs to its holder alone, and a heap lets any thread free it.
unsafe impl Send for Block {}

impl Block {
    pub fn size(&self) -> u32 {
        self.size
    }

    /// Reads and writes the first byte, and leaves it as it was.
    #[inline(always)]
    pub fn scribble(&mut self) {
        // SAFETY: a live block has at least one byte.
        unsafe { self.start.write_volatile(self.start.read_volatile()) }
    }
}

/// The layout that a Rust program would most likely give a block of this size.
#[inline(always)]
pub(crate) fn layout(size: u32) -> Layout {
    let align = if size >= 8 { 8 } else { 1 };
    // SAFETY: the alignment is a power of two, and no `u32` rounds up past a 64-bit `isize`.
    unsafe { Layout::from_size_align_unchecked(size as usize, align) }
}

/// What a thread has done so far.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Tally {
    pub ops: u64,
    pub checksum: u64,
}

impl Tally {
    pub fn plus(self, other: Self) -> Self {
        Self { ops: self.ops + other.ops, checksum: self.checksum.wrapping_add(other.checksum) }
    }
}

/// One thread's handle on the heap, which stamps what it allocates and checks what it frees.
pub(crate) struct Hand<T> {
    pub heap: T,
    /// Counts allocations from `first_serial`. Its low half is the next block's tag.
    serial: u64,
    first_serial: u64,
    checksum: u64,
}

impl<T: ThreadHeap> Hand<T> {
    /// Hands with different `stream`s give their blocks different tags.
    pub fn new(heap: T, seed: u64, stream: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed ^ stream.wrapping_mul(0xd134_2543_de82_ef95));
        let serial = rng.u32(..).into();
        Self { heap, serial, first_serial: serial, checksum: 0 }
    }

    pub fn tally(&self) -> Tally {
        Tally { ops: self.serial - self.first_serial, checksum: self.checksum }
    }

    /// Counts work that was done by other means as this hand's.
    pub fn absorb(&mut self, tally: Tally) {
        self.serial += tally.ops;
        self.checksum = self.checksum.wrapping_add(tally.checksum);
    }

    /// Gives the first slots, which are empty, a block for each of these positions of the tape.
    #[inline(always)]
    pub fn fill(
        &mut self,
        mut slots: &mut [Option<Block>],
        sizes: &Tape<u32>,
        positions: Range<u64>,
    ) -> Result<(), Failure> {
        for sizes in sizes.play(positions) {
            let (now, later) = slots.split_at_mut(sizes.len());
            for (slot, &size) in now.iter_mut().zip(sizes) {
                *slot = Some(self.alloc(size)?);
            }
            slots = later;
        }
        Ok(())
    }

    /// Fills the slots and clears them again, within a frame.
    #[inline(always)]
    pub fn in_frame(
        &mut self,
        slots: &mut [Option<Block>],
        sizes: &Tape<u32>,
        positions: Range<u64>,
    ) -> Result<(), Failure> {
        self.heap.push_frame();
        self.fill(slots, sizes, positions)?;
        self.clear_all(slots)?;
        // SAFETY: the frame is open, and its blocks have all been given up.
        unsafe { self.heap.pop_frame() };
        Ok(())
    }

    /// A size of 0 is taken as 1.
    #[inline(always)]
    pub fn alloc(&mut self, size: u32) -> Result<Block, Failure> {
        let tag = self.serial as u32;
        let (start, size) = if stamp::is_plain(size as usize) {
            // SAFETY: the size is two words or more, and a block that is not null has that size.
            unsafe {
                let start = self.heap.alloc(layout(size));
                if !start.is_null() {
                    stamp::write_ends(start, size as usize, tag);
                }
                (start, size)
            }
        } else {
            (alloc_other(&mut self.heap, size.max(1), tag), size.max(1))
        };
        let Some(start) = NonNull::new(start) else {
            std::hint::cold_path();
            return Err(Failure::OutOfMemory { size: size as usize });
        };
        self.serial += 1;
        Ok(Block { start, size, tag })
    }

    #[inline(always)]
    pub fn free(&mut self, block: Block) -> Result<(), Failure> {
        let (start, size, tag) = (block.start.as_ptr(), block.size, block.tag);
        // SAFETY: the block is live, was stamped, came from this heap with this layout, and is
        // consumed here.
        let intact = unsafe {
            if stamp::is_plain(size as usize) {
                let intact = stamp::ends_hold(start, size as usize, tag);
                if intact {
                    self.heap.free(start, layout(size));
                }
                intact
            } else {
                free_other(&mut self.heap, start, size, tag)
            }
        };
        self.count(&block, intact)
    }

    #[inline(always)]
    fn count(&mut self, block: &Block, intact: bool) -> Result<(), Failure> {
        if !intact {
            return Err(Failure::overwritten(block.start.as_ptr(), block.size as usize));
        }
        self.checksum = self.checksum.wrapping_add(u64::from(block.tag) * u64::from(block.size));
        Ok(())
    }

    /// Frees the slot's block, if it has one.
    #[inline(always)]
    pub fn clear(&mut self, slot: &mut Option<Block>) -> Result<(), Failure> {
        // Not `map_or`: the compiler would inline that for some heaps and not for others.
        match slot.take() {
            Some(block) => self.free(block),
            None => Ok(()),
        }
    }

    pub fn clear_all(&mut self, slots: &mut [Option<Block>]) -> Result<(), Failure> {
        for slot in slots {
            self.clear(slot)?;
        }
        Ok(())
    }

    /// Frees the slot's block, if it has one, and gives it a new one.
    #[inline(always)]
    pub fn replace(&mut self, slot: &mut Option<Block>, size: u32) -> Result<(), Failure> {
        self.clear(slot)?;
        *slot = Some(self.alloc(size)?);
        Ok(())
    }

    /// Resizes by `realloc`, unless the block would need another alignment.
    #[inline]
    pub fn resize(&mut self, block: Block, size: u32) -> Result<Block, Failure> {
        let (old, size, tag) = (layout(block.size), size.max(1), block.tag);
        if layout(size).align() != old.align() {
            self.free(block)?;
            return self.alloc(size);
        }
        // SAFETY: the block is live and is consumed here, and the new size is valid.
        let start = unsafe { self.heap.realloc(block.start.as_ptr(), old, size as usize) };
        let start = NonNull::new(start).ok_or(Failure::OutOfMemory { size: size as usize })?;
        let block = Block { start, size, tag };
        // SAFETY: the block has its new size, and starts with the old contents.
        let intact = unsafe {
            let intact = stamp::survived(start.as_ptr(), old.size(), size as usize, tag);
            stamp::write_beyond(start.as_ptr(), old.size(), size as usize, tag);
            intact
        };
        self.serial += 1;
        self.count(&block, intact).map(|()| block)
    }
}

/// Tiny and large blocks stay out of line, so that the loops around the common ones stay small.
#[inline(never)]
fn alloc_other<T: ThreadHeap>(heap: &mut T, size: u32, tag: u32) -> *mut u8 {
    // SAFETY: the caller gives no size of 0, and a block that is not null has that size.
    unsafe {
        let start = heap.alloc(layout(size));
        if !start.is_null() {
            stamp::write(start, size as usize, tag);
        }
        start
    }
}

/// Frees a live block of `heap` if its stamps hold, and says whether they did.
#[inline(never)]
unsafe fn free_other<T: ThreadHeap>(heap: &mut T, start: *mut u8, size: u32, tag: u32) -> bool {
    // SAFETY: the caller gives up a live block of this size.
    unsafe {
        let intact = stamp::holds(start, size as usize, tag);
        if intact {
            heap.free(start, layout(size));
        }
        intact
    }
}
