//! Reads the small text files of `/proc` and `/sys`.
//!
//! A function of this layer that takes a `root` looks for those two folders there. That is
//! [`real_root`], except in tests, which make up a machine.

use std::fs;
use std::path::{Path, PathBuf};

pub(crate) fn real_root() -> &'static Path {
    Path::new("/")
}

/// The text of a file, trimmed. `None` if it cannot be read.
pub(crate) fn read(path: impl AsRef<Path>) -> Option<String> {
    fs::read_to_string(path).ok().map(|text| text.trim().to_owned())
}

/// The number that is the whole of a file.
pub(crate) fn number(path: impl AsRef<Path>) -> Option<u64> {
    read(path)?.parse().ok()
}

/// The paths of a folder's entries, sorted. The list is empty if the folder cannot be read.
pub(crate) fn entries(folder: impl AsRef<Path>) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut paths: Vec<_> = entries.map(|entry| entry.path()).collect();
    paths.sort();
    paths
}

/// The value of the first line of `text` that reads `name: value`.
pub(crate) fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.lines()
        .filter_map(|line| line.split_once(':'))
        .find(|(key, _)| key.trim() == name)
        .map(|(_, value)| value.trim())
}

/// The size in bytes that a line of `text` such as `VmRSS: 12 kB` gives.
pub(crate) fn bytes_field(text: &str, name: &str) -> Option<u64> {
    let kib: u64 = field(text, name)?.strip_suffix(" kB")?.parse().ok()?;
    kib.checked_mul(1024)
}
