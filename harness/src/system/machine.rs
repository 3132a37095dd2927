//! What the kernel says of this machine.

use std::fs;
use std::process::{Command, Stdio};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

/// Where and when a run was made.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Machine {
    pub processor: String,
    pub architecture: String,
    pub cores: usize,
    pub memory_bytes: Option<u64>,
    pub kernel: String,
    pub page_size: u64,
    pub huge_pages: Option<String>,
    pub glibc: String,
    pub weir: String,
    /// Whether the harness was built with optimization.
    pub optimized: bool,
    /// Of the git repository that the run was made in, with its time in seconds since 1970.
    pub commit: Option<String>,
    pub commit_time: Option<u64>,
    pub started: u64,
}

impl Machine {
    pub fn now() -> Self {
        let cpuinfo = read("/proc/cpuinfo").unwrap_or_default();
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

    /// What must be the same for two runs' ratios to be alike.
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

/// Looks a commit up in the repository that we are in.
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
    let text = String::from_utf8(git.stdin(Stdio::null()).output().ok()?.stdout).ok()?;
    let (id, time) = text.trim().split_once(' ')?;
    Some(Commit { id: id.into(), time: time.parse().ok()? })
}

pub(crate) fn read(path: &str) -> Option<String> {
    fs::read_to_string(path).ok().map(|text| text.trim().to_owned())
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.lines()
        .filter_map(|line| line.split_once(':'))
        .find(|(key, _)| key.trim() == name)
        .map(|it| it.1.trim())
}

/// A line such as `VmRSS: 12 kB` of a file in `/proc`.
pub(crate) fn bytes_in(path: &str, name: &str) -> Option<u64> {
    Some(field(&read(path)?, name)?.strip_suffix(" kB")?.parse::<u64>().ok()? << 10)
}

pub(crate) fn page_size() -> u64 {
    rustix::param::page_size() as u64
}

pub(crate) fn glibc_version() -> String {
    // SAFETY: the result is a static string.
    unsafe { std::ffi::CStr::from_ptr(libc::gnu_get_libc_version()) }.to_string_lossy().into()
}

pub(crate) fn huge_page_mode() -> Option<String> {
    Some(read("/sys/kernel/mm/transparent_hugepage/enabled")?.split(['[', ']']).nth(1)?.into())
}

/// The cores that this process may use, within any quota.
pub(crate) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// A file of this process's control group, and of each group above it.
pub(crate) fn cgroup_files(name: &str) -> Vec<String> {
    let groups = read("/proc/self/cgroup").unwrap_or_default();
    let own = std::path::Path::new(
        groups.lines().find_map(|line| line.strip_prefix("0::")).unwrap_or("/"),
    );
    own.ancestors()
        .filter_map(|group| read(&format!("/sys/fs/cgroup{}/{name}", group.display())))
        .collect()
}

pub(crate) fn cgroup_memory_limit() -> Option<u64> {
    let old = read("/sys/fs/cgroup/memory/memory.limit_in_bytes");
    cgroup_files("memory.max")
        .into_iter()
        .chain(old)
        .filter_map(|it| it.parse().ok())
        .filter(|&it| it < 1 << 60)
        .min()
}

pub(crate) fn available_memory() -> u64 {
    bytes_in("/proc/meminfo", "MemAvailable")
        .into_iter()
        .chain(cgroup_memory_limit())
        .min()
        .unwrap_or(u64::MAX)
}
