//! Loading a job: validating a workload, and reading the size profile or trace that it names.
//!
//! This is the step that reports bad input. It happens once, before any allocator is measured.

use std::path::Path;

use crate::error::Error;
use crate::job::{Job, Shape};
use crate::patterns::PatternSet;
use crate::replay;
use crate::sizes::SizeMix;
use crate::spec::{MAX_REPEAT, Source, Workload, check_range};
use crate::trace::{self, OpenedFile, TraceReader};

impl Job {
    /// Checks `workload` against the patterns `S`, and reads its profile or trace.
    ///
    /// A trace is translated into a new file in the folder `scratch`, which the job reads whenever
    /// it runs. The caller removes the folder afterwards.
    pub fn load<S: PatternSet>(workload: &Workload, scratch: &Path) -> Result<Self, Error> {
        match &workload.source {
            Source::Pattern { name, .. } => load_pattern::<S>(workload.clone(), name),
            Source::Trace { path, repeat } => {
                check_range("repeat", *repeat, 1, MAX_REPEAT)?;
                match trace::open(path)? {
                    OpenedFile::Trace(reader) => load_trace(workload, reader, *repeat, scratch),
                    // A size profile has no events to replay, so `churn` runs with its sizes.
                    OpenedFile::Profile(_) => {
                        let churn = workload.as_churn_on(path, *repeat);
                        Self::load::<S>(&churn, scratch)
                    }
                }
            }
        }
    }
}

fn load_pattern<S: PatternSet>(mut workload: Workload, name: &str) -> Result<Job, Error> {
    let unknown = || Error::key("pattern", format!("cannot be `{name}`: there is none such"));
    let info = S::find(name).ok_or_else(unknown)?;
    info.check_and_complete(&mut workload)?;
    let mut warnings = Vec::new();
    let mix = SizeMix::load(&workload.sizes, &mut warnings)?;

    // The pattern reads the job to work out its shape, so the job starts with the default one.
    let shape = Shape::default_for(&workload, &mix);
    let mut job = Job { workload, mix, shape, script: None, warnings, only_thread: None };
    job.shape = S::shape(name, &job).ok_or_else(unknown)?;
    Ok(job)
}

fn load_trace(
    workload: &Workload,
    reader: TraceReader,
    repeat: u64,
    scratch: &Path,
) -> Result<Job, Error> {
    let (script, mut summary) = replay::translate(reader, scratch)?;
    let shape = Shape {
        needs: script.needs(&summary),
        threads: script.workers,
        ops: Some(summary.allocations.saturating_mul(repeat)),
        live_bytes: summary.peak_live_bytes,
        own_bytes: script.own_bytes(),
        memory_limit: None,
        warm_from: None,
    };
    Ok(Job {
        workload: workload.clone(),
        // A replay draws no sizes, but every job has a mix.
        mix: SizeMix::load(&workload.sizes, &mut summary.warnings)?,
        shape,
        script: Some(script),
        warnings: summary.warnings,
        only_thread: None,
    })
}
