//! The scratch folder that the processes of a recorded or profiled command write to.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;

use tempfile::TempDir;

use crate::system::processes::User;

/// The folder is deleted when this is dropped.
///
/// A server that is started as root goes on as another user, so any user may write there. Only
/// those processes can know its name, since nobody else may list the folder above it.
pub(super) struct Spool {
    pub folder: TempDir,
    _parent: TempDir,
}

impl Spool {
    pub fn new() -> io::Result<Self> {
        let parent = tempfile::Builder::new()
            .prefix("weir-spool-")
            .permissions(Permissions::from_mode(0o700))
            .tempdir()?;
        let folder = tempfile::Builder::new().rand_bytes(24).tempdir_in(parent.path())?;
        if User::can_be_changed() {
            fs::set_permissions(parent.path(), Permissions::from_mode(0o711))?;
            fs::set_permissions(folder.path(), Permissions::from_mode(0o777))?;
        }
        Ok(Self { folder, _parent: parent })
    }
}
