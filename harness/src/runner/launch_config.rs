//! From an allocator's specification to what makes a process use it.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use indexmap::IndexMap;
use weir_alloc::params::{BUFFERED, COMMIT_LIMIT};

use crate::model::protocol::{AllocatorChoice, Fault};
use crate::model::result::Linkage;
use crate::model::suite::{AllocatorOrigin, AllocatorSpec, Family};
use crate::system::libraries::{KNOWN, Library, elf_kind};

#[derive(Clone, Debug)]
pub(super) struct LaunchConfig {
    /// The build of weir that runs its workers.
    pub program: PathBuf,
    pub allocator: AllocatorChoice,
    pub linkage: Linkage,
    pub variables: Vec<(String, OsString)>,
}

/// The variables that give an allocator its settings, as a library or as a crate.
pub(crate) fn setting_variables(
    spec: &AllocatorSpec,
    is_library: bool,
) -> IndexMap<String, String> {
    let options =
        |show: fn((&String, &String)) -> String| spec.options.iter().map(show).collect::<Vec<_>>();
    let own = match spec.family() {
        Family::Weir => vec![("WEIR_CONF".into(), spec.config.to_string(), ",")],
        Family::Jemalloc => {
            let name = if is_library { "MALLOC_CONF" } else { "_RJEM_MALLOC_CONF" };
            vec![(name.into(), options(|(name, value)| format!("{name}:{value}")).join(","), ",")]
        }
        Family::Glibc => vec![(
            "GLIBC_TUNABLES".into(),
            options(|(name, value)| format!("{}={value}", tunable(name))).join(":"),
            ":",
        )],
        Family::Mimalloc => spec
            .options
            .iter()
            .map(|(name, value)| (format!("MIMALLOC_{}", name.to_uppercase()), value.clone(), ""))
            .collect(),
        Family::Other => Vec::new(),
    };
    let mut variables = spec.env.clone();
    for (name, value, separator) in own.into_iter().filter(|it| !it.1.is_empty()) {
        let before = variables
            .get(&name)
            .filter(|_| !separator.is_empty())
            .map(|it| format!("{it}{separator}"));
        variables.insert(name, before.unwrap_or_default() + &value);
    }
    variables
}

fn tunable(name: &str) -> String {
    if name.starts_with("glibc.") { name.into() } else { format!("glibc.malloc.{name}") }
}

fn whole_program_library(spec: &AllocatorSpec, name: &str) -> Result<Option<String>, Fault> {
    match name {
        "system" => Ok(None),
        _ if spec.family() == Family::Weir || KNOWN.iter().any(|known| known.name == name) => {
            Ok(Some(name.into()))
        }
        _ => Err(Fault::unsupported(format!(
            "{name} is compiled in, and a command needs a shared library"
        ))),
    }
}

