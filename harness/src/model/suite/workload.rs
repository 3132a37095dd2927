//! A suite's workloads.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use serde_json::json;
use weir_alloc::params::parse_size;
use weir_workloads::{
    KeyKind, MAX_BLOCK_SIZE, MAX_LIVE, MAX_OPS, MAX_THREADS, Sizes, Source, Value, Workload,
};

use super::fields::{Field, Fields, parse_range};
use crate::base::error::Result;
use crate::model::registry::Registry;

const COMMON: [&str; 2] = ["name", "allocators"];
const KINDS: [&str; 3] = ["pattern", "trace", "command"];

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct WorkloadSpec {
    pub name: String,
    /// The names of the allocators to run; with none, the suite's own list.
    pub allocators: Option<Vec<String>>,
    pub kind: WorkloadKind,
}

/// Paths are as typed: relative to the suite's folder.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum WorkloadKind {
    /// A pattern for each of some numbers of threads, or a trace with no such list.
    InProcess(Workload, Vec<usize>),
    Command {
        words: Vec<OsString>,
        stdin: Option<PathBuf>,
        directory: Option<PathBuf>,
    },
}

fn sizes(field: Field) -> Result<Sizes> {
    let size = |text: &str| parse_size(text).filter(|it| (1..=MAX_BLOCK_SIZE).contains(it));
    let range = |field: Field| {
        let expected = "a size or a range such as 16..512, from 1 byte to 2 GiB";
        match field.parse(expected, |text| {
            size(text).map(|it| (it, it)).or_else(|| parse_range(text, size))
        })? {
            (min, max) if min > max => {
                Err(field.error(format!("is an empty range: {min} is above {max}")))
            }
            range => Ok(range),
        }
    };
    if field.node.text().is_some() {
        return range(field).map(|(min, max)| {
            if min == max { Sizes::Fixed(min) } else { Sizes::Uniform { min, max } }
        });
    }
    let forms = field.fields()?;
    forms.allow("form of `sizes`", &["log", "weights", "profile"])?;
    match forms.all().collect::<Vec<_>>()[..] {
        [("log", log)] => range(log).map(|(min, max)| Sizes::Log { min, max }),
        [("profile", path)] => Ok(Sizes::Profile(path.text()?.into())),
        [(_, weights)] => {
            let mut rows = std::collections::BTreeMap::new();
            for (_, key, node) in weights.verbatim()?.entries {
                let bytes = Field { node: key, ..weights }.size(1, MAX_BLOCK_SIZE)?;
                let weight = Field { node, ..weights }
                    .parse("a number from 0 up for each size", weir_alloc::params::parse_ratio)?;
                if rows.insert(bytes, weight).is_some() {
                    return Err(
                        Field { node: key, ..weights }.error(format!("has the size {bytes} twice"))
                    );
                }
            }
            let has_weight = rows.values().any(|&weight| weight > 0.0);
            has_weight
                .then(|| Sizes::Weights(rows.into_iter().collect()))
                .ok_or_else(|| weights.error("needs a weight above 0"))
        }
        _ => Err(field.error("takes just one of `log`, `weights` and `profile`")),
    }
}

