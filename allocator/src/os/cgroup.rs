//! The memory limit of the process's control group, in either version of cgroups.
//!
//! The groups are looked for at their usual place, `/sys/fs/cgroup`. A container may see only its own
//! group there, under the name of the root. That is found too, since every ancestor is tried.

use super::files::{for_each_line, number};

/// Version 1 shows "no limit" as a number near 2^63.
const MAX_LIMIT: usize = 1 << 60;

/// A limit on memory, and what counts toward it. Both are in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct MemoryLimit {
    pub limit: usize,
    /// It leaves out the page cache, which the kernel drops before it kills a process.
    pub used: usize,
}

impl MemoryLimit {
    pub fn room(self) -> usize {
        self.limit.saturating_sub(self.used)
    }
}

/// Where one version of cgroups keeps its figures.
struct Version {
    mount: &'static [u8],
    limit_files: &'static [&'static [u8]],
    /// The lines of `memory.stat` that add up to what is used.
    used_keys: &'static [&'static [u8]],
}

const VERSION_1: Version = Version {
    mount: b"/sys/fs/cgroup/memory",
    limit_files: &[b"/memory.limit_in_bytes"],
    used_keys: &[b"total_rss ", b"total_shmem "],
};

/// Above `memory.high` the kernel slows a group down severely, so that counts as a limit too.
const VERSION_2: Version = Version {
    mount: b"/sys/fs/cgroup",
    limit_files: &[b"/memory.max", b"/memory.high"],
    used_keys: &[b"anon ", b"shmem ", b"slab_unreclaimable ", b"pagetables ", b"sock "],
};

/// Of the limits of the process's group and of that group's ancestors, the one with the least room.
pub(crate) fn cgroup_limit() -> Option<MemoryLimit> {
    limit_under(b"")
}

/// As [`cgroup_limit`], with `root` before every path.
fn limit_under(root: &[u8]) -> Option<MemoryLimit> {
    let mut tightest = None;
    // A line is `number:controllers:path`. That of version 2 has no controllers.
    for_each_line(&[root, b"/proc/self/cgroup"], &mut |line| {
        let mut fields = line.splitn(3, |&byte| byte == b':').skip(1);
        let (Some(controllers), Some(group)) = (fields.next(), fields.next()) else { return };
        let has_memory = controllers.split(|&byte| byte == b',').any(|name| name == b"memory");
        let version = match controllers {
            [] => &VERSION_2,
            _ if has_memory => &VERSION_1,
            _ => return,
        };
        let limits = with_ancestors(group).filter_map(|group| version.read(root, group));
        tightest = limits.chain(tightest).min_by_key(|limit: &MemoryLimit| limit.room());
    });
    tightest
}

/// A group's path, and those of its ancestors. The root's is empty.
fn with_ancestors(group: &[u8]) -> impl Iterator<Item = &[u8]> {
    let group = group.strip_suffix(b"/").unwrap_or(group);
    core::iter::successors(Some(group), |path| {
        let last_slash = path.iter().rposition(|&byte| byte == b'/')?;
        Some(&path[..last_slash])
    })
}

impl Version {
    /// The limit that one group has of its own.
    fn read(&self, root: &[u8], group: &[u8]) -> Option<MemoryLimit> {
        let mut limit = MAX_LIMIT;
        for file in self.limit_files {
            for_each_line(&[root, self.mount, group, file], &mut |line| {
                limit = limit.min(number(line).unwrap_or(MAX_LIMIT));
            });
        }
        if limit == MAX_LIMIT {
            return None;
        }
        let mut used: usize = 0;
        for_each_line(&[root, self.mount, group, b"/memory.stat"], &mut |line| {
            let value = self.used_keys.iter().find_map(|key| line.strip_prefix(*key));
            used = used.saturating_add(value.and_then(number).unwrap_or(0));
        });
        Some(MemoryLimit { limit, used })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The limit on a made-up machine that has these files.
    fn limit_with(files: &[(&str, &[u8])]) -> Option<(usize, usize)> {
        let name = format!("weir-cgroup-{}-{:?}", std::process::id(), std::thread::current().id());
        let root = std::env::temp_dir().join(name);
        for (path, text) in files {
            let path = root.join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        let found = limit_under(root.as_os_str().as_encoded_bytes());
        std::fs::remove_dir_all(root).unwrap();
        found.map(|found| (found.limit, found.used))
    }

    #[test]
    fn the_ancestor_with_the_least_room_counts() {
        let found = limit_with(&[
            ("proc/self/cgroup", b"0::/pod/a:b\n"),
            ("sys/fs/cgroup/pod/a:b/memory.max", b"500\n"),
            ("sys/fs/cgroup/pod/a:b/memory.stat", b"anon 100\n"),
            ("sys/fs/cgroup/pod/memory.max", b"max\n"),
            ("sys/fs/cgroup/pod/memory.high", b"1000\n"),
            ("sys/fs/cgroup/pod/memory.stat", b"anon 700\nfile 250\nshmem 20\nanon_thp 600\n"),
        ]);
        assert_eq!(found, Some((1000, 720)));
    }

    #[test]
    fn a_container_of_version_1_sees_its_group_as_the_root() {
        let limit_of = |limit: &[u8]| {
            limit_with(&[
                ("proc/self/cgroup", b"5:cpu:/other\n4:hugetlb,memory:/docker/1f\n0::/\n"),
                ("sys/fs/cgroup/memory/memory.limit_in_bytes", limit),
                ("sys/fs/cgroup/memory/memory.stat", b"rss 1\ntotal_rss 30\ntotal_rss_huge 9\n"),
            ])
        };
        assert_eq!(limit_of(b"4096\n"), Some((4096, 30)));
        assert_eq!(limit_of(b"9223372036854771712\n"), None);
    }

    #[test]
    fn random_text_gives_no_limit_or_one_that_it_holds() {
        let words = ["0::", "1:memory:", "/", ":", "\n", "anon ", "7", "18446744073709551615", "x"];
        let mut rng = fastrand::Rng::with_seed(1);
        let mut text = || (0..rng.usize(..12)).map(|_| rng.choice(words).unwrap()).collect();
        for _ in 0..300 {
            let [groups, limit, stat]: [String; 3] = [text(), text(), text()];
            let found = limit_with(&[
                ("proc/self/cgroup", groups.as_bytes()),
                ("sys/fs/cgroup/memory.max", limit.as_bytes()),
                ("sys/fs/cgroup/memory.stat", stat.as_bytes()),
            ]);
            assert!(found.is_none_or(|(found, _)| limit.contains(&found.to_string())));
        }
    }
}
