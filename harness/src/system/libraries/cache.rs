//! The user's own cache folder, for files that will be loaded into their programs.

use std::fs::{self, DirBuilder, Permissions};
use std::hash::{DefaultHasher, Hasher};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use super::error::LoadError;

const REMEDY: &str = "set XDG_CACHE_HOME to a folder of your own";

/// A folder that no other user can write to.
pub(super) struct Cache {
    folder: PathBuf,
}

impl Cache {
    /// `$XDG_CACHE_HOME/weir`, or else `~/.cache/weir`.
    pub fn open() -> Result<Cache, LoadError> {
        let chosen = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from);
        let usual = std::env::home_dir().map(|home| home.join(".cache"));
        match [chosen, usual].into_iter().flatten().find(|base| base.is_absolute()) {
            Some(base) => Self::at(&base.join("weir")),
            None => Err(LoadError::unfit("HOME", format!("names no folder; {REMEDY}"))),
        }
    }

    pub fn at(folder: &Path) -> Result<Cache, LoadError> {
        let unusable = |error| LoadError::unfit(folder, format!("is unusable ({error}); {REMEDY}"));
        make_private(folder).map_err(unusable)?;
        let folder = folder.canonicalize().map_err(unusable)?;
        let user = rustix::process::geteuid().as_raw();
        let own = fs::metadata(&folder).map_err(LoadError::file(&folder))?;
        let mut shared = (own.uid() != user || own.mode() & 0o022 != 0).then_some(&*folder);
        // Whoever can write to a folder above can swap ours, unless that folder is sticky.
        shared = shared.or(folder.ancestors().find(|above| {
            fs::metadata(above).is_ok_and(|it| it.mode() & (libc::S_ISVTX | 0o002) == 0o002)
        }));
        match shared {
            Some(path) => Err(LoadError::unfit(path, format!("is open to other users; {REMEDY}"))),
            None => Ok(Cache { folder }),
        }
    }

    /// A file called `name` with these contents. Each version has a folder of its own, so a running
    /// program's library is never changed, and a file appears whole or not at all.
    pub fn store(&self, name: &str, contents: &[u8]) -> Result<PathBuf, LoadError> {
        let folder = self.folder.join(digest(contents));
        let path = folder.join(name);
        if fs::read(&path).is_ok_and(|stored| stored == contents) {
            return Ok(path);
        }
        let write = || -> io::Result<()> {
            make_private(&folder)?;
            let mut file = tempfile::NamedTempFile::new_in(&folder)?;
            file.write_all(contents)?;
            file.as_file().set_permissions(Permissions::from_mode(0o644))?;
            file.as_file().sync_all()?;
            file.persist(&path)?;
            Ok(())
        };
        write().map_err(LoadError::file(&path))?;
        Ok(path)
    }

    /// A link with a plain name to the library `target`.
    pub fn link(&self, target: &Path) -> Result<PathBuf, LoadError> {
        let name = format!("link-{}.so", digest(target.as_os_str().as_encoded_bytes()));
        let path = self.folder.join(name);
        match symlink(target, &path) {
            Err(error) if !fs::read_link(&path).is_ok_and(|old| old == target) => {
                Err(LoadError::file(path)(error))
            }
            _ => Ok(path),
        }
    }
}

fn make_private(folder: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)
}

/// Only keeps versions apart: what is found under a digest is always compared in full.
fn digest(bytes: &[u8]) -> String {
    let mut hasher = DefaultHasher::new();
    hasher.write(bytes);
    format!("{:016x}", hasher.finish())
}
