//! Measures and limits the memory of the worker's own process.
//!
//! The figures are resident memory (RSS) as `/proc` gives it, less a baseline from before the job
//! starts. So they need no help from the allocator, and mean the same for every one.
//!
//! The kernel's RSS leaves out hugetlb pages, so those are added. It keeps no peak of them, so they
//! count toward a peak only when they are sampled.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::model::result::{Held, MemoryDetail, Sample};
use crate::system::machine::bytes_in;
use crate::system::sysfs;

const STATUS: &str = "/proc/self/status";
const ROLLUP: &str = "/proc/self/smaps_rollup";
/// Writing this to `/proc/self/clear_refs` resets the kernel's record of the peak RSS.
const RESET_PEAK: &str = "5";
const SAMPLE_INTERVAL: Duration = Duration::from_millis(1);
/// The most samples that are kept: enough for a plot, and few enough to store in each result.
const MAX_SAMPLES: usize = 200;

/// What a process has resident.
#[derive(Clone, Copy)]
struct Resident {
    rss_bytes: u64,
    hugetlb_bytes: u64,
}

impl Resident {
    fn now() -> Option<Self> {
        Self::parse(&sysfs::read(STATUS)?)
    }

    fn parse(status: &str) -> Option<Self> {
        Some(Self {
            rss_bytes: sysfs::bytes_field(status, "VmRSS")?,
            hugetlb_bytes: sysfs::bytes_field(status, "HugetlbPages").unwrap_or(0),
        })
    }

    fn bytes_above(self, earlier: Self) -> u64 {
        let total = |resident: Self| resident.rss_bytes + resident.hugetlb_bytes;
        total(self).saturating_sub(total(earlier))
    }
}

/// Resident memory before the allocator is first used. Its methods give figures above that.
pub(super) struct MemoryBaseline {
    /// `None` if `/proc` does not tell.
    resident: Option<Resident>,
    /// Whether the kernel's record of the peak starts from here.
    is_peak_reset: bool,
}

impl MemoryBaseline {
    pub fn take() -> Self {
        prefault_mapped_files();
        let is_peak_reset = std::fs::write("/proc/self/clear_refs", RESET_PEAK).is_ok();
        Self { resident: Resident::now(), is_peak_reset }
    }

    /// The peak since the baseline, as the kernel recorded it, if that is known.
    pub fn peak_bytes(&self) -> Option<u64> {
        if !self.is_peak_reset {
            return None;
        }
        Some(bytes_in(STATUS, "VmHWM")?.saturating_sub(self.resident?.rss_bytes))
    }

    /// What is resident now, or 0 if that is not known.
    pub fn current_bytes(&self) -> u64 {
        match (Resident::now(), self.resident) {
            (Some(current), Some(baseline)) => current.bytes_above(baseline),
            _ => 0,
        }
    }

    /// Runs `work` while another thread samples memory, and gives its result and the samples.
    /// `live_bytes` tells how much the workload has allocated and not yet freed.
    pub fn sample_during<T>(
        &self,
        live_bytes: impl Fn() -> Option<u64> + Sync,
        work: impl FnOnce() -> T,
    ) -> (T, MemoryDetail) {
        let is_done = AtomicBool::new(false);
        let start = Instant::now();
        let (result, mut detail) = std::thread::scope(|scope| {
            let sampler = scope.spawn(|| self.sample_until(&is_done, start, &live_bytes));
            let result = work();
            is_done.store(true, Relaxed);
            (result, sampler.join().unwrap_or_default())
        });
        // The true peak may have come between two samples.
        detail.peak_rss_bytes = detail.peak_rss_bytes.max(self.peak_bytes().unwrap_or(0));
        (result, detail)
    }

