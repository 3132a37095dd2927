//! A command or a service that has been checked against this machine, before anything runs.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use super::command::{CommandWorkload, DIR, PROGRAM};
use super::suite::{AllocatorOrigin, AllocatorSpec};
use crate::base::error::{Context, Error, Result, quoted};
use crate::system::libraries::{LoadError, Program, locate_program};
use crate::system::processes::User;

/// A workload whose programs, folder and user have been found.
#[derive(Clone, Debug)]
pub(crate) struct CommandPlan {
    pub workload: CommandWorkload,
    /// Where its programs run. It may be the placeholder `{dir}`.
    pub directory: PathBuf,
    /// The `PATH` of its programs.
    pub search_path: OsString,
    /// Whom the server runs as, if that is not the user who runs weir.
    pub user: Option<User>,
    /// Whether `{port}`, `{dir}` and `{program}` are replaced in its words.
    pub has_placeholders: bool,
    /// Why it is not run on this machine.
    pub skip_reason: Option<String>,
}

impl CommandPlan {
    /// Checks `workload`, whose paths must not depend on the current folder. `allocators` are those
    /// that will run it. A missing package is no error: it sets `skip_reason`.
    pub fn new(workload: CommandWorkload, allocators: &[AllocatorSpec]) -> Result<Self> {
        // A *build* is a version of the user's program that has an allocator linked in.
        let is_build = |spec: &AllocatorSpec| matches!(spec.origin, AllocatorOrigin::Program(_));
        let mut plan = Self {
            directory: workload.directory.clone().unwrap_or_default(),
            search_path: workload.search_path(),
            user: None,
            has_placeholders: workload.service.is_some() || allocators.iter().any(is_build),
            skip_reason: None,
            workload,
        };
        plan.skip_reason = plan.missing_packages();
        if plan.skip_reason.is_some() {
            return Ok(plan);
        }
        let wants_build = plan.workload.words[0] == PROGRAM
            || plan.has_placeholders && plan.workload.mentions(PROGRAM);
        if wants_build && !allocators.iter().any(is_build) {
            return Err(Error::new(
                "it runs {program}, and none of its allocators has a `program`",
            )
            .help("add an allocator such as {name: mine, program: target/release/app}"));
        }
        plan.check_files()?;
        plan.check_programs()?;
        plan.user = plan.find_user()?;
        Ok(plan)
    }

    /// A plan that no real runner can run, for the fake one.
    #[cfg(test)]
    pub fn placeholder() -> Self {
        Self {
            workload: CommandWorkload::new(Vec::new()),
            directory: PathBuf::new(),
            search_path: OsString::new(),
            user: None,
            has_placeholders: false,
            skip_reason: None,
        }
    }

    /// Whether the program that this word names cannot be looked up in advance, because its path
    /// depends on the allocator or on a run's scratch folder.
    pub fn is_made_for_each_run(&self, word: &OsStr) -> bool {
        let text = word.to_string_lossy();
        let has_placeholder = text.contains(PROGRAM) || text.contains(DIR);
        let is_in_scratch = self.directory == Path::new(DIR) && Path::new(word).is_relative();
        self.has_placeholders && (has_placeholder || is_in_scratch && text.contains('/'))
    }

    /// The reason to skip the workload, if a program in its `packages` is not installed.
    fn missing_packages(&self) -> Option<String> {
        let is_missing = |(program, _): &(&String, &String)| {
            locate_program(program.as_ref(), &self.search_path, &self.directory).is_err()
        };
        let missing: Vec<_> = self.workload.packages.iter().filter(is_missing).collect();
        let (program, _) = missing.first()?;
        let mut packages: Vec<_> = missing.iter().map(|(_, package)| package.as_str()).collect();
        packages.dedup();
        Some(format!("skipped, as {program} is not installed; install {}", packages.join(" and ")))
    }

    fn check_files(&self) -> Result<()> {
        if !(self.has_placeholders && self.directory == Path::new(DIR)) {
            std::fs::read_dir(&self.directory).context(self.directory.display())?;
        }
        if let Some(path) = &self.workload.stdin
            && (!path.is_file() || std::fs::File::open(path).is_err())
        {
            let cause = "standard input must be a readable file, so that each run gets the same";
            return Err(Error::new(cause).at(path.display()));
        }
        Ok(())
    }

    fn check_programs(&self) -> Result<()> {
        // `prepare` may build a program that is named by its path.
        let can_be_checked = |word: &OsStr| {
            let may_be_built =
                self.workload.prepare.is_some() && word.as_encoded_bytes().contains(&b'/');
            !self.is_made_for_each_run(word) && !may_be_built
        };
        let words = &self.workload.words;
        if can_be_checked(&words[0]) {
            match Program::find_in(words, &self.directory, &self.search_path) {
                // A program that ignores preloads may still start others that do the work.
                Ok(_) | Err(LoadError::Unfit { .. }) => {}
                Err(error) => return Err(Error::new(error)),
            }
        }
        for (key, words) in self.workload.helpers() {
            if can_be_checked(&words[0]) {
                locate_program(&words[0], &self.search_path, &self.directory)
                    .map_err(|error| Error::new(error).at(quoted(key)))?;
            }
        }
        Ok(())
    }

    /// The user that a service is to run as. Only root can change user, so others ignore the key.
    fn find_user(&self) -> Result<Option<User>> {
        let name = self.workload.service.as_ref().and_then(|service| service.user.as_ref());
        match name {
            Some(name) if User::can_be_changed() => match User::named(name) {
                Some(user) => Ok(Some(user)),
                None => Err(Error::new(format!("there is no user {}", quoted(name)))),
            },
            _ => Ok(None),
        }
    }
}
