//! The caveats that go with a gate's verdicts.

use crate::analysis::regression::notes_on_unjudged;
use crate::model::plan::Benchmark;
use crate::model::result::is_mixed;
use crate::model::suite::AllocatorSpec;
use crate::runner::{ProcessRunner, warnings};

/// What the reader of a verdict must know about the way that the two sides are linked.
pub(crate) fn linkage_notes(
    runner: &mut ProcessRunner,
    benchmark: &Benchmark,
    base: &AllocatorSpec,
    new: &AllocatorSpec,
) -> Vec<String> {
    let base = runner.identify(benchmark, base);
    let new = runner.identify(benchmark, new);
    if is_mixed(base.linkage, new.linkage) {
        vec![
            "Mixed: one side is compiled in and the other preloaded, which is slower in itself."
                .into(),
        ]
    } else {
        Vec::new()
    }
}

/// The warnings from both sides' runs of a command or a service, and a note for each metric that is
/// not judged. Call it after the gate has run.
pub(crate) fn program_notes(
    runner: &ProcessRunner,
    benchmark: &Benchmark,
    sides: [&AllocatorSpec; 2],
) -> Vec<String> {
    let of_sides =
        sides.map(|side| (side.name.as_str(), runner.findings(benchmark, side).warnings));
    let by_allocator = of_sides.iter().map(|(name, warnings)| (*name, &warnings[..]));
    let lines = warnings::summarize(&benchmark.name(), by_allocator);
    let mut notes: Vec<_> = lines.iter().map(|line| format!("Warning: {line}.")).collect();
    notes.extend(notes_on_unjudged(&benchmark.user_metrics()));
    notes
}
