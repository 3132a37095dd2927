//! Finds this process's control groups, and the limits that they put on it.
//!
//! Version 2 has one hierarchy of groups. Version 1 has one for each *controller*, such as `memory`,
//! and a machine can have both. In each, the limits of all the groups above a process apply to it.

use std::path::{Path, PathBuf};

use super::sysfs;

/// Version 1 reports "no limit" as a huge number. Any limit of at least this is taken as none.
const UNLIMITED_BYTES: u64 = 1 << 60;

#[derive(Clone, Copy)]
pub(crate) enum Hierarchy {
    /// Version 1's hierarchy for the controller of this name.
    Version1(&'static str),
    Version2,
}

/// Where a process's group is in the file system.
pub(crate) struct Group {
    mount_point: PathBuf,
    /// The path of the group's folder, relative to the mount point.
    below_mount: PathBuf,
}

impl Group {
    /// This process's group in `hierarchy`, if that is mounted. `root` is `/`, except in tests.
    pub fn own(root: &Path, hierarchy: Hierarchy) -> Option<Self> {
        let memberships = sysfs::read(root.join("proc/self/cgroup"))?;
        // The path of some other mount may not be UTF-8.
        let mounts = std::fs::read(root.join("proc/self/mountinfo")).ok()?;
        let group = Self::find(&memberships, &String::from_utf8_lossy(&mounts), hierarchy)?;
        let mount_point = root.join(group.mount_point.strip_prefix("/").ok()?);
        Some(Self { mount_point, ..group })
    }

    /// Finds a process's group from its `cgroup` and `mountinfo` files.
    pub fn find(memberships: &str, mounts: &str, hierarchy: Hierarchy) -> Option<Self> {
        let group = memberships.lines().find_map(|line| path_in(line, hierarchy))?;
        let mounts = mounts.lines().filter_map(|line| Mount::of(line, hierarchy));
        let ways = mounts.filter_map(|mount| {
            let below_mount = Path::new(group).strip_prefix(&mount.group).ok()?.to_owned();
            Some(Self { mount_point: mount.point, below_mount })
        });
        // Of several mounts, the one that starts highest shows the most limits.
        ways.max_by_key(|way| way.below_mount.components().count())
    }

