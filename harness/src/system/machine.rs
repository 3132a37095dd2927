//! Describes this machine, from `/proc`, `/sys` and git.
//!
//! Each result stores a [`Machine`], so that figures from unlike machines are not compared by
//! mistake. The other functions give the limits within which a run must stay.

use std::process::{Command, Stdio};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::sysfs::{self, field, read, real_root};
use super::topology::{Chooser, CpuChoice};
use super::{cgroups, huge_pages};

/// Where and when a run was made.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Machine {
    pub processor: String,
    pub architecture: String,
    /// The cores that the run could use, within any quota.
    pub cores: usize,
    /// The CPUs that its workers ran on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpus: Option<CpuChoice>,
    pub memory_bytes: Option<u64>,
    pub kernel: String,
    pub page_size: u64,
    /// The mode of transparent huge pages: `always`, `madvise` or `never`.
    pub huge_pages: Option<String>,
    /// The version of the C library.
    pub glibc: String,
    /// The version of weir.
    pub weir: String,
    /// Whether the harness was built with optimization.
    pub optimized: bool,
    /// The `HEAD` of the git repository that the run was made in, if any.
    pub commit: Option<String>,
    /// That commit's time, in seconds since 1970.
    pub commit_time: Option<u64>,
    /// When the run began, in seconds since 1970.
    pub started: u64,
}

impl Machine {
    /// Describes this machine, for a run that begins now.
    pub fn now() -> Self {
        let cpuinfo = read("/proc/cpuinfo").unwrap_or_default();
        // x86-64 has the first of these fields, and aarch64 the second.
        let processor = ["model name", "CPU part"].iter().find_map(|name| field(&cpuinfo, name));
        let head = describe_commit("HEAD");
        Self {
            processor: processor.unwrap_or("unknown").into(),
            architecture: std::env::consts::ARCH.into(),
            cores: cores(),
            cpus: None,
            memory_bytes: bytes_in("/proc/meminfo", "MemTotal"),
            kernel: read("/proc/sys/kernel/osrelease").unwrap_or_default(),
            page_size: page_size(),
            huge_pages: huge_pages::transparent_mode(real_root()),
            glibc: glibc_version(),
            weir: env!("CARGO_PKG_VERSION").into(),
            optimized: !cfg!(debug_assertions),
            commit_time: head.as_ref().map(|head| head.time),
            commit: head.map(|head| head.id),
            started: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(),
        }
    }

    /// The CPUs that the user chose, if any.
    pub fn users_cpus(&self) -> Option<&[usize]> {
        let cpus = self.cpus.as_ref().filter(|cpus| cpus.chosen_by == Chooser::User)?;
        Some(&cpus.order)
    }

    /// The properties that affect ratios, in words. Runs are comparable if this is the same.
    pub fn kind(&self) -> String {
        let huge_pages = self.huge_pages.as_deref().unwrap_or("none");
        format!(
            "{}, {}, {} cores, {} KiB pages, huge pages {huge_pages}",
            self.processor,
            self.architecture,
            self.cores,
            self.page_size >> 10
        )
    }
}

/// A git commit.
pub(crate) struct Commit {
    pub id: String,
    /// Seconds since 1970.
    pub time: u64,
}

/// Looks `name`, such as `HEAD`, up in the git repository of the current folder.
pub(crate) fn describe_commit(name: &str) -> Option<Commit> {
    let mut git = Command::new("git");
    git.args([
        "log",
        "-1",
        "--no-show-signature",
        "--format=%H %ct",
        "--end-of-options",
        name,
        "--",
    ]);
    let output = git.stdin(Stdio::null()).output().ok()?;
    let text = String::from_utf8(output.stdout).ok()?;
    let (id, time) = text.trim().split_once(' ')?;
    Some(Commit { id: id.into(), time: time.parse().ok()? })
}

/// The size in bytes that a line such as `VmRSS: 12 kB` gives, in a file of `/proc`.
pub(crate) fn bytes_in(path: &str, name: &str) -> Option<u64> {
    sysfs::bytes_field(&read(path)?, name)
}

pub(crate) fn page_size() -> u64 {
    rustix::param::page_size() as u64
}

pub(crate) fn glibc_version() -> String {
    // SAFETY: the result is a static string.
    unsafe { std::ffi::CStr::from_ptr(libc::gnu_get_libc_version()) }.to_string_lossy().into()
}

/// The cores that this process may use, within any quota.
pub(crate) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// The bytes of memory that a run may use, or `u64::MAX` if that is not known.
pub(crate) fn available_memory() -> u64 {
    let available = bytes_in("/proc/meminfo", "MemAvailable").unwrap_or(u64::MAX);
    available.min(cgroups::memory_limit(real_root()).unwrap_or(u64::MAX))
}
