//! How much of a size class is in use, and how much of that is rounding.
//!
//! A pool sees the size of only those requests that make a cache refill. They are a fair sample.

/// At this many samples, those so far are given half their weight, so that recent ones count most.
const MAX_SAMPLES: u32 = 64;

#[derive(Clone, Copy, Default)]
pub(crate) struct ClassUse {
    /// The blocks that the pool has handed out.
    pub blocks: usize,
    pub slabs: u32,
    /// The sum of the samples' rounding in bytes, above their number in the low byte. Both fade. They
    /// share a word since a new pool is built on the stack, of which the smallest has little to spare.
    rounding_and_samples: u32,
}

impl ClassUse {
    fn rounding(self) -> u32 {
        self.rounding_and_samples >> u8::BITS
    }

    fn samples(self) -> u32 {
        (self.rounding_and_samples as u8).into()
    }

    /// Records that a request was rounded up by this many bytes.
    #[inline]
    pub fn note_rounding(&mut self, size: usize) {
        let divisor = if self.samples() == MAX_SAMPLES { 2 } else { 1 };
        let rounding = self.rounding() / divisor + size as u32;
        let samples = self.samples() / divisor + 1;
        self.rounding_and_samples = rounding << u8::BITS | samples;
    }

    /// The bytes by which recent requests were rounded up, on average.
    pub fn mean_rounding(self) -> usize {
        (self.rounding() / self.samples().max(1)) as usize
    }
}
