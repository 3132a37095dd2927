//! The chances that a block is sampled or guarded, and the random draws that follow them.
//!
//! Each block is picked independently, with a chance that is its size divided by the mean bytes
//! between picks, but at most 1. A sample then stands for one over that chance, which makes every
//! estimate unbiased.

use core::cell::Cell;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use crate::hash::mix;
use crate::os;

/// What a new block is to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Pick {
    Ordinary,
    Sample,
    Guard,
}

/// The mean bytes between two picks of each kind, where 0 is never.
#[derive(Clone, Copy)]
pub(super) struct Rates {
    pub sample_every: u64,
    pub guard_every: u64,
}

fn chance(size: usize, mean: u64) -> f64 {
    if mean == 0 { 0.0 } else { (size as f64 / mean as f64).min(1.0) }
}

impl Rates {
    #[inline]
    pub fn is_on(self) -> bool {
        self.sample_every | self.guard_every != 0
    }

    pub fn chance_of_sample(self, size: usize) -> f64 {
        chance(size, self.sample_every)
    }

    /// The chance of a sample or a guard. No block is both. If the two chances add up to more than
    /// 1, that of a guard is cut.
    fn chance_of_either(self, size: usize) -> f64 {
        (self.chance_of_sample(size) + chance(size, self.guard_every)).min(1.0)
    }

    /// Draws for one block.
    pub fn pick(self, size: usize, random: &Random) -> Pick {
        if random.fraction() > self.chance_of_either(size) {
            return Pick::Ordinary;
        }
        self.pick_either(size, random)
    }

    /// Draws for a block that is known not to be ordinary.
    pub fn pick_either(self, size: usize, random: &Random) -> Pick {
        let draw = random.fraction() * self.chance_of_either(size);
        if draw <= self.chance_of_sample(size) { Pick::Sample } else { Pick::Guard }
    }

    /// Draws how many blocks of one size in a row are ordinary: a geometric distribution.
    pub fn ordinary_run(self, size: usize, random: &Random) -> u64 {
        let chance = self.chance_of_either(size);
        if chance >= 1.0 { 0 } else { (ln(random.fraction()) / ln(1.0 - chance)) as u64 }
    }
}

/// The natural logarithm of a number above 0, to 10 digits. The standard one would have every program
/// load the maths library.
fn ln(value: f64) -> f64 {
    let mut mantissa = value;
    let mut halvings = 0.0;
    while mantissa < core::f64::consts::FRAC_1_SQRT_2 {
        mantissa *= 2.0;
        halvings += 1.0;
    }
    // ln m = 2 (z + z^3/3 + z^5/5 + …)
    let z = (mantissa - 1.0) / (mantissa + 1.0);
    let divisors = [11.0, 9.0, 7.0, 5.0, 3.0, 1.0];
    let series = divisors.into_iter().fold(0.0, |sum, divisor| sum * z * z + 1.0 / divisor);
    2.0 * z * series - halvings * core::f64::consts::LN_2
}

/// The generator SplitMix64.
pub(super) struct Random(Cell<u64>);

impl Random {
    /// A generator whose numbers are unrelated to those of any other.
    pub fn new() -> Self {
        static CREATED: AtomicU64 = AtomicU64::new(0);
        // Address space randomization gives the static another address in each run.
        let run = mix((&raw const CREATED).addr() as u64 ^ os::now());
        Self(Cell::new(mix(run.wrapping_add(CREATED.fetch_add(1, Relaxed)))))
    }

    /// Above 0, and at most 1.
    fn fraction(&self) -> f64 {
        self.0.set(self.0.get().wrapping_add(0x9e37_79b9_7f4a_7c15));
        ((mix(self.0.get()) >> 11) + 1) as f64 / (1u64 << 53) as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_logarithm_agrees_with_the_standard_one() {
        for value in [1e-16, 1e-3, 0.3, 0.5, 0.707, 0.708, 0.99, 1.0 - 1e-11, 1.0] {
            assert!((ln(value) - value.ln()).abs() <= value.ln().abs() * 1e-9, "{value}");
        }
    }

    #[test]
    fn runs_and_single_draws_have_the_same_chances() {
        const DRAWS: usize = 100_000;
        let rates = Rates { sample_every: 1000, guard_every: 4000 };
        let random = Random(Cell::new(1));
        for (size, samples, guards) in [(80, 0.08, 0.02), (600, 0.6, 0.15), (900, 0.9, 0.1)] {
            let picks: Vec<Pick> = (0..DRAWS).map(|_| rates.pick(size, &random)).collect();
            let share = |kind| picks.iter().filter(|&&it| it == kind).count() as f64 / DRAWS as f64;
            assert!((share(Pick::Sample) - samples).abs() < 0.005);
            assert!((share(Pick::Guard) - guards).abs() < 0.005);
            let blocks: u64 = (0..DRAWS).map(|_| rates.ordinary_run(size, &random) + 1).sum();
            assert!((blocks as f64 * (samples + guards) / DRAWS as f64 - 1.0).abs() < 0.01);
        }
    }
}
