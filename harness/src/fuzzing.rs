//! Entry points for the fuzz targets in `fuzz/`, which cannot reach the harness's private parsers.
//!
//! Each function gives any input to one parser, and panics if a rule that must always hold is
//! broken. It returns whether the input was accepted.

use std::path::Path;

use crate::analysis::event_log::Replayer;
use crate::analysis::heap_profile::{Findings, Wrappers};
use crate::analysis::regression::{Change, compare, history, merge};
use crate::analysis::tune;
use crate::base::files;
use crate::model::heap_profile::HeapProfile;
use crate::model::metric::MetricSpec;
use crate::model::registry::Registry;
use crate::model::result::Results;
use crate::model::suite::{Suite, WorkloadKind, to_text};
use crate::render::report::{self, NamedFindings, ReportInputs};
use crate::render::{self, Extent, Format};
use crate::stats::USUAL_THRESHOLD;
use crate::system::cgroups::{Group, Hierarchy};
use crate::system::counters::{Event, Scope, Totals};
use crate::system::libraries::MonitorReport;
use crate::system::topology::CpuList;

/// Only this many of a suite's workloads are loaded, to keep each input quick.
const MAX_LOADED_WORKLOADS: usize = 20;
/// A result is entered in the history this many times, so that there is a trend to analyse.
const HISTORY_LENGTH: u64 = 7;

/// Parses a suite. It must read the same with CRLF line ends, and after weir has written it out.
pub fn suite(text: &str) -> bool {
    let registry = Registry::with_usual_names();
    let parse = |text: &str| Suite::parse(Path::new("s.yaml"), text, &registry);
    let Ok(suite) = parse(text) else { return false };
    if !text.contains('\r') {
        assert_eq!(parse(&text.replace('\n', "\r\n")).unwrap(), suite);
    }
    let written = to_text(&suite.to_value());
    let reparsed = parse(&written).unwrap_or_else(|error| panic!("{error}\n{written}"));
    // The `tune` section is not written out.
    assert_eq!(reparsed, Suite { tune: None, ..suite });
    // Loading may fail, but must not panic. Workloads that name files are left out.
    for mut spec in reparsed.workloads.into_iter().take(MAX_LOADED_WORKLOADS) {
        if spec.paths().is_empty()
            && let WorkloadKind::InProcess(workload, _) = &spec.kind
        {
            let _ = (registry.load)(workload, Path::new(""));
        }
    }
    true
}

/// Replays an event log. Whether or not it is accepted, the arena and pools must pass their checks.
pub fn event_log(text: &str) -> bool {
    let mut replayer = Replayer::default();
    // So that no input can take all the machine's memory.
    replayer.overrides.push(("commit_limit".into(), "16M".into()));
    let is_accepted = text.lines().try_for_each(|line| replayer.line(line)).is_ok();
    replayer.check().unwrap();
    is_accepted
}

/// Reads a file as a result, a tuning's state and a history entry. Whatever is accepted must render
/// in every format, and none of its text may become a script in the HTML page.
pub fn stored(path: &Path) -> bool {
    let mut inputs = ReportInputs::default();
    let mut entries = Vec::from_iter(files::read_stored(path, "", history::FORMAT));
    if let Ok(results) = Results::read(path) {
        for format in <Format as clap::ValueEnum>::value_variants() {
            format.results(&results, Extent::Brief);
        }
        // Nothing is a regression against itself.
        let judgements = compare::compare(&results, &results, USUAL_THRESHOLD);
        assert!(judgements.cases.iter().all(|case| case.verdict != Change::Regression));
        render::judgements::document(&judgements, "").to_text();
        let _ = merge::merge(vec![(path.into(), results.clone())]);
        report::plot(&results);
        entries.extend(
            (0..HISTORY_LENGTH).flat_map(|time| history::Entry::for_run(&results, "c", time)),
        );
        inputs.results.push(results);
    }
    if let Ok(tuned) = files::read_stored(path, "", tune::FORMAT) {
        render::tuning::document(&tuned, render::Extent::Full).to_text();
        inputs.tunings.push(tuned);
    }
    inputs.trends = history::trends(&entries, USUAL_THRESHOLD);
    assert!(!report::page(&inputs).contains("<script"));
    inputs.results.len() + inputs.tunings.len() + entries.len() > 0
}

/// Whatever is read as a heap profile can be shown in every way, with its names as text, and reads
/// the same once weir has written it out.
pub fn heap_profile(bytes: &[u8]) -> bool {
    let Ok(profile) = HeapProfile::decode(bytes) else { return false };
    let written = prost::Message::encode_to_vec(&profile.message);
    assert_eq!(HeapProfile::decode(&written).unwrap(), profile);

    let mut wrappers = Wrappers::new(&[]);
    let mut inputs = ReportInputs::default();
    let growth = Findings::of_growth(&profile, &profile, &mut wrappers);
    for findings in [Findings::of(&profile, &mut wrappers), growth] {
        let document = render::heap_profile::document(&findings, render::heap_profile::USUAL_SITES);
        assert!(!document.to_text().contains('\x1b'));
        render::heap_profile::json(&findings);
        inputs.profiles.push(NamedFindings { name: String::new(), findings });
    }
    assert!(!report::page(&inputs).contains("<script"));
    true
}

/// Callgrind's output is summed or refused.
pub fn callgrind_output(bytes: &[u8]) -> bool {
    let mut totals = Totals::default();
    if totals.add(bytes, Scope::Command).is_err() {
        return false;
    }
    // Every event is read, since any of their sums could overflow.
    let counts: Vec<u64> = Event::ALL.iter().filter_map(|&event| totals.get(event)).collect();
    !counts.is_empty()
}

/// The first line is a `--metric` flag, and the rest is a program's output. Whatever is found in
/// that is a finite number. The input is also tried as a report of the monitor library.
pub fn metric(input: &[u8]) -> bool {
    MonitorReport::parse(input);
    let mut parts = input.splitn(2, |&byte| byte == b'\n');
    let flag = String::from_utf8_lossy(parts.next().unwrap_or_default());
    let Ok(metric) = MetricSpec::parse(&flag) else { return false };
    let found = metric.find(&[parts.next().unwrap_or_default()]);
    assert!(found.iter().all(|number| number.is_finite()));
    found.is_ok()
}

/// Tries `text` as each thing that the kernel or an allocator writes. A list of CPUs reads the same
/// once weir has written it out. The text is accepted if it is such a list, or locates a cgroup.
pub fn system_text(text: &str) -> bool {
    crate::worker::options::fuzz(text);
    let list = text.parse::<CpuList>();
    if let Ok(list) = &list {
        assert_eq!(list.to_string().parse().as_ref(), Ok(list));
    }
    let hierarchies = [Hierarchy::Version1("memory"), Hierarchy::Version2];
    let groups = hierarchies.map(|hierarchy| Group::find(text, text, hierarchy));
    list.is_ok() || groups.iter().any(Option::is_some)
}
