//! Runs every comparison of a plan, and writes the result file.
//!
//! After each benchmark the results so far are saved as a checkpoint, from which `--resume` goes on.
//! The checkpoint is the result file itself, unless that holds a finished run. Then it is a file
//! beside it, with `.partial` added to the name.

use std::path::{Path, PathBuf};

use super::ProcessRunner;
use super::measure::measure;
use crate::base::error::{Error, Result};
use crate::base::files;
use crate::base::streams::{Progress, warn};
use crate::model::plan::{Comparison, Plan};
use crate::model::result::{FORMAT, Results, RunInfo};
use crate::model::suite::Suite;
use crate::system::machine::Machine;

/// The checkpoint's path for when `out` holds a finished run.
fn partial_path(out: &Path) -> PathBuf {
    out.with_added_extension("partial")
}

/// The results that an earlier run left for `out`, or `fresh` if it left none.
///
/// Fails if their suite, flags or kind of machine differ from those of `fresh`, because the old and
/// the new figures could then not be compared.
fn load_checkpoint(out: &Path, fresh: Results) -> Result<Results> {
    let Some(path) = [partial_path(out), out.into()].into_iter().find(|path| path.exists()) else {
        return Ok(fresh);
    };
    let stored = Results::read(&path)?;
    // `fresh` is marked as interrupted until it ends, and the stored run may have finished.
    let stored_run = RunInfo { is_interrupted: true, ..stored.run.clone() };
    let has_same_flags = stored_run == fresh.run && stored.counters.source == fresh.counters.source;
    if stored.suite != fresh.suite || !has_same_flags {
        return Err(Error::new("it is from another suite, or other flags")
            .help("run without --resume")
            .at(path.display()));
    }
    if stored.machine.kind() != fresh.machine.kind() {
        return Err(Error::new("it is from another kind of machine").at(path.display()));
    }
    Ok(Results { run: fresh.run, ..stored })
}

/// Whether `results` already has the cases of this comparison.
fn is_measured(comparison: &Comparison, results: &Results) -> bool {
    let benchmark = &comparison.benchmark;
    results
        .cases
        .iter()
        .any(|case| case.workload == benchmark.workload && case.threads == benchmark.threads)
}

/// One run of a suite.
pub(crate) struct SuiteRun<'a> {
    pub suite: &'a Suite,
    pub plan: &'a Plan,
    /// The result file, if one is wanted.
    pub out: Option<&'a Path>,
    /// Whether to go on from the cases that an interrupted run left there.
    pub resume: bool,
}

impl SuiteRun<'_> {
    /// The result file, unless it is a pipe or a device, which cannot hold an unfinished run.
    fn regular_out(&self) -> Option<&Path> {
        self.out.filter(|out| !files::is_stream(out))
    }

    /// Where the unfinished run is saved. A finished result is never overwritten by an unfinished one.
    fn checkpoint_path(&self) -> Option<PathBuf> {
        let out = self.regular_out()?;
        let is_unfinished = || Results::read(out).is_ok_and(|stored| stored.run.is_interrupted);
        let may_overwrite = !out.exists() || is_unfinished();
        Some(if may_overwrite { out.into() } else { partial_path(out) })
    }

    /// Measures every case that has no figures yet, and saves a checkpoint after each benchmark.
    pub fn measure(&self, runner: &mut ProcessRunner, run: RunInfo) -> Result<Results> {
        let mut results = Results {
            format: FORMAT,
            suite: self.suite.to_value(),
            machine: Machine::now(),
            counters: runner.counters().clone(),
            run: RunInfo { is_interrupted: true, ..run },
            cases: Vec::new(),
        };
        if self.resume
            && let Some(out) = self.regular_out()
        {
            results = load_checkpoint(out, results)?;
        }
        let checkpoint = self.checkpoint_path();

        let remaining: Vec<_> = self
            .plan
            .comparisons
            .iter()
            .filter(|comparison| !is_measured(comparison, &results))
            .collect();
        let progress = Progress::new(remaining.len() * self.suite.trials);
        let is_same_group =
            |left: &&Comparison, right: &&Comparison| left.benchmark.scales_with(&right.benchmark);
        for comparisons in remaining.chunk_by(is_same_group) {
            match measure(runner, comparisons, self.suite, &results, &progress) {
                Ok(cases) => results.cases.extend(cases),
                Err(error) if checkpoint.is_some() => {
                    return Err(error.help("add --resume to go on from the last finished workload"));
                }
                Err(error) => return Err(error),
            }
            if let Some(path) = &checkpoint {
                // The figures are still printed at the end, so a failure here is no reason to stop.
                files::write(path, &files::json(&results)).unwrap_or_else(warn);
            }
        }
        results.run.is_interrupted = false;
        Ok(results)
    }

    /// Writes the finished result file, and removes any checkpoint beside it.
    pub fn save(&self, results: &Results) -> Result<()> {
        let Some(out) = self.out else { return Ok(()) };
        files::write(out, &files::json(results))?;
        if let Some(out) = self.regular_out() {
            let _ = std::fs::remove_file(partial_path(out));
        }
        Ok(())
    }
}
