//! Works out how to start a process so that it uses a given allocator, with its settings.
//!
//! A suite describes an allocator with an [`AllocatorSpec`]. A [`LaunchConfig`] is the same thing in
//! practical terms: which program to run, which library to preload, and which variables to set.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use indexmap::IndexMap;
use weir_alloc::params::{BUFFERED, COMMIT_LIMIT, parse_flag, parse_size};

use crate::model::protocol::{AllocatorChoice, Fault};
use crate::model::result::Linkage;
use crate::model::suite::{
    AllocatorOrigin, AllocatorSpec, Family, JEMALLOC_BUILTIN_VARIABLE, JEMALLOC_LIBRARY_VARIABLE,
    mimalloc_option,
};
use crate::system::libraries::{KNOWN, Library, find_build};

/// All that is needed to start a process under one allocator.
#[derive(Clone, Debug)]
pub(super) struct LaunchConfig {
    /// The build of weir to run as the worker.
    pub program: PathBuf,
    /// Whether that is not the build of this harness.
    pub is_another_build: bool,
    /// What the worker is told to use.
    pub allocator: AllocatorChoice,
    pub linkage: Linkage,
    /// The environment variables of the measured process.
    pub variables: Vec<(String, OsString)>,
    /// The user's own executable, if the allocator is compiled into that. It replaces the
    /// placeholder `{program}` in a workload's command.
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
    let options = spec.options.iter().map(|(name, value)| (name, with_size_in_bytes(value)));
    match spec.family() {
        Family::Weir => append(&mut variables, "WEIR_CONF", ",", &spec.config.to_string()),
        Family::Jemalloc => {
            let JemallocVariables { read: variable, other } = JemallocVariables::of(is_library);
            // One entry of a suite is built in for a pattern and preloaded for a command, so either
            // name must reach both.
            if let Some(settings) = spec.env.get(other) {
                variables.insert(variable.into(), settings.clone());
                append(&mut variables, variable, ",", spec.env.get(variable).map_or("", |it| it));
            }
            for (name, value) in options {
                append(&mut variables, variable, ",", &format!("{name}:{value}"));
            }
        }
        Family::Glibc => {
            for (name, value) in options {
                // glibc's loader reads only numbers, so `true` and `false` become 1 and 0.
                let value = parse_flag(&value).map_or(value, |flag| u8::from(flag).to_string());
                let setting = format!("{}={value}", glibc_tunable(name));
                append(&mut variables, "GLIBC_TUNABLES", ":", &setting);
            }
        }
        Family::Mimalloc => {
            for (name, value) in options {
                let option = name.to_lowercase();
                // Of two variables that differ only in letter case, mimalloc may read either.
                variables.retain(|other, _| mimalloc_option(other).as_ref() != Some(&option));
                variables.insert(format!("MIMALLOC_{}", name.to_uppercase()), value);
            }
        }
        Family::Other => {}
    }
    variables
}

/// The variables that give a whole program this allocator: `LD_PRELOAD`, unless it needs none, and
/// then its settings. A library's path is relative to `folder`.
pub(crate) fn program_variables(
    spec: &AllocatorSpec,
    folder: &Path,
) -> Result<Vec<(String, OsString)>, Fault> {
    let mut variables = LaunchConfig::for_command(spec, folder)?.variables;
    variables.sort_by_key(|(name, _)| name != "LD_PRELOAD");
    Ok(variables)
}

/// Turns a size such as `64 MiB` into bytes, which every allocator reads. Any other value stays.
fn with_size_in_bytes(value: &str) -> String {
    // A bare `k` may be meant as 1000, so only a unit of bytes marks a size.
    match parse_size(value) {
        Some(bytes) if value.ends_with(['B', 'b']) => bytes.to_string(),
        _ => value.to_owned(),
    }
}

/// The two names of jemalloc's variable.
struct JemallocVariables {
    /// The one that the measured copy reads.
    read: &'static str,
    other: &'static str,
}

