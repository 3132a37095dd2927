//! Runs a comparison's trials, and makes its cases.

use crate::base::error::Result;
use crate::base::interrupt;
use crate::base::streams::{Progress, warn};
use crate::base::units;
use crate::model::plan::Comparison;
use crate::model::protocol::Fault;
use crate::model::result::{Case, Results, Status};
use crate::model::suite::{AllocatorSpec, Family, Suite};
use crate::runner::{ProcessRunner, Runner, TrialSeed, derive_seed};
use crate::system::counters::CounterSource;
use crate::system::machine;

/// Simulated counts hardly vary, and each run takes some fifty times as long as a real one.
const SIMULATED_TRIALS: usize = 2;
/// Below this, the clock and the waking of threads are a good part of a time.
const SHORTEST_NS: u64 = 5_000_000;

fn fail(case: &mut Case, fault: Fault) {
    (case.status, case.error) = (fault.status, Some(fault.error));
    case.trials.clear();
}

/// The cases that have not failed, with their allocators.
fn running<'a>(
    cases: &'a mut [Case],
    comparison: &'a Comparison,
) -> (Vec<&'a mut Case>, Vec<&'a AllocatorSpec>) {
    cases
        .iter_mut()
        .zip(&comparison.allocators)
        .filter(|(case, _)| case.status == Status::Ok)
        .unzip()
}

pub(super) fn measure(
    runner: &mut ProcessRunner,
    comparison: &Comparison,
    suite: &Suite,
    so_far: &Results,
    progress: &Progress,
) -> Result<Vec<Case>> {
    let (benchmark, baseline) = (&comparison.benchmark, &comparison.allocators[0]);
    let is_limited = benchmark.job().is_some_and(|job| job.memory_limit().is_some());
    let new_case = |spec: &AllocatorSpec| {
        let identity = runner.identify(benchmark, spec);
        let limited_by = is_limited.then(|| {
            if spec.family() == Family::Weir { "commit limit" } else { "resource limit" }.into()
        });
        let (workload, allocator, definition) =
            (benchmark.workload.clone(), spec.name.clone(), benchmark.definition(spec, baseline));
        Case {
            workload,
            allocator,
            threads: benchmark.threads,
            baseline: baseline.name.clone(),
            definition,
            linkage: identity.linkage,
            version: identity.version,
            limited_by,
            ..Case::default()
        }
    };
    let mut cases: Vec<_> = comparison.allocators.iter().map(new_case).collect();

    for trial in 0..suite.trials {
        progress.step(&benchmark.name());
        let (cases, specs) = running(&mut cases, comparison);
        for (case, outcome) in cases.into_iter().zip(runner.run_trial(
            benchmark,
            &specs,
            TrialSeed::new(suite.seed, trial as u64),
        )?) {
            match outcome {
                Ok(trial) => case.trials.push(trial),
                Err(fault) => fail(case, fault),
            }
        }
    }
    if so_far.counters.source == CounterSource::Simulated {
        let (cases, specs) = running(&mut cases, comparison);
        for (case, spec) in cases.into_iter().zip(specs) {
            for (index, trial) in case.trials.iter_mut().take(SIMULATED_TRIALS).enumerate() {
                match runner.simulate(benchmark, spec, derive_seed(suite.seed, index as u64)) {
                    Ok(counts) => trial.counters.fill_from(&counts),
                    Err(fault) => interrupt::check().map(|()| {
                        warn(format_args!(
                            "{} has no simulated counts under {}: {}",
                            benchmark.name(),
                            spec.name,
                            fault.error
                        ))
                    })?,
                }
            }
        }
    }
    if let Some(waits) =
        so_far.run.detail_waits_ms.as_ref().filter(|_| benchmark.job().is_some() && !is_limited)
    {
        let (cases, specs) = running(&mut cases, comparison);
        for (case, detail) in cases.into_iter().zip(runner.detail(
            benchmark,
            &specs,
            derive_seed(suite.seed, 0),
            waits,
        )) {
            match detail {
                Ok(detail) => case.detail = Some(detail),
                Err(fault) => fail(case, fault),
            }
        }
    }
    interrupt::check()?;
    Case::compare_all(&mut cases);
    warn_of_doubts(comparison, &cases);
    Ok(cases)
}

fn warn_of_doubts(comparison: &Comparison, cases: &[Case]) {
    let (name, cores) = (comparison.benchmark.name(), machine::cores());
    if comparison.benchmark.job().is_some_and(|job| job.threads() > cores && !job.is_replay()) {
        warn(format_args!(
            "{name} has more threads than the {cores} cores here, so it measures the scheduler too"
        ));
    }
    let times = cases.iter().filter_map(|case| {
        crate::stats::median(case.trials.iter().map(|trial| trial.wall_ns as f64))
    });
    if let Some(shortest) = times.reduce(f64::min).filter(|&it| it < SHORTEST_NS as f64) {
        warn(format_args!(
            "{name} takes only {}, which is too short to time well; give it more work",
            units::time(shortest)
        ));
    }
    // A program whose output differs from run to run tells nothing by it.
    let is_steady = |case: &&Case| {
        case.trials.len() > 1
            && case.trials.iter().all(|trial| trial.checksum == case.trials[0].checksum)
    };
    let mut steady =
        cases.iter().filter(is_steady).filter(|_| comparison.benchmark.job().is_none());
    if let Some(first) = steady.next() {
        for other in steady.filter(|case| case.trials[0].checksum != first.trials[0].checksum) {
            warn(format_args!(
                "the output of {name} differs between {} and {}, though each repeats its own",
                first.allocator, other.allocator
            ));
        }
    }
}
