//! The file formats of traces.
//!
//! To add one, write a file here and a line in [`ALL`]. A format of one call to a line needs only a
//! `LineParser`; `android.rs` is a short example.

mod android;
mod event_log;
mod heaptrack;
mod mtrace;
pub(super) mod native;
mod text;

use super::EventSource;
use crate::error::Error;
use crate::input::Input;

/// How to recognize and read one format.
pub(super) struct Format {
    /// As messages and `weir inspect` show it.
    pub name: &'static str,
    /// Whether it records which thread made each call.
    pub has_threads: bool,
    /// Whether a file has this format. It is given the file's start, both raw and decoded.
    pub recognizes: fn(first_bytes: &[u8], first_text: &str) -> bool,
    pub open: fn(Input) -> Result<Box<dyn EventSource>, Error>,
}

/// Every format, in the order in which they are tried.
pub(super) static ALL: &[Format] = &[
    native::FORMAT,
    text::format::<android::Android>(),
    text::format::<heaptrack::Heaptrack>(),
    text::format::<mtrace::Mtrace>(),
    text::format::<event_log::EventLog>(),
];
