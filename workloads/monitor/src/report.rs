//! The report: a file for each program that a process executes, in the folder that `WEIR_MONITOR`
//! names. The harness reads it in `system/libraries/monitor.rs`.
//!
//! The file is named `PID-TIME`. It starts with the counters, which are mapped, so that they
//! outlive a crash and take in the calls of forked children. Three paths follow, each ending in a
//! zero: the executable, the first file that has a `malloc`, and the first one after this library.

use std::ffi::{CStr, c_int, c_void};
use std::io::Write;
use std::ptr::null_mut;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU64};

const PATH_BYTES: usize = libc::PATH_MAX as usize;

/// A count on a cache line of its own, so that processors do not contend for it.
#[repr(C, align(128))]
struct Counter(AtomicU64);

/// Each processor adds to the counter of its number, modulo 32, and the harness sums them. They
/// fill the file's first 4,096 bytes.
type Counters = [Counter; 32];

/// Null until the report exists. The few calls before that are not counted.
static COUNTERS: AtomicPtr<Counters> = AtomicPtr::new(null_mut());

/// Has the loader call [`start`] before the program's `main`.
#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = start;

fn this_processors_counter() -> Option<&'static AtomicU64> {
    // SAFETY: the pointer is null, or a mapping that is never removed.
    let counters = unsafe { COUNTERS.load(Acquire).as_ref() }?;
    // SAFETY: the call has no arguments and no conditions.
    let processor = unsafe { libc::sched_getcpu() } as usize;
    Some(&counters[processor % counters.len()].0)
}

pub(crate) fn count_call() {
    if let Some(counter) = this_processors_counter() {
        counter.fetch_add(1, Relaxed);
    }
}

pub(crate) fn calls_on_this_processor() -> u64 {
    this_processors_counter().map_or(0, |counter| counter.load(Relaxed))
}

/// Writes the report. If that fails the program runs on, and its calls are not counted.
extern "C" fn start() {
    // SAFETY: the location is this thread's own.
    let saved_errno = unsafe { *libc::__errno_location() };
    if let Some(file) = create_file() {
        if write_paths(file).is_some() {
            map_counters(file);
        }
        // SAFETY: the descriptor is ours, and is not used again.
        unsafe { libc::close(file) };
    }
    // SAFETY: as above.
    unsafe { *libc::__errno_location() = saved_errno };
}

/// Creates the report's file, and returns its descriptor. `None` if `WEIR_MONITOR` is unset, or the
/// file cannot be made.
fn create_file() -> Option<c_int> {
    // SAFETY: the name ends in a zero, and so does any value that `getenv` gives.
    let folder = unsafe { CStr::from_ptr(libc::getenv(c"WEIR_MONITOR".as_ptr()).as_ref()?) };
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: writes only to `now`.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut now) };

    let mut path = [0; PATH_BYTES];
    let mut rest = &mut path[..PATH_BYTES - 1];
    rest.write_all(folder.to_bytes()).ok()?;
    write!(rest, "/{}-{:012}{:09}", std::process::id(), now.tv_sec, now.tv_nsec).ok()?;
    let flags = libc::O_RDWR | libc::O_CREAT | libc::O_EXCL | libc::O_CLOEXEC;
    // SAFETY: the path's last byte is still zero.
    let file = unsafe { libc::open(path.as_ptr().cast(), flags, 0o644) };
    (file >= 0).then_some(file)
}

/// Writes the whole report: counters of zero, and then the three paths. `None` if that fails.
fn write_paths(file: c_int) -> Option<()> {
    // Zeros are written and not skipped, or a full disk would kill the program at its first count.
    write_all(file, &[0; size_of::<Counters>()])?;

    let mut executable = [0; PATH_BYTES];
    let link = c"/proc/self/exe";
    // SAFETY: writes within the buffer, and leaves its last byte zero.
    unsafe { libc::readlink(link.as_ptr(), executable.as_mut_ptr().cast(), PATH_BYTES - 1) };
    write_all(file, CStr::from_bytes_until_nul(&executable).ok()?.to_bytes_with_nul())?;
    write_all(file, file_with_malloc(libc::RTLD_DEFAULT)?.to_bytes_with_nul())?;
    write_all(file, file_with_malloc(libc::RTLD_NEXT)?.to_bytes_with_nul())
}

fn write_all(file: c_int, bytes: &[u8]) -> Option<()> {
    // SAFETY: reads only the slice.
    let written = unsafe { libc::write(file, bytes.as_ptr().cast(), bytes.len()) };
    (written == bytes.len() as isize).then_some(())
}

/// The file whose `malloc` the loader finds first. `search` is `RTLD_DEFAULT` to look in all files,
/// or `RTLD_NEXT` to look in those after this library.
fn file_with_malloc(search: *mut c_void) -> Option<&'static CStr> {
    // SAFETY: all zeros is a valid `Dl_info`. The name that `dladdr` gives lives as long as its
    // file is loaded, and files that were loaded at the start are never unloaded.
    unsafe {
        let mut info: libc::Dl_info = std::mem::zeroed();
        libc::dladdr(libc::dlsym(search, c"malloc".as_ptr()), &mut info);
        Some(CStr::from_ptr(info.dli_fname.as_ref()?))
    }
}

fn map_counters(file: c_int) {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    // SAFETY: a new mapping disturbs nothing.
    let start =
        unsafe { libc::mmap(null_mut(), size_of::<Counters>(), access, libc::MAP_SHARED, file, 0) };
    if start != libc::MAP_FAILED {
        COUNTERS.store(start.cast(), Release);
    }
}
