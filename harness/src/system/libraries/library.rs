//! Turns the name that a user gives for a malloc library into a file that can be preloaded.

use std::path::{Path, PathBuf};

use super::binary::Binary;
use super::cache::Cache;
use super::embedded::Embedded;
use super::error::LoadError;
use super::search::{KNOWN, Known, candidates};

/// A shared library for this machine that exports `malloc`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Library {
    path: PathBuf,
}

impl Library {
    /// Finds and checks a library, without running any of it. `name` is one of:
    ///
    /// - `weir`, which is written out to the user's cache folder, or a name in [`KNOWN`];
    /// - a path, if it has a `/`, relative to `base`;
    /// - a file name, which is looked for in `base` and then where the loader would look.
    pub fn find(name: &str, base: &Path) -> Result<Library, LoadError> {
        if name == "weir" {
            return Self::at(&Embedded::Malloc.path()?);
        }
        if let Some(known) = KNOWN.iter().find(|known| known.name == name) {
            return Self::known(known);
        }
        let local_path = base.join(name);
        if name.contains('/') || local_path.is_file() {
            return Self::at(&local_path);
        }
        Self::first_usable(candidates(name))
            .unwrap_or_else(|| Err(LoadError::NoLibrary(name.into())))
    }

    /// Finds and checks a known allocator's library.
    pub fn known(known: &Known) -> Result<Library, LoadError> {
        Self::first_usable(known.files.iter().flat_map(|file| candidates(file)))
            .unwrap_or(Err(LoadError::NotInstalled { name: known.name, remedy: known.remedy }))
    }

    /// Checks that the file at `path` is a shared library for this machine that exports `malloc`.
    pub fn at(path: &Path) -> Result<Library, LoadError> {
        let binary = Binary::read(path)?;
        if !binary.is_library {
            return Err(LoadError::unfit(path, "is not a shared library"));
        }
        // If the file does not tell, accept it. The loader is asked before anything is measured.
        if binary.exports_malloc == Some(false) {
            return Err(LoadError::unfit(path, "exports no `malloc`"));
        }
        Ok(Library { path: path.canonicalize().map_err(LoadError::file(path))? })
    }

    /// The file itself, with links resolved: its name usually has the version.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The value for `LD_PRELOAD`.
    ///
    /// The loader splits that at spaces and colons, expands `$`, and has no quoting. A path with
    /// any of those is reached through a link in the user's cache folder.
    pub fn preload(&self) -> Result<PathBuf, LoadError> {
        if is_preloadable(&self.path) {
            return Ok(self.path.clone());
        }
        require_preloadable(Cache::open()?.link(&self.path)?)
    }

    /// The first of `paths` that passes the checks, as the loader too skips unsuitable files. If all
    /// fail, the first one's error. `None` if there are no paths.
    fn first_usable(paths: impl Iterator<Item = PathBuf>) -> Option<Result<Library, LoadError>> {
        let mut first_error = None;
        for path in paths {
            match Self::at(&path) {
                Ok(library) => return Some(Ok(library)),
                Err(error) if first_error.is_none() => first_error = Some(error),
                Err(_) => {}
            }
        }
        first_error.map(Err)
    }
}

/// Whether `path` has none of the characters that are special in `LD_PRELOAD`.
fn is_preloadable(path: &Path) -> bool {
    !path.as_os_str().as_encoded_bytes().iter().any(|byte| b" :$".contains(byte))
}

/// Refuses a file of the cache folder that `LD_PRELOAD` could not name.
pub(super) fn require_preloadable(path: PathBuf) -> Result<PathBuf, LoadError> {
    if is_preloadable(&path) {
        return Ok(path);
    }
    let cause = "has a space, colon or `$`, which LD_PRELOAD cannot hold; \
                 set XDG_CACHE_HOME to a folder of your own without them";
    Err(LoadError::unfit(path, cause))
}
