//! What the kernel and the C library know of the process's threads and resident memory.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU8, AtomicUsize};

use super::files::{for_each_line, number};
use super::find_symbol;
use super::preserving_errno;
use crate::range::pointer;

/// The threads of the process that have not exited, or `None` if `/proc` does not say.
///
/// It reads `stat` and not `status`. Under QEMU's user mode, `status` counts the emulator's own threads
/// too, whereas `stat` gives 0 or the program's.
pub(crate) fn living_threads() -> Option<usize> {
    let mut threads = None;
    // The program's name may have newlines, so only the last line counts.
    for_each_line(&[b"/proc/self/stat"], &mut |line| threads = living_threads_in(line));
    threads
}

/// Reads a line of the form `id (name) state …`, whose twentieth field is the number of threads.
fn living_threads_in(line: &[u8]) -> Option<usize> {
    const FIELDS_BETWEEN: usize = 16;
    let name_end = line.iter().rposition(|&byte| byte == b')')?;
    let mut fields = line[name_end + 1..].trim_ascii().split(|&byte| byte == b' ');
    // A main thread that has exited is counted until the whole process ends.
    let has_main_exited = fields.next()? == b"Z";
    let threads = number(fields.nth(FIELDS_BETWEEN)?)?;
    Some(threads.saturating_sub(has_main_exited.into())).filter(|&living| living > 0)
}

/// The bytes of the process's own memory that are resident, or `None` without `/proc`.
pub(crate) fn anonymous_resident_size() -> Option<usize> {
    let mut kibibytes = None;
    for_each_line(&[b"/proc/self/status"], &mut |line| {
        if let Some(value) = line.strip_prefix(b"RssAnon:") {
            kibibytes = value.strip_suffix(b"kB").and_then(number);
        }
    });
    kibibytes?.checked_mul(1 << 10)
}

/// The address of glibc's `__libc_single_threaded`, or 0.
static SINGLE_THREADED_FLAG: AtomicUsize = AtomicUsize::new(0);

/// Looks for the flag that [`may_have_threads`] reads. glibc has it only since 2.32, so linking to
/// it would rule out older versions. This takes the loader's lock and may allocate, so it is for a
/// constructor.
pub(crate) fn find_single_threaded_flag() {
    SINGLE_THREADED_FLAG.store(find_symbol(c"__libc_single_threaded"), Relaxed);
}

/// False if the C library knows that the process has never had a second thread. It makes no call.
#[inline]
pub(crate) fn may_have_threads() -> bool {
    // SAFETY: the flag is a byte that lasts as long as the C library.
    let flag = unsafe { pointer::<AtomicU8>(SINGLE_THREADED_FLAG.load(Relaxed)).as_ref() };
    flag.is_none_or(|is_single_threaded| is_single_threaded.load(Relaxed) == 0)
}

/// An address in the dynamic loader, or 0 if the program was not started through one.
pub(crate) fn address_in_loader() -> usize {
    // SAFETY: reads a value that the kernel gave the process.
    preserving_errno(|| unsafe { libc::getauxval(libc::AT_BASE) }) as usize
}

/// An address in glibc, or 0. It is that of a string, since a function's may be that of a stub in the
/// program.
pub(crate) fn address_in_c_library() -> usize {
    cfg_select! {
        // SAFETY: takes no arguments and cannot fail.
        target_env = "gnu" => unsafe { libc::gnu_get_libc_version() }.addr(),
        _ => 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_main_thread_that_has_exited_is_not_counted_and_zero_is_unknown() {
        let living = |state: &str, threads: usize| {
            let line = format!("7 (a) b) {state} {} {threads} 0 99", ["1"; 16].join(" "));
            living_threads_in(line.as_bytes())
        };
        assert_eq!([living("S", 3), living("Z", 3), living("0", 0)], [Some(3), Some(2), None]);
        assert_eq!(living_threads_in(b"7 (a) S 1 1"), None);
    }
}
