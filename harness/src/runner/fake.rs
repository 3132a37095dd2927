//! A machine with known answers.

use super::Runner;
use crate::base::error::Result;
use crate::model::plan::Benchmark;
use crate::model::protocol::Fault;
use crate::model::resource::TimeAndMemory;
use crate::model::result::Trial;
use crate::model::suite::AllocatorSpec;
use crate::stats::noise;

/// The deviation of one worker's time that gives a ratio the noise of a shared machine.
const TIME_NOISE: f64 = 0.02;

/// `truth` gives an allocator's time and memory, both near 1; or `None` if it cannot run.
pub(crate) struct FakeRunner<F> {
    pub truth: F,
    pub rng: fastrand::Rng,
    /// The trials so far, of all but the baseline.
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
        _: super::TrialSeed,
    ) -> Result<Vec<Result<Trial, Fault>>> {
        self.trials += allocators.len() - 1;
        let drift = noise(&mut self.rng, 0.2);
        let trial = |spec: &&AllocatorSpec| {
            let TimeAndMemory { time, memory } = (self.truth)(benchmark, spec)
                .ok_or_else(|| Fault::new(crate::model::result::Status::Crashed, "planted"))?;
            let wall_ns = (1e8 * time * (drift + noise(&mut self.rng, TIME_NOISE)).exp()) as u64;
            Ok(Trial {
                wall_ns,
                peak_rss_bytes: Some((1e8 * memory * noise(&mut self.rng, 0.003).exp()) as u64),
                ..Trial::default()
            })
        };
        Ok(allocators.iter().map(trial).collect())
    }
}
