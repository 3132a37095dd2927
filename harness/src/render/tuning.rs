//! What `weir tune` prints: a summary of all the workloads, and then each one's findings in detail.
//! A *finding* is what the search for one workload and one allocator has learnt. Its ratios are to
//! the *start*, that allocator before tuning.

use super::{Document, Extent, Row, interval};
use crate::analysis::tune::{Candidate, Finding, TuningState, TuningVerdict, describe};
use crate::base::units::{MISSING, fine_percent, percent};
use crate::model::resource::Resource;
use crate::model::result::benchmark_name;
use crate::model::suite::Goal;
use crate::stats::Ratio;

/// The summary, and the details of each search that has begun. Each workload's part ends with how
/// to apply its best finding. In full, every candidate is listed too.
pub(crate) fn document(tuned: &TuningState, extent: Extent) -> Document {
    let mut document = summary(tuned);
    for findings in by_workload(tuned) {
        for finding in findings.iter().filter(|it| it.tried > 0 || it.note.is_some()) {
            document.append(details(tuned, finding));
            if extent == Extent::Full && !finding.candidates.is_empty() {
                let rows = finding.candidates.iter().map(candidate_row);
                document.table(&["time", "peak", "trials", "every candidate"], rows);
            }
        }
        add_standings(&mut document, &tuned.minimize, findings);
        add_usage(&mut document, &findings[0]);
    }
    document
}

/// The findings of each workload, the best allocator's first.
fn by_workload(tuned: &TuningState) -> impl Iterator<Item = &[Finding]> {
    tuned
        .workloads
        .chunk_by(|left, right| left.workload == right.workload && left.threads == right.threads)
}

fn has_several_allocators(tuned: &TuningState) -> bool {
    by_workload(tuned).any(|findings| findings.len() > 1)
}

fn title(tuned: &TuningState, finding: &Finding) -> String {
    let workload = benchmark_name(&finding.workload, finding.threads);
    if has_several_allocators(tuned) {
        format!("{workload}, {}", finding.allocator)
    } else {
        workload
    }
}

/// The ratios that the tables show of one measurement.
struct Figures {
    gain: Option<Ratio>,
    time: Option<Ratio>,
    memory: Option<Ratio>,
}

/// Time and memory always have a column. Any other goal gets one too, except the reservoir.
fn has_own_column(goal: &Goal) -> bool {
    !matches!(goal, Goal::Time | Goal::Memory | Goal::Reservoir)
}

impl Figures {
    fn cells(&self, goal: &Goal) -> Vec<String> {
        let own = has_own_column(goal).then_some(self.gain);
        own.into_iter().chain([self.time, self.memory]).map(interval).collect()
    }
}

/// Adds a table whose columns are `before`, those of [`Figures`], and `after`.
fn add_figures(
    document: &mut Document,
    goal: &Goal,
    before: &[&str],
    after: &[&str],
    rows: Vec<Row>,
) {
    let own_title = format!("{} (95%)", goal.name());
    let mut header = before.to_vec();
    if has_own_column(goal) {
        header.push(&own_title);
    }
    header.extend(["time (95%)", "peak (95%)"]);
    header.extend(after);
    document.table(&header, rows);
}

