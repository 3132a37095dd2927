//! Builds a [`Suite`] from the text of a suite file.
//!
//! This file reads the top level, and checks what spans entries: unique names and the total size.
//! Single entries are read by `allocator`, `workload` and `tuning`.

use std::collections::HashSet;
use std::path::Path;

use indexmap::IndexSet;
use weir_alloc::params::parse_count;

use super::fields::{Field, Fields, MAX_CASES, fold, parse_duration};
use super::workload::WorkloadEntry;
use super::yaml::YamlDocument;
use super::{AllocatorSpec, KEYS, MAX_TRIALS, Suite, WorkloadKind, allocator, tuning, workload};
use crate::base::error::{Context, Result, quoted};
use crate::model::registry::Registry;
use crate::system::counters::Event;

/// The most allocators, and the most workloads, that a suite may have.
const MAX_NAMES: usize = 2000;

impl Suite {
    /// Parses `text`. The file's `path` gives the suite its folder and its default name.
    pub fn parse(path: &Path, text: &str, registry: &Registry) -> Result<Self> {
        let document = &YamlDocument::parse(&path.to_string_lossy(), text)?;
        let mut fields = Fields::of(document, &document.root, "a suite")?;
        // Keys that start with `x-` or `.` are ignored, so that users have a place for YAML
        // anchors.
        fields
            .entries
            .retain(|entry| !entry.name.starts_with("x_") && !entry.name.starts_with('.'));
        // The version comes first, since it would explain any unknown key.
        if let Some(version) = fields.take("version") {
            let expected = "1, the only version that this weir reads";
            version.parse(expected, |text| (text.parse() == Ok(1.0)).then_some(()))?;
        }
        fields.allow("key of a suite", &KEYS)?;

        let absolute_path = std::path::absolute(path).context(path.display())?;
        let folder = absolute_path.parent().map(Path::to_owned).unwrap_or_default();
        let mut suite =
            Self::empty(&path.file_stem().unwrap_or_default().to_string_lossy(), folder);
        suite.read_settings(&mut fields)?;

        let mut required_list = |key| match fields.take(key) {
            Some(field) => field.items(),
            None => Err(document.error(&document.root, format!("a suite needs `{key}`"))),
        };
        let allocators = required_list("allocators")?;
        let workloads = required_list("workloads")?;
        for entry in allocators {
            suite.add_allocators(entry, registry)?;
        }
        suite.add_workloads(workloads, registry)?;
        if let Some(field) = fields.take("baseline") {
            suite.baseline = Some(suite.allocator_named(field)?);
        }
        if let Some(field) = fields.take("tune") {
            suite.tune = Some(tuning::read(field, &suite, registry)?);
        }
        Ok(suite)
    }

    /// Takes the keys that refer to nothing else in the suite.
    fn read_settings(&mut self, fields: &mut Fields) -> Result<()> {
        if let Some(field) = fields.take("name") {
            self.name = field.name()?;
        }
        if let Some(field) = fields.take("trials") {
            self.trials = field.count(1, MAX_TRIALS)? as usize;
        }
        if let Some(field) = fields.take("seed") {
            let parse_seed = |text: &str| text.trim().parse().ok().or_else(|| parse_count(text));
            self.seed = field.parse("a whole number", parse_seed)?;
        }
        if let Some(field) = fields.take("timeout") {
            let parse_timeout = |text: &str| parse_duration(text).filter(|&millis| millis > 0);
            self.timeout_ms = field.parse("a time such as 60s", parse_timeout)?;
        }
        for field in fields.take_items("events")? {
            let name = field.keyword("event", Event::ALL.iter().map(|event| event.name()))?;
            self.events.extend(name.parse::<Event>());
        }
        Ok(())
    }

    /// The name of the suite's allocator that `field` refers to.
    pub(super) fn allocator_named(&self, field: Field) -> Result<String> {
        let names = self.allocators.iter().map(|spec| spec.name.as_str());
        Ok(field.keyword("allocator of this suite", names)?.into())
    }

    /// Adds the allocators of one entry, and returns their names.
    fn add_allocators(&mut self, entry: Field, registry: &Registry) -> Result<Vec<String>> {
        let added = allocator::read(entry, registry)?;
        let names = added.iter().map(|spec| spec.name.clone()).collect();
        self.allocators.extend(added);
        check_names("allocator", entry, self.allocators.iter().map(|spec| &spec.name))?;
        Ok(names)
    }

    /// Adds the workloads of all entries, and any allocators that only they name.
    fn add_workloads(&mut self, entries: Vec<Field>, registry: &Registry) -> Result<()> {
        let top_level: Vec<_> = self.allocators.iter().map(|spec| spec.name.clone()).collect();
        let mut cases = 0;
        for entry in entries {
            let WorkloadEntry { workloads, allocators } = workload::read(entry, registry)?;
            let own_list = match allocators {
                Some(field) => Some(self.read_allocator_list(field, registry)?),
                None => None,
            };
            let allocator_count = own_list.as_ref().unwrap_or(&top_level).len();
            for mut workload in workloads {
                let benchmark_count = match &workload.kind {
                    WorkloadKind::InProcess(_, threads) => {
                        threads.len().max(1) + workload.processes.len()
                    }
                    WorkloadKind::Command(_) => 1,
                };
                cases += benchmark_count * allocator_count;
                if cases > MAX_CASES {
                    let cause = format!("the suite has more than {MAX_CASES} cases");
                    return Err(entry.document.error(entry.node, cause));
                }
                workload.allocators = own_list.clone();
                self.workloads.push(workload);
            }
            check_names("workload", entry, self.workloads.iter().map(|spec| &spec.name))?;
        }
        // An allocator that one workload added must not run the workloads that have no list.
        if self.allocators.len() > top_level.len() {
            for workload in &mut self.workloads {
                workload.allocators.get_or_insert_with(|| top_level.clone());
            }
        }
        Ok(())
    }

    /// Reads a workload's own `allocators`, and returns their names. Each item refers to allocators
    /// that the suite has, or else adds new ones to it.
    fn read_allocator_list(&mut self, list: Field, registry: &Registry) -> Result<Vec<String>> {
        let mut names = IndexSet::new();
        for item in list.items()? {
            let name = item.node.text().unwrap_or_default();
            let is_meant =
                |spec: &&AllocatorSpec| spec.answers_to(name) || fold(&spec.name) == fold(name);
            let existing: Vec<_> =
                self.allocators.iter().filter(is_meant).map(|spec| spec.name.clone()).collect();
            if !existing.is_empty() {
                names.extend(existing);
                continue;
            }
            let is_plain_word = !name.is_empty() && !name.contains(['/', '.', '[']);
            if is_plain_word && AllocatorSpec::by_name(name, registry).is_none() {
                // It is most likely misspelt. This fails, and suggests the suite's nearest name.
                self.allocator_named(item)?;
            }
            names.extend(self.add_allocators(item, registry)?);
        }
        Ok(names.into_iter().collect())
    }
}

/// Fails at `entry` if a name is used twice, or there are too many. `what` is the kind of thing named.
fn check_names<'a>(
    what: &str,
    entry: Field,
    names: impl Iterator<Item = &'a String>,
) -> Result<()> {
    let error = |cause: String| entry.document.error(entry.node, cause);
    let mut seen = HashSet::new();
    for name in names {
        if !seen.insert(name) {
            return Err(error(format!("the {what} name {} is used twice", quoted(name))));
        }
    }
    if seen.len() > MAX_NAMES {
        return Err(error(format!("the suite has more than {MAX_NAMES} {what}s")));
    }
    Ok(())
}
