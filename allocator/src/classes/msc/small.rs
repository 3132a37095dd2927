//! How an `msc` pool hands out and takes back the blocks that have a size class. Both work on
//! batches, so that a thread cache needs the pool's lock once for many blocks.

use super::Msc;
use super::partial::MovePoints;
use super::slab::Freed;
use super::span_cache::TakenSpan;
use crate::arena::span::Span;
use crate::arena::{Density, Grant, map};
use crate::{Arena, Error, Range};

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
        let TakenSpan { span: slab, dirty } =
            self.spans.take(arena, layout.span_size as usize, 1, density)?;
        slab.dirty.set(dirty as u32);
        layout.describe(class);
        // SAFETY: the span is this pool's, and empty.
        unsafe { map::register_from(slab.range.get(), class as u8, layout.first_block(slab)) };
        layout.format(slab);
        slab.purged_pages.set(0);
        self.partial[class].add_new(slab);
        self.class_uses[class].slabs += 1;
        self.offset_growth(arena, slab.size() - dirty);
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
            let slab = match self.partial[class].next_to_fill() {
                Some(slab) => slab,
                None if done == 0 => self.add_slab(arena, class)?,
                None => break,
            };
            self.forget_holes(slab);
            slab.dirty.set(layout.span_size);
            let count = (slab.free.get() as usize).min(blocks.len() - done);
            layout.take_lowest(slab, &mut blocks[done..done + count]);
            if slab.free.get() == 0 {
                self.partial[class].remove(slab);
            }
            done += count;
        }
        self.class_uses[class].blocks += done;
        self.used += done * layout.block_size as usize;
        self.was_used = true;
        Ok(done)
    }

    /// Takes one block of a class, and says how much of it may hold old data.
    pub(crate) fn grant_block(&mut self, arena: &Arena, class: usize) -> Result<Grant, Error> {
        let slab = match self.partial[class].next_to_fill() {
            Some(slab) => slab,
            None => self.add_slab(arena, class)?,
        };
        let dirty_limit = slab.base() + slab.dirty.get() as usize;
        let mut blocks = [0];
        self.take_blocks(arena, class, &mut blocks)?;
        let range = Range::at(blocks[0], self.layouts[class].block_size as usize);
        // The block was the slab's lowest free one, so what lies above it is as it was.
        slab.dirty.set((dirty_limit.max(range.limit) - slab.base()) as u32);
        Ok(Grant { range, dirty: dirty_limit.saturating_sub(range.base).min(range.size()) })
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
        // SAFETY: the caller's promise.
        let foreign = unsafe {
            if self.layouts[class].are_neighbours(blocks) {
                self.give_in_runs(arena, class, blocks)
            } else {
                self.give_one_by_one(arena, class, blocks)
            }
        };
        let given = blocks.len() - foreign;
        self.class_uses[class].blocks -= given;
        self.used -= given * self.layouts[class].block_size as usize;
        self.was_used = true;
        foreign
    }

    /// The loop of [`give_blocks`](Self::give_blocks) for blocks that were freed in the order of their
    /// addresses. It looks a slab up once for all its blocks in a row.
    ///
    /// # Safety
    /// As for `give_blocks`.
    #[inline(never)]
    unsafe fn give_in_runs(&mut self, arena: &Arena, class: usize, blocks: &mut [usize]) -> usize {
        let layout = self.layouts[class];
        let move_points = MovePoints::new(layout.blocks);
        let mut next = 0;
        let mut foreign = 0;
        while let Some(&block) = blocks.get(next) {
            let slab = Freed::find(block, class).slab;
            if slab.owner.get() != self.spans.owner() {
                blocks[foreign] = block;
                foreign += 1;
                next += 1;
                continue;
            }
            next += layout.give_leading(slab, &blocks[next..]);
            if move_points.is_reached_by(slab) {
                // SAFETY: the slab is this pool's, and has this class.
                unsafe { self.move_slab(arena, class, slab) };
            }
        }
        foreign
    }

    /// The loop of [`give_blocks`](Self::give_blocks) for blocks in no order. It does not ask whether a
    /// block is in the same slab as the last, since the processor could not predict the answer.
    ///
    /// # Safety
    /// As for `give_blocks`.
    #[inline(always)]
    unsafe fn give_one_by_one(
        &mut self,
        arena: &Arena,
        class: usize,
        blocks: &mut [usize],
    ) -> usize {
        let layout = self.layouts[class];
        let move_points = MovePoints::new(layout.blocks);
        let owner = self.spans.owner();
        let mut foreign = 0;
        for index in 0..blocks.len() {
            let block = blocks[index];
            let freed = Freed::find(block, class);
            let slab = freed.slab;
            if slab.owner.get() != owner {
                core::hint::cold_path();
                blocks[foreign] = block;
                foreign += 1;
                continue;
            }
            layout.give(freed);
            if move_points.is_reached_by(slab) {
                core::hint::cold_path();
                // SAFETY: the slab is this pool's, and has this class.
                unsafe { self.move_slab(arena, class, slab) };
            }
        }
        foreign
    }

    /// Moves a slab that has got blocks back to the list that it now belongs in, or gives its span up
    /// if it is empty.
    ///
    /// # Safety
    /// The slab is this pool's, and has this class.
    #[inline(never)]
    unsafe fn move_slab(&mut self, arena: &Arena, class: usize, slab: &'static Span) {
        let blocks = self.layouts[class].blocks;
        if slab.free.get() < blocks {
            if self.partial[class].relist(slab, blocks, self.period) {
                self.spans.lease.request_decay(arena);
            }
            return;
        }
        self.partial[class].remove(slab);
        self.class_uses[class].slabs -= 1;
        self.forget_holes(slab);
        // SAFETY: all the slab's blocks are free, and it is in no list of partial slabs.
        unsafe {
            map::unregister(slab.range.get());
            self.spans.give(arena, slab);
        }
    }
}
