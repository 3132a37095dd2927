//! A workload that runs real programs: a command, or a service with its load.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use indexmap::IndexMap;

use super::metric::MetricSpec;
use crate::system::libraries::inherited_path;

/// A program and its arguments. No shell reads them.
pub(crate) type Words = Vec<OsString>;

// Placeholders, which a suite may put in a program's words and settings. They stand for a server's
// port, a scratch folder, and the path that an allocator's `program` key gives.
pub(crate) const PORT: &str = "{port}";
pub(crate) const DIR: &str = "{dir}";
pub(crate) const PROGRAM: &str = "{program}";

/// On the command line, it stands for each value of `--input` in turn.
pub(crate) const INPUT: &str = "{input}";

pub(crate) const MAX_WARMUP: u64 = 1000;
pub(crate) const MAX_ROUNDS: u64 = 10_000;

/// The signals that can stop a service, by the names that a suite uses.
pub(crate) const STOP_SIGNALS: [(&str, i32); 7] = [
    ("TERM", libc::SIGTERM),
    ("INT", libc::SIGINT),
    ("QUIT", libc::SIGQUIT),
    ("HUP", libc::SIGHUP),
    ("USR1", libc::SIGUSR1),
    ("USR2", libc::SIGUSR2),
    ("KILL", libc::SIGKILL),
];

/// What runs under each allocator, and what runs around it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct CommandWorkload {
    /// The command, or the server.
    pub words: Words,
    pub stdin: Option<PathBuf>,
    pub directory: Option<PathBuf>,
    pub env: IndexMap<String, String>,
    /// Runs before each run of the command, or each start of the server.
    pub prepare: Option<Words>,
    /// Runs after each of those has ended.
    pub cleanup: Option<Words>,
    /// How many runs of the command, or of the load against each server, are thrown away.
    pub warmup: usize,
    /// The statuses with which the command, or the load, may exit.
    pub exit_codes: Vec<u8>,
    pub metrics: Vec<MetricSpec>,
    /// Programs without which the workload is skipped, each with the package that has it.
    pub packages: IndexMap<String, String>,
    /// Folders to look for programs in, after those of `PATH`. They may have wildcards.
    pub path: Vec<String>,
    /// `None` for a command that runs to its end.
    pub service: Option<Service>,
}

/// How a server is started, loaded and stopped.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Service {
    pub ready: Readiness,
    /// Runs once against each server when it is ready, and is not measured.
    pub setup: Option<Words>,
    pub load: Words,
    /// The measured runs of the load against each server.
    pub rounds: usize,
    /// The wait before the last reading of memory.
    pub idle: Duration,
    /// A name in [`STOP_SIGNALS`].
    pub stop: &'static str,
    /// The account that the server and its hooks run as, if weir is root.
    pub user: Option<String>,
    /// Files to write into the server's scratch folder, by name.
    pub files: IndexMap<String, String>,
}

/// How weir knows that a server can take its load.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Readiness {
    /// It listens on its port.
    Port,
    /// Its output matches this regular expression.
    Output(String),
    /// This command succeeds.
    Command(Words),
}

impl CommandWorkload {
    /// A command with every default.
    pub fn new(words: Words) -> Self {
        Self {
            words,
            stdin: None,
            directory: None,
            env: IndexMap::new(),
            prepare: None,
            cleanup: None,
            warmup: 0,
            exit_codes: vec![0],
            metrics: Vec::new(),
            packages: IndexMap::new(),
            path: Vec::new(),
            service: None,
        }
    }

    /// Whether this placeholder appears in the measured program's words, variables or files.
    pub fn mentions(&self, placeholder: &str) -> bool {
        let files = self.service.iter().flat_map(|service| service.files.values());
        self.words.iter().any(|word| word.to_string_lossy().contains(placeholder))
            || self.env.values().chain(files).any(|text| text.contains(placeholder))
    }

    /// The commands that run beside the measured one, each with its key in a suite.
    pub fn helpers(&self) -> Vec<(&'static str, &Words)> {
        let mut helpers = Vec::new();
        helpers.extend(self.prepare.as_ref().map(|words| ("prepare", words)));
        helpers.extend(self.cleanup.as_ref().map(|words| ("cleanup", words)));
        if let Some(service) = &self.service {
            if let Readiness::Command(words) = &service.ready {
                helpers.push(("ready", words));
            }
            helpers.extend(service.setup.as_ref().map(|words| ("setup", words)));
            helpers.push(("load", &service.load));
        }
        helpers
    }

    /// The value of `PATH` for all its programs.
    pub fn search_path(&self) -> OsString {
        let mut search = self.env.get("PATH").map_or_else(inherited_path, OsString::from);
        for pattern in &self.path {
            let mut folders: Vec<_> = glob::glob(pattern).into_iter().flatten().flatten().collect();
            // Where folders are named after versions, as PostgreSQL's are, the newest comes first.
            // Lengths are compared first, so that `10` counts as newer than `9`.
            folders.sort_by_key(|folder| (folder.as_os_str().len(), folder.clone()));
            for folder in folders.iter().rev() {
                search.push(":");
                search.push(folder);
            }
        }
        search
    }
}

impl Service {
    pub const DEFAULT_ROUNDS: usize = 5;
    pub const DEFAULT_IDLE: Duration = Duration::from_secs(1);

    /// A service with every default.
    pub fn new(load: Words) -> Self {
        Self {
            ready: Readiness::Port,
            setup: None,
            load,
            rounds: Self::DEFAULT_ROUNDS,
            idle: Self::DEFAULT_IDLE,
            stop: "TERM",
            user: None,
            files: IndexMap::new(),
        }
    }

    pub fn stop_signal(&self) -> i32 {
        let found = STOP_SIGNALS.iter().find(|(name, _)| *name == self.stop);
        found.map_or(libc::SIGTERM, |&(_, number)| number)
    }
}

/// The values of the placeholders for one running instance. One with no value stays as typed.
#[derive(Clone, Debug, Default)]
pub(crate) struct Placeholders {
    pub port: Option<u16>,
    pub dir: Option<PathBuf>,
    pub program: Option<PathBuf>,
}

impl Placeholders {
    /// Replaces each placeholder in a word. What is put in is not searched again.
    pub fn fill(&self, word: impl AsRef<OsStr>) -> OsString {
        let port = self.port.map(|port| OsString::from(port.to_string()));
        let values = [
            (PORT, port.as_deref()),
            (DIR, self.dir.as_deref().map(Path::as_os_str)),
            (PROGRAM, self.program.as_deref().map(Path::as_os_str)),
        ];
        let mut filled = Vec::new();
        let mut rest = word.as_ref().as_bytes();
        while let [first, after_first @ ..] = rest {
            let found = values
                .iter()
                .find_map(|&(name, value)| Some((value?, rest.strip_prefix(name.as_bytes())?)));
            if let Some((value, after_placeholder)) = found {
                filled.extend(value.as_bytes());
                rest = after_placeholder;
            } else {
                filled.push(*first);
                rest = after_first;
            }
        }
        OsString::from_vec(filled)
    }

    pub fn fill_all(&self, words: &[OsString]) -> Words {
        words.iter().map(|word| self.fill(word)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_placeholders_with_values_are_replaced_and_only_once() {
        let values = Placeholders { port: Some(80), dir: Some("/{port}".into()), program: None };
        assert_eq!(values.fill("http://h:{port}/{port}"), "http://h:80/80");
        assert_eq!(values.fill("{dir}/x"), "/{port}/x");
        assert_eq!(
            values.fill("{{port}} {} {PORT} {program} {port"),
            "{80} {} {PORT} {program} {port"
        );
    }
}
