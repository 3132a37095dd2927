//! Describes this machine, from `/proc`, `/sys` and git.
//!
//! Each result stores a [`Machine`], so that figures from unlike machines are not compared by
//! mistake. The other functions give the limits within which a run must stay.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

/// Version 1 of control groups reports "no limit" as a huge number. From this up, it means that.
const CGROUP_UNLIMITED: u64 = 1 << 60;

/// Where and when a run was made.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Machine {
    pub processor: String,
    pub architecture: String,
    /// The cores that the run could use, within any quota.
    pub cores: usize,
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
            memory_bytes: bytes_in("/proc/meminfo", "MemTotal"),
            kernel: read("/proc/sys/kernel/osrelease").unwrap_or_default(),
            page_size: page_size(),
            huge_pages: huge_page_mode(),
            glibc: glibc_version(),
            weir: env!("CARGO_PKG_VERSION").into(),
            optimized: !cfg!(debug_assertions),
            commit_time: head.as_ref().map(|head| head.time),
            commit: head.map(|head| head.id),
            started: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(),
        }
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

/// The text of a file in `/proc` or `/sys`, trimmed. `None` if it cannot be read.
pub(crate) fn read(path: &str) -> Option<String> {
    fs::read_to_string(path).ok().map(|text| text.trim().to_owned())
}

/// The value of the first line of `text` that reads `name: value`.
fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.lines()
        .filter_map(|line| line.split_once(':'))
        .find(|(key, _)| key.trim() == name)
        .map(|(_, value)| value.trim())
}

/// The size in bytes that a line such as `VmRSS: 12 kB` gives, in a file of `/proc`.
pub(crate) fn bytes_in(path: &str, name: &str) -> Option<u64> {
    let text = read(path)?;
    let kib: u64 = field(&text, name)?.strip_suffix(" kB")?.parse().ok()?;
    Some(kib * 1024)
}

pub(crate) fn page_size() -> u64 {
    rustix::param::page_size() as u64
}

pub(crate) fn glibc_version() -> String {
    // SAFETY: the result is a static string.
    unsafe { std::ffi::CStr::from_ptr(libc::gnu_get_libc_version()) }.to_string_lossy().into()
}

/// The mode of transparent huge pages, if the kernel has them.
pub(crate) fn huge_page_mode() -> Option<String> {
    // The mode in force is in brackets: `always [madvise] never`.
    let modes = read("/sys/kernel/mm/transparent_hugepage/enabled")?;
    modes.split(['[', ']']).nth(1).map(str::to_owned)
}

/// The cores that this process may use, within any quota.
pub(crate) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// The text of the file `name` in this process's control group (version 2), and in each group above
/// it, since their limits apply too.
pub(crate) fn cgroup_files(name: &str) -> Vec<String> {
    let memberships = read("/proc/self/cgroup").unwrap_or_default();
    let own_group = memberships.lines().find_map(|line| line.strip_prefix("0::")).unwrap_or("/");
    Path::new(own_group)
        .ancestors()
        .filter_map(|group| read(&format!("/sys/fs/cgroup{}/{name}", group.display())))
        .collect()
}

/// The tightest memory limit of this process's control groups, in bytes.
pub(crate) fn cgroup_memory_limit() -> Option<u64> {
    let version_1_limit = read("/sys/fs/cgroup/memory/memory.limit_in_bytes");
    let version_2_limits = cgroup_files("memory.max");
    version_2_limits
        .into_iter()
        .chain(version_1_limit)
        .filter_map(|text| text.parse().ok())
        .filter(|&bytes| bytes < CGROUP_UNLIMITED)
        .min()
}

/// The bytes of memory that a run may use, or `u64::MAX` if that is not known.
pub(crate) fn available_memory() -> u64 {
    let available = bytes_in("/proc/meminfo", "MemAvailable").unwrap_or(u64::MAX);
    available.min(cgroup_memory_limit().unwrap_or(u64::MAX))
}