/// A row for each finding, with its verdict and its ratios.
pub(super) fn summary(tuned: &TuningState) -> Document {
    let goal = &tuned.minimize;
    let row = |finding: &Finding| {
        let verdict = match finding.verdict {
            TuningVerdict::Better => "better",
            TuningVerdict::NoGain => "no-gain",
            TuningVerdict::NotConfirmed => "not confirmed",
        };
        // An interrupted search has no confirmed figure, but may have its best so far.
        let figures = Figures {
            gain: finding.gain,
            time: finding.time.or(finding.gain.filter(|_| *goal == Goal::Time)),
            memory: finding.memory.or(finding.gain.filter(|_| *goal == Goal::Memory)),
        };
        let mut cells = vec![title(tuned, finding), verdict.into()];
        cells.extend(figures.cells(goal));
        cells.push(finding.tried.to_string());
        Row::Cells(cells)
    };
    let mut document = Document::default();
    if has_several_allocators(tuned) {
        document.heading("Tuning each allocator from its own start");
    } else {
        document.heading(format!("Tuning from {}", tuned.start));
    }
    let rows = tuned.workloads.iter().map(row).collect();
    add_figures(&mut document, goal, &["workload", "verdict"], &["tried"], rows);
    let exception = match goal {
        Goal::Metric(_) => ", unless the metric says otherwise",
        _ => "",
    };
    document.text(format!(
        "Ratios are to the start, and lower is better{exception}. A confirmed one comes from \
        fresh seeds that the search never saw."
    ));
    document
}

/// One finding's best parameters, its Pareto front, and the candidates that failed.
pub(super) fn details(tuned: &TuningState, finding: &Finding) -> Document {
    let mut document = Document::default();
    document.heading(title(tuned, finding));
    if let Some(note) = &finding.note {
        let outcome = if finding.has_failed { "Not tuned" } else { "No gain" };
        document.text(format!("{outcome}: {note}."));
    }
    for warning in &finding.warnings {
        document.text(format!("Warning: {warning}."));
    }
    if let Some(share) = finding.allocator_share.filter(|_| finding.tried > 0) {
        let screening = match finding.screened {
            0 => String::new(),
            count => format!(" {count} candidates were screened on it."),
        };
        let share = fine_percent(share);
        document.text(format!(
            "By its replay, the allocator takes at most {share} of the program's time.{screening}"
        ));
    }
    add_inputs(&mut document, &tuned.minimize, finding);
    add_best(&mut document, finding);
    add_front(&mut document, finding);
    if tuned.minimize == Goal::Time && finding.verdict == TuningVerdict::NoGain {
        add_leaner(&mut document, finding);
    }
    let errors: Vec<_> =
        finding.candidates.iter().filter_map(|candidate| candidate.error.as_ref()).collect();
    if let Some(first) = errors.first() {
        document.text(format!("{} passed over; the first: {first}", errors.len()));
    }
    document
}

/// The confirmation on each of several inputs.
fn add_inputs(document: &mut Document, goal: &Goal, finding: &Finding) {
    let mut rows = Vec::new();
    for input in &finding.inputs {
        let mut cells = vec![input.name.clone()];
        cells.extend(
            Figures { gain: input.gain, time: input.time, memory: input.memory }.cells(goal),
        );
        cells.push(if input.is_unseen { "unseen" } else { "seen" }.into());
        rows.push(Row::Cells(cells));
    }
    if let Some(worst) = finding.inputs.iter().find(|input| input.gain == finding.gain) {
        add_figures(document, goal, &["input"], &["by the search"], rows);
        document.text(format!(
            "The worst for {} is {}. The first table has the worst of each column.",
            goal.name(),
            worst.name
        ));
    }
}

/// Each parameter, with the cost of leaving it out if that was measured, and the advice on it.
fn add_best(document: &mut Document, finding: &Finding) {
    if finding.best.is_empty() {
        return;
    }
    let is_confirmed = finding.verdict == TuningVerdict::Better;
    let mut header = vec![if is_confirmed { "best" } else { "best so far, not confirmed" }];
    if !finding.without.is_empty() {
        header.push("without it (95%)");
    }
    let row = |(key, value): (String, String)| {
        let cost = finding.without.get(&key).copied();
        let mut cells = vec![describe(&[(key, value)].into()), interval(cost)];
        cells.truncate(header.len());
        Row::Cells(cells)
    };
    document.table(&header, finding.best_point().into_iter().map(row));
    for (key, reason) in finding.reasons.iter().filter(|(key, _)| finding.best.contains_key(*key)) {
        document.text(format!("What the trace says of {key}: {reason}"));
    }
    if finding.paste.is_none() && is_confirmed {
        document.text("That class is for a pool of the program's own, not for a whole program.");
    }
}

