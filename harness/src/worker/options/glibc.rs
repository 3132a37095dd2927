//! Asks glibc what it made of its tunables.
//!
//! The loader parses them, and can list what it took. `malloc` then ignores some of those values,
//! by limits that differ between versions. It has no way to read a setting back, so this file calls
//! `malloc` and looks at how it behaves.

use std::hint::black_box;
use std::path::Path;
use std::process::Command;

use indexmap::IndexMap;

use super::{Check, no_effect, parse_c_integer, require_transparent_huge_pages, variables};
use crate::model::suite::GLIBC_ALIASES;
use crate::system::huge_pages;
use crate::system::libraries::elf_kind;
use crate::system::sysfs::real_root;

const MALLOC_PREFIX: &str = "glibc.malloc.";
/// More blocks than a thread's cache can hold of one size, since it counts them in 16 bits.
const MAX_TRIED_BLOCKS: u64 = 1 << 16;
/// Larger than the largest block that any version can cache, which is 4 MiB.
const MAX_TRIED_BYTES: u64 = 16 << 20;

/// Values by the full names of their tunables.
type Tunables = IndexMap<String, String>;

pub(super) fn verify() -> Check {
    let tunables = given_tunables()?;
    if tunables.is_empty() {
        return Ok(());
    }
    let listing = list_tunables()?;
    for (name, value) in &tunables {
        check_listed(&listing, name, value)?;
    }
    let number_of = |name| parse_c_integer(tunables.get(&format!("{MALLOC_PREFIX}{name}"))?);
    for (full_name, value) in &tunables {
        let Some(name) = full_name.strip_prefix(MALLOC_PREFIX) else { continue };
        // With the cache turned off, there is no seeing what it would hold.
        if name == "tcache_max" && number_of("tcache_count") == Some(0) {
            continue;
        }
        if let Some(number) = parse_c_integer(value) {
            check_used(name, number).map_err(|reason| no_effect(name, value, reason))?;
        }
    }
    Ok(())
}

/// The tunables in this process's environment. `GLIBC_TUNABLES` overrides their older names.
fn given_tunables() -> Result<Tunables, String> {
    let mut tunables = Tunables::new();
    for (variable, value) in variables() {
        // Some of the older names end in `_`, and some do not.
        let stem = variable.trim_end_matches('_');
        match GLIBC_ALIASES.iter().find(|(alias, _)| alias.trim_end_matches('_') == stem) {
            Some(&(alias, name)) if alias == variable => tunables.insert(name.into(), value),
            Some((alias, _)) => return Err(format!("glibc reads {alias}, and not {variable}")),
            None => None,
        };
    }
    tunables.extend(parse_tunables(&std::env::var("GLIBC_TUNABLES").unwrap_or_default())?);
    Ok(tunables)
}

/// Reads `NAME=VALUE:NAME=VALUE`.
pub(super) fn parse_tunables(text: &str) -> Result<Tunables, String> {
    let parse_entry = |entry: &str| match entry.split_once('=') {
        Some((name, value)) => Ok((name.to_owned(), value.to_owned())),
        None => Err(format!("`{entry}` in GLIBC_TUNABLES is not name=value")),
    };
    text.split(':').filter(|entry| !entry.is_empty()).map(parse_entry).collect()
}

/// Has this program's loader list the tunables that it takes from this environment.
fn list_tunables() -> Result<String, String> {
    let executable = elf_kind(Path::new("/proc/self/exe")).map_err(|error| error.to_string())?;
    let loader = executable.interpreter.ok_or("a static build has no tunables")?;
    match Command::new(loader).arg("--list-tunables").output() {
        Ok(output) if output.status.success() => Ok(String::from_utf8_lossy(&output.stdout).into()),
        _ => Err("this glibc cannot list its tunables, as 2.33 and later can".into()),
    }
}

/// Looks a tunable up in the loader's listing. That has `NAME: NUMBER (min: …)` or `NAME: TEXT`.
pub(super) fn check_listed(listing: &str, full_name: &str, value: &str) -> Check {
    let name = full_name.strip_prefix(MALLOC_PREFIX).unwrap_or(full_name);
    let listed = listing.lines().find_map(|line| line.strip_prefix(full_name)?.strip_prefix(':'));
    let listed = listed.ok_or_else(|| format!("glibc has no option `{name}`"))?.trim();
    let is_same = match listed.split_once(" (min:") {
        Some((number, _)) => {
            parse_c_integer(value).is_some_and(|wanted| Some(wanted) == parse_c_integer(number))
        }
        None => listed == value,
    };
    if is_same { Ok(()) } else { Err(no_effect(name, value, format!("glibc has {listed}"))) }
}

