//! Reads the reports that the monitor library leaves in a watched run: one for each `exec` of a
//! program that loaded it. `workloads/monitor/src/report.rs` describes the format.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::binary::open_regular;

/// The variable that tells the library where to write.
pub const MONITOR_VARIABLE: &str = "WEIR_MONITOR";

/// A report starts with this many bytes of counters, whose sum is the number of allocations.
const COUNTERS_BYTES: usize = 4096;
/// Each counter is a `u64`, padded to a cache line of its own.
const BYTES_PER_COUNTER: usize = 128;
/// The counters, and three paths of up to 4096 bytes each.
const MAX_REPORT_BYTES: u64 = 4 * 4096;

/// What the monitor found in one program.
#[derive(Clone, Debug, PartialEq)]
pub struct MonitorReport {
    /// The allocations of the program, and of the processes that were forked from it.
    pub calls: u64,
    pub(super) executable: PathBuf,
    /// The first file in the loader's search order that has a `malloc`.
    /// It is the monitor, unless something came before that.
    pub(super) first_malloc: PathBuf,
    /// The file that the monitor passes the calls on to.
    pub(super) next_malloc: PathBuf,
}

impl MonitorReport {
    /// `None` if it is not whole, as when the program was killed while it started.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (counters, paths) = bytes.split_at_checked(COUNTERS_BYTES)?;
        let counts = counters.chunks(BYTES_PER_COUNTER).filter_map(|line| line.first_chunk());
        let calls = counts.map(|count| u64::from_ne_bytes(*count)).fold(0, u64::saturating_add);
        let paths = paths.strip_suffix(b"\0")?.split(|&byte| byte == 0);
        let mut paths = paths.map(|path| PathBuf::from(OsStr::from_bytes(path)));
        Some(Self {
            calls,
            executable: paths.next()?,
            first_malloc: paths.next()?,
            next_malloc: paths.next()?,
        })
    }
}

/// All the reports of a run, by the id of the process that wrote them, the oldest first.
#[derive(Default)]
pub struct MonitorReports(HashMap<i32, Vec<MonitorReport>>);

impl MonitorReports {
    pub fn read(folder: &Path) -> Self {
        let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
        let mut paths: Vec<_> = entries.map(|entry| entry.path()).collect();
        // A name is `PID-TIME`, and the time is padded to a fixed width, so this sorts by time.
        paths.sort();
        let mut reports = Self::default();
        for (pid, report) in paths.iter().filter_map(|path| read_one(path)) {
            reports.0.entry(pid).or_default().push(report);
        }
        reports
    }

    /// Takes out the oldest report that this process wrote while it ran this program.
    pub fn take(&mut self, pid: i32, executable: &Path) -> Option<MonitorReport> {
        let reports = self.0.get_mut(&pid)?;
        let index = reports.iter().position(|report| report.executable == executable)?;
        Some(reports.remove(index))
    }
}

fn read_one(path: &Path) -> Option<(i32, MonitorReport)> {
    let (pid, _time) = path.file_name()?.to_str()?.split_once('-')?;
    let mut bytes = Vec::new();
    open_regular(path).ok()?.take(MAX_REPORT_BYTES).read_to_end(&mut bytes).ok()?;
    Some((pid.parse().ok()?, MonitorReport::parse(&bytes)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_counters_add_up_and_a_report_that_is_cut_short_is_refused() {
        let mut bytes = vec![0; COUNTERS_BYTES];
        bytes[..8].copy_from_slice(&5u64.to_ne_bytes());
        bytes[3968..3976].copy_from_slice(&7u64.to_ne_bytes());
        bytes.extend(b"/bin/app\0/monitor.so\0/libc.so.6\0");
        let report = MonitorReport::parse(&bytes).unwrap();
        assert_eq!(report.calls, 12);
        assert_eq!(report.next_malloc, Path::new("/libc.so.6"));
        assert!((0..bytes.len()).all(|length| MonitorReport::parse(&bytes[..length]).is_none()));
    }
}
