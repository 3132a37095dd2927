//! Chooses the CPUs that workers run on. A *CPU* is what the kernel numbers: one hardware thread.
//!
//! The choice is an order, of which a job with N threads gets the first N. Unless the user gives
//! it, it comes from the topology. The rules are these, the most important first:
//!
//! 1. One CPU of each core comes before any core's second, since those two would share the core.
//! 2. Faster kinds of core come first.
//! 3. CPUs of one package, and then of one last-level cache, stay together.
//! 4. Higher numbers come first, since CPU 0 tends to get the most interrupts.

mod cpu_list;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::HashMap;
use std::path::Path;

use serde::{Deserialize, Serialize};
use weir_workloads::Cores;

pub(crate) use cpu_list::CpuList;

use super::sysfs;
use crate::base::error::{Error, Result};

/// A core is of the same kind as a faster one if it has this share of its speed. Like cores are
/// often rated a few percent apart, and efficiency cores far more.
const SAME_KIND_SHARE: f64 = 0.9;

/// The CPUs of a run, as a result records them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct CpuChoice {
    /// A job with N threads runs on the first N.
    pub order: Vec<usize>,
    pub chosen_by: Chooser,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Chooser {
    Topology,
    User,
}

impl CpuChoice {
    /// The user's list, or else the CPUs that this process may use, the best first.
    pub fn new(users_list: Option<&CpuList>) -> Self {
        if let Some(list) = users_list {
            return Self { order: list.0.clone(), chosen_by: Chooser::User };
        }
        let allowed: Vec<_> = Cores::allowed().numbers().collect();
        Self { order: best_first(sysfs::real_root(), &allowed), chosen_by: Chooser::Topology }
    }
}

/// Confines the calling thread, and all that it starts from now on, to these CPUs.
pub(crate) fn confine_to(list: &CpuList) -> Result<()> {
    let allowed = CpuList(Cores::allowed().numbers().collect());
    if let Some(cpu) = list.0.iter().find(|cpu| !allowed.0.contains(cpu)) {
        return Err(Error::new(format!("CPU {cpu} is not available"))
            .help(format!("this process may use {allowed}")));
    }
    Cores::from_numbers(list.0.iter().copied()).enter();
    Ok(())
}

/// Where one CPU is. A core, a cache or a package is identified by the highest number among its
/// CPUs.
struct Cpu {
    number: usize,
    core: usize,
    last_level_cache: Option<usize>,
    package: Option<usize>,
    is_intel_efficiency_core: bool,
    /// The scheduler's rating of its speed, which Arm's mixed cores have.
    capacity: Option<u64>,
    max_frequency: Option<u64>,
}

impl Cpu {
    fn read(root: &Path, number: usize, efficiency_cores: &[usize]) -> Self {
        let folder = root.join(format!("sys/devices/system/cpu/cpu{number}"));
        // These two have newer names as well, which old kernels lack.
        let core = highest_in(&folder.join("topology/thread_siblings_list"));
        let package = highest_in(&folder.join("topology/core_siblings_list"));
        let caches = sysfs::entries(folder.join("cache"));
        let last_level = caches.iter().max_by_key(|cache| sysfs::number(cache.join("level")));
        Self {
            number,
            core: core.unwrap_or(number),
            last_level_cache: last_level.and_then(|it| highest_in(&it.join("shared_cpu_list"))),
            package,
            is_intel_efficiency_core: efficiency_cores.contains(&number),
            capacity: sysfs::number(folder.join("cpu_capacity")),
            max_frequency: sysfs::number(folder.join("cpufreq/cpuinfo_max_freq")),
        }
    }
}

fn list_in(file: &Path) -> Vec<usize> {
    let list = sysfs::read(file).and_then(|text| text.parse::<CpuList>().ok());
    list.map(|list| list.0).unwrap_or_default()
}

fn highest_in(file: &Path) -> Option<usize> {
    list_in(file).into_iter().max()
}

/// Sorts CPUs by the rules at the top of this file. Its fields are compared in order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    /// How many threads of its core come before it.
    earlier_siblings: usize,
    is_intel_efficiency_core: bool,
    kind_by_capacity: usize,
    kind_by_frequency: usize,
    package: Reverse<Option<usize>>,
    last_level_cache: Reverse<Option<usize>>,
    number: Reverse<usize>,
}

/// Puts the CPUs `allowed`, which are in rising order, in the order in which to use them.
fn best_first(root: &Path, allowed: &[usize]) -> Vec<usize> {
    // A hybrid Intel processor has a performance unit for each kind of core, which lists them.
    let mut efficiency_cores = list_in(&root.join("sys/devices/cpu_atom/cpus"));
    efficiency_cores.extend(list_in(&root.join("sys/devices/cpu_lowpower/cpus")));
    let cpus: Vec<_> = allowed.iter().map(|&it| Cpu::read(root, it, &efficiency_cores)).collect();
    let by_capacity = Kinds::among(cpus.iter().filter_map(|cpu| cpu.capacity));
    let by_frequency = Kinds::among(cpus.iter().filter_map(|cpu| cpu.max_frequency));

    let mut threads_by_core = HashMap::new();
    let mut ranks = Vec::new();
    for cpu in cpus.iter().rev() {
        let threads_so_far = threads_by_core.entry(cpu.core).or_insert(0);
        ranks.push(Rank {
            earlier_siblings: *threads_so_far,
            is_intel_efficiency_core: cpu.is_intel_efficiency_core,
            kind_by_capacity: by_capacity.of(cpu.capacity),
            kind_by_frequency: by_frequency.of(cpu.max_frequency),
            package: Reverse(cpu.package),
            last_level_cache: Reverse(cpu.last_level_cache),
            number: Reverse(cpu.number),
        });
        *threads_so_far += 1;
    }
    ranks.sort();
    ranks.iter().map(|rank| rank.number.0).collect()
}

/// The kinds of core that one measure of speed tells apart.
struct Kinds {
    /// The speed of the fastest core of each kind, the fastest kind first.
    top_speeds: Vec<u64>,
}

impl Kinds {
    fn among(speeds: impl Iterator<Item = u64>) -> Self {
        let mut speeds: Vec<_> = speeds.collect();
        speeds.sort_by_key(|&speed| Reverse(speed));
        let mut top_speeds: Vec<u64> = Vec::new();
        for speed in speeds {
            if top_speeds.last().is_none_or(|&top| (speed as f64) < SAME_KIND_SHARE * top as f64) {
                top_speeds.push(speed);
            }
        }
        Self { top_speeds }
    }

    /// The kind of a core, from 1 for the fastest. A core of unknown speed comes last.
    fn of(&self, speed: Option<u64>) -> usize {
        let Some(speed) = speed else { return usize::MAX };
        self.top_speeds.iter().filter(|&&top| top >= speed).count()
    }
}
