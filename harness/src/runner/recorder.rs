//! Runs a program with the recorder library preloaded, and writes its allocations as traces.
//!
//! The library writes a raw recording for each process into a scratch folder, the spool. When the
//! program has ended, each recording is converted to a trace that a suite can replay.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};

use weir_workloads::trace::{Recording, recordings};

use super::foreground;
use super::launch_config::LaunchConfig;
use super::spool::Spool;
use crate::base::error::{Context, Error, Result};
use crate::base::streams::{say, warn};
use crate::base::units::share;
use crate::base::{files, interrupt};
use crate::model::protocol::Fault;
use crate::system::libraries::{Embedded, Program};

/// Runs the command `words`, and gives its exit status. The trace of the first process that
/// allocates goes to `out`, and those of later ones beside it.
pub(crate) fn record(words: &[OsString], out: &Path) -> Result<ExitStatus> {
    files::check_writable(out)?;
    Program::find(words, Path::new(".")).map_err(Error::new)?;
    let preload = foreground::preload_list(&Embedded::Recorder.path().map_err(Error::new)?);
    let spool = Spool::new().context("cannot make a scratch folder")?;

    let program = &words[0];
    let mut command = Command::new(program);
    command.args(&words[1..]).env("LD_PRELOAD", preload).env("WEIR_SPOOL", spool.folder.path());
    let ending = foreground::run(command).context(program.display())?;
    if ending.has_left_processes {
        warn(
            "the program has left processes running, whose traces end here; to record a server, \
                keep it in the foreground",
        );
    }

    // From here on, a first Ctrl-C is only noted, so that it does not cut the traces short.
    interrupt::catch();
    write_traces(spool.folder.path(), out)?;
    Ok(ending.status)
}

/// Converts each recording in `spool`. The first trace is `out`, and the others are
/// `out.NUMBER.PROGRAM`. If `out` is a pipe or a device, all are written to it.
fn write_traces(spool: &Path, out: &Path) -> Result<()> {
    let recordings = recordings(spool).context("cannot read the recording")?;
    if recordings.is_empty() {
        warn("the program never called malloc, so no trace is written");
    }
    for (recording, number) in recordings.iter().zip(1..) {
        // The name becomes part of a file name, so only harmless characters are kept.
        let name: String = recording
            .program
            .chars()
            .filter(|&letter| letter.is_alphanumeric() || "+-_".contains(letter))
            .collect();
        let path = if number == 1 || files::is_stream(out) {
            out.to_owned()
        } else {
            out.with_added_extension(format!("{number}.{name}"))
        };
        let calls = files::write_with(&path, |writer| recording.convert(writer))?;
        say(format_args!("weir: {calls} calls of {name} are in {}", path.display()));
        if !recording.is_whole {
            warn(
                "that recording stopped early, for lack of room or of rights in the scratch \
                    folder; TMPDIR moves it",
            );
        }
    }
    Ok(())
}

/// The trace of a program's busiest process, in a file that is deleted when this is dropped.
pub(crate) struct ScratchTrace {
    pub path: PathBuf,
    /// False if it has only the first of that process's calls.
    pub is_whole: bool,
    /// How many processes called `malloc`.
    pub processes: usize,
    /// About what share of all their calls it has, from 0 to 1.
    pub share_of_calls: f64,
    _folder: tempfile::TempDir,
}

impl ScratchTrace {
    /// `run` must run the program with the configuration that it is given. Each process's recording
    /// ends after about `max_calls`.
    pub(super) fn record(
        max_calls: u64,
        run: impl FnOnce(&LaunchConfig) -> Result<(), Fault>,
    ) -> Result<Self> {
        let library = Embedded::Recorder.path().map_err(Error::new)?;
        let spool = Spool::new().context("cannot make a scratch folder")?;
        let variables = vec![
            ("WEIR_SPOOL".into(), spool.folder.path().into()),
            ("WEIR_SPOOL_RECORDS".into(), max_calls.to_string().into()),
        ];
        let outcome = LaunchConfig::with_library(library, variables).and_then(|it| run(&it));
        outcome.map_err(|fault| Error::new(fault.error))?;

        let recordings = recordings(spool.folder.path()).context("cannot read the recording")?;
        let processes = recordings.len();
        let all_bytes: u64 = recordings.iter().map(Recording::bytes).sum();
        let busiest = recordings.into_iter().max_by_key(Recording::bytes);
        let mut busiest = busiest.ok_or_else(|| Error::new("it never called malloc"))?;
        // The start of a run is a valid trace too, and readers refuse one that is marked as cut.
        let is_whole = std::mem::replace(&mut busiest.is_whole, true);
        let folder = tempfile::tempdir().context("cannot make a scratch folder")?;
        let path = folder.path().join("program.trace");
        files::write_with(&path, |writer| busiest.convert(writer))?;
        let share_of_calls = share(busiest.bytes(), all_bytes);
        Ok(Self { path, is_whole, processes, share_of_calls, _folder: folder })
    }
}
