//! Made-up `/proc` and `/sys` trees, so that tests can simulate any kind of machine.

use std::fs;
use std::path::Path;

use tempfile::TempDir;

/// A folder that stands for a machine's `/`.
pub(crate) struct MadeUpMachine(TempDir);

impl MadeUpMachine {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn root(&self) -> &Path {
        self.0.path()
    }

    /// Writes a file as the kernel would show it, with a line end. `path` has no leading slash.
    pub fn write(&self, path: &str, text: impl std::fmt::Display) -> &Self {
        let path = self.root().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, format!("{text}\n")).unwrap();
        self
    }
}
