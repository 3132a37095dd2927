//! What must hold of the harness's private readers on any input, for `fuzz/`. Each function panics
//! if it does not, and says whether the input was accepted.

use std::path::Path;

use crate::analysis::event_log::Replayer;
use crate::analysis::regression::{Change, compare, history, merge};
use crate::analysis::tune;
use crate::base::files;
use crate::model::registry::Registry;
use crate::model::result::Results;
use crate::model::suite::{Suite, WorkloadKind, to_text};
use crate::render::report::{self, ReportInputs};
use crate::render::{self, Format};
use crate::system::counters::{Scope, Totals};

/// A suite reads the same once weir has written it out, and with other line ends.
pub fn suite(text: &str) -> bool {
    let registry = Registry::with_usual_names();
    let parse = |text: &str| Suite::parse(Path::new("s.yaml"), text, &registry);
    let Ok(suite) = parse(text) else { return false };
    if !text.contains('\r') {
        assert_eq!(parse(&text.replace('\n', "\r\n")).unwrap(), suite);
    }
    let written = to_text(&suite.to_value());
    let again = parse(&written).unwrap_or_else(|error| panic!("{error}\n{written}"));
    assert_eq!(again, Suite { tune: None, ..suite });
    for mut spec in again.workloads.into_iter().take(20) {
        if spec.paths().is_empty()
            && let WorkloadKind::InProcess(workload, _) = &spec.kind
        {
            let _ = (registry.load)(workload, Path::new(""));
        }
    }
    true
}

/// A log is replayed or refused, and leaves the arena sound.
pub fn event_log(text: &str) -> bool {
    let mut replayer = Replayer::default();
    replayer.overrides.push(("commit_limit".into(), "16M".into()));
    let is_accepted = text.lines().try_for_each(|line| replayer.line(line)).is_ok();
    replayer.check().unwrap();
    is_accepted
}

/// Whatever is read as a stored file can be shown in every way, and its text stays text.
pub fn stored(path: &Path) -> bool {
    let mut inputs = ReportInputs::default();
    let mut entries = Vec::from_iter(files::read_stored(path, "", history::FORMAT));
    if let Ok(results) = Results::read(path) {
        for format in <Format as clap::ValueEnum>::value_variants() {
            format.results(&results);
        }
        let judgements = compare::compare(&results, &results, 0.03);
        assert!(judgements.cases.iter().all(|it| it.verdict != Change::Regression));
        render::judgements::document(&judgements, "").to_text();
        let _ = merge::merge(vec![(path.into(), results.clone())]);
        report::plot(&results);
        entries.extend((0..7).filter_map(|time| history::Entry::new(&results, "c".into(), time)));
        inputs.results.push(results);
    }
    if let Ok(tuned) = files::read_stored(path, "", tune::FORMAT) {
        render::tuning::document(&tuned).to_text();
        inputs.tunings.push(tuned);
    }
    inputs.trends = history::trends(&entries, 0.03);
    assert!(!report::page(&inputs).contains("<script"));
    inputs.results.len() + inputs.tunings.len() + entries.len() > 0
}

/// Callgrind's output is summed or refused.
pub fn callgrind_output(bytes: &[u8]) -> bool {
    let mut totals = Totals::default();
    let is_accepted = totals.add(bytes, Scope::Command).is_ok();
    is_accepted
        && crate::system::counters::Event::ALL.iter().filter_map(|&it| totals.get(it)).count() > 0
}
