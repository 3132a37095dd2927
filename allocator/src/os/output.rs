//! Writing a file that is whole or absent, and building its path on the stack.
//!
//! These are raw system calls, because the C library's wrappers are points at which a thread can
//! be cancelled. All may be made in a signal handler.

use core::ffi::{c_int, c_long};
use core::fmt::{self, Write};

use super::{errno, preserving_errno, thread_id};

/// The most bytes in a path, with its final zero. A small stack can spare a few such.
const MAX_PATH: usize = 1024;

/// An error number of the system's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Errno(pub c_int);

/// Makes a system call, which gives a negative number if it fails.
fn checked(call: impl FnOnce() -> c_long) -> Result<c_long, Errno> {
    preserving_errno(|| match call() {
        ..0 => Err(Errno(errno())),
        result => Ok(result),
    })
}

/// A path. Every byte after it is zero.
#[derive(Clone)]
pub(crate) struct Path {
    bytes: [u8; MAX_PATH],
    length: usize,
}

impl Path {
    pub const EMPTY: Self = Self { bytes: [0; _], length: 0 };

    /// Sets an empty path to the current folder, with a slash at its end.
    pub fn push_current_folder(&mut self) -> Result<(), Errno> {
        // SAFETY: the kernel writes within the size given.
        let size = checked(|| unsafe {
            libc::syscall(libc::SYS_getcwd, self.bytes.as_mut_ptr(), MAX_PATH)
        })?;
        self.length = size as usize - 1;
        self.push(b"/")
    }

    pub fn push(&mut self, text: &[u8]) -> Result<(), Errno> {
        if text.contains(&0) {
            return Err(Errno(libc::EINVAL));
        }
        let place = self.bytes[..MAX_PATH - 1].get_mut(self.length..self.length + text.len());
        place.ok_or(Errno(libc::ENAMETOOLONG))?.copy_from_slice(text);
        self.length += text.len();
        Ok(())
    }

    pub fn push_text(&mut self, text: fmt::Arguments<'_>) -> Result<(), Errno> {
        self.write_fmt(text).map_err(|_| Errno(libc::ENAMETOOLONG))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }

    /// Whether it names a folder, a device, a symbolic link or the like.
    fn is_special(&self) -> bool {
        // SAFETY: the record is plain numbers, the call writes to it alone, and the path ends in a zero.
        preserving_errno(|| unsafe {
            let mut status: libc::stat = core::mem::zeroed();
            libc::lstat(self.bytes.as_ptr().cast(), &mut status) == 0
                && status.st_mode & libc::S_IFMT != libc::S_IFREG
        })
    }
}

impl Write for Path {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.push(text.as_bytes()).map_err(|_| fmt::Error)
    }
}

/// A file that is being written.
pub(crate) struct Output {
    descriptor: c_long,
    /// What `ulimit -f` still allows. A write beyond that would kill the process.
    room: u64,
}

impl Output {
    pub fn write(&mut self, mut bytes: &[u8]) -> Result<(), Errno> {
        self.room = self.room.checked_sub(bytes.len() as u64).ok_or(Errno(libc::EFBIG))?;
        while !bytes.is_empty() {
            // SAFETY: the kernel only reads the bytes.
            let written = checked(|| unsafe {
                libc::syscall(libc::SYS_write, self.descriptor, bytes.as_ptr(), bytes.len())
            });
            match written {
                Ok(count) => bytes = &bytes[count as usize..],
                Err(Errno(libc::EINTR)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

fn file_size_limit() -> u64 {
    let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: 0 };
    // SAFETY: writes to `limit` alone.
    preserving_errno(|| unsafe { libc::getrlimit(libc::RLIMIT_FSIZE, &mut limit) });
    limit.rlim_cur
}

/// Has `fill` write a temporary file, which then takes the place of any regular file at `path`. If
/// something else is there, the error is `EEXIST`.
pub(crate) fn write_file(
    path: &Path,
    fill: impl FnOnce(&mut Output) -> Result<(), Errno>,
) -> Result<(), Errno> {
    if path.is_special() {
        return Err(Errno(libc::EEXIST));
    }
    let mut temporary = path.clone();
    temporary.push_text(format_args!(".{}-{}.tmp", thread_id(), super::now()))?;
    let temporary = temporary.bytes.as_ptr();
    let here = libc::AT_FDCWD;
    let flags = libc::O_WRONLY | libc::O_CREAT | libc::O_EXCL | libc::O_CLOEXEC;
    // SAFETY: both paths end in a zero, and the descriptor is this function's own.
    unsafe {
        let descriptor =
            checked(|| libc::syscall(libc::SYS_openat, here, temporary, flags, 0o666))?;
        let filled = fill(&mut Output { descriptor, room: file_size_limit() });
        let closed = checked(|| libc::syscall(libc::SYS_close, descriptor));
        let rename = || libc::rename(temporary.cast(), path.bytes.as_ptr().cast()).into();
        let renamed = filled.and(closed).and_then(|_| checked(rename));
        if renamed.is_err() {
            let _ = checked(|| libc::unlink(temporary.cast()).into());
        }
        renamed.map(drop)
    }
}
