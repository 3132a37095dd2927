//! Asks a running process for its heap profile.
//!
//! The process's `WEIR_CONF` names a signal and a file. At that signal, the allocator writes a
//! profile beside that file, with a number in its name.

use std::collections::HashSet;
use std::fs;
use std::os::unix::fs::DirEntryExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use regex::Regex;
use rustix::process::Signal;
use weir_alloc::params::same_name;

use crate::base::error::{Context, Error, Result};
use crate::system::processes::Process;

/// How long the process gets to write. A large profile takes a fraction of a second.
const PATIENCE: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// The values of `profile_signal`.
const SIGNALS: [(&str, Signal); 3] =
    [("usr1", Signal::USR1), ("usr2", Signal::USR2), ("urg", Signal::URG)];
const HOW_TO_START: &str =
    "start it with WEIR_CONF=sample_every:512KiB,profile_signal:urg,profile_file:PATH";

/// Sends the signal, and gives the path of the profile once it is written.
pub(crate) fn request(pid: i32) -> Result<PathBuf> {
    let process = Process::read(pid).ok_or_else(|| Error::new("there is no such process"))?;
    let details = procfs::process::Process::new(pid).context("cannot read it")?;
    let environment = details.environ().context("cannot read its environment")?;
    let settings = environment.get(std::ffi::OsStr::new("WEIR_CONF")).and_then(|it| it.to_str());
    let setting = |name| {
        let cause = format!("its environment shows no `{name}` in WEIR_CONF");
        last_value(settings.unwrap_or_default(), name)
            .ok_or_else(|| Error::new(cause).help(HOW_TO_START))
    };
    let signal_name = setting("profile_signal")?;
    let profile_file = setting("profile_file")?;

    let status = details.status().context("cannot read its status")?;
    let Some(signal) = handled_signal(signal_name, status.sigcgt) else {
        let cause = "it does not handle its `profile_signal`, so it is not sampled by weir";
        return Err(Error::new(cause).help(HOW_TO_START));
    };
    // In a container, the process knows itself by another id.
    let own_pid = status.nspid.and_then(|ids| ids.last().copied()).unwrap_or(pid);
    let place = ProfilePlace::new(profile_file, pid, own_pid)?;

    let old_profiles = place.profiles()?;
    process.signal(signal);
    let start = Instant::now();
    while start.elapsed() < PATIENCE {
        if let Some(new) = place.profiles()?.difference(&old_profiles).next() {
            return Ok(new.path.clone());
        }
        std::thread::sleep(POLL_INTERVAL);
    }
    let cause = format!("no new profile came to {} in {PATIENCE:?}", place.folder.display());
    Err(Error::new(cause).help(
        "see the process's standard error; it may have taken the signal for itself, or have left \
         the folder that a relative `profile_file` starts from",
    ))
}

/// The value that counts for `name` in a list such as `WEIR_CONF`.
fn last_value<'a>(settings: &'a str, name: &str) -> Option<&'a str> {
    let mut entries = settings.rsplit(',').filter_map(|entry| entry.split_once(':'));
    let (_, value) = entries.find(|(key, _)| same_name(key.trim(), name))?;
    Some(value.trim())
}

/// The signal of this name, if it has its bit in `handled`. Without a handler, it could end the
/// process.
fn handled_signal(name: &str, handled: u64) -> Option<Signal> {
    let &(_, signal) = SIGNALS.iter().find(|(known, _)| same_name(name, known))?;
    let bit = 1 << (signal.as_raw() - 1);
    (handled & bit != 0).then_some(signal)
}

/// Where a process writes the profiles that signals ask for.
struct ProfilePlace {
    folder: PathBuf,
    /// Matches their names.
    names: Regex,
}

/// The inode tells a new file from one of the same name that an earlier process left.
#[derive(PartialEq, Eq, Hash)]
struct ProfileFile {
    path: PathBuf,
    inode: u64,
}

impl ProfilePlace {
    /// The names are `STEM-NUMBER.EXTENSIONS`, with `.PID` after the stem in all but the first
    /// process of a program.
    fn new(profile_file: &str, pid: i32, own_pid: i32) -> Result<Self> {
        let path = profile_file.replace("%p", &own_pid.to_string());
        // These links also lead into a container.
        let start = if path.starts_with('/') { "root" } else { "cwd" };
        let path = Path::new(&format!("/proc/{pid}/{start}")).join(path.trim_start_matches('/'));

        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let stem = path.file_prefix().unwrap_or_default().to_string_lossy();
        let extensions = regex::escape(&name[stem.len()..]);
        let pattern = format!(r"^{}(\.{own_pid})?-\d+{extensions}$", regex::escape(&stem));
        let names = Regex::new(&pattern).context("its `profile_file` is too long")?;
        Ok(Self { folder: path.with_file_name(""), names })
    }

    fn profiles(&self) -> Result<HashSet<ProfileFile>> {
        let entries = fs::read_dir(&self.folder).context(self.folder.display())?;
        let profiles =
            entries.flatten().filter(|it| self.names.is_match(&it.file_name().to_string_lossy()));
        Ok(profiles.map(|entry| ProfileFile { path: entry.path(), inode: entry.ino() }).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_processs_own_requested_profiles_match() {
        let place = ProfilePlace::new("/var/%p/heap.pb.gz", 900, 7).unwrap();
        assert_eq!(place.folder, Path::new("/proc/900/root/var/7"));
        for name in ["heap-1.pb.gz", "heap.7-12.pb.gz"] {
            assert!(place.names.is_match(name), "{name}");
        }
        for name in ["heap.pb.gz", "heap.8-1.pb.gz", "heap-1.pb.gz.7-5.tmp"] {
            assert!(!place.names.is_match(name), "{name}");
        }
    }
}
