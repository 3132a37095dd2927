//! Asks the loader whose `malloc` a process calls.

use std::ffi::{CStr, OsStr, c_void};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::environment::inherited_settings;
use super::error::LoadError;

/// Proves that this process's `malloc` is that of the library `expected`, or the C library's for
/// `None`.
pub fn verify_own_malloc(expected: Option<&Path>) -> Result<(), LoadError> {
    let actual = file_of(libc::malloc as *const c_void);
    let served = match (expected, &actual) {
        (Some(expected), Some(actual)) => same_file(expected, actual),
        (Some(_), None) => false,
        // In a static build there is no loader to ask, and both are `None`.
        (None, _) => actual == file_of(libc::strtol as *const c_void),
    };
    if served { Ok(()) } else { Err(wrong_malloc(expected, actual.as_deref(), "")) }
}

/// The loaded file that holds `address`.
fn file_of(address: *const c_void) -> Option<PathBuf> {
    // SAFETY: `Dl_info` is plain pointers. `dladdr` only compares the address, and the name that it
    // gives lives as long as the file is loaded, which the files that hold libc's symbols always are.
    unsafe {
        let mut info: libc::Dl_info = std::mem::zeroed();
        (libc::dladdr(address, &mut info) != 0 && !info.dli_fname.is_null())
            .then(|| OsStr::from_bytes(CStr::from_ptr(info.dli_fname).to_bytes()).into())
    }
}

/// Has the loader link `executable` and stop, as `ldd -r` does, and reads its log of bindings.
///
/// The caller has made sure that glibc's loader is in charge: otherwise the program would run.
pub(super) fn verify_binding(
    executable: &Path,
    expected: Option<&Path>,
    variables: impl IntoIterator<Item = (impl AsRef<OsStr>, impl AsRef<OsStr>)>,
) -> Result<(), LoadError> {
    let mut command = Command::new(executable);
    inherited_settings().iter().for_each(|name| _ = command.env_remove(name));
    let output = command
        .envs(variables)
        .envs(expected.map(|library| ("LD_PRELOAD", library)))
        .envs([("LD_TRACE_LOADED_OBJECTS", "1"), ("LD_BIND_NOW", "1"), ("LD_WARN", "1")])
        .env("LD_DEBUG", "bindings")
        .env_remove("LD_DEBUG_OUTPUT")
        .stdin(Stdio::null())
        .output()
        .map_err(LoadError::file(executable))?;
    let log = String::from_utf8_lossy(&output.stderr);
    let listing = String::from_utf8_lossy(&output.stdout);

    // A real run stops at a missing dependency, where this one goes on.
    if let Some(line) = listing.lines().find(|line| line.ends_with("=> not found")) {
        let needed = line.split_whitespace().next().unwrap_or_default();
        let cause = format!("cannot start: the loader finds no {needed}");
        return Err(LoadError::unfit(executable, cause));
    }
    let providers: Vec<_> = log.lines().filter_map(malloc_provider).map(Path::new).collect();
    let is_expected = |provider: &Path| match expected {
        Some(library) => same_file(library, provider),
        None => provider.file_name().is_some_and(|name| name.as_bytes().starts_with(b"libc.so")),
    };
    // A program that is not position-independent stands in for each function whose address it
    // takes, and passes the calls on. That it has no `malloc` of its own was checked before.
    let mut real = providers.into_iter().filter(|provider| !same_file(provider, executable));
    let first = real.next();
    let stranger = first.into_iter().chain(real).find(|provider| !is_expected(provider));
    if first.is_some() && stranger.is_none() {
        return Ok(());
    }
    let complaint = log.lines().find(|line| line.contains("ld.so:") || line.contains("error"));
    Err(wrong_malloc(expected, stranger, complaint.unwrap_or_default()))
}

/// From ``binding file USER [0] to PROVIDER [0]: normal symbol `malloc' [VERSION]``.
fn malloc_provider(line: &str) -> Option<&str> {
    let (binding, _) = line.split_once(": normal symbol `malloc'")?;
    Some(binding.split_once("] to ")?.1.rsplit_once(" [")?.0)
}

fn same_file(a: &Path, b: &Path) -> bool {
    let identity = |path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    identity(a).is_some_and(|a| Some(a) == identity(b))
}

fn wrong_malloc(expected: Option<&Path>, actual: Option<&Path>, complaint: &str) -> LoadError {
    let name = |path: Option<&Path>, or: &str| path.map_or(or.into(), |p| p.display().to_string());
    LoadError::WrongMalloc {
        expected: name(expected, "the C library"),
        actual: name(actual, "no shared library"),
        detail: if complaint.is_empty() {
            String::new()
        } else {
            format!(": {}", complaint.trim())
        },
    }
}