impl LaunchConfig {
    /// `limit` is the memory that a `low-memory` job has.
    pub fn new(
        spec: &AllocatorSpec,
        folder: &Path,
        for_command: bool,
        limit: Option<u64>,
    ) -> Result<Self, Fault> {
        let (mut spec, mut program) = (spec.clone(), std::env::current_exe()?);
        if let Some(limit) = limit.filter(|_| spec.family() == Family::Weir) {
            let own = spec.config.given(&COMMIT_LIMIT).filter(|&own| own != 0).unwrap_or(limit);
            spec.config =
                spec.config.with(&COMMIT_LIMIT, own.min(limit)).map_err(Fault::unsupported)?;
        }
        let (builtin, library) = match &spec.origin {
            AllocatorOrigin::Builtin(name) if for_command => {
                (name.as_str(), whole_program_library(&spec, name)?)
            }
            AllocatorOrigin::Builtin(name) => (name.as_str(), None),
            AllocatorOrigin::Library(name) => ("", Some(name.clone())),
            AllocatorOrigin::Build(path) if for_command => {
                let printed = Command::new(path).arg("lib").output()?.stdout;
                ("", Some(String::from_utf8_lossy(&printed).trim_end().into()))
            }
            AllocatorOrigin::Build(path) => {
                program = path.clone();
                ("weir", None)
            }
        };
        let mut variables: Vec<(_, OsString)> = setting_variables(&spec, library.is_some())
            .into_iter()
            .map(|(name, value)| (name, value.into()))
            .collect();
        let options = spec.options.clone();
        if spec.family() == Family::Jemalloc && !options.is_empty() {
            variables
                .iter_mut()
                .filter(|it| it.0.ends_with("MALLOC_CONF"))
                .for_each(|it| it.1.push(",abort_conf:true"));
        }
        let Some(library) = library else {
            let linkage =
                if spec.family() == Family::Glibc { Linkage::Libc } else { Linkage::Builtin };
            return Ok(Self {
                program,
                allocator: AllocatorChoice::Builtin { name: builtin.into(), options },
                linkage,
                variables,
            });
        };
        if !spec.serves_a_program() {
            let mode = if spec.config.get(&BUFFERED) == 0 { "unbuffered " } else { "" };
            return Err(Fault::unsupported(format!(
                "{mode}{} cannot serve a whole program",
                spec.config.class().name
            )));
        }
        let library = Library::find(&library, folder)
            .and_then(|it| it.preload())
            .map_err(Fault::not_loaded)?;
        variables.push(("LD_PRELOAD".into(), library.clone().into()));
        Ok(Self {
            program,
            allocator: AllocatorChoice::Preloaded { library, options },
            linkage: Linkage::Preloaded,
            variables,
        })
    }

    pub fn null_allocator() -> Result<Self, Fault> {
        Ok(Self {
            program: std::env::current_exe()?,
            allocator: AllocatorChoice::Null,
            linkage: Linkage::Builtin,
            variables: Vec::new(),
        })
    }

    pub fn library(&self) -> Option<&Path> {
        if let AllocatorChoice::Preloaded { library, .. } = &self.allocator {
            Some(library)
        } else {
            None
        }
    }

    /// glibc's loader lists its tunables as `NAME: VALUE (min: …)`.
    pub fn prove_glibc_options(&self, spec: &AllocatorSpec) -> Result<(), Fault> {
        let loader = elf_kind(&self.program)
            .map_err(Fault::not_loaded)?
            .interpreter
            .ok_or_else(|| Fault::not_loaded("a static build has no tunables"))?;
        let listed = super::worker_process::cleared(Command::new(loader))
            .arg("--list-tunables")
            .envs(self.variables.iter().cloned())
            .output()?;
        prove_listed(spec, &String::from_utf8_lossy(&listed.stdout), |name| {
            format!("{}: ", tunable(name))
        })
    }
}

/// Checks each option against a listing in which its value follows `label(name)`.
pub(super) fn prove_listed(
    spec: &AllocatorSpec,
    listing: &str,
    label: impl Fn(&str) -> String,
) -> Result<(), Fault> {
    let number = |text: &str| match text.strip_prefix("0x") {
        Some(digits) => i128::from_str_radix(digits, 16).ok(),
        None => text.parse().ok().or(weir_alloc::params::parse_flag(text).map(i128::from)),
    };
    for (name, value) in &spec.options {
        let found = listing.lines().find_map(|line| Some(line.split_once(&label(name))?.1));
        let found = found
            .ok_or_else(|| Fault::not_loaded(format!("{} has no option `{name}`", spec.name)))?;
        // A size in KiB is rounded, so only its presence can be proved.
        let actual = found.split_whitespace().next().unwrap_or_default();
        if !found.contains("KiB") && number(actual) != number(value) {
            return Err(Fault::not_loaded(format!(
                "the option {name}:{value} did not take effect: {} has {actual}",
                spec.name
            )));
        }
    }
    Ok(())
}
