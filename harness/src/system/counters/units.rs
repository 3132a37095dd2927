//! Finds the processor's performance monitoring units, *units* for short, and says how to ask each
//! for an event.
//!
//! A processor with several kinds of core has a unit for each kind, which counts only on its own
//! cores. So an event must be opened on every unit. A *generic* event is one that the kernel names
//! alike on all processors, and maps to one of the unit's own.

use std::path::{Path, PathBuf};

use super::event::Event;
use crate::system::sysfs;

// From `linux/perf_event.h`.
const PERF_TYPE_HARDWARE: u32 = 0;
const PERF_TYPE_HW_CACHE: u32 = 3;
/// Where the `config` of a generic event names its unit.
const PERF_PMU_TYPE_SHIFT: u32 = 32;
/// ORed with a cache's number, this asks for the reads that miss that cache.
const READ_MISSES: u64 = 1 << 16;

/// The fields `type` and `config` of a `perf_event_attr`, which select an event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Selector {
    pub type_number: u32,
    pub config: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Unit {
    /// The processor's only unit, which the kernel finds by itself.
    Only,
    /// One of several, which takes the kernel's generic events.
    Generic { type_number: u32 },
    /// One of several of Arm's. Before Linux 6.6, a generic event cannot be sent to a chosen one.
    /// So it is asked for its own events, whose numbers are in the files of `events`.
    Arm { type_number: u32, events: PathBuf },
}

impl Unit {
    /// The units of the machine's cores.
    pub fn all(root: &Path) -> Vec<Self> {
        let devices = sysfs::entries(root.join("sys/bus/event_source/devices"));
        let units: Vec<_> = devices.iter().filter_map(|device| Self::read(device)).collect();
        if units.len() > 1 { units } else { vec![Self::Only] }
    }

    /// `None` unless this source of events is the unit of some cores.
    fn read(device: &Path) -> Option<Self> {
        // A core's unit lists its processors in `cpus`; other units have `cpumask` or nothing.
        if sysfs::read(device.join("cpus"))?.is_empty() {
            return None;
        }
        let type_number = sysfs::number(device.join("type"))?.try_into().ok()?;
        let events = device.join("events");
        // Arm's architecture gives every unit this event, and no other maker uses the name.
        if events.join("cpu_cycles").exists() {
            Some(Self::Arm { type_number, events })
        } else {
            Some(Self::Generic { type_number })
        }
    }

    /// `None` if the unit is known to lack the event.
    pub fn selector(&self, event: Event) -> Option<Selector> {
        match self {
            Self::Only => generic_selector(event),
            Self::Generic { type_number } => {
                let generic = generic_selector(event)?;
                let unit = u64::from(*type_number) << PERF_PMU_TYPE_SHIFT;
                Some(Selector { config: generic.config | unit, ..generic })
            }
            Self::Arm { type_number, events } => {
                let text = arm_names(event).iter().find_map(|it| sysfs::read(events.join(it)))?;
                let config = u64::from_str_radix(text.strip_prefix("event=0x")?, 16).ok()?;
                Some(Selector { type_number: *type_number, config })
            }
        }
    }
}

/// The kernel's generic event, as `perf_event_open(2)` numbers it. `None` for a software event.
fn generic_selector(event: Event) -> Option<Selector> {
    let hardware = |config| Selector { type_number: PERF_TYPE_HARDWARE, config };
    let misses_in =
        |cache: u64| Selector { type_number: PERF_TYPE_HW_CACHE, config: cache | READ_MISSES };
    Some(match event {
        Event::Cycles => hardware(0),
        Event::Instructions => hardware(1),
        Event::CacheMisses => hardware(3),
        Event::Branches => hardware(4),
        Event::BranchMisses => hardware(5),
        Event::L1dMisses => misses_in(0),
        Event::L1iMisses => misses_in(1),
        Event::DtlbMisses => misses_in(3),
        Event::PageFaults | Event::ContextSwitches => return None,
    })
}

