//! A control group (version 2) of its own for a command, where this user may make one.
//!
//! It gives the exact processor time of all that ever ran in it, and needs none of the kernel's
//! resource controllers to be enabled for that. It is not used for memory. A group is charged for
//! the page cache of the files that it reads and writes, and not for a library that another group
//! touched first, so its figure is not the heap's.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::system::cgroups::{Group, Hierarchy};
use crate::system::sysfs::real_root;

/// If this variable is set, no group is made.
const OPT_OUT_VARIABLE: &str = "WEIR_NO_CGROUP";
const NAME_PREFIX: &str = "weir-launcher-";

/// A child of this process's own group, so that every limit on weir holds for the command too.
/// It is removed when it is dropped, by which time it must be empty.
pub(crate) struct Cgroup {
    folder: PathBuf,
}

impl Cgroup {
    /// Puts the process `pid` in a new group. `None` if that is not allowed here.
    pub fn holding(pid: i32) -> Option<Self> {
        if std::env::var_os(OPT_OUT_VARIABLE).is_some_and(|value| !value.is_empty()) {
            return None;
        }
        let parent = Group::own(real_root(), Hierarchy::Version2)?.folder();
        remove_abandoned(&parent);
        let folder = parent.join(format!("{NAME_PREFIX}{}", std::process::id()));
        fs::create_dir(&folder).ok()?;
        let group = Self { folder };
        // The group is of no use unless its time can be read.
        group.cpu_time()?;
        fs::write(group.folder.join("cgroup.procs"), pid.to_string()).ok()?;
        Some(group)
    }

    /// The user and system time of all the processes that have been in the group.
    pub(super) fn cpu_time(&self) -> Option<Duration> {
        let text = fs::read_to_string(self.folder.join("cpu.stat")).ok()?;
        let micros = text.lines().find_map(|line| line.strip_prefix("usage_usec "))?;
        micros.parse().ok().map(Duration::from_micros)
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        remove_with_children(&self.folder);
    }
}

fn remove_with_children(folder: &Path) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            remove_with_children(&entry.path());
        }
    }
    let _ = fs::remove_dir(folder);
}

/// Removes the groups of launchers that were killed. The kernel keeps any that is not empty.
fn remove_abandoned(parent: &Path) {
    for entry in fs::read_dir(parent).into_iter().flatten().flatten() {
        let name = entry.file_name();
        let Some(pid) = name.to_str().and_then(|name| name.strip_prefix(NAME_PREFIX)) else {
            continue;
        };
        if !Path::new("/proc").join(pid).exists() {
            let _ = fs::remove_dir(entry.path());
        }
    }
}
