//! The user's cache folder, where weir keeps libraries that `LD_PRELOAD` needs as files.
//!
//! These files are loaded into the user's programs. So the folder is refused if another user could
//! put code of their own in it.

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
        let configured = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from);
        let default = std::env::home_dir().map(|home| home.join(".cache"));
        match [configured, default].into_iter().flatten().find(|base| base.is_absolute()) {
            Some(base) => Self::at(&base.join("weir")),
            None => Err(LoadError::unfit("HOME", format!("names no folder; {REMEDY}"))),
        }
    }

    /// Uses `folder`, and creates it if need be. Fails if other users could change what is in it.
    pub fn at(folder: &Path) -> Result<Cache, LoadError> {
        let unusable = |error| LoadError::unfit(folder, format!("is unusable ({error}); {REMEDY}"));
        create_private_folder(folder).map_err(unusable)?;
        let folder = folder.canonicalize().map_err(unusable)?;

        let open_to_others =
            |path: &Path| LoadError::unfit(path, format!("is open to other users; {REMEDY}"));
        let metadata = fs::metadata(&folder).map_err(LoadError::file(&folder))?;
        let is_ours = metadata.uid() == rustix::process::geteuid().as_raw();
        let others_can_write = metadata.mode() & (libc::S_IWGRP | libc::S_IWOTH) != 0;
        if !is_ours || others_can_write {
            return Err(open_to_others(&folder));
        }
        if let Some(ancestor) = folder.ancestors().find(|path| lets_anyone_replace_entries(path)) {
            return Err(open_to_others(ancestor));
        }
        if let Some(ancestor) = first_foreign_ancestor(&folder, &trusted_users()) {
            return Err(LoadError::unfit(ancestor, format!("belongs to another user; {REMEDY}")));
        }
        Ok(Cache { folder })
    }

    /// Stores a file called `name` with these contents, and gives its path.
    ///
    /// Each version has a folder of its own, so a running program's library is never changed. The
    /// file appears whole or not at all.
    pub fn store(&self, name: &str, contents: &[u8]) -> Result<PathBuf, LoadError> {
        let folder = self.folder.join(digest(contents));
        let path = folder.join(name);
        if fs::read(&path).is_ok_and(|stored| stored == contents) {
            return Ok(path);
        }
        let write = || -> io::Result<()> {
            create_private_folder(&folder)?;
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

    /// Makes a link to the library `target`, under a name with none of the characters that are
    /// special in `LD_PRELOAD`. Gives the link's path.
    pub fn link(&self, target: &Path) -> Result<PathBuf, LoadError> {
        let name = format!("link-{}.so", digest(target.as_os_str().as_encoded_bytes()));
        let path = self.folder.join(name);
        if let Err(error) = symlink(target, &path) {
            let is_linked_already = fs::read_link(&path).is_ok_and(|existing| existing == target);
            if !is_linked_already {
                return Err(LoadError::file(path)(error));
            }
        }
        Ok(path)
    }
}

/// Whether every user can write to `folder`, and so swap what is in it. In a sticky folder, such as
/// `/tmp`, only an entry's owner can.
fn lets_anyone_replace_entries(folder: &Path) -> bool {
    let Ok(metadata) = fs::metadata(folder) else { return false };
    let is_world_writable = metadata.mode() & libc::S_IWOTH != 0;
    let is_sticky = metadata.mode() & libc::S_ISVTX != 0;
    is_world_writable && !is_sticky
}

/// The ids of the users who can change what weir runs in any case: its own user, root, and the owners
/// of the folders above its executable. Those include `/`, whose owner is not 0 in a user namespace.
fn trusted_users() -> Vec<u32> {
    let executable = std::env::current_exe().unwrap_or_else(|_| PathBuf::from("/"));
    let mut users = vec![rustix::process::geteuid().as_raw(), 0];
    users.extend(executable.ancestors().filter_map(owner));
    users
}

/// The nearest of `folder` and those above it that belongs to none of these users. Its owner can swap
/// what is in it, whatever its mode is.
fn first_foreign_ancestor<'a>(folder: &'a Path, users: &[u32]) -> Option<&'a Path> {
    folder.ancestors().find(|path| owner(path).is_some_and(|owner| !users.contains(&owner)))
}

fn owner(path: &Path) -> Option<u32> {
    fs::metadata(path).ok().map(|metadata| metadata.uid())
}

fn create_private_folder(folder: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)
}

/// A hash for a file's name. It need not be stable or strong, because what is found under that name
/// is always compared in full.
fn digest(bytes: &[u8]) -> String {
    let mut hasher = DefaultHasher::new();
    hasher.write(bytes);
    format!("{:016x}", hasher.finish())
}
