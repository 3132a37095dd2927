//! Suite files, read into a form with every default filled in and every sweep spelled out.

mod allocator;
mod fields;
mod schema;
mod selection;
pub(crate) mod shipped;
#[cfg(test)]
mod tests;
mod tuning;
mod workload;
mod yaml;

use std::path::{Path, PathBuf};

use serde_json::json;

pub(crate) use allocator::{AllocatorOrigin, AllocatorSpec, Family};
pub(crate) use fields::{MAX_CASES, fold, parse_duration};
pub(crate) use schema::schema;
pub(crate) use tuning::{Axis, Domain, Goal, Tuning};
pub(crate) use workload::{WorkloadKind, WorkloadSpec};
pub(crate) use yaml::to_text;

use crate::base::error::{Context, Result, quoted, unknown};
use crate::base::files;
use crate::base::streams::warn;
use crate::model::registry::Registry;
use crate::system::counters::Event;
use fields::{Field, Fields};
use yaml::YamlDocument;

const MAX_BYTES: u64 = 1 << 20;
pub(crate) const MAX_TRIALS: u64 = 10_000;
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

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Suite {
    pub name: String,
    /// What its paths are relative to.
    pub folder: PathBuf,
    pub trials: usize,
    pub seed: u64,
    pub timeout_ms: u64,
    pub baseline: Option<String>,
    pub events: Vec<Event>,
    pub allocators: Vec<AllocatorSpec>,
    pub workloads: Vec<WorkloadSpec>,
    pub tune: Option<Tuning>,
}

/// Whether `name` is `own`, or that of the sweep which `own` is part of.
pub(crate) fn answers_to(own: &str, name: &str) -> bool {
    own.strip_prefix(name)
        .is_some_and(|rest| rest.is_empty() || rest.starts_with('[') && rest.ends_with(']'))
}

impl Suite {
    /// One with no allocators and no workloads.
    pub fn empty(name: &str, folder: PathBuf) -> Self {
        let (events, allocators, workloads) = Default::default();
        Self {
            name: name.into(),
            folder,
            trials: 5,
            seed: 1,
            timeout_ms: 60_000,
            baseline: None,
            events,
            allocators,
            workloads,
            tune: None,
        }
    }

    /// Reads a file, or else the shipped suite of this name.
    pub fn open(path: &Path, registry: &Registry) -> Result<Self> {
        let name = path.to_string_lossy();
        if (!path.exists() || path.is_dir()) && !name.contains(['/', '.']) {
            let found = shipped::SUITES.iter().find(|it| it.0 == fold(&name));
            let (name, text) = found.ok_or_else(|| {
                unknown("file or shipped suite", &name, shipped::SUITES.iter().map(|it| it.0))
            })?;
            return Self::parse(Path::new(name), text, registry);
        }
        let files::DecodedText { text, is_guessed } = files::read_text(path, MAX_BYTES)?;
        if is_guessed {
            warn(format_args!(
                "{name} is not valid Unicode; if its names look wrong, save it as UTF-8"
            ));
        }
        Self::parse(path, &text, registry)
    }

    pub fn parse(path: &Path, text: &str, registry: &Registry) -> Result<Self> {
        let document = &YamlDocument::parse(&path.to_string_lossy(), text)?;
        let mut fields = Fields::of(document, &document.root, "a suite")?;
        // These keys are only there to hold anchors.
        fields.entries.retain(|entry| !entry.0.starts_with("x_") && !entry.0.starts_with('.'));
        fields
            .take("version")
            .map(|it| {
                it.parse("1, the only version that this weir reads", |text| {
                    (text.parse() == Ok(1.0)).then_some(())
                })
            })
            .transpose()?;
        fields.allow("key of a suite", &KEYS)?;
        let folder = std::path::absolute(path)
            .context(path.display())?
            .parent()
            .map(Path::to_owned)
            .unwrap_or_default();
        let mut suite =
            Self::empty(&path.file_stem().unwrap_or_default().to_string_lossy(), folder);

        suite.name = fields.take("name").map_or(Ok(suite.name), Field::name)?;
        suite.trials =
            fields.take("trials").map_or(Ok(suite.trials as u64), |it| it.count(1, MAX_TRIALS))?
                as usize;
        let seed =
            |text: &str| text.trim().parse().ok().or_else(|| weir_alloc::params::parse_count(text));
        suite.seed =
            fields.take("seed").map_or(Ok(suite.seed), |it| it.parse("a whole number", seed))?;
        let timeout = |text: &str| parse_duration(text).filter(|&it| it > 0);
        suite.timeout_ms = fields
            .take("timeout")
            .map_or(Ok(suite.timeout_ms), |it| it.parse("a time such as 60s", timeout))?;
        for field in fields.take("events").map(Field::items).transpose()?.unwrap_or_default() {
            suite.events.extend(
                field
                    .keyword("event", Event::ALL.iter().map(|event| event.name()))?
                    .parse::<Event>(),
            );
        }

        let mut required = |key| {
            fields
                .take(key)
                .ok_or_else(|| document.error(&document.root, format!("a suite needs `{key}`")))?
                .items()
        };
        let (allocators, workloads) = (required("allocators")?, required("workloads")?);
        allocators
            .into_iter()
            .try_for_each(|entry| suite.add_allocators(entry, registry).map(drop))?;
        suite.add_workloads(workloads, registry)?;
        suite.baseline = fields.take("baseline").map(|it| suite.allocator_named(it)).transpose()?;
        suite.tune = fields.take("tune").map(|it| tuning::read(it, &suite)).transpose()?;
        Ok(suite)
    }

