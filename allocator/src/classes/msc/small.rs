//! Blocks that have a size class. Which are free is kept in bits, and not in the blocks. So they
//! are handed out in address order however they came back, and the pool never touches them.

use core::cell::Cell;

use super::Msc;
use super::sizes::Cut;
use crate::arena::span::Span;
use crate::arena::{Density, map};
use crate::range::pointer;
use crate::{Arena, Error};

/// With larger blocks, a program that uses a page of each leaves most pages unused.
const PACKED_UP_TO: u32 = 8 << 10;

#[inline(always)]
pub(super) fn free_bits(span: &'static Span, cut: &Cut) -> &'static [Cell<u64>] {
    let first = if cut.header == 0 { span.bits.as_ptr() } else { pointer(span.base()) };
    // SAFETY: the cut has this many words in the descriptor or the header, under the pool's lock.
    unsafe { core::slice::from_raw_parts(first, cut.words()) }
}

/// Moves the span's lowest free blocks to `blocks`, for which it has enough.
#[inline(always)]
fn take_lowest(span: &'static Span, cut: &Cut, blocks: &mut [usize]) {
    let (size, mut first) = (cut.size as usize, span.base() + cut.header as usize);
    let mut done = 0;
    for word in free_bits(span, cut) {
        let mut bits = word.get();
        let run = (bits >> (bits.trailing_zeros() % 64)).trailing_ones() as usize;
        if run >= 8 {
            // New and emptied spans have long runs, which need no search.
            let (skipped, count) = (bits.trailing_zeros() as usize, run.min(blocks.len() - done));
            let mut block = first + skipped * size;
            for slot in &mut blocks[done..done + count] {
                *slot = block;
                block += size;
            }
            bits &= u64::MAX.unbounded_shl((skipped + count) as u32);
            done += count;
        }
        while bits != 0 && done < blocks.len() {
            blocks[done] = first + bits.trailing_zeros() as usize * size;
            bits &= bits - 1;
            done += 1;
        }
        word.set(bits);
        if done == blocks.len() {
            return;
        }
        first += 64 * size;
    }
    crate::os::die(format_args!("a block of {size} bytes was freed twice"));
}

impl Msc {
    #[inline]
    fn add_span(&mut self, arena: &Arena, class: usize) -> Result<&'static Span, Error> {
        let cut = &self.cuts[class];
        let fill = if cut.size > PACKED_UP_TO { Density::Sparse } else { Density::Dense };
        let (span, _) = self.supply.take(arena, cut.span_size as usize, 1, fill)?;
        // SAFETY: the span is this pool's, and empty.
        unsafe { map::register(span.range.get(), class as u8) };
        let bits = free_bits(span, cut);
        bits.iter().for_each(|word| word.set(u64::MAX));
        bits[bits.len() - 1].set(u64::MAX >> (64 * bits.len() - cut.blocks as usize));
        span.free.set(cut.blocks);
        self.partial[class].push(span);
        Ok(span)
    }

    /// Fills the start of `blocks` with at least one block of a class, and says with how many.
    #[inline]
    pub(crate) fn take_blocks(
        &mut self,
        arena: &Arena,
        class: usize,
        blocks: &mut [usize],
    ) -> Result<usize, Error> {
        let (cut, mut done) = (self.cuts[class], 0);
        while done < blocks.len() {
            let span = match self.partial[class].first() {
                Some(span) => span,
                None if done == 0 => self.add_span(arena, class)?,
                None => break,
            };
            let count = (span.free.get() as usize).min(blocks.len() - done);
            take_lowest(span, &cut, &mut blocks[done..done + count]);
            span.free.update(|free| free - count as u32);
            if span.free.get() == 0 {
                self.partial[class].remove(span);
            }
            done += count;
        }
        self.used += done * cut.size as usize;
        Ok(done)
    }

    /// Takes back those of the blocks that are this pool's. It moves the others to the start, and
    /// says how many they are.
    ///
    /// # Safety
    /// The blocks have this class, came from `msc` pools of this arena, and are not used again.
    #[inline]
    pub(crate) unsafe fn give_blocks(
        &mut self,
        arena: &Arena,
        class: usize,
        blocks: &mut [usize],
    ) -> usize {
        let (cut, mut next, mut foreign) = (self.cuts[class], 0, 0);
        let extent = (cut.blocks * cut.size) as usize;
        while let Some(&block) = blocks.get(next) {
            // SAFETY: the caller owns the block.
            let span = unsafe { map::span(block) };
            if span.owner.get() != self.supply.owner {
                blocks[foreign] = block;
                (next, foreign) = (next + 1, foreign + 1);
                continue;
            }
            // Neighbours tend to die together, so a run in one span needs only one look-up, and a
            // run in one word only one store.
            let (first, bits, start) =
                (span.base() + cut.header as usize, free_bits(span, &cut), next);
            let (mut word, mut gathered) = (cut.index(block - first) / 64, 0);
            while let Some(offset) =
                blocks.get(next).map(|it| it.wrapping_sub(first)).filter(|&it| it < extent)
            {
                let index = cut.index(offset);
                if index / 64 != word {
                    bits[word].update(|free| free | gathered);
                    (word, gathered) = (index / 64, 0);
                }
                gathered |= 1 << (index % 64);
                next += 1;
            }
            if next == start {
                crate::os::die(format_args!("{block:#x} was freed with the wrong size"));
            }
            bits[word].update(|free| free | gathered);
            let was_free = span.free.replace(span.free.get() + (next - start) as u32);
            if span.free.get() == cut.blocks {
                if was_free != 0 {
                    self.partial[class].remove(span);
                }
                // SAFETY: all the span's blocks are free, and it is in no list.
                unsafe {
                    map::register(span.range.get(), 0);
                    self.supply.give(arena, span);
                }
            } else if was_free == 0 {
                // It joins at the back, and so has time to gather more before it is used.
                self.partial[class].push(span);
            }
        }
        self.used -= (blocks.len() - foreign) * cut.size as usize;
        foreign
    }
}
