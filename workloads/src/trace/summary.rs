//! The statistics of a trace or a size profile, which `weir inspect` prints.
//!
//! `tracker` fills in a [`Summary`] as it reads a trace. Loading a job uses the same figures to
//! predict what the replay needs.

use std::collections::BTreeMap;

use crate::sizes::Profile;

/// Each value up to this has a band of its own.
const MAX_EXACT: u64 = 64;
/// The first band that holds more than one value.
const FIRST_WIDE_BAND: u64 = MAX_EXACT + 1;
/// Above `MAX_EXACT`, each doubling is cut into this many equal bands.
const BANDS_PER_DOUBLING: u64 = 8;
/// Enough bands for every `u64`.
const BAND_COUNT: u64 =
    FIRST_WIDE_BAND + (u64::BITS - MAX_EXACT.ilog2()) as u64 * BANDS_PER_DOUBLING;
/// A profile's lifetimes are capped at this, so that the end of their band still fits a `u64`.
const MAX_LIFETIME: f64 = 1e18;

/// A histogram, whose buckets are called bands. Values up to 64 have a band each, and larger ones
/// have eight to each doubling.
#[derive(Clone, Debug, PartialEq)]
pub struct Bands {
    weights: Vec<f64>,
}

impl Default for Bands {
    fn default() -> Self {
        Self { weights: vec![0.0; BAND_COUNT as usize] }
    }
}

/// The index of the band that holds `value`.
#[inline]
fn band_of(value: u64) -> u64 {
    if value <= MAX_EXACT {
        return value;
    }
    // A band ends at a round number, as 65..=72 does. So `value - 1` has the same leading bits
    // throughout it. The three bits after the first say which eighth of its doubling it is.
    let below = value - 1;
    let doubling = u64::from(below.ilog2() - MAX_EXACT.ilog2());
    let leading_bits = below >> (below.ilog2() - BANDS_PER_DOUBLING.ilog2());
    FIRST_WIDE_BAND + doubling * BANDS_PER_DOUBLING + leading_bits % BANDS_PER_DOUBLING
}

/// The highest value that a band holds.
fn highest_value(band: u64) -> u64 {
    let Some(wide_band) = band.checked_sub(FIRST_WIDE_BAND) else { return band };
    let doubling = wide_band / BANDS_PER_DOUBLING;
    let index_in_doubling = wide_band % BANDS_PER_DOUBLING;
    let width = (MAX_EXACT / BANDS_PER_DOUBLING) << doubling;
    (BANDS_PER_DOUBLING + index_in_doubling + 1).saturating_mul(width)
}

impl Bands {
    #[inline]
    pub(crate) fn add(&mut self, value: u64, weight: f64) {
        self.weights[band_of(value) as usize] += weight;
    }

    /// The highest value of each band that has any weight, with that weight.
    pub fn iter(&self) -> impl Iterator<Item = (u64, f64)> {
        let bands = (0..).zip(self.weights.iter().copied());
        let used_bands = bands.filter(|&(_, weight)| weight > 0.0);
        used_bands.map(|(band, weight)| (highest_value(band), weight))
    }

    /// The same weights in coarser bands, by the power of two at which each ends.
    pub fn by_doubling(&self) -> BTreeMap<u64, f64> {
        let mut doublings = BTreeMap::new();
        for (highest, weight) in self.iter() {
            *doublings.entry(highest.next_power_of_two()).or_default() += weight;
        }
        doublings
    }

    /// The sum of the weights.
    pub fn total(&self) -> f64 {
        self.weights.iter().sum()
    }
}

/// The figures of a trace. Of a size profile, only the two histograms and the peaks are known.
///
/// A `realloc` counts as an allocation, and also as a free if its old block is known.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Summary {
    /// The name of the file's format.
    pub format: &'static str,
    /// Whether the file is a trace, and not a size profile.
    pub has_events: bool,
    /// Whether the format records which thread made each call.
    pub has_threads: bool,
    /// Calls and thread exits.
    pub events: u64,
    /// All the threads that appear, whether or not they ran at once.
    pub threads: u64,
    /// Threads that ended before the trace did.
    pub thread_exits: u64,
    /// Calls that returned a block.
    pub allocations: u64,
    /// Calls of `realloc` that resized a known block.
    pub reallocations: u64,
    /// Frees of known blocks.
    pub frees: u64,
    /// Frees by another thread than the one that allocated the block.
    pub cross_thread_frees: u64,
    /// Frees of blocks that were allocated before recording began.
    pub unknown_frees: u64,
    /// Blocks whose address came again with no free in between.
    pub lost_frees: u64,
    /// Frees of the block that was allocated just before or after the one that was freed last.
    pub neighbour_frees: u64,
    /// The most bytes that were live at once.
    pub peak_live_bytes: u64,
    /// The most blocks that were live at once.
    pub peak_live_blocks: u64,
    /// The bytes that are live at the end.
    pub end_live_bytes: u64,
    /// The blocks that are live at the end.
    pub end_live_blocks: u64,
    /// The smallest block, in bytes.
    pub min_size: u64,
    /// The largest block, in bytes.
    pub max_size: u64,
    /// The largest alignment that was asked for, or 0 if no call asked for one.
    pub max_align: u64,
    /// Allocations by size.
    pub sizes: Bands,
    /// Freed blocks by lifetime, which is the number of allocations during a block's life.
    pub lifetimes: Bands,
    /// The allocations of each thread, in the order in which the threads appear.
    pub by_thread: Vec<u64>,
    /// What the user should be told, such as that the trace is cut off.
    pub warnings: Vec<String>,
}

impl Summary {
    pub(super) fn of_profile(profile: &Profile) -> Self {
        let rows = &profile.rows;
        let total_rate: f64 = rows.iter().map(|row| row.rate).sum();
        let live_blocks: f64 = rows.iter().map(|row| row.live).sum();
        let live_bytes: f64 = rows.iter().map(|row| row.live_bytes()).sum();
        let mut summary = Self {
            format: "size profile",
            peak_live_bytes: live_bytes.round() as u64,
            peak_live_blocks: live_blocks.round() as u64,
            warnings: Vec::from_iter(profile.left_out()),
            ..Self::default()
        };
        for row in rows.iter().filter(|row| row.rate > 0.0) {
            // By Little's law a block lives for `live / rate` units of time, and each unit has
            // `total_rate` allocations.
            let lifetime = row.live / row.rate * total_rate;
            summary.sizes.add(row.size, row.rate);
            summary.lifetimes.add(lifetime.min(MAX_LIFETIME) as u64, row.rate);
        }
        summary
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_band_ends_at_most_an_eighth_above_its_values() {
        for value in (0..5000).chain([1 << 40, (1 << 40) + 1]) {
            let mut bands = Bands::default();
            bands.add(value, 1.0);
            let (top, _) = bands.iter().next().unwrap();
            assert!((value..=value + value / 8).contains(&top), "{value} {top}");
        }
    }
}
