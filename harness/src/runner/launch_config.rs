//! Works out how to start a process so that it uses a given allocator, with its settings.
//!
//! A suite describes an allocator with an [`AllocatorSpec`]. A [`LaunchConfig`] is the same thing in
//! practical terms: which program to run, which library to preload, and which variables to set.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use indexmap::IndexMap;
use weir_alloc::params::{BUFFERED, COMMIT_LIMIT};

use crate::model::protocol::{AllocatorChoice, Fault};
use crate::model::result::Linkage;
use crate::model::suite::{AllocatorOrigin, AllocatorSpec, Family};
use crate::system::libraries::{KNOWN, Library, find_build};

/// All that is needed to start a process under one allocator.
#[derive(Clone, Debug)]
pub(super) struct LaunchConfig {
    /// The build of weir to run as the worker.
    pub program: PathBuf,
    /// What the worker is told to use.
    pub allocator: AllocatorChoice,
    pub linkage: Linkage,
    /// The environment variables of the measured process.
    pub variables: Vec<(String, OsString)>,
    /// The value of `{program}`, if the allocator is inside a build of the user's.
    pub own_program: Option<PathBuf>,
}

/// The environment variables that give an allocator its settings: its `env`, and its options in the
/// form that its family reads.
///
/// `is_library` tells a shared library from a compiled-in crate. It matters for jemalloc, whose
/// crate puts a prefix on the variable's name.
pub(crate) fn setting_variables(
    spec: &AllocatorSpec,
    is_library: bool,
) -> IndexMap<String, String> {
    let mut variables = spec.env.clone();
    let options = spec.options.iter();
    match spec.family() {
        Family::Weir => append(&mut variables, "WEIR_CONF", ",", &spec.config.to_string()),
        Family::Jemalloc => {
            let variable = if is_library { "MALLOC_CONF" } else { "_RJEM_MALLOC_CONF" };
            for (name, value) in options {
                append(&mut variables, variable, ",", &format!("{name}:{value}"));
            }
        }
        Family::Glibc => {
            for (name, value) in options {
                let setting = format!("{}={value}", glibc_tunable(name));
                append(&mut variables, "GLIBC_TUNABLES", ":", &setting);
            }
        }
        Family::Mimalloc => {
            for (name, value) in options.filter(|(_, value)| !value.is_empty()) {
                variables.insert(format!("MIMALLOC_{}", name.to_uppercase()), value.clone());
            }
        }
        Family::Other => {}
    }
    variables
}

/// Adds `settings` to the end of a variable that holds a list.
fn append(variables: &mut IndexMap<String, String>, name: &str, separator: &str, settings: &str) {
    if settings.is_empty() {
        return;
    }
    let value = match variables.get(name) {
        Some(earlier) => format!("{earlier}{separator}{settings}"),
        None => settings.to_owned(),
    };
    variables.insert(name.into(), value);
}

/// The full name of a glibc tunable. A suite may leave out `glibc.malloc.`.
pub(super) fn glibc_tunable(name: &str) -> String {
    if name.starts_with("glibc.") { name.into() } else { format!("glibc.malloc.{name}") }
}

/// The variables of [`setting_variables`], with jemalloc told to abort on an option that it does not
/// know. It would otherwise run on without the option.
fn strict_variables(spec: &AllocatorSpec, is_library: bool) -> Vec<(String, OsString)> {
    let has_jemalloc_options = spec.family() == Family::Jemalloc && !spec.options.is_empty();
    let mut variables = Vec::new();
    for (name, mut value) in setting_variables(spec, is_library) {
        if has_jemalloc_options && name.ends_with("MALLOC_CONF") {
            value.push_str(",abort_conf:true");
        }
        variables.push((name, value.into()));
    }
    variables
}

/// A copy of `spec` whose commit limit is at most `limit` bytes, if it is weir and there is a limit.
fn with_commit_limit(spec: &AllocatorSpec, limit: Option<u64>) -> Result<AllocatorSpec, Fault> {
    let mut spec = spec.clone();
    if let Some(limit) = limit
        && spec.family() == Family::Weir
    {
        let lowest = match spec.config.given(&COMMIT_LIMIT) {
            // A commit limit of 0 means that there is none.
            None | Some(0) => limit,
            Some(configured) => configured.min(limit),
        };
        spec.config = spec.config.with(&COMMIT_LIMIT, lowest).map_err(Fault::unsupported)?;
    }
    Ok(spec)
}

