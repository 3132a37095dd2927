//! Decides whether `--resume` may go on from a stored run. It may only if the stored figures are of
//! what would be measured now: the same suite, flags, kind of machine, commit and builds.

use std::path::{Path, PathBuf};

use indexmap::IndexMap;

use super::ProcessRunner;
use crate::base::error::{Context, Error, Result, quoted};
use crate::base::files::Digest;
use crate::base::streams::warn;
use crate::model::plan::Plan;
use crate::model::result::{Builds, Results, RunInfo};
use crate::system::libraries::build_id;

/// Where an unfinished run is saved if `out` holds a finished one, which must not be overwritten.
pub(super) fn partial_path(out: &Path) -> PathBuf {
    out.with_added_extension("partial")
}

/// Identifies this build of weir, and the library or the program of each allocator that has one.
pub(super) fn builds(runner: &mut ProcessRunner, plan: &Plan) -> Result<Builds> {
    let own_path = Path::new("/proc/self/exe");
    // The linker's own digest spares reading a file that can have a hundred megabytes.
    let weir = match build_id(own_path) {
        Some(id) => id,
        None => Digest::of_file(own_path).context(own_path.display())?,
    };
    let mut allocators = IndexMap::new();
    for comparison in &plan.comparisons {
        for spec in &comparison.allocators {
            if !allocators.contains_key(&spec.name)
                && let Some(path) = runner.allocator_file(&comparison.benchmark, spec)
            {
                let digest = Digest::of_file(&path).context(path.display())?;
                allocators.insert(spec.name.clone(), digest);
            }
        }
    }
    Ok(Builds { weir, allocators })
}

/// The results that an earlier run left for `out`, or `fresh` if it left none. Fails if the old and
/// the new figures would not belong together.
pub(super) fn load(out: &Path, fresh: Results) -> Result<Results> {
    let Some(path) = [partial_path(out), out.into()].into_iter().find(|path| path.exists()) else {
        return Ok(fresh);
    };
    let stored = Results::read(&path)?;
    if let Some(cause) = mismatch(&stored, &fresh) {
        return Err(Error::new(cause).help("run without --resume").at(path.display()));
    }
    if stored.builds.is_none() {
        warn(format_args!(
            "{} does not say which builds it measured, so a rebuilt library would not be noticed",
            path.display()
        ));
    }
    Ok(Results { run: fresh.run, ..stored })
}

/// Why `fresh` cannot go on from `stored`, if it cannot.
fn mismatch(stored: &Results, fresh: &Results) -> Option<String> {
    // `fresh` is marked as interrupted until it ends, and the stored run may have finished.
    let stored_run = RunInfo { is_interrupted: true, ..stored.run.clone() };
    let has_same_flags = stored_run == fresh.run && stored.counters.source == fresh.counters.source;
    if stored.suite != fresh.suite || !has_same_flags {
        return Some("it is from another suite, or other flags".into());
    }
    if stored.machine.kind() != fresh.machine.kind() {
        return Some("it is from another kind of machine".into());
    }
    // A batch system may allow other CPUs each time, so only the user's own choice must stay.
    if stored.machine.users_cpus() != fresh.machine.users_cpus() {
        return Some("it was run with other --cpus".into());
    }
    if stored.machine.commit != fresh.machine.commit {
        let then = stored.machine.commit.as_deref().unwrap_or("none");
        let now = fresh.machine.commit.as_deref().unwrap_or("none");
        return Some(format!("it is from another commit: {then:.12}, and this is {now:.12}"));
    }
    if stored.machine.glibc != fresh.machine.glibc {
        return Some(format!("it is from another version of glibc, {}", stored.machine.glibc));
    }
    match (&stored.builds, &fresh.builds) {
        (Some(stored), Some(fresh)) => builds_mismatch(stored, fresh),
        // An unfinished run of a weir that recorded no builds can still be finished.
        _ if stored.run.is_interrupted => None,
        _ => Some("it is a finished run that does not say which builds it measured".into()),
    }
}

fn builds_mismatch(stored: &Builds, fresh: &Builds) -> Option<String> {
    if stored.weir != fresh.weir {
        return Some("it is from another build of weir".into());
    }
    let mut names = stored.allocators.keys().chain(fresh.allocators.keys());
    let name = names.find(|&name| stored.allocators.get(name) != fresh.allocators.get(name))?;
    Some(format!("it is from another library or program for the allocator {}", quoted(name)))
}
