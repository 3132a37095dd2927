//! A run's results as JSON for two tools that track figures over time: Bencher and
//! github-action-benchmark. A missing figure is left out.

use serde_json::{Map, Value, json};

use crate::model::metric::Better;
use crate::model::result::{Case, Measure, Results};
use crate::stats::Ratio;
use crate::system::counters::Event;

/// A case's figure, with its bounds if it has any. Less is better for each.
struct Figure {
    name: String,
    unit: &'static str,
    value: f64,
    /// The lowest and the highest trial, or for a ratio the ends of its interval.
    bounds: Option<(f64, f64)>,
}

impl Figure {
    /// The median of a measure over the case's trials.
    fn median(case: &Case, measure: Measure, name: &str, unit: &'static str) -> Option<Self> {
        let values = || case.trials.iter().filter_map(|trial| measure.of(trial));
        let lowest = values().reduce(f64::min);
        let highest = values().reduce(f64::max);
        Some(Self {
            name: name.into(),
            unit,
            value: case.median(measure)?,
            bounds: lowest.zip(highest),
        })
    }

    fn ratio(ratio: Ratio, name: &str) -> Self {
        Self {
            name: name.into(),
            unit: "ratio",
            value: ratio.ratio,
            bounds: ratio.low.zip(ratio.high),
        }
    }
}

/// A case's own figures, and then its ratios.
fn figures(case: &Case) -> Vec<Figure> {
    // A case without a number of threads is a command, whose time is for a whole run.
    let time_unit = if case.threads.is_some() { "ns/op" } else { "ns" };
    let instructions = Measure::Counter(Event::Instructions);
    let mut figures = Vec::new();
    figures.extend(Figure::median(case, Measure::Time, "latency", time_unit));
    figures.extend(Figure::median(case, Measure::Memory, "peak-memory", "bytes"));
    figures.extend(Figure::median(case, instructions, "instructions", "instructions"));
    figures.extend(Figure::median(case, Measure::Cpu, "cpu", "ns"));
    figures.extend(Figure::median(case, Measure::IdleMemory, "idle-memory", "bytes"));
    figures.extend(ratios(case));
    figures
}

/// A case's ratios to its baseline.
fn ratios(case: &Case) -> Vec<Figure> {
    let mut figures = Vec::new();
    if let Some(versus) = &case.vs_baseline {
        figures.push(Figure::ratio(versus.time, "time-ratio"));
        figures.extend(versus.memory.map(|memory| Figure::ratio(memory, "memory-ratio")));
        for (measure, ratio) in versus.further_ratios() {
            let name = measure.name().replace('_', "-");
            // Less must be better, so the ratio is inverted for a metric of which higher is better.
            // `None` is a measure of weir's own, of which less is better.
            match case.user_metrics.get(measure.name()) {
                None | Some(Some(Better::Lower)) => {
                    figures.push(Figure::ratio(ratio, &format!("{name}-ratio")));
                }
                Some(Some(Better::Higher)) => {
                    figures.push(Figure::ratio(ratio.inverse(), &format!("{name}-inverse-ratio")));
                }
                // The user's metric has no better direction, so a tracker could not judge it.
                Some(None) => {}
            }
        }
    }
    figures
}

/// The Bencher Metric Format: an object of cases, each an object of figures.
pub(super) fn bmf(results: &Results) -> Value {
    let mut cases = Map::new();
    for case in results.cases.iter().filter(|case| !case.trials.is_empty()) {
        let mut measures = Map::new();
        for Figure { name, value, bounds, .. } in figures(case) {
            let measure = match bounds {
                Some((low, high)) => {
                    json!({"value": value, "lower_value": low, "upper_value": high})
                }
                None => json!({"value": value}),
            };
            measures.insert(name, measure);
        }
        cases.insert(case.id(), measures.into());
    }
    cases.into()
}

/// github-action-benchmark's `customSmallerIsBetter`: one list of every case's figures.
pub(super) fn github(results: &Results) -> Value {
    github_entries(results, figures)
}

/// The same with only the ratios. That tool has one threshold for all entries, and a raw time would
/// cross it whenever the machine is slower than it was.
pub(super) fn github_ratios(results: &Results) -> Value {
    github_entries(results, ratios)
}

fn github_entries(results: &Results, figures_of: fn(&Case) -> Vec<Figure>) -> Value {
    let mut entries = Vec::new();
    for case in &results.cases {
        for Figure { name, unit, value, bounds } in figures_of(case) {
            let range = bounds.map(|(low, high)| format!("± {:.4}", (high - low) / 2.0));
            entries.push(json!({
                "name": format!("{} {name}", case.id()),
                "unit": unit,
                "value": value,
                "range": range.unwrap_or_default(),
                "extra": format!("{} trials, baseline {}", case.trials.len(), case.baseline),
            }));
        }
    }
    entries.into()
}
