//! Works out whose `malloc` a program had in a *watched* run: the untimed one in which every
//! process is traced, and has the *monitor* library preloaded in front of its allocator.
//!
//! The best evidence is the monitor's report, which comes from the loader inside the process. A
//! program that left none was not preloaded as asked. It is judged by the files that it had mapped.

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use super::binary::Binary;
use super::error::LoadError;
use super::monitor::MonitorReport;
use super::program::check_accepts_preload;
use super::verify::same_file;

/// Where a program's `malloc` came from.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Provider {
    /// A shared library, which may be the C library.
    Library(PathBuf),
    /// No library can be preloaded into the program, for this cause: the rest of a sentence.
    Unreachable { cause: String, is_static: bool },
    /// It ended before anything was seen of it.
    Unknown,
}

impl Provider {
    /// Whether it is the library `expected`, or the C library for `None`.
    pub fn is(&self, expected: Option<&Path>) -> bool {
        match (self, expected) {
            (Self::Library(actual), Some(expected)) => same_file(actual, expected),
            (Self::Library(actual), None) => has_name(actual, "libc.so"),
            _ => false,
        }
    }
}

fn has_name(path: &Path, start: &str) -> bool {
    path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(start.as_bytes()))
}

/// Judges the programs of one run. It reads each file once, however many processes had it.
pub struct ProviderFinder<'a> {
    /// The library that was preloaded, if any.
    preloaded: Option<&'a Path>,
    monitor: Option<&'a Path>,
    binaries: HashMap<PathBuf, Option<Binary>>,
    /// For each executable, why no library can be preloaded into it, if none can.
    obstacles: HashMap<PathBuf, Option<String>>,
}

impl<'a> ProviderFinder<'a> {
    pub fn new(preloaded: Option<&'a Path>, monitor: Option<&'a Path>) -> Self {
        Self { preloaded, monitor, binaries: HashMap::new(), obstacles: HashMap::new() }
    }

    /// `mapped` are the files whose code the program had mapped.
    pub fn provider(
        &mut self,
        executable: &Path,
        mapped: &BTreeSet<String>,
        report: Option<&MonitorReport>,
    ) -> Provider {
        // Check for an obstacle before trusting the report. A setuid program obeys a preload while
        // it is traced, but would not in the timed runs. The loader (`ld-*`) is exempt: it looks
        // static, but preloads as usual when it is run with a program as its argument.
        if !has_name(executable, "ld-")
            && let Some(cause) = self.obstacle(executable)
        {
            let is_static = self.binary(executable).is_some_and(|it| it.interpreter.is_none());
            return Provider::Unreachable { cause, is_static };
        }
        if let Some(report) = report {
            // `first_malloc` is the file whose `malloc` the program calls: the monitor, unless
            // another library has come before it. `next_malloc` is the one that the monitor passes
            // calls on to.
            let is_overridden = self.is_malloc_library(&report.first_malloc);
            let path = if is_overridden { &report.first_malloc } else { &report.next_malloc };
            return Provider::Library(path.clone());
        }
        let mapped_paths = || mapped.iter().map(Path::new);
        let preloaded = mapped_paths().find(|path| self.is_preloaded(path));
        let libc = mapped_paths().find(|path| has_name(path, "libc.so"));
        let linked = mapped_paths().find(|path| self.is_malloc_library(path));
        // A preloaded library comes first in the loader's search, and the C library usually last.
        match preloaded.or(linked).or(libc) {
            Some(path) => Provider::Library(path.into()),
            None => Provider::Unknown,
        }
    }

    /// An allocator other than the preloaded one that the program links, named as a message would
    /// show it.
    pub fn linked_allocator(
        &mut self,
        executable: &Path,
        mapped: &BTreeSet<String>,
    ) -> Option<String> {
        for path in mapped.iter().map(Path::new) {
            if !self.is_preloaded(path) && self.is_malloc_library(path) {
                return Some(path.file_name()?.to_string_lossy().into_owned());
            }
        }
        self.binary(executable)?.private_allocator.map(|name| format!("a copy of {name}"))
    }

    fn is_preloaded(&self, path: &Path) -> bool {
        self.preloaded.is_some_and(|preloaded| same_file(preloaded, path))
    }

    /// Whether a file is a shared library with a `malloc`, and neither glibc's nor the monitor.
    fn is_malloc_library(&mut self, path: &Path) -> bool {
        let is_glibc = has_name(path, "libc.so") || has_name(path, "ld-");
        if is_glibc || self.monitor.is_some_and(|monitor| same_file(monitor, path)) {
            return false;
        }
        self.binary(path).is_some_and(|it| it.is_library && it.exports_malloc == Some(true))
    }

    fn binary(&mut self, path: &Path) -> Option<&Binary> {
        self.binaries.entry(path.into()).or_insert_with(|| Binary::read(path).ok()).as_ref()
    }

    /// Why no library can be preloaded into a program. `None` also if the file is gone.
    fn obstacle(&mut self, executable: &Path) -> Option<String> {
        let find = || match check_accepts_preload(executable) {
            Err(LoadError::Unfit { cause, .. }) => Some(cause),
            _ => None,
        };
        self.obstacles.entry(executable.into()).or_insert_with(find).clone()
    }
}
