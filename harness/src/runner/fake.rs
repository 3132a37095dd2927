//! A [`Runner`] for tests, which starts no process.
//!
//! A test states each allocator's true time and memory. The fake adds seeded noise to them, so the
//! test can check that an analysis finds the truth in figures like those of a real machine.

use super::{Runner, TrialSeed};
use crate::base::error::Result;
use crate::model::plan::Benchmark;
use crate::model::protocol::Fault;
use crate::model::resource::TimeAndMemory;
use crate::model::result::{Status, Trial};
use crate::model::suite::AllocatorSpec;
use crate::stats::noise;

/// The deviation of the logarithm of one worker's time. It makes ratios about as noisy as on a
/// shared machine.
const TIME_NOISE: f64 = 0.02;
/// The deviation of the machine's speed between trials. All allocators of a trial share it.
const DRIFT_NOISE: f64 = 0.2;
/// The deviation of one worker's peak memory.
const MEMORY_NOISE: f64 = 0.003;
/// The nanoseconds or bytes that a true value of 1 stands for.
const SCALE: f64 = 1e8;

/// Makes up trials from known true values.
pub(crate) struct FakeRunner<F> {
    /// Gives an allocator's true time and memory, both near 1, or `None` to make it crash.
    pub truth: F,
    pub rng: fastrand::Rng,
    /// How many trials have been run, not counting the baseline's.
    pub trials: usize,
}

impl<F: Fn(&Benchmark, &AllocatorSpec) -> Option<TimeAndMemory<f64>>> FakeRunner<F> {
    pub fn new(seed: u64, truth: F) -> Self {
        Self { truth, rng: fastrand::Rng::with_seed(seed), trials: 0 }
    }
}

impl<F: Fn(&Benchmark, &AllocatorSpec) -> Option<TimeAndMemory<f64>>> Runner for FakeRunner<F> {
    fn run_trial(
        &mut self,
        benchmark: &Benchmark,
        allocators: &[&AllocatorSpec],
        _: TrialSeed,
    ) -> Result<Vec<Result<Trial, Fault>>> {
        self.trials += allocators.len() - 1;
        let drift = noise(&mut self.rng, DRIFT_NOISE);
        let mut outcomes = Vec::new();
        for allocator in allocators {
            let Some(truth) = (self.truth)(benchmark, allocator) else {
                outcomes.push(Err(Fault::new(Status::Crashed, "planted")));
                continue;
            };
            let time_factor = (drift + noise(&mut self.rng, TIME_NOISE)).exp();
            let memory_factor = noise(&mut self.rng, MEMORY_NOISE).exp();
            outcomes.push(Ok(Trial {
                wall_ns: (SCALE * truth.time * time_factor) as u64,
                peak_rss_bytes: Some((SCALE * truth.memory * memory_factor) as u64),
                ..Trial::default()
            }));
        }
        Ok(outcomes)
    }
}
