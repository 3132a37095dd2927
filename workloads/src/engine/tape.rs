//! Operations that are generated beforehand, and played in a loop.

use std::ops::Range;

use super::Region;
use crate::Failure;

/// The shortest loop: far longer than a branch predictor remembers.
const MIN_LOOP: usize = 1 << 18;
/// Operations in a loop for each live block. Random choice then misses one block in 3,000.
const LOOP_PER_BLOCK: usize = 8;

/// Gives the slot a block of this size.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Op {
    pub slot: u32,
    pub size: u32,
}

/// How many operations to generate for a thread that first fills `live` slots, and does `ops` in all.
pub(crate) fn tape_len(ops: u64, live: usize) -> usize {
    ops.min((live + MIN_LOOP.max(live * LOOP_PER_BLOCK)) as u64) as usize
}

/// An endless sequence: an opening that is played once, and then a loop.
pub(crate) struct Tape<T> {
    items: Region<T>,
    loop_start: usize,
}

impl<T> Tape<T> {
    /// The first `opening` of the `len` items are played once, unless there are no others.
    pub fn new(len: usize, opening: usize, item: impl FnMut(usize) -> T) -> Result<Self, Failure> {
        let loop_start = if opening < len { opening } else { 0 };
        Ok(Self { items: Region::from_fn(len.max(1), item)?, loop_start })
    }

    /// The items at these positions, in as few pieces as the loop allows.
    #[inline]
    pub fn play(&self, mut positions: Range<u64>) -> impl Iterator<Item = &[T]> {
        let (len, start) = (self.items.len() as u64, self.loop_start as u64);
        std::iter::from_fn(move || {
            let wanted = positions.end.checked_sub(positions.start).filter(|&left| left > 0)?;
            let at = match positions.start {
                early if early < len => early,
                late => start + (late - start) % (len - start),
            };
            let taken = wanted.min(len - at);
            positions.start += taken;
            Some(&self.items[at as usize..(at + taken) as usize])
        })
    }
}