impl JemallocVariables {
    fn of(is_library: bool) -> Self {
        if is_library {
            Self { read: JEMALLOC_LIBRARY_VARIABLE, other: JEMALLOC_BUILTIN_VARIABLE }
        } else {
            Self { read: JEMALLOC_BUILTIN_VARIABLE, other: JEMALLOC_LIBRARY_VARIABLE }
        }
    }
}

/// Adds `settings` to the end of a variable that holds a list.
fn append(variables: &mut IndexMap<String, String>, name: &str, separator: &str, settings: &str) {
    if settings.is_empty() {
        return;
    }
    let value = match variables.get(name) {
        Some(earlier) if !earlier.is_empty() => {
            format!("{}{separator}{settings}", earlier.trim_end_matches(separator))
        }
        _ => settings.to_owned(),
    };
    variables.insert(name.into(), value);
}

/// The full name of a glibc tunable. A suite may leave out `glibc.malloc.`.
fn glibc_tunable(name: &str) -> String {
    if name.starts_with("glibc.") { name.into() } else { format!("glibc.malloc.{name}") }
}

/// The variables of [`setting_variables`], in the form that a process is given them.
fn process_variables(spec: &AllocatorSpec, is_library: bool) -> Vec<(String, OsString)> {
    let variables = setting_variables(spec, is_library).into_iter();
    variables.map(|(name, value)| (name, value.into())).collect()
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
            AllocatorOrigin::Build(path) => Ok(Self {
                program: path.clone(),
                is_another_build: true,
                ..Self::builtin(spec, "weir")?
            }),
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
            is_another_build: false,
            allocator: AllocatorChoice::Builtin {
                name: name.into(),
                options: spec.options.clone(),
            },
            linkage: if spec.family() == Family::Glibc { Linkage::Libc } else { Linkage::Builtin },
            variables: process_variables(spec, false),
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
        let mut variables = process_variables(spec, true);
        variables.push(("LD_PRELOAD".into(), library.clone().into()));
        Ok(Self {
            program,
            is_another_build: false,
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
            is_another_build: false,
            allocator: AllocatorChoice::Null,
            linkage: Linkage::Builtin,
            variables: Vec::new(),
            own_program: None,
        })
    }

    /// For a command, with a library that is no allocator in front of the C library's `malloc`.
    pub fn with_library(
        library: PathBuf,
        variables: Vec<(String, OsString)>,
    ) -> Result<Self, Fault> {
        Ok(Self {
            allocator: AllocatorChoice::Preloaded { library, options: IndexMap::new() },
            linkage: Linkage::Preloaded,
            variables,
            ..Self::null_allocator()?
        })
    }

    /// A copy in which jemalloc and mimalloc print the settings that they take, for a probe to read.
    pub fn for_probe(&self) -> Self {
        let mut config = self.clone();
        let jemalloc = JemallocVariables::of(self.library().is_some());
        // A worker may have two copies of jemalloc, built in and preloaded. Only the measured one
        // may print about its settings, so the other's variable is removed.
        config.variables.retain(|(name, _)| name != jemalloc.other);
        for (name, value) in &mut config.variables {
            if name == jemalloc.read {
                let is_open = value.is_empty() || value.as_encoded_bytes().ends_with(b",");
                value.push(if is_open { "confirm_conf:true" } else { ",confirm_conf:true" });
            }
        }

        if self.variables.iter().any(|(name, _)| mimalloc_option(name).is_some()) {
            let is_verbose = |name: &str| mimalloc_option(name).is_some_and(|it| it == "verbose");
            let is_off = |value: &OsString| value.to_str().and_then(parse_flag) == Some(false);
            // The probe needs mimalloc to be verbose, so a variable that turns that off is removed.
            // Any other value of the user's stays, so that it is checked too.
            config.variables.retain(|(name, value)| !(is_verbose(name) && is_off(value)));
            if !config.variables.iter().any(|(name, _)| is_verbose(name)) {
                config.variables.push(("MIMALLOC_VERBOSE".into(), "1".into()));
            }
        }
        config
    }

    /// The library that is preloaded, if any.
    pub fn library(&self) -> Option<&Path> {
        match &self.allocator {
            AllocatorChoice::Preloaded { library, .. } => Some(library),
            _ => None,
        }
    }
}
