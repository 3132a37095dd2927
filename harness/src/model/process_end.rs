//! Turns the way that a process ended into a [`Fault`]. The runner uses it for workers, and a
//! launcher for its command.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use crate::model::protocol::Fault;
use crate::model::result::Status;

/// The last few lines of a process's error output, to follow a message.
pub(crate) fn last_lines(errors: &[u8]) -> String {
    let text = String::from_utf8_lossy(&errors[errors.len().saturating_sub(1000)..]);
    let lines: Vec<_> = text.lines().map(str::trim_end).filter(|line| !line.is_empty()).collect();
    if lines.is_empty() {
        String::new()
    } else {
        format!(": {}", lines[lines.len().saturating_sub(5)..].join("\n"))
    }
}

pub(crate) fn describe_end(who: &str, end: ExitStatus, errors: &[u8]) -> Fault {
    match end.signal() {
        // The kernel leaves no other sign.
        Some(libc::SIGKILL) => Fault::new(
            Status::OutOfMemory,
            format!("{who} was killed, most likely for lack of memory{}", last_lines(errors)),
        ),
        _ => Fault::new(Status::Crashed, format!("{who} ended with {end}{}", last_lines(errors))),
    }
}
