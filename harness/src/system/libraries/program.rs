//! Finds the executable that a command runs, and checks that a preloaded library can replace its
//! `malloc`. Otherwise every allocator's figures for that command would really be the same one's.

use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::{env, fs};

use super::binary::{Binary, open_regular};
use super::error::LoadError;
use super::verify;

/// The kernel reads this much of a script's `#!` line.
const MAX_SHEBANG_BYTES: u64 = 256;
/// The kernel follows this many interpreters.
const MAX_INTERPRETERS: usize = 5;
/// Each interpreter may be reached through `env`, and the program itself is one more step.
const MAX_STEPS: usize = 2 * MAX_INTERPRETERS + 1;
/// The permission bits that let the owner, the group and others execute a file.
const EXECUTE_BITS: u32 = 0o111;

/// A dynamically linked program whose `malloc` can be replaced.
#[derive(Clone, Debug)]
pub struct Program {
    executable: PathBuf,
}

impl Program {
    /// Finds and checks the program that the command `words` runs in the folder `directory`, without
    /// running it. A script is judged by its interpreter, and `env PROGRAM` by that program.
    ///
    /// [`LoadError::Unfit`] means that it would run but ignore the preload; any other error, that
    /// it would not run.
    pub fn find(words: &[impl AsRef<OsStr>], directory: &Path) -> Result<Program, LoadError> {
        Self::find_in(words, directory, &inherited_path())
    }

    /// As [`Program::find`], for a command whose `PATH` is `search_path`.
    pub fn find_in(
        words: &[impl AsRef<OsStr>],
        directory: &Path,
        search_path: &OsStr,
    ) -> Result<Program, LoadError> {
        let mut words: Vec<OsString> = words.iter().map(|word| word.as_ref().into()).collect();
        let mut search_path = search_path.to_owned();
        let mut path = PathBuf::new();
        for _ in 0..MAX_STEPS {
            let name = words.first().map(OsString::as_os_str).unwrap_or_default();
            path = locate_program(name, &search_path, directory)?;
            if let Some(interpreter) = interpreter_line(&path)? {
                words = interpreter;
                continue;
            }
            check_accepts_preload(&path)?;
            match command_after_env(&path, &words[1..], &mut search_path)? {
                Some(rest) => words = rest,
                None => return Ok(Program { executable: path }),
            }
        }
        Err(LoadError::unfit(path, "has too long a chain of interpreters"))
    }

    /// Proves that `malloc` in this program is `expected`'s, or the C library's for `None`.
    ///
    /// The loader links the program with that library preloaded and says how it bound `malloc`; none
    /// of the program runs. `expected` is the value of `LD_PRELOAD`, and `variables` are any others
    /// that the command will be given.
    pub fn verify_malloc(
        &self,
        expected: Option<&Path>,
        variables: impl IntoIterator<Item = (impl AsRef<OsStr>, impl AsRef<OsStr>)>,
    ) -> Result<(), LoadError> {
        verify::verify_binding(&self.executable, expected, variables)
    }
}

/// The absolute path of the program that an allocator's key `program` names in a suite. It is
/// looked for in `folder`, and then in `PATH`.
pub fn find_build(name: &str, folder: &Path) -> Result<PathBuf, LoadError> {
    let mut search_path = OsString::from(".:");
    search_path.push(inherited_path());
    locate_program(name.as_ref(), &search_path, folder)
}

/// This process's `PATH`, or what the C library searches if there is none.
pub fn inherited_path() -> OsString {
    env::var_os("PATH").unwrap_or_else(|| "/bin:/usr/bin".into())
}

/// The absolute path of the executable `name`, found as a shell in `directory` would find it.
pub fn locate_program(
    name: &OsStr,
    search_path: &OsStr,
    directory: &Path,
) -> Result<PathBuf, LoadError> {
    let runnable = |path: &Path| {
        fs::metadata(path)
            .map(|file| file.is_file() && file.permissions().mode() & EXECUTE_BITS != 0)
    };
    let path = if name.as_bytes().contains(&b'/') {
        directory.join(name)
    } else {
        env::split_paths(search_path)
            .map(|folder| directory.join(folder).join(name))
            .find(|path| runnable(path).unwrap_or(false))
            .ok_or_else(|| LoadError::NoProgram(name.to_string_lossy().into()))?
    };
    if !runnable(&path).map_err(LoadError::file(&path))? {
        return Err(LoadError::file(path)(std::io::Error::other("not an executable file")));
    }
    std::path::absolute(&path).map_err(LoadError::file(&path))
}

