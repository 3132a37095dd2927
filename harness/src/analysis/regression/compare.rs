//! Compares two stored results, for `weir compare`.
//!
//! Raw times from two runs cannot be compared, since a machine's speed drifts. So what is compared
//! is each case's ratio to the baseline allocator of its own run. Instruction counts do not drift,
//! and are compared directly if both runs counted them in the same way.

use indexmap::IndexMap;

use super::{Change, Judgement, Judgements, is_clearly_better, is_clearly_worse};
use crate::model::result::{Case, CasePair, Measure, Results, Status};
use crate::stats::{Ratio, USUAL_RISK};
use crate::system::counters::Event;

const INSTRUCTIONS: Measure = Measure::Counter(Event::Instructions);

/// What every case is judged by.
struct Criteria {
    measures: Vec<Measure>,
    threshold: f64,
    /// The chance of a false alarm that is allowed for one measure of one case.
    risk: f64,
}

/// Judges each case that either result has.
pub(crate) fn compare(base: &Results, new: &Results, threshold: f64) -> Judgements {
    let mut measures = vec![Measure::Time, Measure::Memory];
    if have_comparable_counters(base, new) {
        measures.push(INSTRUCTIONS);
    }
    // All the tests together get the usual risk of a false alarm (the Bonferroni correction).
    let mut tests = 0;
    for pair in new.pairs() {
        tests += measures.iter().filter(|&&measure| !log_samples(pair, measure).is_empty()).count();
    }
    let criteria = Criteria { measures, threshold, risk: USUAL_RISK / tests.max(1) as f64 };

    let mut unmatched: IndexMap<_, _> = base.pairs().map(|pair| (pair.case.id(), pair)).collect();
    let mut cases = Vec::new();
    for pair in new.pairs() {
        match unmatched.shift_remove(&pair.case.id()) {
            Some(base_pair) => cases.extend(judge(base_pair, pair, &criteria)),
            None => cases.push(without_figures(pair.case, Change::New)),
        }
    }
    cases.extend(unmatched.values().map(|pair| without_figures(pair.case, Change::Gone)));
    Judgements::new(cases, threshold, caveats(base, new))
}

fn have_comparable_counters(base: &Results, new: &Results) -> bool {
    base.counters.source == new.counters.source
        && base.counters.includes_kernel == new.counters.includes_kernel
        && base.machine.architecture == new.machine.architecture
}

/// For each trial, the logarithm of what is compared: a count, or else a ratio to the baseline.
fn log_samples(CasePair { case, baseline }: CasePair, measure: Measure) -> Vec<f64> {
    match (measure, baseline) {
        (Measure::Counter(_), _) => {
            case.trials.iter().filter_map(|trial| measure.of(trial)).map(f64::ln).collect()
        }
        (_, Some(baseline)) => measure.log_ratios(&case.trials, &baseline.trials),
        (_, None) => Vec::new(),
    }
}

/// A judgement that has only the case's name and a verdict.
fn without_figures(case: &Case, verdict: Change) -> Judgement {
    Judgement {
        workload: case.workload.clone(),
        allocator: case.allocator.clone(),
        threads: case.threads,
        verdict,
        trials: case.trials.len(),
        ..Judgement::default()
    }
}

/// Judges a case that both results have. `None` for a baseline that has no counts to compare.
fn judge(base: CasePair, new: CasePair, criteria: &Criteria) -> Option<Judgement> {
    let case = new.case;
    if base.case.definition != case.definition {
        return Some(without_figures(case, Change::Changed));
    }
    if base.case.status != Status::Ok {
        let note = Some(format!("the base is {}", base.case.status.name()));
        return Some(Judgement { note, ..without_figures(case, Change::Incomparable) });
    }
    if case.status != Status::Ok {
        let note = Some(case.status.name().into());
        return Some(Judgement { note, ..without_figures(case, Change::Failed) });
    }

    // Claims of a change use the wider interval of the corrected risk. What is shown uses the
    // usual.
    let ratio_at = |measure: Measure, risk: f64| {
        if !criteria.measures.contains(&measure) {
            return None;
        }
        Ratio::between(&log_samples(base, measure), &log_samples(new, measure), risk)
    };
    let mut regressed = Vec::new();
    let mut has_improved = false;
    for &measure in &criteria.measures {
        let Some(ratio) = ratio_at(measure, criteria.risk) else { continue };
        if is_clearly_worse(ratio, criteria.threshold) {
            regressed.push(measure.name());
        }
        has_improved |= is_clearly_better(ratio, criteria.threshold);
    }
    let time = ratio_at(Measure::Time, USUAL_RISK);
    let memory = ratio_at(Measure::Memory, USUAL_RISK);
    let instructions = ratio_at(INSTRUCTIONS, USUAL_RISK);
    let shown: Vec<Ratio> = [time, memory, instructions].into_iter().flatten().collect();
    if shown.is_empty() {
        let is_baseline = case.allocator == case.baseline;
        return (!is_baseline).then(|| without_figures(case, Change::Incomparable));
    }

    let verdict = if !regressed.is_empty() {
        Change::Regression
    } else if !shown.iter().all(|ratio| ratio.is_below(1.0 + criteria.threshold)) {
        Change::Undecided
    } else if has_improved {
        Change::Improvement
    } else {
        Change::Pass
    };
    let note = (!regressed.is_empty()).then(|| regressed.join(" and "));
    Some(Judgement { time, memory, instructions, note, ..without_figures(case, verdict) })
}

/// What the reader should know before trusting the verdicts.
fn caveats(base: &Results, new: &Results) -> Vec<String> {
    let mut notes = vec![
        "Time and peak are each run's own ratio to its baseline. Only \
        `weir gate` can measure a suspect again."
            .to_owned(),
    ];
    let base_kind = base.machine.kind();
    let new_kind = new.machine.kind();
    if base_kind != new_kind {
        notes.push(format!(
            "The machines differ, and ratios may too. Base: {base_kind}. New: {new_kind}."
        ));
    }
    if baseline_version(base) != baseline_version(new) {
        notes.push("The baseline's version differs, which moves every ratio.".into());
    }
    if base.run.is_interrupted || new.run.is_interrupted {
        notes.push("A run was interrupted, and lacks its later cases.".into());
    }
    notes
}

fn baseline_version(results: &Results) -> Option<&str> {
    results.cases.iter().find(|case| case.allocator == case.baseline)?.version.as_deref()
}
