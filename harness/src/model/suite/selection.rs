//! Narrows a suite to the workloads and allocators that are named on the command line.

use std::path::Path;

use super::{AllocatorOrigin, AllocatorSpec, MAX_CASES, Suite, WorkloadKind};
use crate::base::error::{Context, Error, Result, quoted, unknown};
use crate::model::registry::Registry;
use crate::system::libraries::{Library, elf_kind};

/// Splits at commas, but not at those in a swept name's brackets, nor in a name that is `known`.
fn names(lists: &[String], is_known: impl Fn(&str) -> bool) -> Vec<String> {
    let split = |list: &String| {
        let mut depth = 0;
        let is_separator = |letter| {
            depth += i32::from(letter == '[') - i32::from(letter == ']');
            letter == ',' && depth <= 0
        };
        if is_known(list) {
            vec![list.clone()]
        } else {
            list.split(is_separator).map(|name| name.trim().to_owned()).collect()
        }
    };
    lists.iter().flat_map(split).collect()
}

impl Suite {
    /// The allocators that a name on the command line stands for.
    pub fn allocators_named(&self, name: &str, registry: &Registry) -> Result<Vec<AllocatorSpec>> {
        let own: Vec<_> =
            self.allocators.iter().filter(|it| it.answers_to(name)).cloned().collect();
        if !own.is_empty() {
            return Ok(own);
        }
        if let Some(spec) = AllocatorSpec::by_name(name, registry) {
            return Ok(vec![spec]);
        }
        let path = Path::new(name);
        let library = match () {
            () if name.contains('/') || path.is_file() => {
                std::path::absolute(path).context(name)?.to_string_lossy().into()
            }
            () if name.contains(".so") => name.into(),
            () => {
                let known =
                    self.allocators.iter().map(|it| it.name.as_str()).chain(registry.names());
                return Err(unknown("allocator", name, known.collect::<indexmap::IndexSet<_>>()));
            }
        };
        Ok(vec![AllocatorSpec::new(name, AllocatorOrigin::Library(library))])
    }

    /// The one allocator that a side of a gate names. It may be another build of weir.
    pub fn gate_side(&self, name: &str, registry: &Registry) -> Result<AllocatorSpec> {
        match &self.allocators_named(name, registry)?[..] {
            [AllocatorSpec { origin: AllocatorOrigin::Library(path), .. }]
                if elf_kind(Path::new(path)).is_ok_and(|it| !it.is_library) =>
            {
                Ok(AllocatorSpec::new(
                    name,
                    AllocatorOrigin::Build(std::path::absolute(path).context(path)?),
                ))
            }
            [one] => Ok(one.clone()),
            many => Err(Error::new(format!("{} is a sweep", quoted(name)))
                .help(format!("name one of it, such as {}", many[0].name))),
        }
    }

    /// Keeps only the allocators in these comma-separated lists, or all if there are none.
    pub fn select_allocators(&mut self, lists: &[String], registry: &Registry) -> Result<()> {
        let mut chosen = indexmap::IndexMap::new();
        for name in names(lists, |name| self.allocators.iter().any(|it| it.name == name)) {
            chosen.extend(
                self.allocators_named(&name, registry)?
                    .into_iter()
                    .map(|spec| (spec.name.clone(), spec)),
            );
        }
        if chosen.is_empty() {
            return Ok(());
        }
        // A workload with a list of its own keeps to it, but for allocators that are new to the self.
        let is_new = |name: &String| self.allocators.iter().all(|it| it.name != *name);
        for own in self.workloads.iter_mut().filter_map(|it| it.allocators.as_mut()) {
            *own =
                chosen.keys().filter(|name| own.contains(name) || is_new(name)).cloned().collect();
        }
        self.workloads.retain(|it| it.allocators.as_ref().is_none_or(|own| !own.is_empty()));
        self.baseline.take_if(|name| !chosen.contains_key(name));
        self.allocators = chosen.into_values().collect();
        if self.workloads.is_empty() || self.allocators.len() > MAX_CASES {
            return Err(Error::new("no chosen workload runs any of the chosen allocators"));
        }
        Ok(())
    }

    /// Keeps only the workloads in these comma-separated lists, or all if there are none.
    pub fn select_workloads(&mut self, lists: &[String]) -> Result<()> {
        let wanted = names(lists, |name| self.workloads.iter().any(|it| it.name == name));
        if let Some(name) = wanted
            .iter()
            .find(|name| !self.workloads.iter().any(|it| super::answers_to(&it.name, name)))
        {
            return Err(unknown("workload", name, self.workloads.iter().map(|it| &it.name)));
        }
        self.workloads.retain(|it| {
            wanted.is_empty() || wanted.iter().any(|name| super::answers_to(&it.name, name))
        });
        Ok(())
    }

    /// Gives every pattern these numbers of threads in place of its own, unless there are none.
    pub fn override_threads(&mut self, counts: &[usize]) {
        if counts.is_empty() {
            return;
        }
        let distinct: indexmap::IndexSet<usize> = counts.iter().copied().collect();
        for workload in &mut self.workloads {
            if let WorkloadKind::InProcess(_, threads) = &mut workload.kind
                && !threads.is_empty()
            {
                *threads = distinct.iter().copied().collect();
            }
        }
    }

    /// Makes every workload run these allocators and no others.
    pub fn replace_allocators(&mut self, allocators: Vec<AllocatorSpec>) {
        self.allocators = allocators;
        for workload in &mut self.workloads {
            workload.allocators = None;
        }
    }

    /// Fails if a library that the suite names cannot be found or used.
    pub fn check_libraries(&self) -> Result<()> {
        for spec in &self.allocators {
            if let AllocatorOrigin::Library(name) = &spec.origin
                && name != "weir"
            {
                Library::find(name, &self.folder).map_err(|error| {
                    Error::new(error).at(format_args!("the allocator {}", quoted(&spec.name)))
                })?;
            }
        }
        Ok(())
    }
}
