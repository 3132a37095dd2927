//! Turns a search's best point into what a user can run: variables for a shell, and a suite.

use weir_alloc::classes::UNIT_SIZE;

use super::{Finding, spec_at};
use crate::base::error::Result;
use crate::model::plan::Benchmark;
use crate::model::result::benchmark_name;
use crate::model::suite::{self, AllocatorOrigin, AllocatorSpec, Axis, Suite, WorkloadKind};
use crate::runner;

/// The start (the untuned allocator), with the finding's best parameters and a name of its own.
pub(super) fn tuned_spec(
    start: &AllocatorSpec,
    axes: &[Axis],
    finding: &Finding,
) -> Result<AllocatorSpec> {
    let best = finding.best_point();
    let mut spec = spec_at(start, axes, &best)?;
    // The search for the smallest reservoir sets a parameter that need not be an axis.
    for (key, value) in &best {
        if axes.iter().all(|axis| axis.key != *key) {
            spec.set(key, value)?;
        }
    }
    let benchmark = benchmark_name(&finding.workload, finding.threads);
    spec.name = format!("tuned-{}", benchmark.replace(" ×", "-"));
    Ok(spec)
}

/// `NAME=VALUE` words that give a program these settings. `None` if the pool class cannot serve a
/// whole program.
pub(super) fn shell_variables(mut spec: AllocatorSpec, benchmark: &Benchmark) -> Option<String> {
    // A pattern of one size tells mfs its unit size. A program has to be given it.
    let only_size = benchmark.job().and_then(|job| job.needs().one_size());
    if let Some(size) = only_size
        && spec.config.class().name == "mfs"
    {
        let unit_size = spec.config.given(&UNIT_SIZE).unwrap_or(size);
        spec.config = spec.config.with(&UNIT_SIZE, unit_size).ok()?;
    }
    if !spec.serves_a_program() {
        return None;
    }
    let words: Vec<_> = runner::setting_variables(&spec, true)
        .into_iter()
        .map(|(name, value)| format!("{}={}", shell_quote(&name), shell_quote(&value)))
        .collect();
    Some(words.join(" "))
}

fn shell_quote(text: &str) -> String {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "_-+=.,:/".contains(letter);
    if text.chars().all(is_plain) {
        text.into()
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}

/// The text of a suite in which each workload runs the start, and its tuned allocator if it has
/// one. Its paths include the old suite's folder, since it may be saved in another.
pub(super) fn tuned_suite(suite: &Suite, tuned: &[(&Finding, Option<AllocatorSpec>)]) -> String {
    let mut new_suite = Suite { workloads: Vec::new(), ..suite.clone() };
    for (finding, tuned_spec) in tuned {
        let mut workload = suite
            .workloads
            .iter()
            .find(|workload| workload.name == finding.workload)
            .expect("findings are of this suite")
            .anchored(&suite.folder);
        // Each number of threads was tuned apart, and so becomes a workload of its own.
        if let WorkloadKind::InProcess(_, threads) = &mut workload.kind
            && threads.len() > 1
        {
            *threads = finding.threads.into_iter().collect();
            workload.name = format!("{}-{}", workload.name, threads[0]);
        }
        let allocators = suite.allocators.iter().chain(tuned_spec);
        workload.allocators = Some(allocators.map(|spec| spec.name.clone()).collect());
        new_suite.allocators.extend(tuned_spec.clone());
        new_suite.workloads.push(workload);
    }
    for spec in &mut new_suite.allocators {
        let (AllocatorOrigin::Library(library) | AllocatorOrigin::Program(library)) =
            &mut spec.origin
        else {
            continue;
        };
        let path = suite.folder.join(&library);
        if path.is_file() {
            *library = path.to_string_lossy().into();
        }
    }
    suite::to_text(&new_suite.to_value())
}
