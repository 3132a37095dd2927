//! The system calls. None of them changes `errno`, which belongs to the program.

use core::ffi::{CStr, c_int};
use core::fmt::{self, Write};
use core::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

use crate::range::{Range, align_up};

/// Makes a call, and gives its result with the `errno` that it left.
fn call<T>(system_call: impl FnOnce() -> T) -> (T, c_int) {
    // SAFETY: the location is this thread's own, and is always valid.
    unsafe {
        let errno = libc::__errno_location();
        let saved = *errno;
        (system_call(), errno.replace(saved))
    }
}

pub(crate) fn page_size() -> usize {
    static SIZE: AtomicUsize = AtomicUsize::new(0);
    if SIZE.load(Relaxed) == 0 {
        // SAFETY: reads a value that the loader stored.
        SIZE.store(unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize, Relaxed);
    }
    SIZE.load(Relaxed)
}

/// Maps zeroed memory. `size` is in whole pages, and `align` is a power of two.
pub(crate) fn map(size: usize, align: usize) -> Option<Range> {
    let padded = size.checked_add(align.saturating_sub(page_size()))?;
    if faults::strikes() {
        return None;
    }
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: a new anonymous mapping disturbs nothing.
    let (start, _) = call(|| unsafe { libc::mmap(0 as _, padded, access, flags, -1, 0) });
    if start == libc::MAP_FAILED {
        return None;
    }
    let mapped = Range::at(start.expose_provenance(), padded);
    let wanted = Range::at(align_up(mapped.base, align), size);
    for padding in mapped.around(wanted) {
        // SAFETY: nobody has seen the padding. If it stays mapped, it costs only addresses.
        unsafe { unmap(padding) };
    }
    Some(wanted)
}

/// # Safety
/// The range is whole pages that the caller owns and will not use again.
pub(crate) unsafe fn unmap(range: Range) -> bool {
    range.is_empty()
        // SAFETY: the caller's promise.
        || !faults::strikes() && call(|| unsafe { libc::munmap(range.start().cast(), range.size()) }).0 == 0
}

unsafe fn advise(range: Range, advice: c_int) -> bool {
    !faults::strikes()
        // SAFETY: the caller owns the range, and accepts what the advice does to it.
        && call(|| unsafe { libc::madvise(range.start().cast(), range.size(), advice) }).0 == 0
}

/// Gives the pages back to the system. If that works, they read as zeros afterwards.
///
/// # Safety
/// The range is whole pages that the caller owns, and whose contents nobody needs.
pub(crate) unsafe fn purge(range: Range) -> bool {
    // SAFETY: the caller's promise.
    unsafe { advise(range, libc::MADV_DONTNEED) }
}

/// Asks for huge pages, or for none. The system is free to do otherwise.
pub(crate) fn prefer_huge_pages(range: Range, huge: bool) {
    // SAFETY: neither advice changes any contents.
    unsafe { advise(range, if huge { libc::MADV_HUGEPAGE } else { libc::MADV_NOHUGEPAGE }) };
}

/// How many bytes are backed, among the first 2 MiB of a range of whole pages.
pub(crate) fn resident(range: Range) -> usize {
    const MOST: usize = 2 << 20;
    // Room for the smallest pages: an emulator answers in those of its host.
    let mut states = [0u8; MOST / 4096];
    let size = range.size().min(MOST);
    // SAFETY: the call writes a byte for each page, and there is room for as many.
    call(|| unsafe { libc::mincore(range.start().cast(), size, states.as_mut_ptr()) });
    states[..size / page_size()].iter().filter(|&state| state & 1 != 0).count() * page_size()
}

/// Makes the system back every page now.
///
/// # Safety
/// The range is whole pages that the caller owns, and whose contents nobody needs.
pub(crate) unsafe fn populate(range: Range) {
    for offset in (0..range.size()).step_by(page_size()) {
        // SAFETY: the byte lies in the range.
        unsafe { range.start().add(offset).write_volatile(0) };
    }
}

/// Grows `old` to `size` bytes without copying, at a place that `accept` agrees to. On success
/// `old` is no longer mapped, unless it is the start of the result.
///
/// # Safety
/// `old` is whole pages that the caller owns.
pub(crate) unsafe fn remap(
    old: Range,
    size: usize,
    align: usize,
    accept: impl Fn(Range) -> bool,
) -> Option<Range> {
    let from = old.start().cast();
    let in_place = Range::new(old.base, old.base.checked_add(size)?);
    if faults::strikes() || !accept(in_place) {
        return None;
    }
    // This also proves that `old` lies within one mapping. The move below would find that out
    // only after it has unmapped its target, on some kernels.
    // SAFETY: with no flags the pages stay where they are.
    match call(|| unsafe { libc::mremap(from, old.size(), size, 0) }) {
        (start, _) if start == from => return Some(in_place),
        (_, libc::ENOMEM) => {}
        _ => return None,
    }
    let new = map(size, align)?;
    if !accept(new) {
        // SAFETY: nobody has seen the new mapping.
        unsafe { unmap(new) };
        return None;
    }
    let flags = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
    // SAFETY: both ranges are ours. After a failure the target may be another thread's mapping
    // by now, so it is left alone.
    let (start, _) = call(|| unsafe { libc::mremap(from, old.size(), size, flags, new.start()) });
    (start != libc::MAP_FAILED).then_some(new)
}