    /// Samples until `is_done` is set, and once after. Every sample counts toward the peaks, but the
    /// longer the work takes, the fewer are kept, so that those kept cover it evenly.
    fn sample_until(
        &self,
        is_done: &AtomicBool,
        start: Instant,
        live_bytes: impl Fn() -> Option<u64>,
    ) -> MemoryDetail {
        let mut detail = MemoryDetail::default();
        let mut keep_every = 1;
        for index in 0u64.. {
            let is_last = is_done.load(Relaxed);
            let sample = Sample {
                ms: start.elapsed().as_micros() as f64 / 1000.0,
                live_bytes: live_bytes(),
                rss_bytes: self.current_bytes(),
            };
            detail.peak_rss_bytes = detail.peak_rss_bytes.max(sample.rss_bytes);
            detail.peak_live_bytes = detail.peak_live_bytes.max(sample.live_bytes);
            if index % keep_every == 0 || is_last {
                detail.samples.push(sample);
            }
            if is_last {
                break;
            }
            if detail.samples.len() == MAX_SAMPLES {
                detail.samples = detail.samples.into_iter().step_by(2).collect();
                keep_every *= 2;
            }
            std::thread::sleep(SAMPLE_INTERVAL);
        }
        detail
    }

    /// Reads what the process still holds at each of these times, in milliseconds from now. After
    /// everything is freed, that shows how soon an allocator returns memory to the kernel.
    pub fn held_after(&self, waits_ms: &[u64]) -> Vec<Held> {
        let start = Instant::now();
        let mut readings = Vec::with_capacity(waits_ms.len());
        for &after_ms in waits_ms {
            std::thread::sleep(Duration::from_millis(after_ms).saturating_sub(start.elapsed()));
            readings.push(Held {
                after_ms,
                rss_bytes: self.current_bytes(),
                lazy_free_bytes: bytes_in(ROLLUP, "LazyFree"),
                huge_page_bytes: bytes_in(ROLLUP, "AnonHugePages"),
            });
        }
        readings
    }
}

/// Makes all code and constants resident now, so that neither their pages nor their faults count as
/// an allocator's.
fn prefault_mapped_files() {
    let maps = sysfs::read("/proc/self/maps").unwrap_or_default();
    // A line starts with `START-END` in hexadecimal. That of a mapped file ends with its path.
    for line in maps.lines().filter(|line| line.contains(" /")) {
        let mut addresses = line.split([' ', '-']).map(|word| usize::from_str_radix(word, 16));
        let Some(Ok(start)) = addresses.next() else { continue };
        let Some(Ok(end)) = addresses.next() else { continue };
        // SAFETY: this advice only reads.
        unsafe { libc::madvise(start as *mut _, end - start, libc::MADV_POPULATE_READ) };
    }
}

/// A limit on private writable mappings (`RLIMIT_DATA`), for jobs that run out of memory on purpose.
/// It is enforced only within a slice, so that the worker itself can allocate between slices.
pub(super) struct DataLimit {
    /// The limit that the process had, which is restored after each slice.
    original: Rlimit,
    bytes: u64,
}

impl DataLimit {
    /// A limit that lets the process map `allowance` bytes more than it has now.
    pub fn above_current_use(allowance: u64) -> io::Result<Self> {
        let original = getrlimit(Resource::Data);
        let in_use = bytes_in(STATUS, "VmData")
            .ok_or_else(|| io::Error::other("/proc does not give VmData"))?;
        let hard_limit = original.maximum.unwrap_or(u64::MAX);
        Ok(Self { original, bytes: (in_use + allowance).min(hard_limit) })
    }

    /// Runs `work` under the limit.
    pub fn enforce_during<T>(&self, work: impl FnOnce() -> T) -> T {
        // Any process may move its soft limit within its hard one, so errors are not expected.
        let _ = setrlimit(Resource::Data, Rlimit { current: Some(self.bytes), ..self.original });
        let result = work();
        let _ = setrlimit(Resource::Data, self.original);
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hugetlb_pages_are_resident_too() {
        let before = Resident::parse("VmRSS:\t    5000 kB\nHugetlbPages:\t    2048 kB").unwrap();
        let after = Resident::parse("VmRSS:\t    5100 kB\nHugetlbPages:\t   65536 kB").unwrap();
        assert_eq!(after.bytes_above(before), (100 + 63_488) * 1024);
        assert!(Resident::parse("VmRSS:\t    5000 kB").is_some());
    }
}
