//! The suites and traces of `configs/`, which are built into the binary.

use std::path::Path;

/// Makes a slice of `(name, contents)`, by applying `$include` to each named file of a folder.
macro_rules! shipped {
    ($include:ident, $folder:literal, $ending:literal: $($name:literal),*) => {
        &[$(($name, $include!(concat!("../../../embedded/configs/", $folder, $name, $ending)))),*]
    };
}

/// The name and text of each suite. Each text starts with a comment that says what it is for.
pub(crate) const SUITES: &[(&str, &str)] = shipped!(include_str, "", ".yaml":
    "quick", "buffers", "pools", "reservoir", "real", "tuning", "collection", "scaling", "services");

/// The name and bytes of each trace. A suite refers to one as `shipped:NAME`.
pub(crate) const TRACES: &[(&str, &[u8])] =
    shipped!(include_bytes, "traces/", ".trace": "sqlite", "python", "compiler");

/// The `NAME` of a path of the form `shipped:NAME`.
pub(crate) fn trace_name(path: &Path) -> Option<&str> {
    path.to_str()?.strip_prefix("shipped:")
}
