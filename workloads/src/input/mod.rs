//! Reads users' files however they were saved: compressed or not, and in any common encoding.
//!
//! The readers of traces and size profiles build on this. [`Input`] gives a file's decompressed
//! bytes, [`Lines`] splits a long text into lines, and [`decode`] decodes a short one at once.

mod decompress;
mod encoding;
mod lines;

pub(crate) use decompress::{Input, MAX_COMPRESSION_RATIO, is_cut_off};
pub use encoding::decode;
pub(crate) use lines::Lines;
