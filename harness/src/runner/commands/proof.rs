//! Judges from a watched run whether the allocator really did the work.
//!
//! A *watched* run is an untimed one in which every process is traced, and has the *monitor*
//! preloaded: a library that counts the calls of `malloc`, and reports whose they reach.
//!
//! The processes are grouped by program and by whose `malloc` they had, and each group is weighed by
//! its processor time. So a small static helper does no harm, and a static main program does.

use std::path::{Path, PathBuf};

use indexmap::IndexMap;

use super::instance::Evidence;
use crate::base::units::percent;
use crate::model::protocol::Fault;
use crate::model::result::ProcessSummary;
use crate::system::libraries::{Provider, ProviderFinder};

/// If programs with more than this share of the processor time lacked the allocator, it is not loaded.
const MOST: f64 = 0.5;
/// A program with less than this share is too small to warn of.
const NOTABLE: f64 = 0.1;
/// With fewer calls than this for each second of processor time, even an allocator that took 100 ns
/// for a call would take only 0.05% of the time.
const FEW_CALLS_PER_SECOND: f64 = 5000.0;
/// Starting the C library and reading a locale alone take up to a few hundred calls.
const FEW_CALLS: u64 = 300;

/// The processes that ran one program with one `malloc`.
#[derive(Default)]
struct Group {
    /// What the first of them was called.
    name: String,
    processes: u64,
    cpu_seconds: f64,
    /// `None` if the monitor was in none of them.
    calls: Option<u64>,
    /// Another allocator that the program links.
    linked_allocator: Option<String>,
}

/// What a watched run shows about the allocator.
#[derive(Clone, Default)]
pub(super) struct Proof {
    /// The busiest first.
    pub processes: Vec<ProcessSummary>,
    pub warnings: Vec<String>,
    /// `None` if too little of the work was seen to say.
    pub verdict: Option<Result<(), Fault>>,
}

impl Proof {
    pub fn malloc_calls(&self) -> u64 {
        self.processes.iter().filter_map(|summary| summary.malloc_calls).sum()
    }

    /// Keeps the list of processes, and passes whatever they show. This is for a build of the
    /// user's program that has its own allocator: nothing is preloaded, so nothing can have failed
    /// to load.
    pub fn without_judgement(mut self) -> Self {
        for summary in &mut self.processes {
            summary.has_allocator = None;
        }
        Self { processes: self.processes, warnings: Vec::new(), verdict: Some(Ok(())) }
    }
}

/// `allocator` is the name of the allocator that the run should have had. The verdict is a fault if
/// most of the processor time was spent without it.
pub(super) fn prove(evidence: &mut Evidence, allocator: &str) -> Proof {
    let mut groups = group_executions(evidence);
    groups.sort_by(|_, left, _, right| right.cpu_seconds.total_cmp(&left.cpu_seconds));
    let expected = evidence.preloads.allocator.as_deref();
    let seen_seconds: f64 = groups.values().map(|group| group.cpu_seconds).sum();
    // With no tracer, short-lived processes go unseen. Their time still belongs in the total.
    let total_seconds = if evidence.watch.was_traced {
        seen_seconds
    } else {
        seen_seconds.max(evidence.cpu.as_secs_f64())
    };

    let mut proof = Proof::default();
    // The shares of the time with the allocator and without it. A group whose `malloc` is unknown
    // is in neither.
    let mut share_with = 0.0;
    let mut share_without = 0.0;
    let mut busiest_without = None;
    for ((executable, provider), group) in &groups {
        let share = group.cpu_seconds / total_seconds.max(f64::MIN_POSITIVE);
        let program = group.name.clone();
        let has_allocator = (*provider != Provider::Unknown).then(|| provider.is(expected));
        if has_allocator == Some(true) {
            share_with += share;
            if let Some(linked) = &group.linked_allocator
                && share >= NOTABLE
            {
                proof.warnings.push(format!(
                    "{program} links an allocator of its own, {linked}; whatever it asks of that \
                     one by its own names does not reach the allocator under test"
                ));
            }
        } else if has_allocator == Some(false) {
            share_without += share;
            let cause = why_not_loaded(provider, expected, allocator);
            busiest_without.get_or_insert(format!("{program} {cause}"));
        }
        proof.processes.push(ProcessSummary {
            program,
            path: executable.to_string_lossy().into_owned(),
            count: group.processes,
            cpu_share: share,
            malloc: describe(provider),
            has_allocator,
            malloc_calls: group.calls,
        });
    }

    let culprit = busiest_without.unwrap_or_default();
    let unserved = format!("{} of the work did not reach {allocator}", percent(share_without));
    if share_without > MOST {
        proof.verdict = Some(Err(Fault::not_loaded(format!("{unserved}: {culprit}"))));
        return proof;
    }
    if share_with >= MOST {
        proof.verdict = Some(Ok(()));
        proof.warnings.extend(warn_of_few_calls(&proof.processes, total_seconds));
    }
    if share_without >= NOTABLE {
        proof.warnings.push(format!("some of the work did not reach the allocator: {culprit}"));
    }
    proof
}

