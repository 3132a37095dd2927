//! The formats of other tools that track figures over time. A missing figure is left out.

use serde_json::{Map, Value, json};

use crate::model::result::{Case, Measure, Results};
use crate::stats::Ratio;
use crate::system::counters::Event;

/// A case's figure, with its bounds if it has any. Less is better for each.
struct Figure {
    name: &'static str,
    unit: &'static str,
    value: f64,
    bounds: Option<(f64, f64)>,
}

fn figures(case: &Case) -> impl Iterator<Item = Figure> {
    let raw = |measure: Measure, name, unit| {
        let values = || case.trials.iter().filter_map(|trial| measure.of(trial));
        Some(Figure {
            name,
            unit,
            value: case.median(measure)?,
            bounds: values().reduce(f64::min).zip(values().reduce(f64::max)),
        })
    };
    let relative = |ratio: Option<Ratio>, name| {
        ratio.map(|it| Figure { name, unit: "ratio", value: it.ratio, bounds: it.low.zip(it.high) })
    };
    let versus = case.vs_baseline.as_ref();
    let all = [
        raw(Measure::Time, "latency", if case.threads.is_some() { "ns/op" } else { "ns" }),
        raw(Measure::Memory, "peak-memory", "bytes"),
        raw(Measure::Counter(Event::Instructions), "instructions", "instructions"),
        relative(versus.map(|it| it.time), "time-ratio"),
        relative(versus.and_then(|it| it.memory), "memory-ratio"),
    ];
    all.into_iter().flatten()
}

pub(super) fn bmf(results: &Results) -> Value {
    let measure = |Figure { name, value, bounds, .. }| match bounds {
        Some((low, high)) => {
            (name.to_owned(), json!({"value": value, "lower_value": low, "upper_value": high}))
        }
        None => (name.to_owned(), json!({"value": value})),
    };
    let cases = results.cases.iter().filter(|case| !case.trials.is_empty());
    cases
        .map(|case| (case.id(), Value::Object(figures(case).map(measure).collect())))
        .collect::<Map<_, _>>()
        .into()
}

pub(super) fn github(results: &Results) -> Value {
    let entry = |case: &Case, Figure { name, unit, value, bounds }| {
        let range =
            bounds.map(|(low, high)| format!("± {:.4}", (high - low) / 2.0)).unwrap_or_default();
        let extra = format!("{} trials, baseline {}", case.trials.len(), case.baseline);
        json!({
            "name": format!("{} {name}", case.id()),
            "unit": unit,
            "value": value,
            "range": range,
            "extra": extra,
        })
    };
    results
        .cases
        .iter()
        .flat_map(|case| figures(case).map(move |figure| entry(case, figure)))
        .collect()
}
