//! The trace formats. A new one is a file, and a line in [`ALL`].

mod android;
mod events;
mod heaptrack;
mod mtrace;
pub(super) mod native;
mod text;

use super::Source;
use crate::Error;
use crate::input::Input;

pub(crate) struct Format {
    pub name: &'static str,
    pub has_threads: bool,
    /// Judges by the first bytes of a file, and by the same as text.
    pub(super) recognizes: fn(&[u8], &str) -> bool,
    pub(super) open: fn(Input) -> Result<Box<dyn Source>, Error>,
}

pub(super) static ALL: &[Format] = &[
    native::FORMAT,
    text::format::<android::Android>(),
    text::format::<heaptrack::Heaptrack>(),
    text::format::<mtrace::Mtrace>(),
    text::format::<events::EventLog>(),
];
