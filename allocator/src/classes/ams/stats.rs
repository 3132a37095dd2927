//! The statistics of an `ams` pool's collections. Pauses go into a histogram of fixed size, so that
//! recording one never allocates.

use core::time::Duration;

/// Each bucket is 4.4% wider than the one before, so its middle is within 2.2% of any pause in it.
const BUCKETS_PER_DOUBLING: usize = 16;
/// The histogram reaches from 1 to 2^40 nanoseconds, which is 18 minutes.
const BUCKETS: usize = 40 * BUCKETS_PER_DOUBLING;

/// A pool's collections so far. See [`collect`](crate::collect) for an example.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Collections {
    /// How many there were.
    pub count: u64,
    /// Commits that lost the race with one, and had to be tried again.
    pub failed_commits: u64,
    /// The bytes that the last one kept, in objects and buffers.
    pub kept_bytes: usize,
    /// How many pauses fell in each bucket.
    pauses: [u32; BUCKETS],
}

/// It avoids `f64::log2`, for which `libweir.so` would have to load the C maths library.
fn bucket_of(pause: Duration) -> usize {
    let nanos = pause.as_nanos().max(1);
    let doublings = nanos.ilog2();
    let from_1_to_2 = nanos as f64 / (1u128 << doublings) as f64;
    // Raising a number to a power multiplies its logarithm by that.
    let raised = from_1_to_2.powi(BUCKETS_PER_DOUBLING as i32) as u32;
    let bucket = doublings as usize * BUCKETS_PER_DOUBLING + raised.ilog2() as usize;
    bucket.min(BUCKETS - 1)
}

fn middle_of(bucket: usize) -> Duration {
    let doublings = (bucket as f64 + 0.5) / BUCKETS_PER_DOUBLING as f64;
    Duration::from_nanos(doublings.exp2() as u64)
}

impl Collections {
    pub(super) const NONE: Self =
        Self { count: 0, failed_commits: 0, kept_bytes: 0, pauses: [0; _] };

    /// Counts a collection that stopped the threads for this long.
    pub(super) fn add_collection(&mut self, pause: Duration) {
        self.count += 1;
        let pauses = &mut self.pauses[bucket_of(pause)];
        *pauses = pauses.saturating_add(1);
    }

    /// The time for which threads were stopped, at a quantile from 0 to 1: 0.5 gives the median. It
    /// is good to 2.2%. See [`collect`](crate::collect) for an example.
    ///
    /// `None` if there has been no collection, or if the quantile is above 1.
    pub fn pause(&self, quantile: f64) -> Option<Duration> {
        // The wanted pause is the n-th shortest.
        let n = (quantile * self.count as f64).ceil().max(1.0) as u64;
        let mut seen = 0;
        for (bucket, &pauses) in self.pauses.iter().enumerate() {
            seen += u64::from(pauses);
            if seen >= n {
                return Some(middle_of(bucket));
            }
        }
        None
    }
}
