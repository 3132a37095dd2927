//! Seeded noise like a machine's, for the tests that measure how often a verdict is wrong.

use fastrand::Rng;

/// A value of the standard normal distribution, by the Box-Muller transform.
pub(crate) fn normal(rng: &mut Rng) -> f64 {
    let radius = (-2.0 * (1.0 - rng.f64()).ln()).sqrt();
    let angle = std::f64::consts::TAU * rng.f64();
    radius * angle.cos()
}

/// A quiet machine's noise: normal, but one value in 20 is three times as large.
pub(crate) fn noise(rng: &mut Rng, deviation: f64) -> f64 {
    let value = normal(rng) * deviation;
    if rng.u8(..20) == 0 { 3.0 * value } else { value }
}

/// The noise in the logarithm of a time on a shared machine. It has heavy tails, and it drifts.
///
/// One value in ten has a stall: an extra delay from a Pareto distribution whose variance is
/// infinite. In busy spells, which are a third of the time and last 30 values on average, all of
/// the noise is three times as large.
pub(crate) struct RoughNoise {
    rng: Rng,
    /// The standard deviation outside of stalls and busy spells.
    deviation: f64,
    is_busy: bool,
}

impl RoughNoise {
    pub fn new(seed: u64, deviation: f64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let is_busy = rng.u8(..3) == 0;
        Self { rng, deviation, is_busy }
    }

    pub fn next(&mut self) -> f64 {
        let mean_spell = if self.is_busy { 30 } else { 60 };
        if self.rng.u8(..mean_spell) == 0 {
            self.is_busy = !self.is_busy;
        }
        let deviation = if self.is_busy { 3.0 * self.deviation } else { self.deviation };
        let mut value = deviation * normal(&mut self.rng);
        if self.rng.u8(..10) == 0 {
            let stall = 3.0 * deviation * (1.0 - self.rng.f64()).powf(-1.0 / 1.5);
            value += stall.ln_1p();
        }
        value
    }
}