/// Fails if `malloc` ignores a value that the loader took.
fn check_used(name: &str, value: u64) -> Check {
    let (is_used, reason) = match name {
        "tcache_count" => (caches_as_many_as(value), "malloc does not cache that many blocks"),
        "tcache_max" => (caches_as_large_as(value), "malloc does not cache blocks that large"),
        "mxfast" => (mallopt_takes(libc::M_MXFAST, value), "malloc has no fast bins that large"),
        "mmap_threshold" => (mallopt_takes(libc::M_MMAP_THRESHOLD, value), "it is too large"),
        "check" if value != 0 => (checks_blocks(), "only libc_malloc_debug.so has those checks"),
        "hugetlb" => return check_huge_pages(real_root(), value),
        _ => return Ok(()),
    };
    if is_used { Ok(()) } else { Err(reason.into()) }
}

/// `mallopt` sets a value with the same code as the tunable does, and says whether it took it.
fn mallopt_takes(parameter: libc::c_int, value: u64) -> bool {
    // SAFETY: only changes a setting of `malloc`.
    unsafe { libc::mallopt(parameter, value.try_into().unwrap_or(libc::c_int::MAX)) == 1 }
}

/// With its checks on, `malloc` gives a block not a byte more than was asked for.
fn checks_blocks() -> bool {
    // SAFETY: the block is live until it is freed.
    unsafe {
        let block = black_box(libc::malloc(1));
        let size = libc::malloc_usable_size(block);
        libc::free(block);
        size == 1
    }
}

fn caches_as_many_as(count: u64) -> bool {
    // A count of 0 is tested with one block, which must not be cached. The default count would
    // cache it.
    let tried = count.clamp(1, MAX_TRIED_BLOCKS) as usize;
    are_all_cached(tried, 1) == (count > 0)
}

fn caches_as_large_as(bytes: u64) -> bool {
    are_all_cached(1, bytes.min(MAX_TRIED_BYTES) as usize)
}

/// Allocates and frees `count` blocks of `size` bytes, and says whether the thread's cache kept them
/// all. To `mallinfo`, a block in that cache is still in use.
fn are_all_cached(count: usize, size: usize) -> bool {
    // SAFETY: each block is freed once, and none is touched. The other calls take no pointer.
    unsafe {
        // A block with a mapping of its own is never cached, and other tunables can ask for those.
        libc::mallopt(libc::M_MMAP_MAX, 0);
        // Some versions make the cache at the first free.
        libc::free(black_box(libc::malloc(size)));
        let blocks: Vec<_> = (0..count).map(|_| black_box(libc::malloc(size))).collect();
        let in_use = libc::mallinfo().uordblks;
        for &block in &blocks {
            libc::free(block);
        }
        libc::mallinfo().uordblks >= in_use && blocks.iter().all(|block| !block.is_null())
    }
}

/// 1 asks for transparent huge pages, 2 for hugetlb pages of the default size, and more for those
/// of that size. `malloc` takes ordinary pages where it gets none of those.
fn check_huge_pages(root: &Path, value: u64) -> Check {
    let page_bytes = match value {
        0 => return Ok(()),
        1 => return require_transparent_huge_pages(),
        2 => huge_pages::default_hugetlb_size(root).ok_or("this kernel has no hugetlb pages")?,
        _ => value,
    };
    if huge_pages::has_hugetlb(root, page_bytes) {
        return Ok(());
    }
    Err(format!(
        "this machine has no hugetlb pages of {page_bytes} bytes; reserve some in \
         /sys/kernel/mm/hugepages"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::system::made_up::MadeUpMachine;

    #[test]
    fn hugetlb_needs_a_pool_of_its_size_that_has_pages_or_may_grow() {
        let machine = MadeUpMachine::new();
        let is_taken = |value| check_huge_pages(machine.root(), value).is_ok();
        machine
            .write("proc/meminfo", "HugePages_Total: 0\nHugepagesize:       2048 kB")
            .write("sys/kernel/mm/hugepages/hugepages-2048kB/nr_hugepages", 0)
            .write("sys/kernel/mm/hugepages/hugepages-1048576kB/nr_hugepages", 4);
        assert_eq!([0, 2, 3, 2 << 20, 1 << 30].map(is_taken), [true, false, false, false, true]);
        machine.write("sys/kernel/mm/hugepages/hugepages-2048kB/nr_overcommit_hugepages", 64);
        assert_eq!([2, 2 << 20, (2 << 20) + 1].map(is_taken), [true, true, false]);
    }
}
