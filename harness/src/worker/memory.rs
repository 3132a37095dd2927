//! A worker's own memory: measuring it, and limiting it.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::model::result::{Held, MemoryDetail, Sample};
use crate::system::machine::{self, bytes_in};

const STATUS: &str = "/proc/self/status";
const ROLLUP: &str = "/proc/self/smaps_rollup";
const MAX_SAMPLES: usize = 200;

/// Resident memory before the allocator is first used.
pub(super) struct MemoryBaseline {
    bytes: Option<u64>,
    /// Whether the kernel's record of the peak starts from here.
    is_reset: bool,
}

/// Maps in all code and constants now, so that neither their pages nor their faults count as an
/// allocator's.
fn touch_files() {
    for line in machine::read("/proc/self/maps")
        .unwrap_or_default()
        .lines()
        .filter(|line| line.contains(" /"))
    {
        let mut ends = line.split([' ', '-']).map(|word| usize::from_str_radix(word, 16));
        if let (Some(Ok(start)), Some(Ok(end))) = (ends.next(), ends.next()) {
            // SAFETY: this advice only reads.
            unsafe { libc::madvise(start as *mut _, end - start, libc::MADV_POPULATE_READ) };
        }
    }
}

impl MemoryBaseline {
    pub fn take() -> Self {
        touch_files();
        let is_reset = std::fs::write("/proc/self/clear_refs", "5").is_ok();
        Self { bytes: bytes_in(STATUS, "VmRSS"), is_reset }
    }

    pub fn peak(&self) -> Option<u64> {
        Some(bytes_in(STATUS, "VmHWM")?.saturating_sub(self.bytes?)).filter(|_| self.is_reset)
    }

    pub fn now(&self) -> u64 {
        bytes_in(STATUS, "VmRSS")
            .zip(self.bytes)
            .map_or(0, |(now, before)| now.saturating_sub(before))
    }

    /// Samples every millisecond, and keeps fewer and fewer of the samples as the work goes on.
    pub fn sample_during<T>(
        &self,
        live: impl Fn() -> Option<u64> + Sync,
        work: impl FnOnce() -> T,
    ) -> (T, MemoryDetail) {
        let (is_over, start) = (AtomicBool::new(false), Instant::now());
        let sample = || {
            let (mut detail, mut stride) = (MemoryDetail::default(), 1);
            for tick in 0u64.. {
                let is_last = is_over.load(Relaxed);
                let sample = Sample {
                    ms: start.elapsed().as_micros() as f64 / 1000.0,
                    live_bytes: live(),
                    rss_bytes: self.now(),
                };
                detail.peak_rss_bytes = detail.peak_rss_bytes.max(sample.rss_bytes);
                detail.peak_live_bytes = detail.peak_live_bytes.max(sample.live_bytes);
                detail.samples.extend((tick % stride == 0 || is_last).then_some(sample));
                if is_last {
                    break;
                }
                if detail.samples.len() == MAX_SAMPLES {
                    (detail.samples, stride) =
                        (detail.samples.into_iter().step_by(2).collect(), 2 * stride);
                }
                std::thread::sleep(Duration::from_millis(1));
            }
            detail
        };
        let (result, mut detail) = std::thread::scope(|scope| {
            let sampler = scope.spawn(sample);
            let result = work();
            is_over.store(true, Relaxed);
            (result, sampler.join().unwrap_or_default())
        });
        detail.peak_rss_bytes = detail.peak_rss_bytes.max(self.peak().unwrap_or(0));
        (result, detail)
    }

    /// Sleeps, and looks at each of these milliseconds from now.
    pub fn held_after(&self, waits: &[u64]) -> Vec<Held> {
        let start = Instant::now();
        let look = |&after_ms: &u64| {
            std::thread::sleep(Duration::from_millis(after_ms).saturating_sub(start.elapsed()));
            Held {
                after_ms,
                rss_bytes: self.now(),
                lazy_free_bytes: bytes_in(ROLLUP, "LazyFree"),
                huge_page_bytes: bytes_in(ROLLUP, "AnonHugePages"),
            }
        };
        waits.iter().map(look).collect()
    }
}

/// A limit on private mappings. It holds only within a slice, so that the worker itself can allocate.
pub(super) struct DataLimit {
    usual: Rlimit,
    bytes: u64,
}

impl DataLimit {
    pub fn above_now(limit: u64) -> io::Result<Self> {
        let usual = getrlimit(Resource::Data);
        let now = bytes_in(STATUS, "VmData")
            .ok_or_else(|| io::Error::other("/proc does not give VmData"))?;
        Ok(Self { usual, bytes: (now + limit).min(usual.maximum.unwrap_or(u64::MAX)) })
    }

    pub fn during<T>(limit: Option<&Self>, work: impl FnOnce() -> T) -> T {
        let Some(limit) = limit else { return work() };
        let _ = setrlimit(Resource::Data, Rlimit { current: Some(limit.bytes), ..limit.usual });
        let result = work();
        let _ = setrlimit(Resource::Data, limit.usual);
        result
    }
}
