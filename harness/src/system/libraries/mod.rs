//! Malloc libraries: finding them, checking them, and proving that they serve the calls.
//!
//! The loader ignores a preload that it cannot use, and the figures are then glibc's under another
//! name. So each step is checked:
//!
//! - [`Library::find`] gives a library that exists, fits this machine and exports `malloc`.
//! - A worker calls [`verify_own_malloc`] before it measures.
//! - A command goes through [`Program::find`], and [`Program::verify_malloc`] for each allocator.
//! - Both are started without the [`inherited_settings`].

mod binary;
mod cache;
mod embedded;
mod environment;
mod error;
mod library;
mod program;
mod search;
mod verify;

pub use binary::elf_kind;
pub use embedded::Embedded;
pub use environment::inherited_settings;
pub use error::LoadError;
pub use library::Library;
pub use program::Program;
pub use search::KNOWN;
pub use verify::verify_own_malloc;

#[cfg(test)]
mod tests;