/// The words after `#!`, if `path` is a script.
fn interpreter_line(path: &Path) -> Result<Option<Vec<OsString>>, LoadError> {
    let mut start = Vec::new();
    open_regular(path)?
        .take(MAX_SHEBANG_BYTES)
        .read_to_end(&mut start)
        .map_err(LoadError::file(path))?;
    let Some(after_marker) = start.strip_prefix(b"#!") else { return Ok(None) };
    let line = after_marker.split(|&byte| byte == b'\n').next().unwrap_or_default();
    let words = line.split(|byte| b" \t".contains(byte)).filter(|word| !word.is_empty());
    Ok(Some(words.map(|word| OsStr::from_bytes(word).into()).collect()))
}

/// If `path` is `env`, the command that it goes on to run, as far as its `arguments` are understood.
/// An argument `PATH=…` replaces `search_path`. Fails if `env` would undo the preload.
fn command_after_env(
    path: &Path,
    arguments: &[OsString],
    search_path: &mut OsString,
) -> Result<Option<Vec<OsString>>, LoadError> {
    if path.file_name() != Some("env".as_ref()) {
        return Ok(None);
    }
    let mut remaining = arguments;
    while let [word, following @ ..] = remaining {
        if undoes_preload(word, following.first()) {
            return Err(LoadError::unfit(path, "is told to drop or replace LD_PRELOAD"));
        }
        remaining = match (word.as_bytes(), following) {
            (b"-u" | b"--unset", [_variable, after_variable @ ..]) => after_variable,
            // `-S` splits the next word at spaces, so it changes nothing if that has none.
            (b"-S" | b"--", [next, ..]) if !next.as_bytes().contains(&b' ') => following,
            // Any other option may change what the later words mean.
            ([b'-', ..], _) => return Ok(None),
            (assignment, _) if assignment.contains(&b'=') => {
                if let Some(folders) = assignment.strip_prefix(b"PATH=") {
                    *search_path = OsStr::from_bytes(folders).into();
                }
                following
            }
            _ => return Ok(Some(remaining.to_vec())),
        };
    }
    Ok(None)
}

/// Whether this argument of `env`, with the `next` one, removes or replaces `LD_PRELOAD`.
fn undoes_preload(argument: &OsStr, next: Option<&OsString>) -> bool {
    match argument.as_bytes() {
        b"-" | b"-i" | b"--ignore-environment" => true,
        b"-uLD_PRELOAD" | b"--unset=LD_PRELOAD" => true,
        b"-u" | b"--unset" => next.is_some_and(|variable| variable == "LD_PRELOAD"),
        other => other.starts_with(b"LD_PRELOAD="),
    }
}

/// Fails if a preloaded library would not replace the `malloc` of the executable at `path`.
pub(super) fn check_accepts_preload(path: &Path) -> Result<(), LoadError> {
    let mode = fs::metadata(path).map_err(LoadError::file(path))?.permissions().mode();
    let binary = Binary::read(path)?;
    let refuse = |cause: &str| Err(LoadError::unfit(path, cause));
    if mode & libc::S_ISUID != 0 {
        return refuse("is setuid, so the loader ignores preloads");
    }
    // The setgid bit has this meaning only if the group may execute the file.
    if mode & libc::S_ISGID != 0 && mode & libc::S_IXGRP != 0 {
        return refuse("is setgid, so the loader ignores preloads");
    }
    if has_capabilities(path) {
        return refuse("has file capabilities, so the loader ignores preloads");
    }
    let Some(loader) = &binary.interpreter else {
        return refuse("is statically linked, so no library can replace its malloc");
    };
    if !is_glibc_loader(loader) {
        return refuse("does not use glibc's loader, so these libraries cannot be preloaded");
    }
    if binary.contains_malloc {
        return refuse("has a malloc of its own, which no library can replace");
    }
    Ok(())
}

fn is_glibc_loader(path: &str) -> bool {
    let file_name = path.rsplit('/').next().unwrap_or(path);
    file_name.starts_with("ld-linux") || file_name.starts_with("ld64.so")
}

fn has_capabilities(path: &Path) -> bool {
    // An empty buffer asks only for the length of the value.
    let length = rustix::fs::getxattr(path, "security.capability", &mut [0u8; 0]);
    length.is_ok_and(|length| length > 0)
}
