//! The suites and traces of `configs/`, which are built into the binary.

use std::path::Path;

macro_rules! shipped {
    ($include:ident, $folder:literal, $ending:literal: $($name:literal),*) => {
        &[$(($name, $include!(concat!("../../../embedded/configs/", $folder, $name, $ending)))),*]
    };
}

/// Each starts with a comment that says what it is for.
pub(crate) const SUITES: &[(&str, &str)] = shipped!(include_str, "", ".yaml":
    "quick", "buffers", "pools", "reservoir", "real", "tuning", "collection");

/// A suite names one as `shipped:NAME`.
pub(crate) const TRACES: &[(&str, &[u8])] =
    shipped!(include_bytes, "traces/", ".trace": "sqlite", "python", "compiler");

pub(crate) fn trace_name(path: &Path) -> Option<&str> {
    path.to_str()?.strip_prefix("shipped:")
}
