//! Compares two stored results. Raw times from two runs say nothing, so each case's ratio to its
//! own run's baseline is compared, and instruction counts where both runs have the same kind.

use super::{Change, Judgement, Judgements};
use crate::model::result::{Case, CasePair, Measure, Results, Status};
use crate::stats::{Ratio, USUAL_RISK};
use crate::system::counters::Event;

const MEASURES: [Measure; 3] =
    [Measure::Time, Measure::Memory, Measure::Counter(Event::Instructions)];

fn logs(CasePair { case, baseline }: CasePair, measure: Measure) -> Vec<f64> {
    match (measure, baseline) {
        (Measure::Counter(_), _) => {
            case.trials.iter().filter_map(|trial| measure.of(trial)).map(f64::ln).collect()
        }
        (_, Some(baseline)) => measure.log_ratios(&case.trials, &baseline.trials),
        (_, None) => Vec::new(),
    }
}

fn about(case: &Case, verdict: Change) -> Judgement {
    Judgement {
        workload: case.workload.clone(),
        allocator: case.allocator.clone(),
        threads: case.threads,
        verdict,
        trials: case.trials.len(),
        ..Judgement::default()
    }
}

/// `None` for a baseline of which there is nothing to say.
fn judge(
    old: CasePair,
    new: CasePair,
    measures: &[Measure],
    threshold: f64,
    risk: f64,
) -> Option<Judgement> {
    let case = new.case;
    match (old.case.status, case.status) {
        _ if old.case.definition != case.definition => return Some(about(case, Change::Changed)),
        (Status::Ok, Status::Ok) => {}
        (Status::Ok, status) => {
            return Some(Judgement {
                note: Some(status.name().into()),
                ..about(case, Change::Failed)
            });
        }
        (status, _) => {
            return Some(Judgement {
                note: Some(format!("the base is {}", status.name())),
                ..about(case, Change::Incomparable)
            });
        }
    }
    let ratios = |risk| {
        MEASURES.map(|it| {
            Ratio::between(&logs(old, it), &logs(new, it), risk).filter(|_| measures.contains(&it))
        })
    };
    let (strict, usual, limit) = (ratios(risk), ratios(USUAL_RISK), 1.0 + threshold);
    let worse: Vec<_> = (0..3)
        .filter(|&at| strict[at].is_some_and(|it| it.ratio > limit && it.is_above(1.0)))
        .map(|at| MEASURES[at].name())
        .collect();
    let verdict = match () {
        () if usual == [None; 3] => {
            return (case.allocator != case.baseline).then(|| about(case, Change::Incomparable));
        }
        () if !worse.is_empty() => Change::Regression,
        () if !usual.iter().flatten().all(|it| it.is_below(limit)) => Change::Undecided,
        () if strict.iter().flatten().any(|it| it.ratio < 1.0 / limit && it.is_below(1.0)) => {
            Change::Improvement
        }
        () => Change::Pass,
    };
    let [time, memory, instructions] = usual;
    Some(Judgement {
        time,
        memory,
        instructions,
        note: Some(worse.join(" and ")).filter(|it| !it.is_empty()),
        ..about(case, verdict)
    })
}

pub(crate) fn compare(base: &Results, new: &Results, threshold: f64) -> Judgements {
    let counts = |it: &Results| {
        (it.counters.source, it.counters.includes_kernel, it.machine.architecture.clone())
    };
    let measures = &MEASURES[..if counts(base) == counts(new) { 3 } else { 2 }];
    let mut old: indexmap::IndexMap<_, _> =
        base.pairs().map(|pair| (pair.case.id(), pair)).collect();
    let tests = new
        .pairs()
        .map(|pair| measures.iter().filter(|&&it| !logs(pair, it).is_empty()).count())
        .sum::<usize>();
    let risk = USUAL_RISK / tests.max(1) as f64;
    let judge = |pair: CasePair| match old.shift_remove(&pair.case.id()) {
        Some(old) => judge(old, pair, measures, threshold, risk),
        None => Some(about(pair.case, Change::New)),
    };
    let mut cases: Vec<_> = new.pairs().filter_map(judge).collect();
    cases.extend(old.values().map(|pair| about(pair.case, Change::Gone)));

    let mut notes = vec![
        "Time and peak are each run's own ratio to its baseline. Only \
        `weir gate` can measure a suspect again."
            .to_owned(),
    ];
    let (old_kind, new_kind) = (base.machine.kind(), new.machine.kind());
    notes.extend((old_kind != new_kind).then(|| {
        format!("The machines differ, and ratios may too. Base: {old_kind}. New: {new_kind}.")
    }));
    let version = |it: &Results| {
        it.cases
            .iter()
            .find(|case| case.allocator == case.baseline)
            .and_then(|case| case.version.clone())
    };
    notes.extend(
        (version(base) != version(new))
            .then(|| "The baseline's version differs, which moves every ratio.".into()),
    );
    notes.extend(
        [base, new]
            .iter()
            .any(|it| it.run.is_interrupted)
            .then(|| "A run was interrupted, and lacks its later cases.".into()),
    );
    Judgements::new(cases, threshold, notes)
}