fn pattern(name: Field, mut fields: Fields, registry: &Registry) -> Result<WorkloadKind> {
    let name = name.keyword("pattern", registry.patterns.iter().map(|info| info.name))?;
    let info = registry
        .patterns
        .iter()
        .rfind(|info| info.name == name)
        .expect("the name is from this list");
    let keys = COMMON
        .into_iter()
        .chain(["pattern", "threads", "ops", "live", "sizes"])
        .chain(info.keys.iter().map(|key| key.name));
    fields.allow(&format!("key of the pattern {name}"), &keys.collect::<Vec<_>>())?;

    let (mut workload, mut threads) = (Workload::pattern(info), Vec::new());
    for field in fields.take("threads").map(Field::items).transpose()?.unwrap_or_default() {
        match field.count(1, MAX_THREADS as u64)? as usize {
            count if threads.contains(&count) => {
                return Err(field.error(format!("has {count} twice")));
            }
            count => threads.push(count),
        }
    }
    workload.ops = fields.take("ops").map_or(Ok(workload.ops), |it| it.count(1, MAX_OPS))?;
    workload.live = fields.take("live").map_or(Ok(workload.live), |it| it.count(1, MAX_LIVE))?;
    workload.sizes = fields.take("sizes").map_or(Ok(workload.sizes), sizes)?;
    for (key, field) in info.keys.iter().filter_map(|key| Some((key, fields.take(key.name)?))) {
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
    Ok(WorkloadKind::InProcess(
        workload,
        if threads.is_empty() { vec![info.threads] } else { threads },
    ))
}

fn command(words: Field, mut fields: Fields) -> Result<WorkloadKind> {
    fields
        .allow("key of a command", &[&COMMON[..], &["command", "stdin", "directory"]].concat())?;
    if words.node.text().is_some_and(|text| text.trim().contains(' ')) {
        return Err(words.error(
            "must be a list of words, such as [sqlite3, \":memory:\"]: no shell splits it",
        ));
    }
    let words = words
        .items()?
        .into_iter()
        .map(|word| word.text().map(Into::into))
        .collect::<Result<_>>()?;
    let mut path = |key| fields.take(key).map(|it| it.text().map(PathBuf::from)).transpose();
    Ok(WorkloadKind::Command { words, stdin: path("stdin")?, directory: path("directory")? })
}

/// One entry of `workloads` with its sweeps spelled out, and its own `allocators` if it has any.
pub(super) fn read<'a>(
    entry: Field<'a>,
    registry: &Registry,
) -> Result<(Vec<WorkloadSpec>, Option<Field<'a>>)> {
    let mut fields = Fields::of(entry.document, entry.node, "a workload")?;
    if !fields.entries.iter().any(|it| it.0 == "name")
        || !fields.entries.iter().any(|it| KINDS.contains(&it.0.as_str()))
    {
        // A misspelt key is the likelier cause.
        let own = registry.patterns.iter().flat_map(|info| info.keys).map(|key| key.name);
        let others = ["threads", "ops", "live", "sizes", "repeat", "stdin", "directory"];
        fields.allow(
            "key of a workload",
            &COMMON.into_iter().chain(KINDS).chain(others).chain(own).collect::<Vec<_>>(),
        )?;
    }
    let name = fields
        .take("name")
        .ok_or_else(|| entry.document.error(entry.node, "a workload needs a `name`"))?
        .name()?;
    let allocators = fields.take("allocators");
    let read_one = |(suffix, mut fields): (String, Fields)| {
        let kind = match KINDS.map(|kind| fields.take(kind)) {
            [Some(name), None, None] => pattern(name, fields, registry)?,
            [None, Some(path), None] => {
                fields.allow("key of a trace", &[&COMMON[..], &["trace", "repeat"]].concat())?;
                let repeat = fields.take("repeat").map_or(Ok(1), |it| it.count(1, 1_000_000))?;
                WorkloadKind::InProcess(Workload::trace(path.text()?, repeat), Vec::new())
            }
            [None, None, Some(words)] => command(words, fields)?,
            _ => {
                return Err(entry.document.error(
                    entry.node,
                    "a workload needs just one of `pattern`, `trace` and `command`",
                ));
            }
        };
        Ok(WorkloadSpec { name: name.clone() + &suffix, allocators: None, kind })
    };
    let swept = fields.sweep(|key| !["threads", "command"].contains(&key))?;
    Ok((swept.into_iter().map(read_one).collect::<Result<_>>()?, allocators))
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
            WorkloadKind::Command { stdin, directory, .. } => {
                stdin.iter_mut().chain(directory).collect()
            }
        }
    }

    /// The same with paths that hold from any folder.
    pub fn anchored(&self, folder: &Path) -> Self {
        let mut anchored = self.clone();
        if let WorkloadKind::Command { directory, .. } = &mut anchored.kind {
            directory.get_or_insert_default();
        }
        let is_file = |path: &&mut PathBuf| super::shipped::trace_name(path).is_none();
        anchored.paths().into_iter().filter(is_file).for_each(|path| *path = folder.join(&path));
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
                [
                    ("threads", json!(threads)),
                    ("ops", json!(ops)),
                    ("live", json!(live)),
                    ("sizes", sizes_value(sizes)),
                ]
                .into_iter()
                .for_each(|it| set(it.0, it.1));
            }
            WorkloadKind::Command { words, stdin, directory } => {
                set("command", words.iter().map(|word| word.to_string_lossy()).collect());
                for (key, path) in [("stdin", stdin), ("directory", directory)] {
                    path.iter().for_each(|path| set(key, json!(path.to_string_lossy())));
                }
            }
        }
        self.allocators.iter().for_each(|names| set("allocators", json!(names)));
        value
    }
}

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
