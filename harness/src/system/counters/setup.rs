//! Decides, once for a run, where counts come from: hardware, simulation or the kernel alone.
//!
//! The user asks for a [`Mode`]. [`Setup::choose`] tries what this machine allows, and the resulting
//! [`Setup`] goes to every worker and into the result.

use std::collections::BTreeMap;
use std::io;

use serde::{Deserialize, Serialize};

use super::event::{Event, join_names};
use super::meaning::Design;
use super::{callgrind, hardware, known_work};
use crate::system::sysfs::real_root;

/// What the user asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Mode {
    /// Hardware counters where there are any, else page faults and context switches alone
    #[default]
    Auto,
    /// Hardware counters; an error where there are none
    Hardware,
    /// Instructions and misses from callgrind, in a further pass that is not timed
    Simulated,
    /// No counters
    Off,
}

/// Where a run's counts come from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum CounterSource {
    /// The processor's performance unit, and the kernel for the software events.
    Hardware,
    /// Callgrind, and the kernel for the software events.
    Simulated,
    /// The kernel alone.
    Software,
    /// Nothing is counted.
    #[default]
    Off,
}

/// How a run counts. Serializes as the `counters` object of a result.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Setup {
    /// Where the counts come from.
    pub source: CounterSource,
    /// What is and is not counted, and why: to be shown once.
    #[serde(default)]
    pub note: String,
    /// The chosen events that this source can count.
    #[serde(default)]
    pub events: Vec<Event>,
    /// Whether hardware counts include the kernel's work for the process.
    #[serde(default)]
    pub includes_kernel: bool,
    /// What each of `events` counts on this processor, or in the simulator.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub meanings: BTreeMap<Event, String>,
}

/// The source that was asked for is not available.
#[derive(Debug, thiserror::Error)]
#[error("{cause}; {remedy}")]
pub struct SetupError {
    /// What is wrong.
    pub cause: String,
    /// What to do about it.
    pub remedy: String,
}

impl Setup {
    /// Tries out what `mode` asks for. No `events` means [`Event::DEFAULT`].
    pub fn choose(mode: Mode, events: &[Event]) -> Result<Setup, SetupError> {
        let mut events = if events.is_empty() { Event::DEFAULT } else { events }.to_vec();
        events.sort();
        events.dedup();
        let try_hardware =
            || Self::hardware(&events, Design::of_machine(real_root()), hardware::probe);
        match mode {
            Mode::Off => Ok(Setup { note: "counters are off".into(), ..Setup::default() }),
            Mode::Simulated => Self::simulated(&events),
            _ if events.iter().all(|event| event.is_software()) => {
                Ok(Self::software(&events, "only software events were chosen".into()))
            }
            Mode::Hardware => try_hardware(),
            Mode::Auto => Ok(try_hardware().unwrap_or_else(|error| {
                Self::software(&events, format!("software counters only: {error}"))
            })),
        }
    }

    /// A sentence on what each kind of miss among `events` means, which differs between processors.
    pub fn legend(&self, events: &[Event]) -> Option<String> {
        let misses = events.iter().filter(|event| event.name().ends_with("_misses"));
        let describe = |event| Some(format!("{event} are {}", self.meanings.get(event)?));
        let parts: Vec<_> = misses.filter_map(describe).collect();
        (!parts.is_empty()).then(|| format!("Here {}.", parts.join("; ")))
    }

    /// Counts `events`, and none of the kernel's work.
    fn new(source: CounterSource, design: Design, events: Vec<Event>, note: String) -> Setup {
        let meanings = events.iter().map(|&event| (event, design.meaning(event).into())).collect();
        Setup { source, note, events, includes_kernel: false, meanings }
    }

    /// Counts only the software events among `events`.
    fn software(events: &[Event], note: String) -> Setup {
        let events = events.iter().copied().filter(|event| event.is_software()).collect();
        Self::new(CounterSource::Software, Design::Unknown, events, note)
    }

    /// Fails if valgrind cannot be run.
    fn simulated(chosen: &[Event]) -> Result<Setup, SetupError> {
        let version = callgrind::valgrind_version().map_err(|error| SetupError {
            cause: format!("simulated counters need valgrind, which cannot be run ({error})"),
            remedy: "install it (on Debian: apt-get install valgrind), or use --counters auto"
                .into(),
        })?;
        let (events, missing): (Vec<_>, Vec<_>) =
            chosen.iter().partition(|&&event| event.is_software() || callgrind::simulates(event));
        let mut note = format!(
            "simulated by callgrind ({version}): user code only, one thread at a time, {}",
            callgrind::CACHES
        );
        if !missing.is_empty() {
            note += &format!("; not simulated: {}", join_names(&missing));
        }
        Ok(Self::new(CounterSource::Simulated, Design::Callgrind, events, note))
    }

