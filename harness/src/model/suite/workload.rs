//! The workloads of a suite: synthetic patterns, recorded traces, commands and services.
//!
//! [`read`] makes [`WorkloadSpec`]s from an entry of a suite's `workloads`. It opens no files: that
//! happens when the plan is made.

use std::path::{Path, PathBuf};

use serde_json::json;
use weir_alloc::params::parse_size;
use weir_workloads::{KeyKind, MAX_BLOCK_SIZE, MAX_LIVE, MAX_OPS, Sizes, Source, Value, Workload};

use super::command::{self, LIST_KEYS, SERVICE_KEYS, SHARED_KEYS};
use super::counts;
use super::fields::{Field, Fields, fold, parse_range};
use crate::base::error::Result;
use crate::model::command::{CommandWorkload, DIR};
use crate::model::registry::Registry;

/// The keys that every workload may have.
const COMMON_KEYS: [&str; 2] = ["name", "allocators"];
/// A workload has exactly one of these keys, which decides its kind.
const KIND_KEYS: [&str; 4] = ["pattern", "trace", "command", "service"];
/// The most times that a trace may be played in one trial.
const MAX_REPEAT: u64 = 1_000_000;

/// One workload, as the suite describes it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct WorkloadSpec {
    pub name: String,
    /// The names of the allocators to run; with none, the suite's own list.
    pub allocators: Option<Vec<String>>,
    /// For a pattern: the numbers of processes to run it as, beside its numbers of threads.
    pub processes: Vec<usize>,
    pub kind: WorkloadKind,
}

/// What a workload runs. Paths are as typed: relative to the suite's folder.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum WorkloadKind {
    /// A pattern with the numbers of threads to run it with, or a trace, whose list is empty.
    InProcess(Workload, Vec<usize>),
    /// A command or a service.
    Command(Box<CommandWorkload>),
}

/// Reads `sizes`: a size, a range, or a map with one of `log`, `weights` and `profile`.
fn read_sizes(field: Field) -> Result<Sizes> {
    if field.node.text().is_some() {
        let (min, max) = read_size_range(field)?;
        return Ok(if min == max { Sizes::Fixed(min) } else { Sizes::Uniform { min, max } });
    }
    let forms = field.fields()?;
    forms.allow("form of `sizes`", &["log", "weights", "profile"])?;
    match forms.all().collect::<Vec<_>>()[..] {
        [("log", range)] => read_size_range(range).map(|(min, max)| Sizes::Log { min, max }),
        [("profile", path)] => Ok(Sizes::Profile(path.text()?.into())),
        [("weights", weights)] => read_weights(weights),
        _ => Err(field.error("takes just one of `log`, `weights` and `profile`")),
    }
}

/// Reads the smallest and the largest size of a range. A single size is both.
fn read_size_range(field: Field) -> Result<(u64, u64)> {
    let block_size =
        |text: &str| parse_size(text).filter(|size| (1..=MAX_BLOCK_SIZE).contains(size));
    let expected = "a size or a range such as 16..512, from 1 byte to 2 GiB";
    let (min, max) = field.parse(expected, |text| match block_size(text) {
        Some(size) => Some((size, size)),
        None => parse_range(text, block_size),
    })?;
    if min > max {
        return Err(field.error(format!("is an empty range: {min} is above {max}")));
    }
    Ok((min, max))
}

/// Reads a map from each size to how often it occurs.
fn read_weights(field: Field) -> Result<Sizes> {
    let mut weights = std::collections::BTreeMap::new();
    for entry in field.verbatim()?.entries {
        let size_field = Field { node: entry.key, ..field };
        let weight_field = Field { node: entry.value, ..field };
        let size = size_field.size(1, MAX_BLOCK_SIZE)?;
        let weight = weight_field
            .parse("a number from 0 up for each size", weir_alloc::params::parse_ratio)?;
        if weights.insert(size, weight).is_some() {
            return Err(size_field.error(format!("has the size {size} twice")));
        }
    }
    if !weights.values().any(|&weight| weight > 0.0) {
        return Err(field.error("needs a weight above 0"));
    }
    Ok(Sizes::Weights(weights.into_iter().collect()))
}

