//! The plots of workloads that ran both as threads and as processes.

use super::plots::{ByAllocator, Plot, linear_axis, point, point_in_row, ratio_axis, threads_axis};
use super::svg;
use crate::model::result::{Case, Results};

/// A row for each workload and number of threads, with each allocator's time against processes.
pub(super) fn threads_against_processes(results: &Results) -> Option<Plot> {
    let ratio_of = |case: &Case| case.scaling.as_ref()?.vs_processes;
    let mut rows = Vec::new();
    let mut points = ByAllocator::new(results);
    for cases in results.by_benchmark() {
        let is_single = cases[0].threads == Some(1);
        if is_single || cases.iter().all(|case| ratio_of(case).is_none()) {
            continue;
        }
        for case in cases {
            if let Some(ratio) = ratio_of(case) {
                points.add(case, point_in_row(rows.len(), ratio));
            }
        }
        rows.push(cases[0].benchmark_name());
    }
    if rows.is_empty() {
        return None;
    }
    let axis = ratio_axis("threads' time / processes'; 1 is ideal");
    Some(Plot {
        caption: "Threads against as many processes, with 95% intervals".into(),
        svg: svg::intervals(&rows, &points.into_series(), axis),
    })
}

/// For each workload, each allocator's speed-up against the number of threads.
pub(super) fn speed_ups(results: &Results) -> Vec<Plot> {
    let mut plots = Vec::new();
    for cases in results.cases.chunk_by(|left, right| left.workload == right.workload) {
        // A line needs more than one number of threads.
        if cases.iter().all(|case| case.threads == cases[0].threads) {
            continue;
        }
        let mut by_threads: Vec<_> = cases.iter().collect();
        by_threads.sort_by_key(|case| case.threads);
        let mut points = ByAllocator::new(results);
        for case in by_threads {
            let speed_up = case.scaling.as_ref().and_then(|scaling| scaling.speed_up);
            if let (Some(threads), Some(speed_up)) = (case.threads, speed_up) {
                points.add(case, point(threads as f64, speed_up.ratio));
            }
        }
        let series = points.into_series();
        if !series.is_empty() {
            let svg = svg::lines(&series, threads_axis(), linear_axis("speed-up over one thread"));
            plots.push(Plot { caption: cases[0].workload.clone(), svg });
        }
    }
    plots
}
