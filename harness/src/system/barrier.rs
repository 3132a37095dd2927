//! What lets several processes work in step: a barrier in shared memory, and a common clock.
//!
//! A case can run each of its threads as a process. The harness resumes those one after another,
//! and the first may take the harness's core, which delays the rest. So they wait for each other
//! here before each slice. The last to arrive wakes the others and goes on, just as the first
//! thread of a pattern wakes the other threads.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::ptr;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use tempfile::NamedTempFile;

/// One process's handle on a barrier.
pub(crate) struct Barrier {
    /// How often any process has arrived. It is the whole of the barrier's file.
    arrivals: &'static AtomicU32,
    processes: u32,
    /// How often this process has arrived.
    rounds: u32,
}

impl Barrier {
    /// Makes the file of a new barrier. It may be dropped once every process has opened it.
    pub fn create_file() -> io::Result<NamedTempFile> {
        let file = tempfile::Builder::new().prefix("weir-barrier-").tempfile()?;
        file.as_file().set_len(size_of::<AtomicU32>() as u64)?;
        Ok(file)
    }

    /// Opens the barrier of so many processes. Its mapping lasts as long as this process.
    pub fn open(path: &Path, processes: u32) -> io::Result<Self> {
        let file = File::options().read(true).write(true).open(path)?;
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let size = size_of::<AtomicU32>();
        // SAFETY: a new mapping disturbs nothing.
        let mapping = unsafe {
            libc::mmap(ptr::null_mut(), size, access, libc::MAP_SHARED, file.as_raw_fd(), 0)
        };
        if mapping == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: the mapping is aligned to a page, is never unmapped, and is used only atomically.
        let arrivals = unsafe { AtomicU32::from_ptr(mapping.cast()) };
        Ok(Self { arrivals, processes, rounds: 0 })
    }

    /// Sleeps until every process has called this as often as this one has.
    pub fn wait(&mut self) {
        self.rounds += 1;
        let needed = self.rounds * self.processes;
        let mut arrived = self.arrivals.fetch_add(1, SeqCst) + 1;
        if arrived == needed {
            self.futex(libc::FUTEX_WAKE, i32::MAX as u32);
        }
        while arrived < needed {
            // This returns at once if the count has changed, and also after a signal.
            self.futex(libc::FUTEX_WAIT, arrived);
            arrived = self.arrivals.load(SeqCst);
        }
    }

    fn futex(&self, operation: libc::c_int, value: u32) {
        let no_timeout = ptr::null::<libc::timespec>();
        // SAFETY: waiting and waking only read the word, which is valid.
        unsafe {
            libc::syscall(libc::SYS_futex, self.arrivals.as_ptr(), operation, value, no_timeout)
        };
    }
}

/// The monotonic clock in nanoseconds. Unlike an `Instant`, it can be sent to another process.
pub(crate) fn monotonic_ns() -> u64 {
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call writes only to `now`.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut now) };
    now.tv_sec as u64 * 1_000_000_000 + now.tv_nsec as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nobody_passes_before_all_have_arrived() {
        const PARTIES: u32 = 4;
        let file = Barrier::create_file().unwrap();
        let announced = AtomicU32::new(0);
        // Each thread has a mapping of its own, as a process would. It counts its early passes.
        let take_part = || {
            let mut barrier = Barrier::open(file.path(), PARTIES).unwrap();
            let mut early_passes = 0;
            for round in 1..=200 {
                announced.fetch_add(1, SeqCst);
                barrier.wait();
                if announced.load(SeqCst) < round * PARTIES {
                    early_passes += 1;
                }
            }
            early_passes
        };
        std::thread::scope(|scope| {
            let threads: Vec<_> = (0..PARTIES).map(|_| scope.spawn(take_part)).collect();
            for thread in threads {
                assert_eq!(thread.join().unwrap(), 0);
            }
        });
    }
}
