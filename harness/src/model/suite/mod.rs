//! A suite: the user's YAML file that says which allocators to run on which workloads.
//!
//! This file has [`Suite`] itself. `reader` builds one from a file, with every default filled in, and
//! every sweep (a list where one value is expected) expanded into an entry for each value.
//! `selection` narrows it by the command line's flags.

mod allocator;
mod command;
mod counts;
mod fields;
mod reader;
mod schema;
mod selection;
mod settings;
pub(crate) mod shipped;
#[cfg(test)]
mod tests;
mod tuning;
mod workload;
mod yaml;

use std::path::{Path, PathBuf};

use serde_json::json;

pub(crate) use allocator::{AllocatorOrigin, AllocatorSpec};
pub(crate) use fields::{MAX_CASES, fold, parse_duration};
pub(crate) use schema::schema;
pub(crate) use settings::{
    Family, GLIBC_ALIASES, JEMALLOC_BUILTIN_VARIABLE, JEMALLOC_LIBRARY_VARIABLE, mimalloc_option,
    why_unused, without_unused,
};
pub(crate) use tuning::{Axis, Domain, Goal, Tuning};
pub(crate) use workload::{WorkloadKind, WorkloadSpec};
pub(crate) use yaml::to_text;

use crate::base::error::{Result, unknown};
use crate::base::files;
use crate::base::streams::warn;
use crate::model::registry::Registry;
use crate::system::counters::Event;

/// The largest suite file that is read.
const MAX_BYTES: u64 = 1 << 20;
/// The most trials that a suite may ask for.
pub(crate) const MAX_TRIALS: u64 = 10_000;
/// The keys at the top level of a suite file.
pub(crate) const KEYS: [&str; 10] = [
    "version",
    "name",
    "trials",
    "seed",
    "timeout",
    "baseline",
    "events",
    "allocators",
    "workloads",
    "tune",
];

/// A suite that has been read and validated.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Suite {
    pub name: String,
    /// What its paths are relative to.
    pub folder: PathBuf,
    /// How many times each allocator runs each benchmark.
    pub trials: usize,
    pub seed: u64,
    pub timeout_ms: u64,
    /// The allocator that ratios are to, if the suite names one.
    pub baseline: Option<String>,
    /// The performance counters that the suite asks for.
    pub events: Vec<Event>,
    pub allocators: Vec<AllocatorSpec>,
    pub workloads: Vec<WorkloadSpec>,
    pub tune: Option<Tuning>,
}

/// Whether `name` selects the entry called `full_name`. Both `w` and `w[live=1k]` select `w[live=1k]`.
pub(crate) fn answers_to(full_name: &str, name: &str) -> bool {
    let Some(rest) = full_name.strip_prefix(name) else { return false };
    rest.is_empty() || (rest.starts_with('[') && rest.ends_with(']'))
}

impl Suite {
    /// A suite with the default settings, and no allocators or workloads.
    pub fn empty(name: &str, folder: PathBuf) -> Self {
        Self {
            name: name.into(),
            folder,
            trials: 5,
            seed: 1,
            timeout_ms: 60_000,
            baseline: None,
            events: Vec::new(),
            allocators: Vec::new(),
            workloads: Vec::new(),
            tune: None,
        }
    }

    /// Reads a file, or else the shipped suite of this name. A shipped suite loses those of its
    /// allocators whose libraries are missing.
    pub fn open(path: &Path, registry: &Registry) -> Result<Self> {
        let name = path.to_string_lossy();
        if (!path.exists() || path.is_dir()) && !name.contains(['/', '.']) {
            let found = shipped::SUITES.iter().find(|(known, _)| *known == fold(&name));
            let (name, text) = found.ok_or_else(|| {
                unknown(
                    "file or shipped suite",
                    &name,
                    shipped::SUITES.iter().map(|(known, _)| *known),
                )
            })?;
            let mut suite = Self::parse(Path::new(name), text, registry)?;
            suite.drop_missing_libraries();
            return Ok(suite);
        }
        let files::DecodedText { text, is_guessed } = files::read_text(path, MAX_BYTES)?;
        if is_guessed {
            warn(format_args!(
                "{name} is not valid Unicode; if its names look wrong, save it as UTF-8"
            ));
        }
        Self::parse(path, &text, registry)
    }

    /// The allocators that run a workload. The baseline comes first: the suite's if it runs this
    /// workload, or else jemalloc, or else the first that is listed.
    pub fn allocators_for(&self, workload: &WorkloadSpec) -> Vec<&AllocatorSpec> {
        let runs = |spec: &&AllocatorSpec| {
            workload.allocators.as_ref().is_none_or(|names| names.contains(&spec.name))
        };
        let mut allocators: Vec<_> = self.allocators.iter().filter(runs).collect();
        let position = |name: &str| allocators.iter().position(|spec| spec.name == name);
        if let Some(baseline) =
            self.baseline.as_deref().and_then(position).or_else(|| position("jemalloc"))
        {
            allocators[..=baseline].rotate_right(1);
        }
        allocators
    }

    /// The suite in the form of a suite file, without its `tune` section.
    pub fn to_value(&self) -> serde_json::Value {
        let mut value = json!({
            "version": 1,
            "name": self.name,
            "trials": self.trials,
            "seed": self.seed,
            "timeout": format!("{}s", self.timeout_ms as f64 / 1000.0),
        });
        if let Some(name) = &self.baseline {
            value["baseline"] = json!(name);
        }
        if !self.events.is_empty() {
            value["events"] = json!(self.events);
        }
        value["allocators"] = self.allocators.iter().map(AllocatorSpec::to_value).collect();
        value["workloads"] = self.workloads.iter().map(WorkloadSpec::to_value).collect();
        value
    }
}
