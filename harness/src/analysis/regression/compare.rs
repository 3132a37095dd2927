//! Compares two stored results, for `weir compare`.
//!
//! Raw times from two runs cannot be compared, since a machine's speed drifts. So what is compared
//! is each case's ratio to the baseline allocator of its own run. Instruction counts do not drift,
//! and are compared directly if both runs counted them in the same way.

use indexmap::IndexMap;

use super::{Change, Judgement, Judgements, notes_on_unjudged};
use crate::model::result::{Case, CasePair, Criterion, Measure, Results, Status};
use crate::stats::{Ratio, USUAL_RISK};
use crate::system::counters::Event;

const INSTRUCTIONS: Measure = Measure::Counter(Event::Instructions);

/// How every case is judged.
struct Rules {
    compares_instructions: bool,
    threshold: f64,
    /// The chance of a false alarm that is allowed for one measure of one case.
    risk: f64,
}

impl Rules {
    fn criteria<'a>(&self, case: &'a Case) -> Vec<Criterion<'a>> {
        let mut criteria = case.criteria();
        if self.compares_instructions {
            criteria.push(Criterion::less(INSTRUCTIONS));
        }
        criteria
    }
}

/// Whether a ratio is above `1 + threshold`, and its interval shows that it is above 1.
fn is_clearly_worse(ratio: Ratio, threshold: f64) -> bool {
    ratio.ratio > 1.0 + threshold && ratio.is_above(1.0)
}

/// The mirror image of [`is_clearly_worse`].
fn is_clearly_better(ratio: Ratio, threshold: f64) -> bool {
    ratio.ratio < 1.0 / (1.0 + threshold) && ratio.is_below(1.0)
}

/// Judges each case that either result has.
pub(crate) fn compare(base: &Results, new: &Results, threshold: f64) -> Judgements {
    let compares_instructions = have_comparable_counters(base, new);
    let mut rules = Rules { compares_instructions, threshold, risk: USUAL_RISK };
    // All the tests together get the usual risk of a false alarm (the Bonferroni correction).
    let mut tests = 0;
    for pair in new.pairs() {
        let has_samples = |it: &&Criterion| !log_samples(pair, it.measure).is_empty();
        tests += rules.criteria(pair.case).iter().filter(has_samples).count();
    }
    rules.risk /= tests.max(1) as f64;

    let mut unmatched: IndexMap<_, _> = base.pairs().map(|pair| (pair.case.id(), pair)).collect();
    let mut cases = Vec::new();
    for pair in new.pairs() {
        match unmatched.shift_remove(&pair.case.id()) {
            Some(base_pair) => cases.extend(judge(base_pair, pair, &rules)),
            None => cases.push(without_figures(pair.case, Change::New)),
        }
    }
    cases.extend(unmatched.values().map(|pair| without_figures(pair.case, Change::Gone)));
    Judgements::new(cases, threshold, caveats(base, new))
}

fn have_comparable_counters(base: &Results, new: &Results) -> bool {
    let mut machines = base.machines().chain(new.machines());
    base.counters.source == new.counters.source
        && base.counters.includes_kernel == new.counters.includes_kernel
        && machines.all(|machine| machine.architecture == base.machine.architecture)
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
fn judge(base: CasePair, new: CasePair, rules: &Rules) -> Option<Judgement> {
    let case = new.case;
    // The definition is a digest of the workload and the allocators' settings.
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

    let mut criteria = rules.criteria(case);
    // Older results have the peak of a command's largest process, and newer ones that of all its
    // processes. The two cannot be compared.
    if base.case.has_total_memory() != case.has_total_memory() {
        criteria.retain(|criterion| criterion.measure != Measure::Memory);
    }
    let mut judgement = without_figures(case, Change::Pass);
    let mut has_figures = false;
    let mut regressed = Vec::new();
    let mut has_improved = false;
    let mut ruled_out = IndexMap::new();
    for criterion in criteria {
        let base_logs = log_samples(base, criterion.measure);
        let new_logs = log_samples(new, criterion.measure);
        judgement.set_ratio(criterion.measure, Ratio::between(&base_logs, &new_logs, USUAL_RISK));
        let loss_at = |risk| {
            Ratio::between(&criterion.as_losses(&base_logs), &criterion.as_losses(&new_logs), risk)
        };
        // A regression or an improvement must show in the wider interval, whose risk is corrected
        // for the number of tests. The usual interval is enough to rule a regression out.
        let (Some(usual), Some(corrected)) = (loss_at(USUAL_RISK), loss_at(rules.risk)) else {
            continue;
        };
        has_figures = true;
        if is_clearly_worse(corrected, rules.threshold) {
            regressed.push(criterion.measure.name());
        }
        has_improved |= is_clearly_better(corrected, rules.threshold);
        if !usual.is_below(1.0 + rules.threshold) {
            ruled_out.insert(criterion.measure.name().into(), usual.high.map(|high| high - 1.0));
        }
    }
    if !has_figures {
        let is_baseline = case.allocator == case.baseline;
        return (!is_baseline).then(|| without_figures(case, Change::Incomparable));
    }

    if !regressed.is_empty() {
        judgement.verdict = Change::Regression;
        judgement.note = Some(regressed.join(" and "));
    } else if !ruled_out.is_empty() {
        judgement.verdict = Change::Undecided;
        judgement.ruled_out = ruled_out;
    } else if has_improved {
        judgement.verdict = Change::Improvement;
    }
    Some(judgement)
}

/// What the reader should know before trusting the verdicts.
fn caveats(base: &Results, new: &Results) -> Vec<String> {
    let mut notes = vec![
        "Time and peak are each run's own ratio to its baseline. Only \
        `weir gate` can measure a suspect again."
            .to_owned(),
    ];
    notes.extend(machine_notes(base, new));
    if baseline_version(base) != baseline_version(new) {
        notes.push("The baseline's version differs, which moves every ratio.".into());
    }
    if base.run.is_interrupted || new.run.is_interrupted {
        notes.push("A run was interrupted, and lacks its later cases.".into());
    }
    let lacks_total = |results: &Results| {
        // A case with no number of threads is a command or a service.
        let mut commands = results.cases.iter().filter(|case| case.threads.is_none());
        commands.any(|case| !case.trials.is_empty() && !case.has_total_memory())
    };
    let has_total = |results: &Results| results.cases.iter().any(Case::has_total_memory);
    if lacks_total(base) && has_total(new) || has_total(base) && lacks_total(new) {
        notes.push(
            "The peaks of commands are not compared: one run has only their largest process's."
                .into(),
        );
    }
    notes.extend(new.cases.iter().flat_map(|case| notes_on_unjudged(&case.user_metrics)));
    notes
}

/// A note for each case that ran on different kinds of machine in the two results. It goes case by
/// case, since merged shards can come from several machines. Repeated notes are dropped later.
fn machine_notes(base: &Results, new: &Results) -> Vec<String> {
    let base_cases: IndexMap<_, _> = base.cases.iter().map(|case| (case.id(), case)).collect();
    let mut notes = Vec::new();
    for case in &new.cases {
        let Some(base_case) = base_cases.get(&case.id()) else { continue };
        let base_kind = base.machine_kind(base_case);
        let new_kind = new.machine_kind(case);
        if base_kind != new_kind {
            notes.push(format!(
                "The machines differ, and ratios may too. Base: {base_kind}. New: {new_kind}."
            ));
        }
    }
    notes
}

fn baseline_version(results: &Results) -> Option<&str> {
    results.cases.iter().find(|case| case.allocator == case.baseline)?.version.as_deref()
}
