//! Malloc libraries: finding them, checking them, and proving that they serve the calls.
//!
//! The loader ignores a preload that it cannot use, and the figures are then glibc's under another
//! name. So each step is checked:
//!
//! - [`Library::find`] gives a library that exists, fits this machine and exports `malloc`.
//! - A worker calls [`verify_own_malloc`] before it measures.
//! - Each process of a command's untimed run is judged by a [`ProviderFinder`]. Where that run
//!   tells too little, [`Program::verify_malloc`] asks the loader about the command's first program.
//! - Workers and commands are started without the [`inherited_settings`] of the user's shell.

mod binary;
mod cache;
mod embedded;
mod environment;
mod error;
mod library;
mod monitor;
mod program;
mod provider;
mod search;
mod verify;

pub use binary::{build_id, elf_kind};
pub use embedded::Embedded;
pub(crate) use embedded::LINKABLE;
pub use environment::{inherited_settings, is_allocator_setting};
pub use error::LoadError;
pub use library::Library;
pub use monitor::{MONITOR_VARIABLE, MonitorReport, MonitorReports};
pub use program::{Program, find_build, inherited_path, locate_program};
pub use provider::{Provider, ProviderFinder};
pub use search::KNOWN;
pub use verify::verify_own_malloc;

#[cfg(test)]
mod tests;