impl LaunchConfig {
    /// For a job, which runs inside the worker. `memory_limit` is in bytes, for a `low-memory` job.
    /// A library's path is relative to `folder`.
    pub fn for_job(
        spec: &AllocatorSpec,
        folder: &Path,
        memory_limit: Option<u64>,
    ) -> Result<Self, Fault> {
        let spec = &with_commit_limit(spec, memory_limit)?;
        match &spec.origin {
            AllocatorOrigin::Builtin(name) => Self::builtin(spec, name),
            AllocatorOrigin::Library(name) => Self::preloaded(spec, name, folder),
            AllocatorOrigin::Build(path) => {
                Ok(Self { program: path.clone(), ..Self::builtin(spec, "weir")? })
            }
            AllocatorOrigin::Program(_) => {
                Err(Fault::unsupported("a `program` runs only commands and services"))
            }
        }
    }

    /// For a command. That is another program, which cannot use a compiled-in allocator, so the
    /// shared library of the same name is preloaded instead.
    pub fn for_command(spec: &AllocatorSpec, folder: &Path) -> Result<Self, Fault> {
        match &spec.origin {
            // This is the C library's allocator, which a command has with nothing preloaded.
            AllocatorOrigin::Builtin(name) if name == "system" => Self::builtin(spec, name),
            AllocatorOrigin::Builtin(name) => {
                let has_library =
                    spec.family() == Family::Weir || KNOWN.iter().any(|known| known.name == name);
                if !has_library {
                    return Err(Fault::unsupported(format!(
                        "{name} is compiled in, and a command needs a shared library"
                    )));
                }
                Self::preloaded(spec, name, folder)
            }
            AllocatorOrigin::Library(name) => Self::preloaded(spec, name, folder),
            AllocatorOrigin::Build(path) => {
                // `weir lib` prints the path of that build's shared library.
                let printed = Command::new(path).arg("lib").output()?.stdout;
                Self::preloaded(spec, String::from_utf8_lossy(&printed).trim_end(), folder)
            }
            AllocatorOrigin::Program(name) => Ok(Self {
                own_program: Some(find_build(name, folder).map_err(Fault::not_loaded)?),
                ..Self::builtin(spec, &spec.name)?
            }),
        }
    }

    /// For the allocator that is compiled into this program under `name`.
    fn builtin(spec: &AllocatorSpec, name: &str) -> Result<Self, Fault> {
        Ok(Self {
            program: std::env::current_exe()?,
            allocator: AllocatorChoice::Builtin {
                name: name.into(),
                options: spec.options.clone(),
            },
            linkage: if spec.family() == Family::Glibc { Linkage::Libc } else { Linkage::Builtin },
            variables: strict_variables(spec, false),
            own_program: None,
        })
    }

    /// For a shared library, which replaces `malloc` in the whole process.
    fn preloaded(spec: &AllocatorSpec, library_name: &str, folder: &Path) -> Result<Self, Fault> {
        let program = std::env::current_exe()?;
        if !spec.serves_a_program() {
            let mode = if spec.config.get(&BUFFERED) == 0 { "unbuffered " } else { "" };
            let class = spec.config.class().name;
            return Err(Fault::unsupported(format!("{mode}{class} cannot serve a whole program")));
        }
        let found = Library::find(library_name, folder).map_err(Fault::not_loaded)?;
        let library = found.preload().map_err(Fault::not_loaded)?;
        let mut variables = strict_variables(spec, true);
        variables.push(("LD_PRELOAD".into(), library.clone().into()));
        Ok(Self {
            program,
            allocator: AllocatorChoice::Preloaded { library, options: spec.options.clone() },
            linkage: Linkage::Preloaded,
            variables,
            own_program: None,
        })
    }

    /// For the null allocator, which shows what a worker costs without a real one. It preloads
    /// nothing, so a command that is run with it has the C library's `malloc`.
    pub fn null_allocator() -> Result<Self, Fault> {
        Ok(Self {
            program: std::env::current_exe()?,
            allocator: AllocatorChoice::Null,
            linkage: Linkage::Builtin,
            variables: Vec::new(),
            own_program: None,
        })
    }

    /// The library that is preloaded, if any.
    pub fn library(&self) -> Option<&Path> {
        match &self.allocator {
            AllocatorChoice::Preloaded { library, .. } => Some(library),
            _ => None,
        }
    }
}
