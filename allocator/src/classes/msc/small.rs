//! How an `msc` pool hands out and takes back the blocks that have a size class. Both work on
//! batches, so that a thread cache needs the pool's lock once for many blocks.

use super::Msc;
use crate::arena::span::Span;
use crate::arena::{Density, map};
use crate::{Arena, Error};

/// The largest block whose slabs count as dense. With larger blocks, a program that uses a page of
/// each leaves most pages unused.
const MAX_DENSE_BLOCK: u32 = 8 << 10;

impl Msc {
    /// Makes a new slab for a class, and lists it as one that has free blocks.
    #[inline]
    fn add_slab(&mut self, arena: &Arena, class: usize) -> Result<&'static Span, Error> {
        let layout = &self.layouts[class];
        let is_dense = layout.block_size <= MAX_DENSE_BLOCK;
        let density = if is_dense { Density::Dense } else { Density::Sparse };
        let slab = self.spans.take(arena, layout.span_size as usize, 1, density)?.span;
        // SAFETY: the span is this pool's, and empty.
        unsafe { map::register(slab.range.get(), class as u8) };
        layout.format(slab);
        self.partial[class].push(slab);
        Ok(slab)
    }

    /// Fills the start of `blocks` with at least one block of a class, and says with how many. It
    /// makes a new slab only if it has no free block at all.
    #[inline]
    pub(crate) fn take_blocks(
        &mut self,
        arena: &Arena,
        class: usize,
        blocks: &mut [usize],
    ) -> Result<usize, Error> {
        let layout = self.layouts[class];
        let mut done = 0;
        while done < blocks.len() {
            let slab = match self.partial[class].first() {
                Some(slab) => slab,
                None if done == 0 => self.add_slab(arena, class)?,
                None => break,
            };
            let count = (slab.free.get() as usize).min(blocks.len() - done);
            layout.take_lowest(slab, &mut blocks[done..done + count]);
            if slab.free.get() == 0 {
                self.partial[class].remove(slab);
            }
            done += count;
        }
        self.used += done * layout.block_size as usize;
        Ok(done)
    }

    /// Takes back those of the blocks that are this pool's. It moves the others to the start of
    /// `blocks`, and says how many they are.
    ///
    /// # Safety
    /// The blocks have this class, lie in registered spans, and are not used again.
    #[inline]
    pub(crate) unsafe fn give_blocks(
        &mut self,
        arena: &Arena,
        class: usize,
        blocks: &mut [usize],
    ) -> usize {
        let layout = self.layouts[class];
        let mut next = 0;
        let mut foreign = 0;
        while let Some(&block) = blocks.get(next) {
            // SAFETY: the caller owns the block.
            let slab = unsafe { map::span(block) };
            if slab.owner.get() != self.spans.owner() {
                blocks[foreign] = block;
                foreign += 1;
                next += 1;
                continue;
            }
            let was_listed = slab.free.get() != 0;
            next += layout.give_leading(slab, &blocks[next..]);
            if slab.free.get() == layout.blocks {
                if was_listed {
                    self.partial[class].remove(slab);
                }
                // SAFETY: all the slab's blocks are free, and it is in no list of partial slabs.
                unsafe {
                    map::unregister(slab.range.get());
                    self.spans.give(arena, slab);
                }
            } else if !was_listed {
                // It joins at the back, and so has time to gather more free blocks before it is used.
                self.partial[class].push(slab);
            }
        }
        self.used -= (blocks.len() - foreign) * layout.block_size as usize;
        foreign
    }
}