fn group_executions(evidence: &mut Evidence) -> IndexMap<(PathBuf, Provider), Group> {
    let preloads = &evidence.preloads;
    let mut finder =
        ProviderFinder::new(preloads.allocator.as_deref(), preloads.monitor.as_deref());
    let mut groups = IndexMap::<_, Group>::new();
    for execution in &evidence.watch.executions {
        let executable = Path::new(&execution.executable);
        let report = evidence.reports.take(execution.pid, executable);
        let provider = finder.provider(executable, &execution.libraries, report.as_ref());
        let group = groups.entry((executable.to_owned(), provider)).or_default();
        if group.name.is_empty() {
            group.name.clone_from(&execution.name);
        }
        group.processes += execution.processes;
        group.cpu_seconds += execution.cpu.as_secs_f64();
        if let Some(report) = report {
            *group.calls.get_or_insert(0) += report.calls;
        }
        if group.linked_allocator.is_none() {
            group.linked_allocator = finder.linked_allocator(executable, &execution.libraries);
        }
    }
    groups
}

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

/// The `malloc` of a [`ProcessSummary`].
fn describe(provider: &Provider) -> String {
    match provider {
        Provider::Library(path) => file_name(path),
        Provider::Unreachable { is_static: true, .. } => "static".into(),
        Provider::Unreachable { .. } => "own".into(),
        Provider::Unknown => "unknown".into(),
    }
}

/// The rest of a sentence that starts with a program's name.
fn why_not_loaded(provider: &Provider, expected: Option<&Path>, allocator: &str) -> String {
    let actual = describe(provider);
    match provider {
        Provider::Unreachable { cause, .. } => cause.clone(),
        _ if expected.is_none() => {
            format!(
                "links an allocator of its own, so its malloc comes from {actual}, not from the C library"
            )
        }
        _ => format!(
            "has its malloc from {actual}: it was started without the LD_PRELOAD for {allocator}, \
             or as a user who cannot read that library"
        ),
    }
}

/// Warns if the program calls `malloc` too seldom for the allocator to matter. It says nothing
/// unless the calls were counted for most of the processor time.
fn warn_of_few_calls(processes: &[ProcessSummary], total_seconds: f64) -> Option<String> {
    let served = || processes.iter().filter(|summary| summary.has_allocator == Some(true));
    let counted_share: f64 =
        served().filter(|it| it.malloc_calls.is_some()).map(|it| it.cpu_share).sum();
    if counted_share < MOST {
        return None;
    }
    let is_idle = |calls: u64, seconds: f64| {
        calls < FEW_CALLS || (calls as f64) < FEW_CALLS_PER_SECOND * seconds
    };
    let all_calls = served().filter_map(|summary| summary.malloc_calls).sum();
    let busiest = served().next()?;
    // The busiest program is judged by itself too. A wrapper script's start-up alone can make
    // enough calls to hide that the program which it runs makes almost none.
    let does_most_without_calls = busiest.cpu_share > 1.0 - NOTABLE
        && busiest.malloc_calls.is_some_and(|it| is_idle(it, busiest.cpu_share * total_seconds));
    (is_idle(all_calls, total_seconds) || does_most_without_calls).then(|| {
        format!(
            "{} hardly calls malloc, so the ratios may show little but each library's start-up; \
             if it has an allocator of its own, race builds of it with `program`",
            busiest.program
        )
    })
}
