//! Turns a search's best point into what a user can run: variables for a shell, and a suite.

use weir_alloc::classes::UNIT_SIZE;

use super::{Finding, place};
use crate::base::error::Result;
use crate::model::plan::Benchmark;
use crate::model::result::benchmark_name;
use crate::model::suite::{self, AllocatorOrigin, AllocatorSpec, Axis, Suite, WorkloadKind};
use crate::runner;

/// The start, with the finding's best parameters and a name of its own.
pub(super) fn tuned_spec(
    start: &AllocatorSpec,
    axes: &[Axis],
    finding: &Finding,
) -> Result<AllocatorSpec> {
    let mut spec = place(start, axes, &finding.best_point())?.0;
    finding
        .best_point()
        .iter()
        .filter(|it| axes.iter().all(|axis| axis.key != *it.0))
        .try_for_each(|(key, value)| spec.set(key, value))?;
    spec.name =
        format!("tuned-{}", benchmark_name(&finding.workload, finding.threads).replace(" ×", "-"));
    Ok(spec)
}

/// The variables for a shell, unless the class cannot serve a whole program.
pub(super) fn shell_variables(mut spec: AllocatorSpec, benchmark: &Benchmark) -> Option<String> {
    if let Some(size) = benchmark
        .job()
        .and_then(|job| job.needs().one_size())
        .filter(|_| spec.config.class().name == "mfs")
    {
        spec.config =
            spec.config.with(&UNIT_SIZE, spec.config.given(&UNIT_SIZE).unwrap_or(size)).ok()?;
    }
    let quote = |text: &str| {
        let is_plain = text.chars().all(|it| it.is_ascii_alphanumeric() || "_-+=.,:/".contains(it));
        if is_plain { text.into() } else { format!("'{}'", text.replace('\'', r"'\''")) }
    };
    let variables = runner::setting_variables(&spec, true)
        .into_iter()
        .map(|(name, value)| format!("{}={}", quote(&name), quote(&value)));
    spec.serves_a_program().then(|| variables.collect::<Vec<_>>().join(" "))
}

/// A suite in which each workload runs its own tuned allocator against the start.
pub(super) fn tuned_suite(suite: &Suite, tuned: &[(&Finding, Option<AllocatorSpec>)]) -> String {
    let mut out = Suite { workloads: Vec::new(), ..suite.clone() };
    for (finding, spec) in tuned {
        let mut workload = suite
            .workloads
            .iter()
            .find(|it| it.name == finding.workload)
            .expect("findings are of this suite")
            .anchored(&suite.folder);
        if let WorkloadKind::InProcess(_, threads) = &mut workload.kind
            && threads.len() > 1
        {
            *threads = finding.threads.into_iter().collect();
            workload.name = format!("{}-{}", workload.name, threads[0]);
        }
        workload.allocators =
            Some(suite.allocators.iter().chain(spec).map(|it| it.name.clone()).collect());
        out.allocators.extend(spec.clone());
        out.workloads.push(workload);
    }
    for spec in &mut out.allocators {
        if let AllocatorOrigin::Library(name) = &mut spec.origin
            && suite.folder.join(&name).is_file()
        {
            *name = suite.folder.join(&name).to_string_lossy().into();
        }
    }
    suite::to_text(&out.to_value())
}