fn candidate_row(candidate: &Candidate) -> Row {
    let cell = |resource| candidate.ratio(resource).map_or(MISSING.into(), |it| format!("{it:.2}"));
    let trials = candidate.trials().to_string();
    Row::Cells(vec![
        cell(Resource::Time),
        cell(Resource::Memory),
        trials,
        describe(&candidate.point),
    ])
}

/// The points that no other beats in both time and memory, fastest first. The start is one of them,
/// unless a candidate beats it.
fn add_front(document: &mut Document, finding: &Finding) {
    let candidates = finding.front.iter().filter_map(|&index| finding.candidates.get(index));
    let mut faster = Vec::new();
    let mut slower = Vec::new();
    let mut is_start_beaten = false;
    for candidate in candidates {
        let Some(ratios) = candidate.ratios() else { continue };
        if ratios.time <= 1.0 {
            is_start_beaten |= ratios.memory <= 1.0;
            faster.push(candidate_row(candidate));
        } else if ratios.memory < 1.0 {
            slower.push(candidate_row(candidate));
        }
    }
    if finding.front.is_empty() {
        return;
    }
    if !is_start_beaten {
        faster.push(Row::Cells(["1.00", "1.00", MISSING, "the start"].map(Into::into).into()));
    }
    let header = ["time", "peak", "trials", "the front, as the search saw it"];
    document.table(&header, faster.into_iter().chain(slower));
}

/// Where time has gained nothing, tells of a point that saves memory.
fn add_leaner(document: &mut Document, finding: &Finding) {
    let Some(candidate) = finding.leaner_at_no_cost() else { return };
    let saving = 1.0 - candidate.ratio(Resource::Memory).unwrap_or(1.0);
    document.text(format!(
        "But {} took {} less memory, and the search saw no cost in time. To confirm that, tune \
         with `--minimize memory`.",
        describe(&candidate.point),
        percent(saving)
    ));
}

/// The race of several tuned allocators, and its winner.
fn add_standings(document: &mut Document, goal: &Goal, findings: &[Finding]) {
    let Some(first) = &findings[0].standing else { return };
    let name = |finding: &Finding| match finding.verdict {
        TuningVerdict::Better => format!("{}, tuned", finding.allocator),
        _ => format!("{}, as it is", finding.allocator),
    };
    let mut rows = Vec::new();
    let mut sentences = vec![format!("The best is {}.", name(&findings[0]))];
    for finding in findings {
        let Some(standing) = &finding.standing else { continue };
        let figures = Figures { gain: standing.gain, time: standing.time, memory: standing.memory };
        rows.push(Row::Cells([vec![name(finding)], figures.cells(goal)].concat()));
        sentences.extend(standing.note.iter().map(|note| format!("{} {note}.", finding.allocator)));
    }
    document.heading(format!("The allocators against {}, untuned", first.reference));
    add_figures(document, goal, &["allocator"], &[], rows);
    document.text(sentences.join(" "));
}

/// The ways to apply a finding. The shell's line is last, so that a script can take it.
fn add_usage(document: &mut Document, finding: &Finding) {
    let usage = finding.usage.clone().unwrap_or_default();
    let line = usage.shell.or(finding.paste.clone()).filter(|line| !line.is_empty());
    let Some(line) = line else { return };
    if let Some(cargo) = usage.cargo {
        document
            .text("For a Rust program with weir as its global allocator, in .cargo/config.toml:");
        document.code(format!("[env]\n{cargo}"));
    }
    if !usage.systemd.is_empty() {
        document.text("For a systemd unit:");
        document.code(format!("[Service]\n{}", usage.systemd.join("\n")));
    }
    document.text(match finding.verdict {
        TuningVerdict::Better => "In a shell:",
        TuningVerdict::NoGain => "In a shell, untuned:",
        TuningVerdict::NotConfirmed => "In a shell, not confirmed:",
    });
    document.code(line);
}