    pub fn folder(&self) -> PathBuf {
        self.mount_point.join(&self.below_mount)
    }
}

/// The group's path, if this line of `/proc/PID/cgroup` is about `hierarchy`.
fn path_in(line: &str, hierarchy: Hierarchy) -> Option<&str> {
    let (_number, rest) = line.split_once(':')?;
    let (controllers, path) = rest.split_once(':')?;
    let is_meant = match hierarchy {
        Hierarchy::Version1(controller) => lists(controllers, controller),
        Hierarchy::Version2 => controllers.is_empty(),
    };
    is_meant.then_some(path)
}

fn lists(comma_separated: &str, word: &str) -> bool {
    comma_separated.split(',').any(|item| item == word)
}

/// A mount of a hierarchy. In a container it often shows only the container's own group.
struct Mount {
    /// The group that is at the mount point.
    group: PathBuf,
    point: PathBuf,
}

impl Mount {
    /// Reads a line of `mountinfo`, if it is a mount of `hierarchy`. Such a line reads
    /// `ID PARENT DEVICE GROUP POINT … - TYPE SOURCE OPTIONS`.
    fn of(line: &str, hierarchy: Hierarchy) -> Option<Self> {
        let (mount, file_system) = line.split_once(" - ")?;
        let file_system: Vec<_> = file_system.split(' ').collect();
        let is_meant = match (hierarchy, &file_system[..]) {
            (Hierarchy::Version1(controller), ["cgroup", _, options]) => lists(options, controller),
            (Hierarchy::Version2, ["cgroup2", ..]) => true,
            _ => false,
        };
        let mut paths = mount.split(' ').skip(3).map(unescape);
        let group = paths.next()?;
        let point = paths.next()?;
        is_meant.then_some(Self { group, point })
    }
}

/// Undoes the octal escapes of `mountinfo`. systemd's names often have a backslash.
fn unescape(path: &str) -> PathBuf {
    path.replace(r"\040", " ").replace(r"\011", "\t").replace(r"\134", r"\").into()
}

/// The folders of this process's group and of each visible group above it.
fn limiting_folders(root: &Path, hierarchy: Hierarchy) -> Vec<PathBuf> {
    let Some(group) = Group::own(root, hierarchy) else { return Vec::new() };
    group.below_mount.ancestors().map(|way| group.mount_point.join(way)).collect()
}

/// The tightest memory limit of this process's groups, in bytes.
pub(crate) fn memory_limit(root: &Path) -> Option<u64> {
    let mut limits = Vec::new();
    for folder in limiting_folders(root, Hierarchy::Version2) {
        limits.extend(sysfs::number(folder.join("memory.max")));
        // Above `memory.high` the kernel kills nothing, but throttles the group, so it counts as a
        // limit too.
        limits.extend(sysfs::number(folder.join("memory.high")));
    }
    for folder in limiting_folders(root, Hierarchy::Version1("memory")) {
        limits.extend(sysfs::number(folder.join("memory.limit_in_bytes")));
        limits.extend(inherited_memory_limit(&folder));
    }
    limits.into_iter().filter(|&bytes| bytes < UNLIMITED_BYTES).min()
}

/// Version 1 also tells the tightest limit of the groups above, even of those that are not visible.
fn inherited_memory_limit(folder: &Path) -> Option<u64> {
    let statistics = sysfs::read(folder.join("memory.stat"))?;
    let limit = statistics.lines().find_map(|it| it.strip_prefix("hierarchical_memory_limit "))?;
    limit.parse().ok()
}

/// The tightest quota of processor time of this process's groups, in cores.
pub(crate) fn processor_quota(root: &Path) -> Option<f64> {
    let mut quotas = Vec::new();
    for folder in limiting_folders(root, Hierarchy::Version2) {
        quotas.extend(version_2_quota(&folder));
    }
    for folder in limiting_folders(root, Hierarchy::Version1("cpu")) {
        quotas.extend(version_1_quota(&folder));
    }
    quotas.into_iter().reduce(f64::min)
}

/// `cpu.max` holds the quota, which is `max` if there is none, and then the period.
fn version_2_quota(folder: &Path) -> Option<f64> {
    let text = sysfs::read(folder.join("cpu.max"))?;
    let (quota, period) = text.split_once(' ')?;
    Some(quota.parse::<f64>().ok()? / period.parse::<f64>().ok()?)
}

/// The file holds -1 if there is no quota. That is no `u64`, and so gives `None`.
fn version_1_quota(folder: &Path) -> Option<f64> {
    let quota = sysfs::number(folder.join("cpu.cfs_quota_us"))?;
    let period = sysfs::number(folder.join("cpu.cfs_period_us"))?;
    Some(quota as f64 / period as f64)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::system::made_up::MadeUpMachine;

    const GIB: u64 = 1 << 30;
    const NO_LIMIT: u64 = 9_223_372_036_854_771_712;

    #[test]
    fn the_folder_is_found_wherever_the_hierarchy_is_mounted() {
        let find =
            |groups, mounts| Some(Group::find(groups, mounts, Hierarchy::Version2)?.folder());
        let whole = "30 23 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw";
        let part = "30 23 0:26 /user.slice /mnt/groups rw - cgroup2 cgroup2 rw";
        let escaped = r"30 23 0:26 /a\134x2db /mnt/my\040groups rw - cgroup2 cgroup2 rw";
        let version_1 = "31 23 0:27 / /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu";
        let groups = "1:cpu:/other\n0::/user.slice/app.scope\n";
        assert_eq!(find(groups, whole), Some("/sys/fs/cgroup/user.slice/app.scope".into()));
        assert_eq!(find(groups, part), Some("/mnt/groups/app.scope".into()));
        assert_eq!(find(r"0::/a\x2db/c:d", escaped), Some("/mnt/my groups/c:d".into()));
        assert_eq!(find("0::/system.slice\n", part), None);
        assert_eq!(find(groups, version_1), None);
    }

    #[test]
    fn a_job_below_a_limited_group_of_version_1_has_its_limits() {
        let machine = MadeUpMachine::new();
        let mounts = "34 27 0:31 / /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n\
                      35 27 0:32 / /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n\
                      36 27 0:33 / /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory";
        machine
            .write("proc/self/mountinfo", mounts)
            .write("proc/self/cgroup", "5:cpuset:/\n4:memory:/job/step\n2:cpu,cpuacct:/job/step")
            .write("sys/fs/cgroup/memory/memory.limit_in_bytes", NO_LIMIT)
            .write("sys/fs/cgroup/memory/job/step/memory.limit_in_bytes", NO_LIMIT)
            .write("sys/fs/cgroup/memory/other/memory.limit_in_bytes", GIB)
            .write("sys/fs/cgroup/cpu,cpuacct/job/step/cpu.cfs_quota_us", -1)
            .write("sys/fs/cgroup/cpu,cpuacct/job/step/cpu.cfs_period_us", 100_000);
        assert_eq!(memory_limit(machine.root()), None);
        assert_eq!(processor_quota(machine.root()), None);
        machine
            .write("sys/fs/cgroup/memory/job/memory.limit_in_bytes", 2 * GIB)
            .write("sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_quota_us", 75_000)
            .write("sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_period_us", 50_000);
        assert_eq!(memory_limit(machine.root()), Some(2 * GIB));
        assert_eq!(processor_quota(machine.root()), Some(1.5));
    }

    #[test]
    fn a_container_of_version_1_has_the_limit_of_a_group_that_it_cannot_see() {
        let machine = MadeUpMachine::new();
        let mount = "36 27 0:33 /pod/box /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory";
        let statistics = format!("rss 5\nhierarchical_memory_limit {GIB}\ntotal_rss 5");
        machine
            .write("proc/self/mountinfo", mount)
            .write("proc/self/cgroup", "4:memory:/pod/box")
            .write("sys/fs/cgroup/memory/memory.limit_in_bytes", NO_LIMIT)
            .write("sys/fs/cgroup/memory/memory.stat", statistics);
        assert_eq!(memory_limit(machine.root()), Some(GIB));
    }

    #[test]
    fn the_tightest_of_nested_groups_of_version_2_holds() {
        let machine = MadeUpMachine::new();
        let mount = "30 23 0:26 /box /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw";
        machine
            .write("proc/self/mountinfo", mount)
            .write("proc/self/cgroup", "0::/box/a/b")
            .write("sys/fs/cgroup/unified/memory.max", 4 * GIB)
            .write("sys/fs/cgroup/unified/cpu.max", "50000 100000")
            .write("sys/fs/cgroup/unified/a/memory.max", "max")
            .write("sys/fs/cgroup/unified/a/cpu.max", "max 100000")
            .write("sys/fs/cgroup/unified/a/b/memory.max", 8 * GIB)
            .write("sys/fs/cgroup/unified/a/b/cpu.max", "400000 100000");
        assert_eq!(memory_limit(machine.root()), Some(4 * GIB));
        assert_eq!(processor_quota(machine.root()), Some(0.5));
        machine.write("sys/fs/cgroup/unified/a/memory.high", 3 * GIB);
        assert_eq!(memory_limit(machine.root()), Some(3 * GIB));
    }
}
