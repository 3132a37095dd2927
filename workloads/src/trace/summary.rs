//! What is in a trace.

use std::collections::BTreeMap;

use crate::sizes::Profile;

/// Weights by value. Values up to 64 have a band each, and larger ones eight to each doubling.
#[derive(Clone, Debug, PartialEq)]
pub struct Bands(Vec<f64>);

impl Default for Bands {
    fn default() -> Self {
        Self(vec![0.0; 65 + 58 * 8])
    }
}

impl Bands {
    #[inline]
    pub(crate) fn add(&mut self, value: u64, weight: f64) {
        let band = match value.checked_sub(1).filter(|&below| below >= 64) {
            Some(below) => {
                65 + (u64::from(below.ilog2()) - 6) * 8 + (below >> (below.ilog2() - 3)) % 8
            }
            None => value,
        };
        self.0[band as usize] += weight;
    }

    /// The highest value of each band that has any weight, with that weight.
    pub fn iter(&self) -> impl Iterator<Item = (u64, f64)> {
        let top = |band: u64| {
            band.checked_sub(65).map_or(band, |step| (9 + step % 8).saturating_mul(8 << (step / 8)))
        };
        (0..)
            .zip(&self.0)
            .filter(|(_, weight)| **weight > 0.0)
            .map(move |(band, &weight)| (top(band), weight))
    }

    /// The same in bands that end at powers of two.
    pub fn by_doubling(&self) -> BTreeMap<u64, f64> {
        let mut doublings = BTreeMap::new();
        self.iter().for_each(|(top, weight)| {
            *doublings.entry(top.next_power_of_two()).or_default() += weight
        });
        doublings
    }

    /// The sum of the weights.
    pub fn total(&self) -> f64 {
        self.0.iter().sum()
    }
}

/// The figures of a trace. A `realloc` is a free, unless its block is null, and then an allocation.
/// Of a profile, only the bands and the peaks are known.
#[derive(Clone, Debug, Default, PartialEq)]
#[expect(missing_docs, reason = "the fields' names say it all")]
pub struct Summary {
    pub format: &'static str,
    pub has_events: bool,
    pub has_threads: bool,
    pub events: u64,
    pub threads: u64,
    pub thread_exits: u64,
    pub allocations: u64,
    pub reallocations: u64,
    pub frees: u64,
    pub cross_thread_frees: u64,
    /// Frees of blocks that were allocated before recording began.
    pub unknown_frees: u64,
    /// Blocks whose address came again with no free in between.
    pub lost_frees: u64,
    /// Frees of the block that was born just before or after the one that was freed last.
    pub neighbour_frees: u64,
    pub peak_live_bytes: u64,
    pub peak_live_blocks: u64,
    pub end_live_bytes: u64,
    pub end_live_blocks: u64,
    pub min_size: u64,
    pub max_size: u64,
    pub max_align: u64,
    /// Allocations by size.
    pub sizes: Bands,
    /// Freed blocks by the allocations that were made during their lives.
    pub lifetimes: Bands,
    /// Allocations by each thread.
    pub by_thread: Vec<u64>,
    pub warnings: Vec<String>,
}

impl Summary {
    pub(super) fn of_profile(profile: &Profile) -> Self {
        let mut summary = Self { format: "size profile", ..Self::default() };
        let sum = |term: fn(&crate::sizes::Row) -> f64| profile.rows.iter().map(term).sum::<f64>();
        let total_rate = sum(|row| row.rate);
        for row in profile.rows.iter().filter(|row| row.rate > 0.0) {
            summary.sizes.add(row.size.into(), row.rate);
            summary.lifetimes.add((row.live / row.rate * total_rate).min(1e18) as u64, row.rate);
        }
        summary.peak_live_bytes = sum(|row| f64::from(row.size) * row.live).round() as u64;
        summary.peak_live_blocks = sum(|row| row.live).round() as u64;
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
