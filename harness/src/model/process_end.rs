//! Turns the way that a process ended into a [`Fault`]. The runner uses it for workers, and for
//! the programs that launchers run.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use crate::model::protocol::Fault;
use crate::model::result::Status;

/// How many bytes at the end of the output are looked at.
const TAIL_BYTES: usize = 1000;
/// How many lines of them are shown.
const TAIL_LINES: usize = 5;

/// The last few lines of a process's error output, to follow a message.
pub(crate) fn last_lines(errors: &[u8]) -> String {
    let text = String::from_utf8_lossy(&errors[errors.len().saturating_sub(TAIL_BYTES)..]);
    let lines: Vec<_> = text.lines().map(str::trim_end).filter(|line| !line.is_empty()).collect();
    if lines.is_empty() {
        String::new()
    } else {
        format!(": {}", lines[lines.len().saturating_sub(TAIL_LINES)..].join("\n"))
    }
}

/// The fault for a process that ended unexpectedly. `who` names it, and `errors` is its error
/// output.
pub(crate) fn describe_end(who: &str, end: ExitStatus, errors: &[u8]) -> Fault {
    match end.signal() {
        // The kernel's out-of-memory killer leaves no sign but this signal.
        Some(libc::SIGKILL) => Fault::new(
            Status::OutOfMemory,
            format!("{who} was killed, most likely for lack of memory{}", last_lines(errors)),
        ),
        _ => Fault::new(Status::Crashed, format!("{who} ended with {end}{}", last_lines(errors))),
    }
}
