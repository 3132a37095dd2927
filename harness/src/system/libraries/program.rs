//! The executable behind a command, and whether a preload can reach it.

use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::{env, fs};

use super::binary::{Binary, open_regular};
use super::error::LoadError;
use super::proof;

/// The kernel reads this much of a script's first line, and follows this many interpreters.
const FIRST_LINE: u64 = 256;
const MAX_INTERPRETERS: usize = 5;

/// A dynamically linked program whose `malloc` can be replaced.
#[derive(Clone, Debug)]
pub struct Program {
    executable: PathBuf,
}

impl Program {
    /// Finds and vets the program that the command `words` runs in the folder `directory`, without
    /// running it. A script is judged by its interpreter, and `env PROGRAM` by that program.
    ///
    /// [`LoadError::Unfit`] means that it would run but ignore the preload; any other error, that
    /// it would not run.
    pub fn find(words: &[impl AsRef<OsStr>], directory: &Path) -> Result<Program, LoadError> {
        let mut words: Vec<OsString> = words.iter().map(|word| word.as_ref().into()).collect();
        let mut search = env::var_os("PATH").unwrap_or_else(|| "/bin:/usr/bin".into());
        let mut path = PathBuf::new();
        for _ in 0..=2 * MAX_INTERPRETERS {
            let name = words.first().map(OsString::as_os_str).unwrap_or_default();
            path = locate(name, &search, directory)?;
            if let Some(interpreter) = interpreter_line(&path)? {
                words = interpreter;
                continue;
            }
            vet(&path)?;
            match after_env(&path, &words[1..], &mut search)? {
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
        proof::verify_binding(&self.executable, expected, variables)
    }
}

fn locate(name: &OsStr, search: &OsStr, directory: &Path) -> Result<PathBuf, LoadError> {
    let runnable = |path: &Path| {
        fs::metadata(path).map(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
    };
    let path = if name.as_bytes().contains(&b'/') {
        directory.join(name)
    } else {
        env::split_paths(search)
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
    open_regular(path)?.take(FIRST_LINE).read_to_end(&mut start).map_err(LoadError::file(path))?;
    Ok(start.strip_prefix(b"#!").and_then(|rest| rest.split(|&byte| byte == b'\n').next()).map(
        |line| {
            let words = line.split(|byte| b" \t".contains(byte)).filter(|word| !word.is_empty());
            words.map(|word| OsStr::from_bytes(word).into()).collect()
        },
    ))
}

/// If `path` is `env`, the command that it goes on to run.
fn after_env(
    path: &Path,
    arguments: &[OsString],
    search: &mut OsString,
) -> Result<Option<Vec<OsString>>, LoadError> {
    if path.file_name() != Some("env".as_ref()) {
        return Ok(None);
    }
    let drops_preload = || Err(LoadError::unfit(path, "is told to drop or replace LD_PRELOAD"));
    let mut rest = arguments;
    while let [word, after @ ..] = rest {
        rest = match (word.as_bytes(), after) {
            (b"-" | b"-i" | b"--ignore-environment", _) => return drops_preload(),
            (b"-uLD_PRELOAD" | b"--unset=LD_PRELOAD", _) => return drops_preload(),
            (b"-u" | b"--unset", [name, ..]) if name == "LD_PRELOAD" => return drops_preload(),
            (word, _) if word.starts_with(b"LD_PRELOAD=") => return drops_preload(),
            (b"-u" | b"--unset", [_, after @ ..]) => after,
            (b"-S" | b"--", [next, ..]) if !next.as_bytes().contains(&b' ') => after,
            // Any other option may change what the later words mean.
            ([b'-', ..], _) => return Ok(None),
            (word, _) if word.contains(&b'=') => {
                if let Some(folders) = word.strip_prefix(b"PATH=") {
                    *search = OsStr::from_bytes(folders).into();
                }
                after
            }
            _ => return Ok(Some(rest.to_vec())),
        };
    }
    Ok(None)
}

fn vet(path: &Path) -> Result<(), LoadError> {
    let mode = fs::metadata(path).map_err(LoadError::file(path))?.permissions().mode();
    let setgid = libc::S_ISGID | libc::S_IXGRP;
    let binary = Binary::read(path)?;
    let loader = binary.interpreter.as_deref().map(|name| name.rsplit('/').next().unwrap_or(name));
    let cause = match loader {
        _ if mode & libc::S_ISUID != 0 => "is setuid, so the loader ignores preloads",
        _ if mode & setgid == setgid => "is setgid, so the loader ignores preloads",
        _ if has_capabilities(path) => "has file capabilities, so the loader ignores preloads",
        None => "is statically linked, so no library can replace its malloc",
        Some(name) if !name.starts_with("ld-linux") && !name.starts_with("ld64.so") => {
            "does not use glibc's loader, so these libraries cannot be preloaded"
        }
        _ if binary.contains_malloc => "has a malloc of its own, which no library can replace",
        _ => return Ok(()),
    };
    Err(LoadError::unfit(path, cause))
}

fn has_capabilities(path: &Path) -> bool {
    // An empty buffer asks only for the length of the value.
    let length = rustix::fs::getxattr(path, "security.capability", &mut [0u8; 0]);
    length.is_ok_and(|length| length > 0)
}