/// Reads a workload that runs the pattern `name`. What `fields` leaves out has the pattern's default.
fn read_pattern(name: Field, mut fields: Fields, registry: &Registry) -> Result<WorkloadKind> {
    let name = name.keyword("pattern", registry.patterns.iter().map(|info| info.name))?;
    let info = registry
        .patterns
        .iter()
        .rfind(|info| info.name == name)
        .expect("the name is from this list");
    let keys = COMMON_KEYS
        .into_iter()
        .chain(["pattern", "threads", "processes", "ops", "live", "sizes"])
        .chain(info.keys.iter().map(|key| key.name));
    fields.allow(&format!("key of the pattern {name}"), &keys.collect::<Vec<_>>())?;

    let mut threads = counts::read(fields.take_items("threads")?)?;
    if threads.is_empty() {
        threads.push(info.threads);
    }

    let mut workload = Workload::pattern(info);
    if let Some(field) = fields.take("ops") {
        workload.ops = field.count(1, MAX_OPS)?;
    }
    if let Some(field) = fields.take("live") {
        workload.live = field.count(1, MAX_LIVE)?;
    }
    if let Some(field) = fields.take("sizes") {
        workload.sizes = read_sizes(field)?;
    }
    // The keys that only this pattern has.
    for key in info.keys {
        let Some(field) = fields.take(key.name) else { continue };
        let value = match key.kind {
            KeyKind::Count { min, max, .. } => Value::Number(field.count(min, max)?),
            KeyKind::Bytes { min, max, .. } => Value::Number(field.size(min, max)?),
            KeyKind::Choice(words) => {
                Value::Word(field.keyword(key.name, words.iter().copied())?.into())
            }
            _ => Value::Word(field.text()?.into()),
        };
        workload.set(key.name, value);
    }
    Ok(WorkloadKind::InProcess(workload, threads))
}

/// Reads a workload that runs the external command `words`.
fn read_command(words: Field, mut fields: Fields) -> Result<WorkloadKind> {
    fields.allow("key of a command", &[&COMMON_KEYS[..], &["command"], &SHARED_KEYS].concat())?;
    Ok(WorkloadKind::Command(command::read_command(words, &mut fields)?.into()))
}

/// Reads a workload whose server is `words`.
fn read_service(words: Field, mut fields: Fields) -> Result<WorkloadKind> {
    let known = [&COMMON_KEYS[..], &["service"], &SHARED_KEYS, &SERVICE_KEYS].concat();
    fields.allow("key of a service", &known)?;
    Ok(WorkloadKind::Command(command::read_service(words, &mut fields)?.into()))
}

/// Reads a workload that replays the trace at `path`.
fn read_trace(path: Field, mut fields: Fields) -> Result<WorkloadKind> {
    fields.allow("key of a trace", &[&COMMON_KEYS[..], &["trace", "repeat"]].concat())?;
    let repeat = fields.take("repeat").map_or(Ok(1), |field| field.count(1, MAX_REPEAT))?;
    Ok(WorkloadKind::InProcess(Workload::trace(path.text()?, repeat), Vec::new()))
}

/// Reads and removes the key `processes` of a pattern. A pattern from another crate may have a key
/// of its own by that name, and then keeps it.
fn take_processes(fields: &mut Fields, registry: &Registry) -> Result<Vec<usize>> {
    // `pattern` is taken from a copy, since the caller has yet to read it.
    let Some(patterns) = fields.clone().take("pattern") else { return Ok(Vec::new()) };
    for pattern in patterns.items()? {
        let name = fold(pattern.text()?);
        let named = registry.patterns.iter().filter(|info| fold(info.name) == name);
        if named.flat_map(|info| info.keys).any(|key| key.name == "processes") {
            return Ok(Vec::new());
        }
    }
    counts::read(fields.take_items("processes")?)
}

/// What one entry of `workloads` holds.
pub(super) struct WorkloadEntry<'a> {
    /// Several, if the entry has a sweep.
    pub workloads: Vec<WorkloadSpec>,
    /// Its `allocators` key, still unread: the names in it refer to the rest of the suite.
    pub allocators: Option<Field<'a>>,
}

