//! A limit on a test program's memory, as a container would set it.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

/// A child of this process's own memory cgroup, so that every limit above it still holds. It is
/// removed when it is dropped.
pub struct MemoryCgroup {
    folder: PathBuf,
}

/// This process's memory cgroup.
struct Parent {
    folder: PathBuf,
    /// The name differs between the two versions of cgroups.
    limit_file: &'static str,
}

impl Parent {
    fn find() -> io::Result<Self> {
        let groups = fs::read_to_string("/proc/self/cgroup")?;
        let path_after = |marker| groups.lines().find_map(|line| Some(line.split_once(marker)?.1));
        if let Some(path) = path_after(":memory:") {
            let folder = format!("/sys/fs/cgroup/memory{path}").into();
            return Ok(Self { folder, limit_file: "memory.limit_in_bytes" });
        }
        let path = path_after("0::").ok_or(io::ErrorKind::Unsupported)?;
        Ok(Self { folder: format!("/sys/fs/cgroup{path}").into(), limit_file: "memory.max" })
    }
}

impl MemoryCgroup {
    /// In version 2 this fails unless the parent already gives its children the memory controller.
    pub fn with_limit(bytes: u64) -> io::Result<Self> {
        let parent = Parent::find()?;
        let folder = parent.folder.join(format!("weir-test-{}", std::process::id()));
        fs::create_dir(&folder)?;
        let cgroup = Self { folder };
        cgroup.open(parent.limit_file)?.write_all(bytes.to_string().as_bytes())?;
        Ok(cgroup)
    }

    fn open(&self, name: &str) -> io::Result<File> {
        File::options().write(true).open(self.folder.join(name))
    }

    /// Makes the command's process join the cgroup before its program starts.
    pub fn confine(&self, command: &mut Command) {
        let mut processes = self.open("cgroup.procs").unwrap();
        // The kernel takes 0 to mean the process that writes it.
        let join = move || processes.write_all(b"0");
        // SAFETY: `join` makes one system call, and neither allocates nor locks.
        unsafe { command.pre_exec(join) };
    }
}

impl Drop for MemoryCgroup {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_dir(&self.folder) {
            eprintln!("cannot remove {}: {error}", self.folder.display());
        }
    }
}
