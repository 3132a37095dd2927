//! The warnings that come from a benchmark's figures as a whole, and the printing of all warnings.
//! Those about the single runs of a command are in `commands`.

use indexmap::IndexMap;

use crate::base::units;
use crate::model::plan::Benchmark;
use crate::model::result::{Case, CasePair, Measure, Status, Trial};
use crate::stats::median;
use crate::system::machine;

/// A trial shorter than this gets a warning: reading the clock and waking threads are a good part
/// of its time.
const SHORTEST_NS: u64 = 5_000_000;

/// Adds to each case that has figures the warnings that concern it.
pub(super) fn add_to_cases(benchmark: &Benchmark, cases: &mut [Case]) {
    let too_short = too_short(cases);
    // A single interruption can double a time that is too short.
    if too_short.is_none() {
        add_two_groups(cases);
    }
    let for_all = [oversubscription(benchmark), too_short];
    let first_repeatable = cases.iter().find(|case| has_repeatable_output(case)).cloned();
    for case in cases.iter_mut().filter(|case| case.status == Status::Ok) {
        let mut warnings: Vec<_> = for_all.iter().flatten().cloned().collect();
        if benchmark.job().is_none() {
            warnings.extend(first_repeatable.as_ref().and_then(|it| output_differs(it, case)));
            warnings.extend(metrics_without_ratio(case));
            warnings.extend(inexact_accounting(&case.trials));
        }
        warnings.extend(timed_locks(case));
        case.warnings.extend(warnings);
    }
}

/// Records what was said of the benchmark's trace or profile when it was read, such as that a part
/// was left out. Those warnings have been printed already.
pub(super) fn add_those_of_job(benchmark: &Benchmark, cases: &mut [Case]) {
    let Some(job) = benchmark.job() else { return };
    for case in cases.iter_mut().filter(|case| case.status == Status::Ok) {
        case.warnings.extend_from_slice(job.warnings());
    }
}

/// One line for each distinct warning of a benchmark. It names the allocators that have it, unless
/// all do.
pub(crate) fn summarize<'a>(
    benchmark: &str,
    by_allocator: impl ExactSizeIterator<Item = (&'a str, &'a [String])>,
) -> Vec<String> {
    let allocator_count = by_allocator.len();
    let mut allocators_by_warning = IndexMap::<_, Vec<_>>::new();
    for (allocator, warnings) in by_allocator {
        for warning in warnings {
            allocators_by_warning.entry(warning).or_default().push(allocator);
        }
    }
    let line = |(warning, allocators): (&String, Vec<&str>)| {
        if allocators.len() == allocator_count {
            format!("{benchmark}: {warning}")
        } else {
            format!("{benchmark} under {}: {warning}", allocators.join(", "))
        }
    };
    allocators_by_warning.into_iter().map(line).collect()
}

/// Warns of each case whose trials fall into two groups.
fn add_two_groups(cases: &mut [Case]) {
    let warnings: Vec<_> = CasePair::all_in(cases).map(CasePair::two_groups_warning).collect();
    for (case, warning) in cases.iter_mut().zip(warnings) {
        case.warnings.extend(warning);
    }
}

fn timed_locks(case: &Case) -> Option<String> {
    case.has_timed_locks().then(|| "its locks were timed, so its time cannot be compared".into())
}

fn oversubscription(benchmark: &Benchmark) -> Option<String> {
    let cores = machine::cores();
    let has_too_many = benchmark.job().is_some_and(|job| job.threads() > cores && !job.is_replay());
    let workers = if benchmark.process_count().is_some() { "processes" } else { "threads" };
    has_too_many.then(|| {
        format!(
            "it has more {workers} than the {cores} cores here, so it measures the scheduler too"
        )
    })
}

/// A warning if the fastest allocator's median time is too short to trust.
fn too_short(cases: &[Case]) -> Option<String> {
    let median_ns = |case: &Case| median(case.trials.iter().map(|trial| trial.wall_ns as f64));
    let shortest_ns = cases.iter().filter_map(median_ns).reduce(f64::min)?;
    (shortest_ns < SHORTEST_NS as f64).then(|| {
        let time = units::time(shortest_ns);
        format!("it takes only {time}, which is too short to time well; give it more work")
    })
}

/// Whether all of a case's trials had the same output. Output that changes from run to run anyway
/// says nothing about the allocator.
fn has_repeatable_output(case: &Case) -> bool {
    case.trials.len() > 1
        && case.trials.iter().all(|trial| trial.checksum == case.trials[0].checksum)
}

fn output_differs(first: &Case, other: &Case) -> Option<String> {
    let differs =
        has_repeatable_output(other) && other.trials[0].checksum != first.trials[0].checksum;
    differs.then(|| {
        format!(
            "the output differs between {} and {}, though each repeats its own",
            first.allocator, other.allocator
        )
    })
}

fn metrics_without_ratio(case: &Case) -> Vec<String> {
    let is_not_positive = |name: &&String| {
        let mut values = case.trials.iter().filter_map(|trial| Measure::Metric(name).of(trial));
        values.any(|value| value <= 0.0)
    };
    let describe = |name| format!("the metric {name} is not always above 0, and so has no ratio");
    case.user_metrics.keys().filter(is_not_positive).map(describe).collect()
}

fn inexact_accounting(trials: &[Trial]) -> Vec<String> {
    let accounts = || trials.iter().filter_map(|trial| trial.accounting);
    let mut warnings = Vec::new();
    if accounts().any(|accounting| !accounting.cpu_is_exact) {
        warnings.push(
            "a process ignores SIGCHLD and no cgroup could be made, so the processor time of its \
             children was only sampled, and may be too low"
                .into(),
        );
    }
    if accounts().any(|accounting| !accounting.sharing_is_known) {
        warnings.push(
            "the kernel would not say which pages some process shares, so the total memory may be \
             too low"
                .into(),
        );
    }
    warnings
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_groups_are_warned_of_unless_the_trials_are_too_short() {
        let is_warned = |fast_ns: u64| {
            let trial = |factor: u64| Trial { wall_ns: factor * fast_ns, ..Trial::default() };
            let mut cases = [Case { trials: [1, 4, 1, 4, 1].map(trial).into(), ..Case::default() }];
            add_to_cases(&Benchmark::placeholder("w"), &mut cases);
            cases[0].warnings.iter().any(|warning| warning.contains("fall into two groups"))
        };
        assert!(is_warned(2 * SHORTEST_NS));
        assert!(!is_warned(SHORTEST_NS / 2));
    }
}
