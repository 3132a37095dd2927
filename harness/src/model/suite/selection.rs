//! Applies the command line's choices to a suite that has been read: which allocators and workloads
//! to run, and with how many threads. A name may also bring in an allocator that the suite lacks.

use std::path::Path;

use super::{AllocatorOrigin, AllocatorSpec, MAX_CASES, Suite, WorkloadKind};
use crate::base::error::{Context, Error, Result, quoted, unknown};
use crate::base::streams::warn;
use crate::model::command::PROGRAM;
use crate::model::registry::Registry;
use crate::system::libraries::{Library, LoadError, elf_kind, find_build};

/// The names in comma-separated `lists`. A comma in a swept name's brackets, as in `w[a=1,b=2]`,
/// does not separate, and a list that `is_known` as a whole is one name.
fn split_names(lists: &[String], is_known: impl Fn(&str) -> bool) -> Vec<String> {
    let mut names = Vec::new();
    for list in lists {
        if is_known(list) {
            names.push(list.clone());
            continue;
        }
        let mut open_brackets = 0;
        let mut start = 0;
        for (index, letter) in list.char_indices() {
            match letter {
                '[' => open_brackets += 1,
                ']' => open_brackets -= 1,
                ',' if open_brackets <= 0 => {
                    names.push(list[start..index].trim().to_owned());
                    start = index + 1;
                }
                _ => {}
            }
        }
        names.push(list[start..].trim().to_owned());
    }
    names
}

impl Suite {
    /// The allocators that a name on the command line stands for: the suite's of that name or
    /// sweep, or else a built-in or known one, or else a file. Settings may follow in brackets, as
    /// in `weir[huge_pages=never]`.
    pub fn allocators_named(&self, name: &str, registry: &Registry) -> Result<Vec<AllocatorSpec>> {
        let in_suite: Vec<_> =
            self.allocators.iter().filter(|spec| spec.answers_to(name)).cloned().collect();
        if !in_suite.is_empty() {
            return Ok(in_suite);
        }
        if let Some(spec) = AllocatorSpec::by_name(name, registry) {
            return Ok(vec![spec]);
        }
        let path = Path::new(name);
        let find_base = |base: &str| self.one_allocator_named(base, registry);
        if !path.is_file()
            && let Some(spec) = AllocatorSpec::with_settings_in_place(name, find_base)
        {
            return Ok(vec![spec?]);
        }
        let origin = if name.contains('/') || path.is_file() {
            let absolute = std::path::absolute(path).context(name)?.to_string_lossy().into();
            let is_library = elf_kind(path).is_ok_and(|kind| kind.is_library);
            if self.runs_builds() && path.is_file() && !is_library {
                AllocatorOrigin::Program(absolute)
            } else {
                AllocatorOrigin::Library(absolute)
            }
        } else if name.contains(".so") {
            AllocatorOrigin::Library(name.into())
        } else {
            let known =
                self.allocators.iter().map(|spec| spec.name.as_str()).chain(registry.names());
            return Err(unknown("allocator", name, known.collect::<indexmap::IndexSet<_>>()));
        };
        Ok(vec![AllocatorSpec::new(name, origin)])
    }

    /// The allocator that the part of a name before its brackets stands for. It must be a single
    /// one, and not a whole sweep.
    fn one_allocator_named(&self, name: &str, registry: &Registry) -> Result<AllocatorSpec> {
        let in_suite = self.allocators.iter().find(|spec| spec.name == name).cloned();
        match in_suite.or_else(|| AllocatorSpec::by_name(name, registry)) {
            Some(spec) => Ok(spec),
            None => self.gate_side(name, registry),
        }
    }

    /// Whether some workload runs `{program}`. The path of an executable then means a build of the
    /// user's program, with an allocator inside.
    fn runs_builds(&self) -> bool {
        self.workloads.iter().any(|spec| match &spec.kind {
            WorkloadKind::Command(workload) => workload.mentions(PROGRAM),
            WorkloadKind::InProcess(..) => false,
        })
    }

