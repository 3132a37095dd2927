//! The names of a process's profiles, which come from the parameter `profile_file`.
//!
//! The first process gets the name as it is given. It leaves its id in the environment, so that the
//! programs that it starts know that they are not the first. Each of those adds its own id to the
//! name, and so overwrites no other's profile.

use core::ffi::CStr;
use std::sync::OnceLock;

use crate::hash::{hash, words_of};
use crate::os::{self, Errno, Path};

/// The environment variable that names the first process. Its value is a hash of the parameter, a
/// colon and the process id. The hash lets a descendant with another `profile_file` be the first
/// for that.
const OWNER_VARIABLE: &CStr = c"WEIR_PROFILE_OWNER";
const OWNER_PREFIX: &CStr = c"WEIR_PROFILE_OWNER=";

/// Stands for the process id.
const PLACEHOLDER: &str = "%p";

static NAMES: OnceLock<Names> = OnceLock::new();

/// What the names are made of.
pub(crate) struct Names {
    /// The folder in which the process started, if the pattern is relative.
    folder: Path,
    pattern: Path,
    first_process: libc::pid_t,
}

/// Sets the value of `profile_file`.
#[inline(never)]
pub(crate) fn set(text: &str) -> Result<(), Errno> {
    let mut names =
        Names { folder: Path::EMPTY, pattern: Path::EMPTY, first_process: os::process_id() };
    names.pattern.push(text.as_bytes())?;
    if !text.starts_with('/') {
        names.folder.push_current_folder()?;
    }
    os::with_variable(OWNER_VARIABLE, |value| {
        names.first_process = names.owner_in(value).unwrap_or(names.first_process);
    });
    let _ = NAMES.set(names);
    Ok(())
}

/// The names, if `profile_file` is set.
pub(crate) fn get() -> Option<&'static Names> {
    NAMES.get()
}

impl Names {
    fn key(&self) -> u64 {
        hash(words_of(self.pattern.as_bytes()))
    }

    /// The first process's id, from the variable's value. `None` if that is for another pattern.
    fn owner_in(&self, value: &CStr) -> Option<libc::pid_t> {
        let (key, process) = value.to_str().ok()?.split_once(':')?;
        if key.parse() == Ok(self.key()) { process.parse().ok() } else { None }
    }

    /// Tells the programs that this process starts which process was the first.
    ///
    /// # Safety
    /// No other thread changes the environment meanwhile.
    pub unsafe fn pass_on(&self) -> Result<(), Errno> {
        let mut variable = Path::EMPTY;
        variable.push(OWNER_PREFIX.to_bytes())?;
        variable.push_text(format_args!("{}:{}", self.key(), self.first_process))?;
        // SAFETY: the caller's promise.
        unsafe { os::put_variable(OWNER_PREFIX, variable.as_bytes()) };
        Ok(())
    }

    /// Sets an empty path to that of a process's profile: the one at exit, or a numbered one that a
    /// signal asked for.
    pub fn fill(
        &self,
        path: &mut Path,
        process: libc::pid_t,
        request: Option<u32>,
    ) -> Result<(), Errno> {
        let pattern = str::from_utf8(self.pattern.as_bytes()).unwrap_or_default();
        let push_replaced = |path: &mut Path, text: &str| {
            for (index, part) in text.split(PLACEHOLDER).enumerate() {
                if index > 0 {
                    path.push_text(format_args!("{process}"))?;
                }
                path.push(part.as_bytes())?;
            }
            Ok(())
        };
        let (stem, extensions) = split_extensions(pattern);
        path.push(self.folder.as_bytes())?;
        push_replaced(path, stem)?;
        if process != self.first_process && !pattern.contains(PLACEHOLDER) {
            path.push_text(format_args!(".{process}"))?;
        }
        if let Some(number) = request {
            path.push_text(format_args!("-{number}"))?;
        }
        push_replaced(path, extensions)
    }
}

/// Splits a path at the first dot of its last part, unless that dot starts the part.
fn split_extensions(path: &str) -> (&str, &str) {
    let name_start = path.rfind('/').map_or(0, |slash| slash + 1);
    let mut dots = path.match_indices('.').map(|(index, _)| index);
    path.split_at(dots.find(|&index| index > name_start).unwrap_or(path.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_process_and_request_has_its_name() {
        for (pattern, process, request, expected) in [
            ("a.d/heap.pb.gz", 7, None, "a.d/heap.pb.gz"),
            ("a.d/heap.pb.gz", 8, None, "a.d/heap.8.pb.gz"),
            ("heap.pb.gz", 7, Some(1), "heap-1.pb.gz"),
            ("heap.pb.gz", 8, Some(2), "heap.8-2.pb.gz"),
            ("../.héap", 8, None, "../.héap.8"),
            ("%p/heap.%p.pb", 7, None, "7/heap.7.pb"),
            ("heap-%p.pb", 8, None, "heap-8.pb"),
        ] {
            let mut names = Names { folder: Path::EMPTY, pattern: Path::EMPTY, first_process: 7 };
            names.pattern.push(pattern.as_bytes()).unwrap();
            let mut path = Path::EMPTY;
            names.fill(&mut path, process, request).unwrap();
            assert_eq!(path.as_bytes(), expected.as_bytes());
        }
    }
}
