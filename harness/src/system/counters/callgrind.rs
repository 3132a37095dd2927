//! Simulated counters: runs a worker or a command under valgrind's callgrind, and reads its counts.
//!
//! This serves machines with no hardware counters, such as most virtual ones. Callgrind writes one
//! file for each program that a process runs. A file is a series of *dumps*, each with the counts
//! since the one before.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Stdio};

use tempfile::TempDir;

use super::client_request::{self, SLICE_LABEL};
use super::event::{Counts, Event};
use super::setup::Setup;
use crate::system::libraries::{inherited_path, locate_program};

/// The simulated caches, in words. They are fixed so that counts compare across machines.
pub(super) const CACHES: &str = "32 KiB first-level and 8 MiB last-level caches";

/// An error quotes this many lines from the end of valgrind's log.
const QUOTED_LOG_LINES: usize = 5;

const OPTIONS: &[&str] = &[
    // First, so that no .valgrindrc or VALGRIND_OPTS changes what is counted.
    "--command-line-only=yes",
    "--tool=callgrind",
    "--quiet",
    "--vgdb=no",
    // Valgrind runs one thread at a time. Without this, one that spins could starve the others.
    "--fair-sched=try",
    // Valgrind's default limit is below the threads that a workload may have.
    "--max-threads=4200",
    "--cache-sim=yes",
    "--branch-sim=yes",
    // Each cache's size in bytes, associativity and line size.
    "--I1=32768,8,64",
    "--D1=32768,8,64",
    "--LL=8388608,16,64",
    "--combine-dumps=yes",
];

/// The C library's functions before which a command's counts are dumped. Counts that are not yet
/// dumped would be copied into a new process and counted twice, or be lost in an `exec`.
const DUMP_BEFORE: &[&str] = &[
    "fork",
    "_Fork",
    "vfork",
    "clone",
    "posix_spawn",
    "posix_spawnp",
    "pidfd_spawn",
    "pidfd_spawnp",
    "execve",
    "execveat",
    "fexecve",
];

/// The script through which a command's valgrind is started. Its own comments say why it is needed.
const START_SCRIPT: &str = "start_valgrind.sh";

/// What a simulation counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// A worker's threads between each `start` and `stop` of its [`Meter`](super::Meter).
    Slices,
    /// The whole of a command, and its descendants.
    Command,
}

/// One run under callgrind. It is some fifty times slower than a real run: never use its times.
pub struct Simulation {
    folder: TempDir,
    scope: Scope,
    events: Vec<Event>,
}

/// Callgrind gave no counts.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SimulationError {
    /// Its output could not be made or read.
    #[error("cannot use callgrind's output: {0}")]
    Io(#[from] io::Error),
    /// It wrote nothing for the work. Holds the end of valgrind's log.
    #[error("callgrind counted nothing: {0}")]
    Empty(String),
}

impl Simulation {
    /// Makes a private folder for the output, which goes when this is dropped.
    pub fn new(setup: &Setup, scope: Scope) -> Result<Simulation, SimulationError> {
        let folder = tempfile::Builder::new().prefix("weir-callgrind-").tempdir()?;
        if scope == Scope::Command {
            write_start_script(folder.path())?;
        }
        Ok(Simulation { folder, scope, events: setup.events.clone() })
    }

    /// The words that go before the program and its arguments.
    pub fn prefix(&self) -> Vec<OsString> {
        // In a file's name valgrind expands `%p` to the process's id, and `%%` to `%`.
        let folder = self.folder.path().to_string_lossy().replace('%', "%%");
        let mut words = match self.scope {
            Scope::Slices => vec![OsString::from("valgrind")],
            Scope::Command => vec!["/bin/sh".into(), self.folder.path().join(START_SCRIPT).into()],
        };
        words.extend(OPTIONS.iter().map(OsString::from));
        words.push(format!("--callgrind-out-file={folder}/counts.%p").into());
        words.push(format!("--log-file={folder}/log.%p").into());
        if self.scope == Scope::Command {
            words.push("--trace-children=yes".into());
            for function in DUMP_BEFORE {
                words.push(format!("--dump-before={function}").into());
                // A function that has several versions is named as in `posix_spawn@@GLIBC_2.15`.
                words.push(format!("--dump-before={function}@*").into());
            }
        }
        words.push("--".into());
        words
    }

    /// Stands in for `Command::new(program)`: add arguments, environment and pipes as usual.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let prefix = self.prefix();
        let mut command = Command::new(&prefix[0]);
        command.args(&prefix[1..]).arg(program);
        command
    }

    /// The counts, once the process has exited.
    pub fn finish(self) -> Result<Counts, SimulationError> {
        let mut totals = Totals::default();
        let mut log = String::new();
        for entry in fs::read_dir(self.folder.path())? {
            let entry = entry?;
            let name = entry.file_name();
            if name.as_bytes().starts_with(b"counts.") {
                totals.add(BufReader::new(File::open(entry.path())?), self.scope)?;
            } else if name.as_bytes().starts_with(b"log.") {
                log += &String::from_utf8_lossy(&fs::read(entry.path())?);
            }
        }
        if totals.by_column.is_empty() {
            return Err(SimulationError::Empty(cause_from_log(&log)));
        }
        let mut counts = Counts::default();
        for &event in &self.events {
            counts.set(event, totals.get(event));
        }
        Ok(counts)
    }
}

