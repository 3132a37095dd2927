//! Runs a test program on one `malloc` or the other, and ends it if it hangs.

use std::ffi::OsStr;
use std::io::{Read, Seek};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use crate::build::LIBWEIR;

/// Most programs end within a second. This is long enough that only a hang reaches it.
const HANG_LIMIT: Duration = Duration::from_secs(180);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// A `WEIR_CONF` for programs that wait for weir to purge, so that they need not wait for long.
pub const SHORT_PURGE_DELAY: &str = "purge_delay:50ms";
/// A `WEIR_CONF` under which nothing is purged for its age, however slowly a program runs.
pub const ENDLESS_PURGE_DELAY: &str = "purge_delay:24h";

/// How a program ended.
pub struct Outcome {
    /// `None` if it hung.
    pub status: Option<ExitStatus>,
    /// Its standard output and standard error.
    pub output: String,
}

impl Outcome {
    pub fn exit_code(&self) -> Option<i32> {
        self.status?.code()
    }
}

/// A command that uses glibc's `malloc`, with the default settings.
pub fn on_glibc(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    command.env_remove("LD_PRELOAD").env_remove("GLIBC_TUNABLES").env_remove("WEIR_CONF");
    command
}

/// A command that has `libweir.so` preloaded, with the default settings.
pub fn on_weir(program: impl AsRef<OsStr>) -> Command {
    let mut command = on_glibc(program);
    command.env("LD_PRELOAD", &*LIBWEIR);
    command
}

/// For a program that is meant to crash.
pub fn without_core_dump(command: &mut Command) -> &mut Command {
    let limit_to_zero = || {
        let none = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: it only reads the limit.
        unsafe { libc::setrlimit(libc::RLIMIT_CORE, &none) };
        Ok(())
    };
    // SAFETY: the function makes one system call.
    unsafe { command.pre_exec(limit_to_zero) }
}

/// Runs the command in a process group of its own, so that a hung child can be ended with it.
pub fn run(command: &mut Command) -> Outcome {
    // A file and not a pipe, which a hung child would keep open.
    let mut log = tempfile::tempfile().unwrap();
    command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log.try_clone().unwrap());
    let mut child = command.process_group(0).spawn().unwrap();

    let deadline = Instant::now() + HANG_LIMIT;
    let mut status = None;
    while status.is_none() && Instant::now() < deadline {
        std::thread::sleep(POLL_INTERVAL);
        status = child.try_wait().unwrap();
    }
    if !status.is_some_and(|status| status.success()) {
        // SAFETY: `kill` touches no memory, and the group is the one that was made above.
        unsafe { libc::kill(-child.id().cast_signed(), libc::SIGKILL) };
    }
    child.wait().unwrap();

    let mut output = Vec::new();
    log.rewind().unwrap();
    log.read_to_end(&mut output).unwrap();
    Outcome { status, output: String::from_utf8_lossy(&output).into_owned() }
}

/// Returns the output of a command that must succeed.
#[track_caller]
pub fn assert_passes(command: &mut Command) -> String {
    let Outcome { status, output } = run(command);
    match status {
        Some(status) if status.success() => {}
        Some(status) => panic!("{command:?}\nended with {status}\n{output}"),
        None => panic!("{command:?}\nhung\n{output}"),
    }
    assert!(!output.contains("cannot be preloaded"), "{command:?}\n{output}");
    output
}

/// Checks that a command fails, and that its output has the text.
#[track_caller]
pub fn assert_fails_with(command: &mut Command, text: &str) {
    let Outcome { status, output } = run(command);
    let has_failed = status.is_some_and(|status| !status.success());
    assert!(has_failed && output.contains(text), "{command:?}\nended with {status:?}\n{output}");
}

/// Runs a program on glibc and then on weir.
#[track_caller]
pub fn assert_passes_on_both(program: &Path, arguments: &[&str]) {
    assert_passes(on_glibc(program).args(arguments));
    assert_passes(on_weir(program).args(arguments));
}

/// Declares a test for each case of a program. The test calls the function with its own name.
macro_rules! cases {
    ($check:ident: $($(#[$attribute:meta])* $case:ident,)+) => {$(
        #[test]
        $(#[$attribute])*
        fn $case() {
            $check(stringify!($case));
        }
    )+};
}
pub(crate) use cases;
