//! Runs a command that ends by itself: whole, or taking turns with its copies under other allocators.

use std::time::{Duration, Instant};

use super::instance::{Instance, Run, RunSettings, trial_of};
use super::launcher::{Launcher, check_end, metric_values};
use crate::model::launch::{Launch, LauncherOrder, RunReport};
use crate::model::protocol::Fault;
use crate::model::result::Trial;
use crate::runner::TrialSeed;
use crate::runner::launch_config::LaunchConfig;

/// How long a command runs in one turn, when commands are interleaved in slices.
const TURN: Duration = Duration::from_millis(10);

/// A command that has been prepared, and has not been reported on.
struct Pending<'a> {
    /// Holds a fault if the launcher has failed.
    launcher: Result<Launcher, Fault>,
    instance: Instance<'a>,
    /// How long the harness has waited for its turns.
    waited: Duration,
}

impl<'a> Pending<'a> {
    fn new(settings: RunSettings<'a>, config: &'a LaunchConfig) -> Result<Self, Fault> {
        let instance = Instance::prepare(settings, config)?;
        let metrics = settings.plan.workload.metrics.clone();
        let launch = Launch { metrics, ..instance.measured() };
        let launcher = Launcher::new(launch, settings.counters.clone());
        Ok(Self { launcher, instance, waited: Duration::ZERO })
    }

    /// Gives the launcher an order, and returns true if the command should get another turn: it has
    /// not ended, failed or used up its timeout.
    fn advance(&mut self, order: LauncherOrder) -> bool {
        let Ok(launcher) = &mut self.launcher else { return false };
        let start = Instant::now();
        let outcome = launcher.advance(order);
        self.waited += start.elapsed();
        match outcome {
            Ok(has_ended) => !has_ended && self.waited < self.instance.settings.timeout,
            Err(fault) => {
                self.launcher = Err(fault);
                false
            }
        }
    }

    /// Ends all that is left of the command, so that none of it runs in another's time.
    fn conclude(self) -> Concluded<'a> {
        let report = self.launcher.and_then(|mut launcher| launcher.report());
        Concluded { instance: self.instance, report }
    }
}

/// A command of which no process is left.
struct Concluded<'a> {
    instance: Instance<'a>,
    report: Result<RunReport, Fault>,
}

impl Concluded<'_> {
    fn finish(self) -> Run {
        match self.report {
            Ok(report) => {
                let trial = judge(self.instance.settings, &report);
                self.instance.finish(trial, Some(report))
            }
            Err(fault) => self.instance.finish(Err(fault), None),
        }
    }
}

/// The trial that a report gives. Fails if the command ended badly, or a metric is missing.
fn judge(settings: RunSettings, report: &RunReport) -> Result<Trial, Fault> {
    let workload = &settings.plan.workload;
    check_end("the command", report, &workload.exit_codes, settings.timeout)?;
    let checksum = Some(report.checksum.clone());
    let mut trial = Trial { checksum, wait_status: report.status, ..trial_of(report) };
    for (metric, value) in workload.metrics.iter().zip(metric_values(report)?) {
        trial.note(&metric.name, value);
    }
    Ok(trial)
}

/// Runs the command once from start to end, with its hooks.
pub(super) fn run_whole(settings: RunSettings, config: &LaunchConfig) -> Run {
    match Pending::new(settings, config) {
        Ok(mut pending) => {
            pending.advance(LauncherOrder::Run(settings.timeout));
            pending.conclude().finish()
        }
        Err(fault) => Run::failed(fault),
    }
}

/// Runs a copy under each allocator, one turn at a time. The runs are in the order of `configs`.
pub(super) fn run_in_turns(
    settings: RunSettings,
    configs: &[&LaunchConfig],
    seed: TrialSeed,
) -> Vec<Run> {
    let mut runs = Vec::new();
    let mut active = Vec::new();
    for index in seed.starting_order(configs.len()) {
        match Pending::new(settings, configs[index]) {
            Ok(pending) => active.push((index, pending)),
            Err(fault) => runs.push((index, Run::failed(fault))),
        }
    }
    let mut concluded = Vec::new();
    let mut rng = fastrand::Rng::with_seed(seed.seed);
    while let Some(&(ran_last, _)) = active.last() {
        rng.shuffle(&mut active);
        // A command with two turns in a row would find its data still in the caches.
        if active[0].0 == ran_last {
            active.rotate_left(1);
        }
        for (index, mut pending) in std::mem::take(&mut active) {
            if pending.advance(LauncherOrder::TakeTurn(TURN)) {
                active.push((index, pending));
            } else {
                concluded.push((index, pending.conclude()));
            }
        }
    }
    // `cleanup` waits until all have ended, since it may remove what the others still use.
    runs.extend(concluded.into_iter().map(|(index, command)| (index, command.finish())));
    runs.sort_by_key(|&(index, _)| index);
    runs.into_iter().map(|(_, run)| run).collect()
}