/// The events that Arm's driver counts for the generic one. The first that a unit has is used.
fn arm_names(event: Event) -> &'static [&'static str] {
    match event {
        Event::Cycles => &["cpu_cycles"],
        Event::Instructions => &["inst_retired"],
        Event::CacheMisses | Event::L1dMisses => &["l1d_cache_refill"],
        Event::Branches => &["br_retired", "pc_write_retired"],
        Event::BranchMisses => &["br_mis_pred"],
        Event::L1iMisses => &["l1i_cache_refill"],
        Event::DtlbMisses => &["l1d_tlb_refill"],
        Event::PageFaults | Event::ContextSwitches => &[],
    }
}

#[cfg(test)]
mod tests {
    use perf_event::events::{Cache, CacheOp, CacheResult, Hardware, WhichCache};
    use perf_event::{Builder, events};

    use super::*;
    use crate::system::made_up::MadeUpMachine;

    fn add(machine: &MadeUpMachine, device: &str, files: &[(&str, &str)]) {
        for (file, text) in files {
            machine.write(&format!("sys/bus/event_source/devices/{device}/{file}"), text);
        }
    }

    fn selectors(machine: &MadeUpMachine, event: Event) -> Vec<Option<(u32, u64)>> {
        let units = Unit::all(machine.root());
        units
            .iter()
            .map(|unit| unit.selector(event).map(|it| (it.type_number, it.config)))
            .collect()
    }

    #[test]
    fn generic_events_have_the_numbers_of_the_kernels_header() {
        let misses_in = |which| -> events::Event {
            Cache { which, operation: CacheOp::READ, result: CacheResult::MISS }.into()
        };
        for (event, kind) in [
            (Event::Cycles, Hardware::CPU_CYCLES.into()),
            (Event::Instructions, Hardware::INSTRUCTIONS.into()),
            (Event::CacheMisses, Hardware::CACHE_MISSES.into()),
            (Event::Branches, Hardware::BRANCH_INSTRUCTIONS.into()),
            (Event::BranchMisses, Hardware::BRANCH_MISSES.into()),
            (Event::L1dMisses, misses_in(WhichCache::L1D)),
            (Event::L1iMisses, misses_in(WhichCache::L1I)),
            (Event::DtlbMisses, misses_in(WhichCache::DTLB)),
        ] {
            let mut builder = Builder::new().kind(kind);
            let attributes = builder.attrs_mut();
            let expected = Selector { type_number: attributes.type_, config: attributes.config };
            assert_eq!(Unit::Only.selector(event), Some(expected), "{event}");
        }
    }

    #[test]
    fn hybrid_intel_gets_the_generic_event_on_each_unit_of_its_cores() {
        let machine = MadeUpMachine::new();
        add(&machine, "uncore_imc", &[("type", "12"), ("cpumask", "0")]);
        add(&machine, "cpu_core", &[("type", "4"), ("cpus", "0-3"), ("events/cpu-cycles", "")]);
        assert_eq!(selectors(&machine, Event::Instructions), [Some((0, 1))]);
        add(&machine, "cpu_atom", &[("type", "10"), ("cpus", "4-7")]);
        let expected = [Some((0, 10 << 32 | 1)), Some((0, 4 << 32 | 1))];
        assert_eq!(selectors(&machine, Event::Instructions), expected);
    }

    #[test]
    fn arms_mixed_cores_are_asked_for_their_own_events() {
        let machine = MadeUpMachine::new();
        let common = [("events/cpu_cycles", "event=0x0011"), ("events/inst_retired", "event=0x08")];
        add(&machine, "armv8_cortex_a53", &common);
        add(&machine, "armv8_cortex_a72", &common);
        add(&machine, "armv8_cortex_a53", &[("type", "8"), ("cpus", "0-3")]);
        add(&machine, "armv8_cortex_a72", &[("type", "9"), ("cpus", "4-5")]);
        add(&machine, "armv8_cortex_a72", &[("events/l1d_tlb_refill", "event=0x0005")]);
        assert_eq!(selectors(&machine, Event::Cycles), [Some((8, 0x11)), Some((9, 0x11))]);
        assert_eq!(selectors(&machine, Event::Instructions), [Some((8, 8)), Some((9, 8))]);
        assert_eq!(selectors(&machine, Event::DtlbMisses), [None, Some((9, 5))]);
    }
}