    fn allocator_named(&self, field: Field) -> Result<String> {
        field
            .keyword("allocator of this suite", self.allocators.iter().map(|it| it.name.as_str()))
            .map(Into::into)
    }

    /// Returns the names of those that it added.
    fn add_allocators(&mut self, entry: Field, registry: &Registry) -> Result<Vec<String>> {
        let new = allocator::read(entry, registry)?;
        let names = new.iter().map(|it| it.name.clone()).collect();
        self.allocators.extend(new);
        check_names("allocator", entry, self.allocators.iter().map(|it| &it.name)).map(|()| names)
    }

    fn add_workloads(&mut self, entries: Vec<Field>, registry: &Registry) -> Result<()> {
        let common: Vec<_> = self.allocators.iter().map(|it| it.name.clone()).collect();
        let mut cases = 0;
        for entry in entries {
            let (mut new, own) = workload::read(entry, registry)?;
            let mut names = indexmap::IndexSet::new();
            for field in own.map(Field::items).transpose()?.unwrap_or_default() {
                let name = field.node.text().unwrap_or_default();
                let is_meant =
                    |it: &&AllocatorSpec| it.answers_to(name) || fold(&it.name) == fold(name);
                let known: Vec<_> =
                    self.allocators.iter().filter(is_meant).map(|it| it.name.clone()).collect();
                if known.is_empty()
                    && !name.is_empty()
                    && !name.contains(['/', '.'])
                    && AllocatorSpec::by_name(name, registry).is_none()
                {
                    self.allocator_named(field)?;
                }
                names.extend(if known.is_empty() {
                    self.add_allocators(field, registry)?
                } else {
                    known
                });
            }
            for workload in &mut new {
                let threads = if let WorkloadKind::InProcess(_, threads) = &workload.kind {
                    threads.len().max(1)
                } else {
                    1
                };
                cases += threads * if own.is_some() { names.len() } else { common.len() };
                if cases > MAX_CASES {
                    return Err(entry
                        .document
                        .error(entry.node, format!("the suite has more than {MAX_CASES} cases")));
                }
                workload.allocators = own.map(|_| names.iter().cloned().collect());
            }
            self.workloads.extend(new);
            check_names("workload", entry, self.workloads.iter().map(|it| &it.name))?;
        }
        // What one workload has added is not for the others.
        if self.allocators.len() > common.len() {
            self.workloads
                .iter_mut()
                .for_each(|it| _ = it.allocators.get_or_insert_with(|| common.clone()));
        }
        Ok(())
    }

    /// The allocators that run a workload, with the baseline first.
    pub fn allocators_for(&self, workload: &WorkloadSpec) -> Vec<&AllocatorSpec> {
        let runs = |it: &&AllocatorSpec| {
            workload.allocators.as_ref().is_none_or(|names| names.contains(&it.name))
        };
        let mut allocators: Vec<_> = self.allocators.iter().filter(runs).collect();
        let position = |name: &str| allocators.iter().position(|it| it.name == name);
        if let Some(baseline) =
            self.baseline.as_deref().and_then(position).or_else(|| position("jemalloc"))
        {
            allocators[..=baseline].rotate_right(1);
        }
        allocators
    }

    /// As a suite file would have it, but for `tune`.
    pub fn to_value(&self) -> serde_json::Value {
        let mut value = json!({
            "version": 1,
            "name": self.name,
            "trials": self.trials,
            "seed": self.seed,
            "timeout": format!("{}s", self.timeout_ms as f64 / 1000.0),
        });
        self.baseline.iter().for_each(|name| value["baseline"] = json!(name));
        if !self.events.is_empty() {
            value["events"] = json!(self.events);
        }
        value["allocators"] = self.allocators.iter().map(AllocatorSpec::to_value).collect();
        value["workloads"] = self.workloads.iter().map(WorkloadSpec::to_value).collect();
        value
    }
}

fn check_names<'a>(
    what: &str,
    entry: Field,
    names: impl ExactSizeIterator<Item = &'a String>,
) -> Result<()> {
    const MAX_NAMES: usize = 2000;
    let (mut seen, count) = (std::collections::HashSet::new(), names.len());
    match { names }.find(|name| !seen.insert(*name)) {
        Some(name) => Err(entry
            .document
            .error(entry.node, format!("the {what} name {} is used twice", quoted(name)))),
        None if count > MAX_NAMES => Err(entry
            .document
            .error(entry.node, format!("the suite has more than {MAX_NAMES} {what}s"))),
        None => Ok(()),
    }
}
