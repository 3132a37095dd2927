//! The cases that a suite would run, as `weir check` shows them.

use serde_json::{Value, json};

use super::{Document, Row};
use crate::base::units::{number, size};
use crate::model::plan::Plan;
use crate::model::suite::Suite;

pub(crate) fn json(suite: &Suite, plan: &Plan) -> Value {
    let mut cases = Vec::new();
    for comparison in &plan.comparisons {
        for spec in &comparison.allocators {
            cases.push(json!({
                "workload": comparison.benchmark.workload,
                "allocator": spec.name,
                "threads": comparison.benchmark.threads,
            }));
        }
    }
    json!({"suite": suite.to_value(), "cases": cases})
}

pub(crate) fn document(suite: &Suite, plan: &Plan) -> Document {
    let mut rows = Vec::new();
    for comparison in &plan.comparisons {
        let job = comparison.benchmark.job();
        let ops = job.and_then(|job| job.ops()).map(|ops| ops as f64);
        let live = job.map(|job| job.live_bytes() as f64);
        rows.push(Row::Group(comparison.benchmark.name()));
        for spec in &comparison.allocators {
            rows.push(Row::Cells(vec![spec.name.clone(), number(ops), size(live)]));
        }
    }
    let cases: usize = plan.comparisons.iter().map(|comparison| comparison.allocators.len()).sum();
    let mut document = Document::default();
    document.table(&["allocator", "allocations", "live, about"], rows);
    document.text(format!("{} is valid: {cases} cases of {} trials.", suite.name, suite.trials));
    document
}
