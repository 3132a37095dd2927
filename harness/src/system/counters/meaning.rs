//! Says what each performance counter's event, such as a cache miss, means on a given processor.
//!
//! The kernel maps one generic event to unlike events of different makers. The words here follow
//! its tables, in `arch/x86/events/{intel,amd}/core.c` and `drivers/perf/arm_pmuv3.c`.

use std::path::Path;

use super::event::Event;
use crate::system::sysfs;

/// AMD's families from this one on are Zen.
const FIRST_ZEN_FAMILY: u32 = 0x17;

/// Processors on which the events mean the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Design {
    Intel,
    AmdZen,
    AmdBeforeZen,
    Arm,
    /// The processor that valgrind's tool callgrind simulates, for simulated counters.
    Callgrind,
    Unknown,
}

impl Design {
    pub fn of_machine(root: &Path) -> Self {
        let cpuinfo = sysfs::read(root.join("proc/cpuinfo")).unwrap_or_default();
        let family = sysfs::field(&cpuinfo, "cpu family").and_then(|it| it.parse::<u32>().ok());
        // 0x61 is Apple, whose performance counters are not of Arm's design.
        let is_arm = sysfs::field(&cpuinfo, "CPU implementer").is_some_and(|it| it != "0x61");
        match (sysfs::field(&cpuinfo, "vendor_id"), family) {
            (Some("GenuineIntel"), _) => Self::Intel,
            (Some("AuthenticAMD" | "HygonGenuine"), Some(FIRST_ZEN_FAMILY..)) => Self::AmdZen,
            (Some("AuthenticAMD"), Some(_)) => Self::AmdBeforeZen,
            _ if is_arm => Self::Arm,
            _ => Self::Unknown,
        }
    }

    /// What `event` counts here.
    pub fn meaning(self, event: Event) -> &'static str {
        use Design::{AmdBeforeZen, AmdZen, Arm, Callgrind, Intel};
        match (event, self) {
            (Event::Instructions, _) => "instructions completed",
            (Event::Cycles, _) => "cycles of a core, at its speed of the moment",
            (Event::PageFaults, _) => "minor and major page faults",
            (Event::ContextSwitches, _) => "voluntary and involuntary context switches",

            (Event::CacheMisses, Intel) => "last-level cache misses",
            (Event::CacheMisses, AmdZen) => "L2 cache misses, without the L2's prefetches",
            (Event::CacheMisses, AmdBeforeZen) => "L2 cache misses",
            (Event::CacheMisses, Arm) => "L1 data cache refills",
            (Event::CacheMisses, Callgrind) => "misses in the simulated last-level cache",
            (Event::CacheMisses, _) => "misses in a cache whose level is not known",

            (Event::Branches, Callgrind) => "conditional and indirect branches",
            (Event::Branches, _) => "branches completed",

            (Event::BranchMisses, Arm) => "mispredicted branches, speculative ones included",
            (Event::BranchMisses, Callgrind) => "branches that a simple predictor gets wrong",
            (Event::BranchMisses, _) => "mispredicted branches",

            (Event::DtlbMisses, Intel) => {
                "loads that miss the data TLB (on most models, every level)"
            }
            (Event::DtlbMisses, AmdZen) => "loads and stores that miss the L2 data TLB",
            (Event::DtlbMisses, Arm) => "L1 data TLB refills",
            (Event::DtlbMisses, _) => "data TLB misses",

            (Event::L1dMisses, Intel) => "L1 data cache misses or replacements, by model",
            (Event::L1dMisses, AmdZen) => "requests to the L2 after an L1 data cache miss",
            (Event::L1dMisses, Arm) => "L1 data cache refills",
            (Event::L1dMisses, Callgrind) => "loads that miss the simulated L1 data cache",
            (Event::L1dMisses, _) => "L1 data cache misses",

            (Event::L1iMisses, Arm) => "L1 instruction cache refills",
            (Event::L1iMisses, Callgrind) => "misses in the simulated L1 instruction cache",
            (Event::L1iMisses, _) => "L1 instruction cache misses",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::system::made_up::MadeUpMachine;

    #[test]
    fn cache_misses_are_of_another_level_for_each_maker() {
        for (cpuinfo, start) in [
            ("vendor_id\t: GenuineIntel\ncpu family\t: 6", "last-level cache"),
            ("vendor_id\t: AuthenticAMD\ncpu family\t: 25", "L2 cache misses, without"),
            ("vendor_id\t: AuthenticAMD\ncpu family\t: 21", "L2 cache"),
            ("processor\t: 0\nCPU implementer\t: 0x41\nCPU part\t: 0xd0c", "L1 data cache"),
            ("vendor_id\t: CentaurHauls\ncpu family\t: 7", "misses in a cache whose level is not"),
        ] {
            let machine = MadeUpMachine::new();
            machine.write("proc/cpuinfo", cpuinfo);
            let meaning = Design::of_machine(machine.root()).meaning(Event::CacheMisses);
            assert!(meaning.starts_with(start), "{cpuinfo}: {meaning}");
        }
    }
}