/// Milliseconds from some fixed point, good to one timer tick.
pub(crate) fn now() -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: writes to `time` alone, and cannot fail for this clock.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC_COARSE, &mut time) };
    time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000
}

/// The processors that this thread may run on.
pub(crate) fn processors() -> usize {
    // SAFETY: the set is plain bits, and the call writes within the size given.
    unsafe {
        let mut set: libc::cpu_set_t = core::mem::zeroed();
        match call(|| libc::sched_getaffinity(0, size_of_val(&set), &mut set)).0 {
            0 => libc::CPU_COUNT(&set) as usize,
            _ => libc::CPU_SETSIZE as usize,
        }
    }
}

fn futex(word: &AtomicU32, operation: c_int, value: u32) {
    let operation = operation | libc::FUTEX_PRIVATE_FLAG;
    // SAFETY: the word is valid, and the kernel only reads it.
    call(|| unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), operation, value, 0usize) });
}

/// Sleeps if `word` holds `expected`. It may wake for no reason.
pub(crate) fn wait(word: &AtomicU32, expected: u32) {
    futex(word, libc::FUTEX_WAIT, expected);
}

pub(crate) fn wake_one(word: &AtomicU32) {
    futex(word, libc::FUTEX_WAKE, 1);
}

pub(crate) fn wake_all(word: &AtomicU32) {
    futex(word, libc::FUTEX_WAKE, i32::MAX as u32);
}

pub(crate) fn thread_id() -> libc::pid_t {
    // SAFETY: takes no arguments and cannot fail.
    unsafe { libc::syscall(libc::SYS_gettid) as libc::pid_t }
}

/// False if the process has no such thread.
pub(crate) fn signal_thread(thread: libc::pid_t, signal: c_int) -> bool {
    // SAFETY: the call takes no pointers.
    call(|| unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), thread, signal) }).0 == 0
}

pub(crate) fn sleep_a_millisecond() {
    let time = libc::timespec { tv_sec: 0, tv_nsec: 1_000_000 };
    // SAFETY: the kernel only reads `time`. The raw call is no cancellation point.
    call(|| unsafe { libc::syscall(libc::SYS_nanosleep, &time, 0usize) });
}

/// Makes every running thread of the process execute a full barrier. False if the kernel cannot.
pub(crate) fn barrier_on_all_threads() -> bool {
    let run = |command: c_int| {
        // SAFETY: the call takes no pointers.
        call(|| unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) }).0 == 0
    };
    let barrier = libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED;
    run(barrier) || run(libc::MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED) && run(barrier)
}

/// Shows `read` a variable's value. A program with raised privileges has no variables.
pub(crate) fn with_variable(name: &CStr, read: impl FnOnce(&CStr)) {
    // SAFETY: the name ends in a zero, and so does any value.
    unsafe {
        let value = libc::getenv(name.as_ptr());
        if !value.is_null() && call(|| libc::getauxval(libc::AT_SECURE)).0 == 0 {
            read(CStr::from_ptr(value));
        }
    }
}

/// Writes one line to standard error, without allocating. A long line is cut.
pub(crate) fn warn(message: fmt::Arguments<'_>) {
    struct Line([u8; 400], usize);
    impl Write for Line {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            let taken = text.floor_char_boundary(self.0.len() - 1 - self.1);
            self.0[self.1..][..taken].copy_from_slice(&text.as_bytes()[..taken]);
            self.1 += taken;
            Ok(())
        }
    }
    let mut line = Line([b'\n'; 400], 0);
    let _ = write!(line, "weir: {message}");
    // SAFETY: the bytes up to and including the newline lie in the array.
    call(|| unsafe { libc::syscall(libc::SYS_write, 2, line.0.as_ptr(), line.1 + 1) });
}

/// Stops the program, for a fault after which no heap can be trusted.
#[cold]
pub(crate) fn die(message: fmt::Arguments<'_>) -> ! {
    warn(message);
    std::process::abort()
}

#[cfg(not(test))]
mod faults {
    #[inline(always)]
    pub(super) fn strikes() -> bool {
        false
    }
}

/// Lets a test fail the calling thread's memory calls.
#[cfg(test)]
pub(crate) mod faults {
    use std::cell::Cell;
    use std::ops::Range;

    thread_local! {
        static CALLS: Cell<u64> = const { Cell::new(0) };
        static FAILING: Cell<(u64, u64)> = const { Cell::new((0, 0)) };
    }

    pub(super) fn strikes() -> bool {
        let (first, end) = FAILING.get();
        (first..end).contains(&CALLS.replace(CALLS.get() + 1))
    }

    /// Runs `work` with these of its calls failing, and returns how many calls it made.
    pub(crate) fn failing(calls: Range<u64>, work: impl FnOnce()) -> u64 {
        CALLS.set(0);
        FAILING.set((calls.start, calls.end));
        work();
        FAILING.set((0, 0));
        CALLS.get()
    }
}
