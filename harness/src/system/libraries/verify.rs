//! Verifies which library's `malloc` a process calls, by asking the dynamic loader.
//!
//! The loader only warns of a preload that it cannot use, and goes on with the C library's `malloc`.
//! Without this check, that one's figures would be reported under another allocator's name.

use std::ffi::{CStr, OsStr, c_void};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use super::environment::inherited_settings;
use super::error::LoadError;

/// Proves that this process's `malloc` is that of the library `expected`, or the C library's for
/// `None`.
pub fn verify_own_malloc(expected: Option<&Path>) -> Result<(), LoadError> {
    let actual = file_of(libc::malloc as *const c_void);
    let is_expected = match (expected, &actual) {
        (Some(expected), Some(actual)) => same_file(expected, actual),
        (Some(_), None) => false,
        // `strtol` stands for the C library, since no allocator replaces it. In a static build there
        // is no loader to ask, and both are `None`.
        (None, _) => actual == file_of(libc::strtol as *const c_void),
    };
    if is_expected { Ok(()) } else { Err(wrong_malloc(expected, actual.as_deref(), "")) }
}

/// The loaded file that holds `address`.
fn file_of(address: *const c_void) -> Option<PathBuf> {
    // SAFETY: `Dl_info` is plain pointers. `dladdr` only compares the address, and the name that it
    // gives lives as long as the file is loaded, which the files that hold libc's symbols always are.
    unsafe {
        let mut info: libc::Dl_info = std::mem::zeroed();
        if libc::dladdr(address, &mut info) == 0 || info.dli_fname.is_null() {
            return None;
        }
        Some(OsStr::from_bytes(CStr::from_ptr(info.dli_fname).to_bytes()).into())
    }
}

/// Verifies that `executable`, with `expected` preloaded, gets its `malloc` from that library, or
/// from the C library for `None`. `variables` are added to its environment.
///
/// The caller must have checked that the executable is linked dynamically, with glibc's loader.
/// This starts it with `LD_TRACE_LOADED_OBJECTS`, on which that loader links it and exits. A static
/// program, or another loader, would ignore the variable, and the program would really run.
pub(super) fn verify_binding(
    executable: &Path,
    expected: Option<&Path>,
    variables: impl IntoIterator<Item = (impl AsRef<OsStr>, impl AsRef<OsStr>)>,
) -> Result<(), LoadError> {
    let output =
        trace_linking(executable, expected, variables).map_err(LoadError::file(executable))?;
    let log = String::from_utf8_lossy(&output.stderr);
    let listing = String::from_utf8_lossy(&output.stdout);

    // A real run stops at a missing dependency, where this one goes on.
    if let Some(line) = listing.lines().find(|line| line.ends_with("=> not found")) {
        let needed = line.split_whitespace().next().unwrap_or_default();
        let cause = format!("cannot start: the loader finds no {needed}");
        return Err(LoadError::unfit(executable, cause));
    }
    let is_expected = |provider: &Path| match expected {
        Some(library) => same_file(library, provider),
        None => provider.file_name().is_some_and(|name| name.as_bytes().starts_with(b"libc.so")),
    };
    // Ignore bindings to the executable itself. One that is not position-independent has a stub for
    // each function whose address it takes, and the stub only passes calls on. The caller has
    // checked that it has no real `malloc` of its own.
    let providers: Vec<&Path> = log
        .lines()
        .filter_map(malloc_provider)
        .map(Path::new)
        .filter(|provider| !same_file(provider, executable))
        .collect();
    let unexpected = providers.iter().copied().find(|provider| !is_expected(provider));
    if !providers.is_empty() && unexpected.is_none() {
        return Ok(());
    }
    let complaint = log.lines().find(|line| line.contains("ld.so:") || line.contains("error"));
    Err(wrong_malloc(expected, unexpected, complaint.unwrap_or_default()))
}

/// Has the loader link `executable` and stop, as `ldd -r` does. It lists the libraries on standard
/// output, and logs each symbol's binding on standard error.
fn trace_linking(
    executable: &Path,
    preload: Option<&Path>,
    variables: impl IntoIterator<Item = (impl AsRef<OsStr>, impl AsRef<OsStr>)>,
) -> std::io::Result<Output> {
    let mut command = Command::new(executable);
    // These are the allocator settings of the user's shell, such as `LD_PRELOAD`.
    for name in inherited_settings() {
        command.env_remove(name);
    }
    command.envs(variables);
    if let Some(library) = preload {
        command.env("LD_PRELOAD", library);
    }
    command
        .envs([("LD_TRACE_LOADED_OBJECTS", "1"), ("LD_BIND_NOW", "1"), ("LD_WARN", "1")])
        .env("LD_DEBUG", "bindings")
        .env_remove("LD_DEBUG_OUTPUT")
        .stdin(Stdio::null())
        .output()
}

/// The `PROVIDER` of a line ``binding file USER [0] to PROVIDER [0]: normal symbol `malloc' …``.
fn malloc_provider(line: &str) -> Option<&str> {
    let (binding, _) = line.split_once(": normal symbol `malloc'")?;
    let (_, target) = binding.split_once("] to ")?;
    let (provider, _) = target.rsplit_once(" [")?;
    Some(provider)
}

/// Whether both paths lead to one existing file, through whatever links.
pub(super) fn same_file(left: &Path, right: &Path) -> bool {
    match (fs::metadata(left), fs::metadata(right)) {
        (Ok(left), Ok(right)) => left.dev() == right.dev() && left.ino() == right.ino(),
        _ => false,
    }
}

/// `complaint` is what the loader said, or empty.
fn wrong_malloc(expected: Option<&Path>, actual: Option<&Path>, complaint: &str) -> LoadError {
    let detail =
        if complaint.is_empty() { String::new() } else { format!(": {}", complaint.trim()) };
    LoadError::WrongMalloc {
        expected: expected.map_or("the C library".into(), |path| path.display().to_string()),
        actual: actual.map_or("no shared library".into(), |path| path.display().to_string()),
        detail,
    }
}
