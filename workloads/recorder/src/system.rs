//! The system calls that the recorder makes from within the program's `malloc`.
//!
//! The program must not notice them. So they allocate nothing, and leave no descriptor open, since
//! programs close those that they do not know. Files are handled by raw system calls, because the C
//! library's wrappers are points at which a thread can be cancelled.

use std::ffi::{c_long, c_void};
use std::ptr::null_mut;

/// Anyone may write a log, since a server that switches to another user must still be able to open
/// its own. The folder above the logs keeps everyone else out.
const FILE_MODE: libc::mode_t = 0o666;

pub(crate) fn page_size() -> usize {
    // SAFETY: reads a value that the loader stored.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// Runs `work`, and then restores `errno`, which the program may be about to read.
#[cold]
pub(crate) fn preserving_errno<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the location is this thread's own.
    unsafe {
        let saved = *libc::__errno_location();
        let result = work();
        *libc::__errno_location() = saved;
        result
    }
}

/// Maps `length` bytes of a file from `offset`, for writing. The file is created and extended as
/// needed. `None` if any step fails.
///
/// # Safety
///
/// `path` ends in a zero.
pub(crate) unsafe fn map_file(path: &[u8], offset: u64, length: u64) -> Option<*mut c_void> {
    let flags = libc::O_RDWR | libc::O_CREAT | libc::O_CLOEXEC;
    let access = libc::PROT_READ | libc::PROT_WRITE;
    // SAFETY: the path ends in a zero, and a new mapping disturbs nothing.
    unsafe {
        // If this fails, so does each call that is given its result.
        let file = libc::syscall(libc::SYS_openat, libc::AT_FDCWD, path.as_ptr(), flags, FILE_MODE);
        if offset == 0 {
            // Offset 0 is the header of a new file. The program's umask has cut down its mode, so
            // set that again.
            libc::syscall(libc::SYS_fchmod, file, FILE_MODE);
        }
        let start = if reserve_disk_space(file, offset, length) {
            libc::mmap(
                null_mut(),
                length as usize,
                access,
                libc::MAP_SHARED,
                file as _,
                offset as _,
            )
        } else {
            libc::MAP_FAILED
        };
        libc::syscall(libc::SYS_close, file);
        if start == libc::MAP_FAILED {
            return None;
        }
        // One call is cheaper than a fault for each page.
        libc::madvise(start, length as usize, libc::MADV_POPULATE_WRITE);
        Some(start)
    }
}

/// Allocates a range of a file on the disk, and returns whether that worked. Without this, a write
/// to the mapping on a full disk would kill the program.
fn reserve_disk_space(file: c_long, offset: u64, length: u64) -> bool {
    // SAFETY: the calls read only the one byte of the empty string, and this thread's `errno`.
    unsafe {
        if libc::syscall(libc::SYS_fallocate, file, 0, offset, length) == 0 {
            return true;
        }
        if *libc::__errno_location() != libc::EOPNOTSUPP {
            return false;
        }
        // This file system cannot reserve space. Writing the last byte at least extends the file.
        let last_byte = offset + length - 1;
        libc::syscall(libc::SYS_pwrite64, file, c"".as_ptr(), 1, last_byte) == 1
    }
}