/// Reads one entry of `workloads`.
pub(super) fn read<'a>(entry: Field<'a>, registry: &Registry) -> Result<WorkloadEntry<'a>> {
    let error = |cause: &str| entry.document.error(entry.node, cause);
    let mut fields = Fields::of(entry.document, entry.node, "a workload")?;
    if !fields.has("name") || !KIND_KEYS.iter().any(|key| fields.has(key)) {
        // A required key that is missing has most likely been misspelt, so report that first.
        let mut known = [&COMMON_KEYS[..], &KIND_KEYS, &SHARED_KEYS, &SERVICE_KEYS].concat();
        known.extend(["threads", "processes", "ops", "live", "sizes", "repeat"]);
        known.extend(registry.patterns.iter().flat_map(|info| info.keys).map(|key| key.name));
        fields.allow("key of a workload", &known)?;
    }
    let base_name =
        fields.take("name").ok_or_else(|| error("a workload needs a `name`"))?.name()?;
    let allocators = fields.take("allocators");
    let processes = take_processes(&mut fields, registry)?;
    let mut workloads = Vec::new();
    // Some keys are lists by nature, and not sweeps. A pattern may have its own key of such a name.
    let is_pattern = fields.has("pattern");
    let is_swept = |key: &str| key != "threads" && (is_pattern || !LIST_KEYS.contains(&key));
    for combination in fields.sweep(is_swept)? {
        let name = combination.name(&base_name);
        let mut fields = combination.fields;
        let kind = match KIND_KEYS.map(|key| fields.take(key)) {
            [Some(pattern), None, None, None] => read_pattern(pattern, fields, registry)?,
            [None, Some(trace), None, None] => read_trace(trace, fields)?,
            [None, None, Some(command), None] => read_command(command, fields)?,
            [None, None, None, Some(server)] => read_service(server, fields)?,
            _ => {
                return Err(error(
                    "a workload needs just one of `pattern`, `trace`, `command` and `service`",
                ));
            }
        };
        workloads.push(WorkloadSpec { name, allocators: None, processes: processes.clone(), kind });
    }
    Ok(WorkloadEntry { workloads, allocators })
}

impl WorkloadSpec {
    /// The files and folders that it names.
    pub fn paths(&mut self) -> Vec<&mut PathBuf> {
        match &mut self.kind {
            WorkloadKind::InProcess(
                Workload { source: Source::Trace { path, .. }, .. }
                | Workload { sizes: Sizes::Profile(path), .. },
                _,
            ) => vec![path],
            WorkloadKind::InProcess(..) => Vec::new(),
            WorkloadKind::Command(workload) => {
                let directory = workload.directory.as_mut().filter(|path| *path != Path::new(DIR));
                workload.stdin.iter_mut().chain(directory).collect()
            }
        }
    }

    /// A copy whose paths are joined to `folder`. A command with no `directory` runs in `folder`.
    pub fn anchored(&self, folder: &Path) -> Self {
        let mut anchored = self.clone();
        if let WorkloadKind::Command(workload) = &mut anchored.kind {
            workload.directory.get_or_insert_default();
        }
        for path in anchored.paths() {
            if super::shipped::trace_name(path).is_none() {
                *path = folder.join(&path);
            }
        }
        anchored
    }

    /// As a suite file would have it.
    pub fn to_value(&self) -> serde_json::Value {
        let mut value = json!({"name": self.name});
        let mut set = |key: &str, item| value[key] = item;
        match &self.kind {
            WorkloadKind::InProcess(Workload { source: Source::Trace { path, repeat }, .. }, _) => {
                set("trace", json!(path.to_string_lossy()));
                set("repeat", json!(repeat));
            }
            WorkloadKind::InProcess(Workload { source, ops, live, sizes, .. }, threads) => {
                if let Source::Pattern { name, keys } = source {
                    set("pattern", json!(name));
                    keys.iter().for_each(|(key, item)| set(key, json!(item)));
                }
                set("threads", json!(threads));
                if !self.processes.is_empty() {
                    set("processes", json!(self.processes));
                }
                set("ops", json!(ops));
                set("live", json!(live));
                set("sizes", sizes_value(sizes));
            }
            WorkloadKind::Command(workload) => {
                for (key, item) in command::to_keys(workload) {
                    set(&key, item);
                }
            }
        }
        if let Some(names) = &self.allocators {
            set("allocators", json!(names));
        }
        value
    }
}

/// The inverse of [`read_sizes`].
fn sizes_value(sizes: &Sizes) -> serde_json::Value {
    match sizes {
        Sizes::Fixed(size) => json!(size),
        Sizes::Uniform { min, max } => json!(format!("{min}..{max}")),
        Sizes::Log { min, max } => json!({"log": format!("{min}..{max}")}),
        Sizes::Weights(rows) => {
            json!({"weights": rows.iter().copied().collect::<indexmap::IndexMap<_, _>>()})
        }
        Sizes::Profile(path) => json!({"profile": path.to_string_lossy()}),
        other => json!(other),
    }
}
