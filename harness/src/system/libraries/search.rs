//! The allocators that are known by name, and where the loader looks for a library.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// An allocator whose shared library can be asked for by name.
#[derive(Debug)]
#[non_exhaustive]
pub struct Known {
    /// The name that users type.
    pub name: &'static str,
    /// How to get it.
    pub remedy: &'static str,
    /// Its file names, best first.
    pub(super) files: &'static [&'static str],
}

/// The allocators that are known by name, beside weir itself.
pub const KNOWN: &[Known] = &[
    Known {
        name: "jemalloc",
        remedy: "on Debian: apt-get install libjemalloc2",
        files: &["libjemalloc.so.2", "libjemalloc.so"],
    },
    Known {
        name: "mimalloc",
        remedy: "on Debian: apt-get install libmimalloc2.0 (libmimalloc3 from Debian 13)",
        files: &["libmimalloc.so.3", "libmimalloc.so.2", "libmimalloc.so"],
    },
    Known {
        name: "tcmalloc",
        remedy: "on Debian: apt-get install libtcmalloc-minimal4",
        files: &["libtcmalloc_minimal.so.4", "libtcmalloc.so.4", "libtcmalloc_minimal.so"],
    },
    Known {
        name: "snmalloc",
        remedy: "Debian 12 has no package: build libsnmallocshim.so from its source and give its path",
        files: &["libsnmallocshim.so"],
    },
];

/// Every existing file of this name that the loader could choose, in its order.
pub(super) fn candidates(file: &str) -> impl Iterator<Item = PathBuf> {
    let library_path = env::var_os("LD_LIBRARY_PATH").unwrap_or_default();
    let in_library_path: Vec<_> = env::split_paths(&library_path)
        .filter(|folder| !folder.as_os_str().is_empty())
        .map(|folder| folder.join(file))
        .collect();
    // Lazy, so that `ldconfig` runs only if the search gets this far.
    let in_cache = std::iter::once_with(move || in_loader_cache(file)).flatten();
    let multiarch = format!("/usr/lib/{}-linux-gnu", env::consts::ARCH);
    let in_system_folders =
        [&multiarch, "/usr/lib64", "/usr/lib", "/usr/local/lib64", "/usr/local/lib"]
            .map(|folder| Path::new(folder).join(file));
    in_library_path
        .into_iter()
        .chain(in_cache)
        .chain(in_system_folders)
        .filter(|path| path.exists())
}

/// The paths that the loader's cache has for `file`. `ldconfig -p` lists it as `NAME (KIND) => PATH`.
fn in_loader_cache(file: &str) -> Vec<PathBuf> {
    let list = |program| Command::new(program).arg("-p").stdin(Stdio::null()).output();
    let Ok(output) = list("/sbin/ldconfig").or_else(|_| list("ldconfig")) else { return vec![] };
    String::from_utf8_lossy(&output.stdout)
        .lines()
        .filter(|line| line.split_whitespace().next() == Some(file))
        .filter_map(|line| line.split_once(" => "))
        .map(|(_, path)| PathBuf::from(path))
        .collect()
}