/// Puts [`START_SCRIPT`] in `folder`, with valgrind's path: a command may change its `PATH`.
fn write_start_script(folder: &Path) -> io::Result<()> {
    let valgrind = locate_program("valgrind".as_ref(), &inherited_path(), Path::new("."))
        .map_err(io::Error::other)?;
    fs::write(folder.join("valgrind-path"), valgrind.as_os_str().as_bytes())?;
    let script = folder.join(START_SCRIPT);
    fs::write(&script, include_str!("start_valgrind.sh"))?;
    fs::set_permissions(script, fs::Permissions::from_mode(0o700))
}

/// Why nothing was counted, as far as valgrind's log tells.
fn cause_from_log(log: &str) -> String {
    let lines: Vec<_> = log.lines().collect();
    let tail = lines[lines.len().saturating_sub(QUOTED_LOG_LINES)..].join("\n");
    if tail.is_empty() { "the program did not finish".into() } else { tail }
}

/// The installed valgrind's name and version, such as `valgrind-3.19.0`.
pub fn valgrind_version() -> io::Result<String> {
    if !client_request::SUPPORTED {
        return Err(io::Error::other("weir drives it on x86-64 and aarch64 only"));
    }
    let output = Command::new("valgrind")
        .args(["--command-line-only=yes", "--tool=callgrind", "--version"])
        .stdin(Stdio::null())
        .output()?;
    if !output.status.success() {
        return Err(io::Error::other(String::from_utf8_lossy(&output.stderr).trim().to_owned()));
    }
    Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

/// Whether callgrind can count `event`.
pub(super) fn simulates(event: Event) -> bool {
    !columns(event).is_empty()
}

/// Callgrind's columns that add up to `event`. In their names, `I` is instruction, `D` data and `B`
/// branch; `1` and `L` are the first and last cache level; `m` is miss, `r` read and `w` write; and
/// `c` and `i` are conditional and indirect.
fn columns(event: Event) -> &'static [&'static str] {
    match event {
        Event::Instructions => &["Ir"],
        Event::CacheMisses => &["ILmr", "DLmr", "DLmw"],
        Event::BranchMisses => &["Bcm", "Bim"],
        Event::Branches => &["Bc", "Bi"],
        Event::L1dMisses => &["D1mr"],
        Event::L1iMisses => &["I1mr"],
        Event::Cycles | Event::DtlbMisses | Event::PageFaults | Event::ContextSwitches => &[],
    }
}

/// The sum of each column over the dumps that count.
#[derive(Default)]
pub(crate) struct Totals {
    by_column: HashMap<String, u64>,
}

impl Totals {
    /// Adds the dumps of one output file that are within `scope`.
    ///
    /// Three lines of a dump matter, in this order: `desc: Trigger:` says what caused it, `events:`
    /// names the columns, and `totals:` gives their values.
    pub fn add(&mut self, file: impl BufRead, scope: Scope) -> io::Result<()> {
        let mut column_names = Vec::new();
        // Whether a dump within the scope has begun, and its totals are still to come.
        let mut awaits_totals = false;
        for line in file.split(b'\n') {
            let line = line?;
            let line = String::from_utf8_lossy(&line);
            if let Some(trigger) = line.strip_prefix("desc: Trigger:") {
                let is_slice = trigger.as_bytes().ends_with(SLICE_LABEL.to_bytes());
                awaits_totals = scope == Scope::Command || is_slice;
            } else if let Some(names) = line.strip_prefix("events:") {
                column_names = names.split_whitespace().map(str::to_owned).collect();
            } else if awaits_totals && let Some(values) = line.strip_prefix("totals:") {
                self.add_values(&column_names, values)?;
                awaits_totals = false;
            }
        }
        if awaits_totals {
            return Err(invalid_output("it is cut off; is the disk full?"));
        }
        Ok(())
    }

    /// Adds the values of one `totals:` line.
    fn add_values(&mut self, column_names: &[String], values: &str) -> io::Result<()> {
        // Zeros at the end of a line are left out.
        let values = values.split_whitespace().chain(std::iter::repeat("0"));
        for (name, value) in column_names.iter().zip(values) {
            let value: u64 = value.parse().map_err(|_| invalid_output("a total is no number"))?;
            let sum = self.by_column.entry(name.clone()).or_default();
            *sum = sum.checked_add(value).ok_or_else(|| invalid_output("a total is too large"))?;
        }
        Ok(())
    }

    /// The count of `event`. `None` if it is not simulated, or if one of its columns is missing.
    pub fn get(&self, event: Event) -> Option<u64> {
        if !simulates(event) {
            return None;
        }
        let mut sum: u64 = 0;
        for &name in columns(event) {
            sum = sum.checked_add(*self.by_column.get(name)?)?;
        }
        Some(sum)
    }
}

fn invalid_output(cause: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}
