//! Forks the program's first process, which waits to be released before its `exec`.
//!
//! `std::process::Command` has no such pause. The launcher needs it to put the process in a cgroup
//! and to attach a tracer, outside the time that is measured.

use std::collections::BTreeMap;
use std::ffi::{CString, OsStr, OsString, c_char};
use std::fs::File;
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;

use crate::model::launch::Launch;

unsafe extern "C" {
    static mut environ: *const *const c_char;
}

/// A forked process that has not yet run its program.
pub(super) struct Forked {
    pub pid: i32,
    pub release: Release,
    pub start_error: StartError,
    pub stdout: PipeReader,
    pub stderr: PipeReader,
}

/// Lets a forked process go on. If it is dropped unused, the process exits.
pub(super) struct Release(PipeWriter);

impl Release {
    pub fn send(mut self) {
        let _ = self.0.write_all(&[1]);
    }
}

/// Tells why a process could not run its program.
pub(super) struct StartError(PipeReader);

impl StartError {
    /// Call it once the process has ended.
    pub fn read(&mut self) -> Option<io::Error> {
        let mut number = [0; size_of::<i32>()];
        self.0.read_exact(&mut number).ok()?;
        Some(io::Error::from_raw_os_error(i32::from_ne_bytes(number)))
    }
}

/// Strings with the list of pointers to them that `exec` takes.
struct StringList {
    _strings: Vec<CString>,
    pointers: Vec<*const c_char>,
}

impl StringList {
    fn new(items: impl IntoIterator<Item = impl AsRef<OsStr>>) -> io::Result<Self> {
        let strings = items.into_iter().map(c_string).collect::<io::Result<Vec<_>>>()?;
        let mut pointers: Vec<_> = strings.iter().map(|string| string.as_ptr()).collect();
        pointers.push(std::ptr::null());
        Ok(Self { _strings: strings, pointers })
    }
}

fn c_string(text: impl AsRef<OsStr>) -> io::Result<CString> {
    Ok(CString::new(text.as_ref().as_bytes())?)
}

fn environment(launch: &Launch) -> io::Result<StringList> {
    let mut variables: BTreeMap<_, _> = std::env::vars_os().collect();
    variables.extend(launch.variables.iter().map(|(name, value)| (name.into(), value.clone())));
    StringList::new(
        variables
            .into_iter()
            .map(|(name, value)| -> OsString { [name, value].join(OsStr::new("=")) }),
    )
}

/// Forks. The caller must be the launcher's only thread, and must live as long as the launcher: the
/// child is killed when the thread that forked it ends.
pub(super) fn fork(launch: &Launch) -> io::Result<Forked> {
    let arguments = StringList::new(&launch.words)?;
    let variables = environment(launch)?;
    let directory = c_string(&launch.directory)?;
    let stdin = File::open(launch.stdin.as_deref().unwrap_or("/dev/null".as_ref()))?;
    let (stdout, child_stdout) = io::pipe()?;
    let (stderr, child_stderr) = io::pipe()?;
    // The child waits to read a byte from this pipe.
    let (child_release, release) = io::pipe()?;
    // It writes `errno` to this one if it cannot run the program.
    let (start_error, child_start_error) = io::pipe()?;
    if let Some(user) = launch.user {
        // A server may open its output anew, as `/dev/stderr`.
        std::os::unix::fs::fchown(&child_stdout, Some(user.uid), Some(user.gid))?;
        std::os::unix::fs::fchown(&child_stderr, Some(user.uid), Some(user.gid))?;
    }
    let streams = [stdin.as_raw_fd(), child_stdout.as_raw_fd(), child_stderr.as_raw_fd()];
    let release_fd = release.as_raw_fd();
    let child_release_fd = child_release.as_raw_fd();
    let start_error_fd = child_start_error.as_raw_fd();
    let stop_signal = launch.server.as_ref().map_or(libc::SIGTERM, |server| server.stop_signal);
    let program = arguments.pointers[0];
    let argument_list = arguments.pointers.as_ptr();
    let variable_list = variables.pointers.as_ptr();
    let directory_name = directory.as_ptr();

    // The child calls libc directly, with values that are ready. Each page of our code that it runs
    // before `exec` counts toward its peak, and Rust's wrappers around these calls raised that by
    // 2.7 MiB in a debug build. SAFETY: this process has one thread. The child only passes live
    // strings and descriptors to the C library, and never returns.
    let pid = unsafe {
        let pid = libc::fork();
        if pid == 0 {
            // With its own copy of the writing end open, its read would never see the pipe close.
            libc::close(release_fd);
            libc::setpgid(0, 0);
            // An ignored signal stays ignored after `exec`. Rust ignores `SIGPIPE`, and a shell may
            // have started weir in the background with the stop signal ignored.
            libc::signal(libc::SIGPIPE, libc::SIG_DFL);
            libc::signal(stop_signal, libc::SIG_DFL);
            libc::dup2(streams[0], 0);
            libc::dup2(streams[1], 1);
            libc::dup2(streams[2], 2);
            let mut byte = 0u8;
            if libc::read(child_release_fd, (&raw mut byte).cast(), 1) != 1 {
                libc::_exit(127);
            }
            let mut is_ready = libc::chdir(directory_name) == 0;
            if let Some(user) = launch.user {
                is_ready = is_ready
                    && libc::setgroups(1, &user.gid) == 0
                    && libc::setgid(user.gid) == 0
                    && libc::setuid(user.uid) == 0;
            }
            if is_ready {
                // This comes after the change of user, which would clear it.
                libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
                // `execvp` searches the `PATH` of this list.
                environ = variable_list;
                libc::execvp(program, argument_list);
            }
            libc::write(start_error_fd, libc::__errno_location().cast(), size_of::<i32>());
            libc::_exit(127);
        }
        pid
    };
    if pid < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(Forked {
        pid,
        release: Release(release),
        start_error: StartError(start_error),
        stdout,
        stderr,
    })
}
