//! Which huge pages this machine has to give.
//!
//! There are two kinds. The kernel makes *transparent* huge pages of ordinary memory. *Hugetlb*
//! pages come from pools that the administrator fills, one for each size.

use std::path::Path;

use super::sysfs;

/// The mode of transparent huge pages, if the kernel has them: `always`, `madvise` or `never`.
pub(crate) fn transparent_mode(root: &Path) -> Option<String> {
    // The mode in force is in brackets: `always [madvise] never`.
    let modes = sysfs::read(root.join("sys/kernel/mm/transparent_hugepage/enabled"))?;
    modes.split(['[', ']']).nth(1).map(str::to_owned)
}

/// Whether a program that asks for transparent huge pages can get any.
pub(crate) fn has_transparent(root: &Path) -> bool {
    let is_on = |modes: &str| modes.contains("[always]") || modes.contains("[madvise]");
    let folder = root.join("sys/kernel/mm/transparent_hugepage");
    // Since Linux 6.8, each size has a folder, with a mode that can override the general one.
    let mut folders = sysfs::entries(&folder);
    folders.push(folder);
    folders.iter().filter_map(|folder| sysfs::read(folder.join("enabled"))).any(|it| is_on(&it))
}

/// The size in bytes of the hugetlb pages that a program gets unless it names one.
pub(crate) fn default_hugetlb_size(root: &Path) -> Option<u64> {
    sysfs::bytes_field(&sysfs::read(root.join("proc/meminfo"))?, "Hugepagesize")
}

/// Whether a program can get a hugetlb page of this size: the pool has some, or may grow.
pub(crate) fn has_hugetlb(root: &Path, page_bytes: u64) -> bool {
    let pool = root.join(format!("sys/kernel/mm/hugepages/hugepages-{}kB", page_bytes / 1024));
    let has_some = |file| sysfs::number(pool.join(file)).is_some_and(|pages| pages > 0);
    page_bytes.is_multiple_of(1024)
        && (has_some("nr_hugepages") || has_some("nr_overcommit_hugepages"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::system::made_up::MadeUpMachine;

    #[test]
    fn transparent_pages_follow_the_general_mode_or_that_of_a_size() {
        let machine = MadeUpMachine::new();
        let general = "sys/kernel/mm/transparent_hugepage/enabled";
        let of_a_size = "sys/kernel/mm/transparent_hugepage/hugepages-2048kB/enabled";
        assert!(!has_transparent(machine.root()));
        machine.write(general, "always [madvise] never");
        assert!(has_transparent(machine.root()));
        machine.write(general, "always madvise [never]");
        machine.write(of_a_size, "always [inherit] madvise never");
        assert_eq!(transparent_mode(machine.root()).unwrap(), "never");
        assert!(!has_transparent(machine.root()));
        machine.write(of_a_size, "always inherit [madvise] never");
        assert!(has_transparent(machine.root()));
    }
}