    /// The one allocator that `name` stands for, as one of the two that `weir gate` compares. The
    /// path of an executable means the allocator in that build of weir.
    pub fn gate_side(&self, name: &str, registry: &Registry) -> Result<AllocatorSpec> {
        match &self.allocators_named(name, registry)?[..] {
            [spec @ AllocatorSpec { origin: AllocatorOrigin::Library(path), .. }]
                if elf_kind(Path::new(path)).is_ok_and(|kind| !kind.is_library) =>
            {
                let origin = AllocatorOrigin::Build(std::path::absolute(path).context(path)?);
                Ok(AllocatorSpec { origin, ..spec.clone() })
            }
            [one] => Ok(one.clone()),
            many => Err(Error::new(format!("{} is a sweep", quoted(name)))
                .help(format!("name one of it, such as {}", many[0].name))),
        }
    }

    /// Keeps only the allocators in these comma-separated lists, or all if there are none.
    pub fn select_allocators(&mut self, lists: &[String], registry: &Registry) -> Result<()> {
        let mut chosen = indexmap::IndexMap::new();
        for name in split_names(lists, |name| self.allocators.iter().any(|spec| spec.name == name))
        {
            chosen.extend(
                self.allocators_named(&name, registry)?
                    .into_iter()
                    .map(|spec| (spec.name.clone(), spec)),
            );
        }
        if chosen.is_empty() {
            return Ok(());
        }
        // A workload with its own list runs the chosen allocators that are on it, and also those
        // that the suite did not have.
        let is_new = |name: &String| self.allocators.iter().all(|spec| spec.name != *name);
        for list in self.workloads.iter_mut().filter_map(|spec| spec.allocators.as_mut()) {
            *list =
                chosen.keys().filter(|name| list.contains(name) || is_new(name)).cloned().collect();
        }
        self.workloads.retain(|spec| spec.allocators.as_ref().is_none_or(|list| !list.is_empty()));
        self.baseline.take_if(|name| !chosen.contains_key(name));
        self.allocators = chosen.into_values().collect();
        if self.allocators.len() > MAX_CASES {
            return Err(Error::new(format!("more than {MAX_CASES} allocators are chosen")));
        }
        if self.workloads.is_empty() {
            return Err(Error::new("no chosen workload runs any of the chosen allocators"));
        }
        Ok(())
    }

    /// Keeps only the workloads in these comma-separated lists, or all if there are none.
    pub fn select_workloads(&mut self, lists: &[String]) -> Result<()> {
        let wanted = split_names(lists, |name| self.workloads.iter().any(|spec| spec.name == name));
        if let Some(name) = wanted
            .iter()
            .find(|name| !self.workloads.iter().any(|spec| super::answers_to(&spec.name, name)))
        {
            return Err(unknown("workload", name, self.workloads.iter().map(|spec| &spec.name)));
        }
        self.workloads.retain(|spec| {
            wanted.is_empty() || wanted.iter().any(|name| super::answers_to(&spec.name, name))
        });
        Ok(())
    }

    /// Gives every pattern these numbers of threads in place of its own, unless there are none. One
    /// that also runs as processes gets the same numbers of those.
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
                if !workload.processes.is_empty() {
                    workload.processes = threads.clone();
                }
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

    /// Leaves out the known libraries that are not installed. A shipped suite names those that are
    /// worth comparing, and must run on any machine.
    pub(super) fn drop_missing_libraries(&mut self) {
        for spec in std::mem::take(&mut self.allocators) {
            if let AllocatorOrigin::Library(name) = &spec.origin
                && name != "weir"
                && let Err(error @ LoadError::NotInstalled { .. }) =
                    Library::find(name, &self.folder)
            {
                warn(format_args!("{} is left out: {error}", spec.name));
                for list in self.workloads.iter_mut().filter_map(|it| it.allocators.as_mut()) {
                    list.retain(|name| *name != spec.name);
                }
                self.baseline.take_if(|name| *name == spec.name);
            } else {
                self.allocators.push(spec);
            }
        }
    }

    /// Fails if a library or a program that the suite names cannot be found or used.
    pub fn check_libraries(&self) -> Result<()> {
        for spec in &self.allocators {
            let found = match &spec.origin {
                // weir's own library is built into this program, so it cannot be missing.
                AllocatorOrigin::Library(name) if name != "weir" => {
                    Library::find(name, &self.folder).map(drop)
                }
                AllocatorOrigin::Program(name) => find_build(name, &self.folder).map(drop),
                _ => Ok(()),
            };
            let place = format!("the allocator {}", quoted(&spec.name));
            found.map_err(|error| Error::new(error).at(place))?;
        }
        Ok(())
    }
}
