//! Runs a command on weir with sampling on, and collects the heap profiles of its processes.
//!
//! Each process writes its profile at exit into a scratch folder, the spool.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs;
use std::path::Path;
use std::process::{Command, ExitStatus};

use super::foreground;
use super::spool::Spool;
use crate::base::error::{Context, Error, Result};
use crate::base::interrupt;
use crate::base::streams::warn;
use crate::model::heap_profile::{HeapProfile, Measure};
use crate::system::libraries::{Embedded, LoadError, Program, inherited_path, locate_program};

/// The mean bytes between samples, unless the user chooses. It is an eighth of what a service would
/// use, so that a heap of 64 MiB has the 1,000 samples that keep a share within about 3 points.
const USUAL_SAMPLE_EVERY: u64 = 64 << 10;
/// What only a program with weir has, even if it is stripped: a message of the heap's, or the name
/// of the library that it is linked to.
const SIGNS_OF_WEIR: &str = r"WEIR_CONF is not UTF-8|\x00libweir\.so\x00";

// The values of `--preload`. The doc comments of the variants are their help text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Preload {
    /// Unless weir is compiled or linked into the program
    Auto,
    /// In any case
    Always,
    /// For a script that starts a program with weir compiled in
    Never,
}

/// The profile of one process.
pub(crate) struct ProcessProfile {
    pub pid: u32,
    /// The bytes in use at its peak.
    pub peak_bytes: i64,
    pub profile: HeapProfile,
}

/// How a profiled command ended.
pub(crate) struct ProfiledRun {
    pub status: ExitStatus,
    /// The one with the highest peak is first.
    pub processes: Vec<ProcessProfile>,
}

/// Runs the command `words` in the foreground.
pub(crate) fn profile(
    words: &[OsString],
    sample_every: Option<u64>,
    preload: Preload,
) -> Result<ProfiledRun> {
    let program = &words[0];
    let executable =
        locate_program(program, &inherited_path(), Path::new(".")).map_err(Error::new)?;
    let is_preloaded = match preload {
        Preload::Auto => !has_weir_compiled_in(&executable),
        Preload::Always => true,
        Preload::Never => false,
    };
    let spool = Spool::new().context("cannot make a scratch folder")?;

    let mut command = Command::new(program);
    command.args(&words[1..]).env("WEIR_CONF", settings(sample_every, spool.folder.path())?);
    if is_preloaded {
        Program::find(words, Path::new(".")).map_err(explain_refusal)?;
        let library = Embedded::Malloc.path().map_err(Error::new)?;
        command.env("LD_PRELOAD", foreground::preload_list(&library));
    }
    let ending = foreground::run(command).context(program.display())?;
    if ending.has_left_processes {
        warn(
            "the program has left processes running, whose profiles are missing; to profile a \
             server, keep it in the foreground",
        );
    }

    // A first Ctrl-C lets the profiles be finished.
    interrupt::catch();
    let processes = read_spool(spool.folder.path()).context("cannot read the profiles")?;
    if is_preloaded {
        warn_of_two_heaps(&processes);
    }
    Ok(ProfiledRun { status: ending.status, processes })
}

fn explain_refusal(error: LoadError) -> Error {
    match error {
        LoadError::Unfit { .. } => Error::new(error)
            .at("cannot preload weir")
            .help("to profile this program, compile or link weir into it"),
        _ => Error::new(error),
    }
}

/// A file that cannot be read counts as one without.
fn has_weir_compiled_in(executable: &Path) -> bool {
    let sign = regex::bytes::Regex::new(SIGNS_OF_WEIR).expect("the pattern is valid");
    fs::read(executable).is_ok_and(|bytes| bytes.starts_with(b"\x7fELF") && sign.is_match(&bytes))
}

/// The compiled-in heap and the preloaded one would both write the same file.
fn warn_of_two_heaps(processes: &[ProcessProfile]) {
    let programs: BTreeSet<_> = processes.iter().map(|it| it.profile.program()).collect();
    for program in programs.iter().filter(|program| has_weir_compiled_in(Path::new(program))) {
        warn(format_args!(
            "{program} has weir compiled in, but its profile may be that of the preloaded weir; \
             use --preload never"
        ));
    }
}

/// The value for `WEIR_CONF`. It keeps the user's own settings, and the last of each name counts.
fn settings(sample_every: Option<u64>, spool: &Path) -> Result<String> {
    let Some(folder) = spool.to_str().filter(|path| !path.contains([',', '%'])) else {
        let cause = format!("WEIR_CONF cannot name the scratch folder {}", spool.display());
        return Err(Error::new(cause).help("set TMPDIR to a path in UTF-8 without `,` or `%`"));
    };
    let mut settings = vec![format!("sample_every:{USUAL_SAMPLE_EVERY}")];
    settings.extend(std::env::var("WEIR_CONF").ok().filter(|list| !list.is_empty()));
    settings.extend(sample_every.map(|bytes| format!("sample_every:{bytes}")));
    settings.push(format!("profile_file:{folder}/%p.pb"));
    Ok(settings.join(","))
}

fn read_spool(spool: &Path) -> std::io::Result<Vec<ProcessProfile>> {
    let mut processes = Vec::new();
    for entry in fs::read_dir(spool)? {
        let path = entry?.path();
        // Any other file is one that a process has not finished.
        let Some(pid) = pid_of(&path) else { continue };
        match HeapProfile::read(&path) {
            Ok(profile) => {
                let peak_bytes = profile.total(Measure::Peak).unwrap_or_default().bytes;
                processes.push(ProcessProfile { pid, peak_bytes, profile });
            }
            Err(error) => warn(format_args!("the profile of process {pid} is left out: {error}")),
        }
    }
    processes.sort_by_key(|process| (Reverse(process.peak_bytes), process.pid));
    Ok(processes)
}

/// The number in the name `PID.pb`.
fn pid_of(path: &Path) -> Option<u32> {
    path.file_name()?.to_str()?.strip_suffix(".pb")?.parse().ok()
}
