//! One trial of each allocator: how they take turns, and what is then set right in their figures.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{ProbedAllocator, ProcessRunner, at_once};
use crate::base::error::Result;
use crate::base::interrupt;
use crate::model::plan::Benchmark;
use crate::model::protocol::{Fault, Pass};
use crate::model::result::{Interleave, Status, Trial};
use crate::model::suite::AllocatorSpec;
use crate::runner::launch_config::LaunchConfig;
use crate::runner::worker_process::WorkerProcess;
use crate::runner::{Runner, TrialSeed};

/// Long enough for waking up and refilling the caches to be a small part of it.
const SLICE: Duration = Duration::from_millis(3);

type Trials = Vec<Result<Trial, Fault>>;

impl ProcessRunner {
    /// The workers hold their memory together, and take turns in a new order in each round.
    fn in_slices(
        &self,
        group: &[(&LaunchConfig, Pass)],
        benchmark: &Benchmark,
        trial_seed: TrialSeed,
    ) -> Trials {
        // To come first was worth 2% on a large heap, so each has that place in turn.
        let (first, seed) =
            ((trial_seed.number % group.len().max(1) as u64) as usize, trial_seed.seed);
        let group = [&group[first..], &group[..first]].concat();
        let start = |(config, pass): &(&LaunchConfig, Pass)| {
            self.start(config, self.request_for(benchmark, config, seed, pass.clone()), None)
        };
        let mut workers: Vec<_> = group.iter().map(start).collect();
        // Runs one step of a worker that has not failed, and says whether it has more to do.
        let mut step = |index: usize, step: fn(&mut WorkerProcess) -> Result<bool, Fault>| {
            let stepped = workers[index]
                .as_mut()
                .map_err(|fault| fault.clone())
                .and_then(|it| step(it).inspect(|_| it.pause()));
            stepped.map_err(|fault| workers[index] = Err(fault)) == Ok(false)
        };
        let (mut busy, mut rng): (Vec<_>, _) =
            ((0..group.len()).collect(), fastrand::Rng::with_seed(seed));
        busy.retain(|&index| step(index, |it| it.await_ready().map(|_| false)));
        while !busy.is_empty() {
            // A worker with two turns in a row would find its data still in the caches.
            let last = busy[busy.len() - 1];
            rng.shuffle(&mut busy);
            if busy[0] == last {
                busy.rotate_left(1);
            }
            busy.retain(|&index| step(index, WorkerProcess::slice));
        }
        let mut trials: Trials =
            workers.into_iter().map(|worker| Ok(worker?.finish()?.trial)).collect();
        trials.rotate_right(first);
        trials
    }

    /// Where only `fit` workers fit in memory, the first runs beside each group of the others.
    fn in_groups(
        &self,
        all: &[(&LaunchConfig, Pass)],
        fit: usize,
        first_is_baseline: bool,
        benchmark: &Benchmark,
        trial_seed: TrialSeed,
    ) -> Trials {
        let mut trials = Vec::new();
        for others in all[1..].chunks(fit - 1) {
            let mut group_trials =
                self.in_slices(&[&all[..1], others].concat(), benchmark, trial_seed);
            let baseline =
                group_trials[0].as_ref().ok().map(|it| it.wall_ns).filter(|_| first_is_baseline);
            group_trials[1..]
                .iter_mut()
                .flatten()
                .for_each(|trial| trial.baseline_wall_ns = baseline);
            trials.extend(group_trials.drain(usize::from(!trials.is_empty())..));
        }
        trials
    }

    /// Whole runs, in a shuffled order.
    fn in_runs(&self, group: &[(&LaunchConfig, Pass)], benchmark: &Benchmark, seed: u64) -> Trials {
        let mut order: Vec<_> = group.iter().enumerate().collect();
        fastrand::Rng::with_seed(seed).shuffle(&mut order);
        let run = |(index, (config, pass)): (usize, &(&LaunchConfig, Pass))| {
            (index, self.alone(config, self.request_for(benchmark, config, seed, pass.clone())))
        };
        let outcomes: BTreeMap<_, _> = order.into_iter().map(run).collect();
        outcomes.into_values().map(|it| Ok(it?.trial)).collect()
    }
}

impl Runner for ProcessRunner {
    fn run_trial(
        &mut self,
        benchmark: &Benchmark,
        specs: &[&AllocatorSpec],
        trial_seed: TrialSeed,
    ) -> Result<Trials> {
        let probed: Vec<_> = specs.iter().map(|spec| self.checked(benchmark, spec)).collect();
        let null_allocator = LaunchConfig::null_allocator()
            .ok()
            .filter(|_| benchmark.job().is_some_and(|job| job.is_replay()));
        let configs: Vec<_> =
            probed.iter().flatten().map(|it| &it.config).chain(&null_allocator).collect();
        let guess = Duration::from_nanos(
            benchmark.job().and_then(|job| job.ops()).unwrap_or(0).saturating_mul(10),
        );
        let slices = self
            .pace
            .get(&benchmark.name())
            .unwrap_or(&guess)
            .div_duration_f64(SLICE)
            .clamp(4.0, 1000.0) as u32;
        let group: Vec<_> =
            configs.iter().map(|&config| (config, Pass::Timed { slices })).collect();

        let mut trials = match at_once(benchmark) {
            _ if self.interleave(benchmark) == Interleave::Runs => {
                self.in_runs(&group, benchmark, trial_seed.seed)
            }
            fit if fit >= group.len() => self.in_slices(&group, benchmark, trial_seed),
            1 => self.in_runs(&group, benchmark, trial_seed.seed),
            fit => self.in_groups(&group, fit, probed[0].is_ok(), benchmark, trial_seed),
        };
        interrupt::check()?;

        let replay_ns =
            null_allocator.as_ref().and_then(|_| trials.pop()?.ok()).map(|it| it.wall_ns);
        self.pace.extend(
            trials
                .iter()
                .flatten()
                .map(|it| it.wall_ns)
                .min()
                .map(|it| (benchmark.name(), Duration::from_nanos(it))),
        );
        let mut trials = trials.into_iter();
        let complete = |probed: Result<ProbedAllocator, Fault>| {
            let start_bytes = probed?.start_bytes * u64::from(benchmark.job().is_some());
            let mut trial = trials.next().expect("each allocator has a trial")?;
            trial.peak_rss_bytes = trial.peak_rss_bytes.map(|peak| peak + start_bytes);
            replay_ns.inspect(|&it| trial.note("replay_ns", it as f64));
            Ok(trial)
        };
        let mut trials: Vec<_> = probed.into_iter().map(complete).collect();
        if benchmark.job().is_some() {
            fail_odd_checksums(&mut trials);
        }
        Ok(trials)
    }
}

/// The commonest checksum is taken to be right, and of equally common ones the first.
fn fail_odd_checksums(trials: &mut [Result<Trial, Fault>]) {
    let sums: Vec<_> = trials.iter().flatten().map(|trial| trial.checksum.clone()).collect();
    let right =
        sums.iter().rev().max_by_key(|sum| sums.iter().filter(|other| other == sum).count());
    for trial in
        trials.iter_mut().filter(|trial| trial.as_ref().is_ok_and(|it| Some(&it.checksum) != right))
    {
        *trial =
            Err(Fault::new(Status::Corrupt, "its checksum differs from the other allocators'"));
    }
}