    /// Counts those of the `chosen` events whose counters work. Fails if none does.
    ///
    /// `probe(event, includes_kernel)` is [`hardware::probe`]. Tests pass one of their own.
    pub(super) fn hardware(
        chosen: &[Event],
        design: Design,
        probe: impl Fn(Event, bool) -> io::Result<u64>,
    ) -> Result<Setup, SetupError> {
        let wanted: Vec<Event> =
            chosen.iter().copied().filter(|event| !event.is_software()).collect();
        // Count the kernel's work too if this user may, which shows in whether a counter opens so.
        let includes_kernel = wanted.iter().any(|&event| probe(event, true).is_ok());
        let mut unusable = Unusable::default();
        for &event in &wanted {
            match probe(event, includes_kernel) {
                Ok(count) if count >= known_work::least_count(event) => {}
                Ok(_) => unusable.dead.push(event),
                Err(_) => unusable.missing.push(event),
            }
        }
        if wanted.iter().all(|event| unusable.contains(event)) {
            // If even cycles cannot be opened, the choice of events is not the cause.
            if unusable.dead.is_empty()
                && let Err(error) = probe(Event::Cycles, false)
            {
                return Err(explain(&error));
            }
            return Err(unusable.into_error());
        }

        let mut note = String::from(if includes_kernel {
            "hardware counts cover user and kernel code"
        } else {
            "hardware counts cover user code only (the kernel's share needs \
             sysctl kernel.perf_event_paranoid=1)"
        });
        let events: Vec<_> = chosen.iter().copied().filter(|it| !unusable.contains(it)).collect();
        if events.contains(&Event::CacheMisses) {
            note += &format!("; cache_misses are {}", design.meaning(Event::CacheMisses));
        }
        if !unusable.missing.is_empty() {
            note += &format!("; the performance unit lacks {}", join_names(&unusable.missing));
        }
        if !unusable.dead.is_empty() {
            note += &format!("; {}", unusable.describe_dead());
        }
        Ok(Setup { includes_kernel, ..Self::new(CounterSource::Hardware, design, events, note) })
    }
}

/// The hardware events that cannot be counted here.
#[derive(Default)]
struct Unusable {
    /// Their counters do not open.
    missing: Vec<Event>,
    /// Their counters open, but count nothing or far too little during "known work": a short test
    /// that is sure to cause the event.
    dead: Vec<Event>,
}

impl Unusable {
    fn contains(&self, event: &Event) -> bool {
        self.missing.contains(event) || self.dead.contains(event)
    }

    fn describe_dead(&self) -> String {
        format!("counters that open but do not count known work: {}", join_names(&self.dead))
    }

    fn into_error(self) -> SetupError {
        let cause = if self.dead.is_empty() {
            format!("the performance unit cannot count {}", join_names(&self.missing))
        } else {
            format!("the performance unit has {}", self.describe_dead())
        };
        SetupError { cause, remedy: "choose other events, or use --counters simulated".into() }
    }
}

/// Turns a refusal by `perf_event_open` into a cause and a remedy.
fn explain(error: &io::Error) -> SetupError {
    const SIMULATE: &str = "use --counters simulated";
    let paranoid = std::fs::read_to_string("/proc/sys/kernel/perf_event_paranoid")
        .ok()
        .and_then(|text| text.trim().parse::<i32>().ok());
    match (error.raw_os_error(), paranoid) {
        // From level 3, which some distributions add, an ordinary user may count nothing.
        (Some(libc::EACCES | libc::EPERM), Some(level @ 3..)) => SetupError {
            cause: format!(
                "kernel.perf_event_paranoid is {level}, which denies counters to this user"
            ),
            remedy: format!("run `sysctl kernel.perf_event_paranoid=1` as root, or {SIMULATE}"),
        },
        (Some(libc::EACCES | libc::EPERM), _) => SetupError {
            cause: "a security policy, such as a container's, denies perf_event_open".into(),
            remedy: format!("grant CAP_PERFMON (docker run --cap-add PERFMON), or {SIMULATE}"),
        },
        (Some(libc::ENOENT | libc::ENODEV | libc::EOPNOTSUPP), _) => SetupError {
            cause: "this machine has no performance unit, as is usual in a virtual machine".into(),
            remedy: format!("{SIMULATE}, or a machine that exposes its unit"),
        },
        (Some(libc::ENOSYS), _) => SetupError {
            cause: "this kernel or emulator has no perf_event_open".into(),
            remedy: SIMULATE.into(),
        },
        _ => SetupError {
            cause: format!("perf_event_open failed: {error}"),
            remedy: SIMULATE.into(),
        },
    }
}
