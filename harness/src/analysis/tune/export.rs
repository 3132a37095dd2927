//! Turns the findings into a suite, which `weir run` can measure again.

use super::space::spec_at;
use super::state::Finding;
use crate::base::error::Result;
use crate::model::plan::Benchmark;
use crate::model::result::benchmark_name;
use crate::model::suite::{self, AllocatorOrigin, AllocatorSpec, Suite, WorkloadKind};

/// The start (the untuned allocator), with the finding's best parameters and a name of its own.
/// `is_one_of_several` says that other allocators were tuned for the same workload.
pub(super) fn tuned_spec(
    start: &AllocatorSpec,
    finding: &Finding,
    is_one_of_several: bool,
) -> Result<AllocatorSpec> {
    let mut spec = spec_at(start, &finding.best_point())?;
    let benchmark = benchmark_name(&finding.workload, finding.threads).replace(" ×", "-");
    let benchmark = if finding.inputs.is_empty() { &benchmark } else { "all" };
    spec.name = if is_one_of_several {
        format!("tuned-{}-{benchmark}", start.name)
    } else {
        format!("tuned-{benchmark}")
    };
    Ok(spec)
}

/// The text of a suite in which each benchmark runs the starts, and the allocators that were tuned
/// for it. Its paths include the old suite's folder, since it may be saved in another.
pub(super) fn tuned_suite(suite: &Suite, tuned: &[(&Benchmark, Vec<AllocatorSpec>)]) -> String {
    let mut new_suite = Suite { workloads: Vec::new(), ..suite.clone() };
    for (benchmark, tuned_specs) in tuned {
        let mut workload = suite
            .workloads
            .iter()
            .find(|workload| workload.name == benchmark.workload)
            .expect("the benchmarks are of this suite")
            .anchored(&suite.folder);
        // Each number of threads is a benchmark, and so becomes a workload of its own.
        if let WorkloadKind::InProcess(_, threads) = &mut workload.kind
            && threads.len() > 1
        {
            *threads = benchmark.threads.into_iter().collect();
            workload.name = format!("{}-{}", workload.name, threads[0]);
        }
        let allocators = suite.allocators.iter().chain(tuned_specs);
        workload.allocators = Some(allocators.map(|spec| spec.name.clone()).collect());
        new_suite.workloads.push(workload);
        for spec in tuned_specs {
            if !new_suite.allocators.contains(spec) {
                new_suite.allocators.push(spec.clone());
            }
        }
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
