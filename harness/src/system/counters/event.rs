//! The events that can be counted, and their counts. Every source of counts gives these types, and
//! results store them.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Something that can be counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Event {
    /// Instructions retired.
    Instructions,
    /// Processor cycles.
    Cycles,
    /// Misses in a cache whose level depends on the processor.
    CacheMisses,
    /// Mispredicted branches.
    BranchMisses,
    /// Misses in the data TLB.
    DtlbMisses,
    /// Minor and major page faults.
    PageFaults,
    /// Voluntary and involuntary context switches.
    ContextSwitches,
    /// Branches retired.
    Branches,
    /// Misses in the first-level data cache.
    L1dMisses,
    /// Misses in the first-level instruction cache.
    L1iMisses,
}

impl Event {
    /// Every event, the default ones first.
    pub const ALL: &[Event] = &[
        Event::Instructions,
        Event::Cycles,
        Event::CacheMisses,
        Event::BranchMisses,
        Event::DtlbMisses,
        Event::PageFaults,
        Event::ContextSwitches,
        Event::Branches,
        Event::L1dMisses,
        Event::L1iMisses,
    ];

    /// What is counted unless a suite chooses. A result always has these keys.
    pub const DEFAULT: &[Event] = Self::ALL.split_at(7).0;

    /// The name in suites and results.
    pub fn name(self) -> &'static str {
        match self {
            Event::Instructions => "instructions",
            Event::Cycles => "cycles",
            Event::CacheMisses => "cache_misses",
            Event::BranchMisses => "branch_misses",
            Event::DtlbMisses => "dtlb_misses",
            Event::PageFaults => "page_faults",
            Event::ContextSwitches => "context_switches",
            Event::Branches => "branches",
            Event::L1dMisses => "l1d_misses",
            Event::L1iMisses => "l1i_misses",
        }
    }

    /// Whether any work at all causes it, so that a count of 0 can only come from a counter that
    /// does not work.
    pub fn is_never_zero(self) -> bool {
        matches!(self, Event::Instructions | Event::Cycles | Event::Branches)
    }

    /// Whether the kernel counts it, so that it needs no hardware counter.
    pub fn is_software(self) -> bool {
        matches!(self, Event::PageFaults | Event::ContextSwitches)
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Event {
    type Err = String;

    /// Accepts any letter case, and `-` for `_`.
    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.trim().to_lowercase().replace('-', "_");
        match Self::ALL.iter().find(|event| event.name() == name) {
            Some(&event) => Ok(event),
            None => {
                Err(format!("unknown event `{text}`; the events are {}", join_names(Self::ALL)))
            }
        }
    }
}

/// The events' names, for a message.
pub(super) fn join_names(events: &[Event]) -> String {
    events.iter().map(|event| event.name()).collect::<Vec<_>>().join(", ")
}

/// A count for each event. One that was not read is `None`, and null when stored: never 0.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Counts(BTreeMap<Event, Option<u64>>);

impl Default for Counts {
    fn default() -> Self {
        Self(Event::DEFAULT.iter().map(|&event| (event, None)).collect())
    }
}

impl Counts {
    /// The count of `event`, if it was read.
    pub fn get(&self, event: Event) -> Option<u64> {
        self.0.get(&event).copied().flatten()
    }

    /// Records a count, or that `event` was asked for and could not be read.
    pub fn set(&mut self, event: Event, count: Option<u64>) {
        self.0.insert(event, count);
    }

    /// The events that were read, with their counts.
    pub fn iter(&self) -> impl Iterator<Item = (Event, u64)> + '_ {
        self.0.iter().filter_map(|(&event, &count)| Some((event, count?)))
    }

    /// Copies each count that `other` has read, and keeps the rest as they are.
    pub fn fill_from(&mut self, other: &Counts) {
        self.0.extend(other.iter().map(|(event, count)| (event, Some(count))));
    }
}

/// What was counted over one worker's slices, or over one command.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reading {
    /// The counts.
    pub counts: Counts,
    /// Events that had a hardware counter for only part of the time. Their counts are scaled up.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub multiplexed: Vec<Event>,
}
