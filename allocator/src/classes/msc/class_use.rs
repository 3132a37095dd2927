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
    /// The sum of the samples' rounding in bytes, and their number. Both fade.
    rounding: u32,
    samples: u32,
}

impl ClassUse {
    /// Records that a request was rounded up by this many bytes.
    #[inline]
    pub fn note_rounding(&mut self, size: usize) {
        if self.samples == MAX_SAMPLES {
            self.rounding /= 2;
            self.samples /= 2;
        }
        self.rounding += size as u32;
        self.samples += 1;
    }

    /// The bytes by which recent requests were rounded up, on average.
    pub fn mean_rounding(self) -> usize {
        (self.rounding / self.samples.max(1)) as usize
    }
}
