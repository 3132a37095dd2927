//! What an `ams` pool has done.

use core::time::Duration;

/// Sixteen bands to each doubling of nanoseconds, up to 18 minutes.
const BANDS: usize = 16 * 40;

/// A pool's collections so far.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Collections {
    /// How many there were.
    pub count: u64,
    /// Commits that lost the race with one, and had to be tried again.
    pub failed_commits: u64,
    /// What the last one kept, with the buffers.
    pub kept_bytes: usize,
    pauses: [u32; BANDS],
}

impl Collections {
    pub(super) const NONE: Self =
        Self { count: 0, failed_commits: 0, kept_bytes: 0, pauses: [0; _] };

    pub(super) fn add_pause(&mut self, pause: Duration) {
        let band =
            &mut self.pauses[(((pause.as_nanos() as f64).log2() * 16.0) as usize).min(BANDS - 1)];
        (*band, self.count) = (band.saturating_add(1), self.count + 1);
    }

    /// The time for which threads were stopped, at a quantile from 0 to 1. It is good to 2.2%.
    pub fn pause(&self, quantile: f64) -> Option<Duration> {
        let (rank, mut seen) = ((quantile * self.count as f64).ceil().max(1.0) as u64, 0);
        let band =
            self.pauses.iter().position(|&count| (seen += u64::from(count), seen >= rank).1)?;
        Some(Duration::from_nanos(((band as f64 + 0.5) / 16.0).exp2() as u64))
    }
}
