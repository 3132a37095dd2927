//! The checks behind `weir doctor`: what this machine can measure, and what makes its figures
//! noisy.
//!
//! Each check gives one [`Diagnosis`]. No check changes anything on the machine.

use std::hint::black_box;
use std::time::Instant;

use serde::Serialize;

use crate::base::units::{digits, size};
use crate::stats;
use crate::system::counters::{Mode, Setup, valgrind_version};
use crate::system::libraries::{KNOWN, Library, inherited_settings};
use crate::system::sysfs::{read, real_root};
use crate::system::topology::{CpuChoice, CpuList};
use crate::system::{cgroups, huge_pages, machine};

/// The machine counts as busy from this load average per core.
const BUSY_LOAD_PER_CORE: f64 = 0.25;

// The noise check imitates a small benchmark, and is sized to take about a second.
const NOISE_TRIALS: usize = 12;
const SLICES_PER_TRIAL: usize = 16;
const UPDATES_PER_SLICE: usize = if cfg!(debug_assertions) { 20_000 } else { 1_000_000 };
/// The words of the table that it updates: 1 MiB, so that competition for the caches shows.
const TABLE_WORDS: usize = 1 << 17;
/// Noise of this many percent would hide a change of 3%, which is the smallest that counts by
/// default.
const TOO_NOISY_PERCENT: f64 = 3.0;

/// What was found about one topic.
#[derive(Serialize)]
pub(crate) struct Diagnosis {
    pub topic: &'static str,
    pub found: String,
    /// What the user should do. `None` if all is well.
    pub remedy: Option<String>,
}

impl Diagnosis {
    /// A finding that needs no action.
    fn new(topic: &'static str, found: impl ToString) -> Self {
        Self { topic, found: found.to_string(), remedy: None }
    }

    fn with_remedy(self, remedy: &str) -> Self {
        Self { remedy: Some(remedy.into()), ..self }
    }

    fn with_remedy_unless(self, is_well: bool, remedy: &str) -> Self {
        if is_well { self } else { self.with_remedy(remedy) }
    }
}

/// Runs every check, in the order in which they are shown.
pub(crate) fn diagnose() -> Vec<Diagnosis> {
    let mut diagnoses = vec![
        hardware_counters(),
        counter_permissions(),
        valgrind(),
        cpus(),
        frequency_governor(),
        huge_pages(),
        load(),
        cgroup_limits(),
        environment(),
    ];
    for known in KNOWN.iter() {
        diagnoses.push(match Library::known(known) {
            Ok(library) => Diagnosis::new(known.name, library.path().display()),
            Err(_) => Diagnosis::new(known.name, "no shared library, which `weir exec` needs")
                .with_remedy(known.remedy),
        });
    }
    diagnoses.push(noise());
    diagnoses
}

fn hardware_counters() -> Diagnosis {
    match Setup::choose(Mode::Hardware, &[]) {
        Ok(setup) => Diagnosis::new("counters", setup.note),
        Err(error) => Diagnosis::new("counters", error.cause).with_remedy(&error.remedy),
    }
}

/// Whether counters may include the kernel's work, which needs root or a paranoia level up to 1.
fn counter_permissions() -> Diagnosis {
    let setting = read("/proc/sys/kernel/perf_event_paranoid");
    let level = setting.as_ref().and_then(|text| text.parse::<i32>().ok());
    let counts_kernel =
        rustix::process::geteuid().is_root() || level.is_some_and(|level| level <= 1);
    let found = format!("perf_event_paranoid is {}", setting.as_deref().unwrap_or("absent"));
    Diagnosis::new("permissions", found).with_remedy_unless(
        counts_kernel,
        "to count the kernel's work too, run `sysctl kernel.perf_event_paranoid=1` as root",
    )
}

fn valgrind() -> Diagnosis {
    match valgrind_version() {
        Ok(version) => Diagnosis::new("valgrind", version),
        Err(_) => Diagnosis::new("valgrind", "not found")
            .with_remedy("for --counters simulated: apt-get install valgrind"),
    }
}

fn cpus() -> Diagnosis {
    let order = CpuList(CpuChoice::new(None).order);
    Diagnosis::new("cpus", format!("threads get them in this order: {order}"))
}

fn frequency_governor() -> Diagnosis {
    match read("/sys/devices/system/cpu/cpu0/cpufreq/scaling_governor") {
        None => Diagnosis::new("governor", "not under this system's control"),
        Some(governor) => Diagnosis::new("governor", &governor).with_remedy_unless(
            governor == "performance",
            "run `cpupower frequency-set -g performance` as root",
        ),
    }
}

fn huge_pages() -> Diagnosis {
    let mode = huge_pages::transparent_mode(real_root());
    let mode = mode.as_deref().unwrap_or("not in this kernel");
    Diagnosis::new("huge pages", mode).with_remedy_unless(
        mode == "madvise",
        "the mode moves time and memory a lot: use that of production, in \
            /sys/kernel/mm/transparent_hugepage/enabled",
    )
}

/// The load average of the last minute.
fn load() -> Diagnosis {
    let cores = machine::cores();
    let load: f64 =
        read("/proc/loadavg").and_then(|line| line.split(' ').next()?.parse().ok()).unwrap_or(0.0);
    let is_quiet = load < BUSY_LOAD_PER_CORE * cores as f64;
    Diagnosis::new("load", format!("{load} on {cores} cores"))
        .with_remedy_unless(is_quiet, "stop other work, or add --trials")
}

fn cgroup_limits() -> Diagnosis {
    let quota = cgroups::processor_quota(real_root());
    let found = format!(
        "processor quota {}, memory limit {}",
        quota.map_or("none".into(), |cores| format!("{} cores", digits(cores))),
        cgroups::memory_limit(real_root()).map_or("none".into(), |bytes| size(bytes as f64))
    );
    Diagnosis::new("cgroup", found).with_remedy_unless(
        quota.is_none(),
        "a quota stalls a worker in mid-slice: give the container whole cores (--cpuset-cpus)",
    )
}

/// Variables that configure an allocator, and which the user may expect workers to inherit.
fn environment() -> Diagnosis {
    let settings = inherited_settings();
    if settings.is_empty() {
        return Diagnosis::new("environment", "no allocator settings");
    }
    Diagnosis::new("environment", settings.join(", "))
        .with_remedy("workers run without these: put them under `env` in the suite")
}

/// Times the same work on two sides that take turns, as two allocators do in a benchmark. Any
/// difference between the sides is noise.
fn noise() -> Diagnosis {
    let mut table = vec![1u64; TABLE_WORDS];
    let mut log_times = Vec::new();
    let mut log_ratios = Vec::new();
    for _ in 0..NOISE_TRIALS {
        let mut first_side = 0.0;
        let mut second_side = 0.0;
        for _ in 0..SLICES_PER_TRIAL {
            first_side += time_slice(&mut table);
            second_side += time_slice(&mut table);
        }
        log_times.push(first_side.ln());
        log_ratios.push((first_side / second_side).ln());
    }
    // The standard deviation of logarithms is close to the relative deviation.
    // `raw` is the noise in one side's time. `paired` is what is left of it in the ratio.
    let raw = 100.0 * stats::variance(&log_times).sqrt();
    let paired = 100.0 * stats::variance(&log_ratios).sqrt();
    let found =
        format!("the same work varies by {raw:.1}%, and its ratio in slices by {paired:.1}%");
    Diagnosis::new("noise", found).with_remedy_unless(
        paired < TOO_NOISY_PERCENT,
        "add --trials: four times as many halve an interval",
    )
}

/// Makes a fixed series of scattered updates to the table, and returns the seconds that it took.
fn time_slice(table: &mut [u64]) -> f64 {
    let start = Instant::now();
    let mut rng = fastrand::Rng::with_seed(0);
    for _ in 0..UPDATES_PER_SLICE {
        table[rng.usize(..TABLE_WORDS)] += 1;
    }
    black_box(&table);
    start.elapsed().as_secs_f64()
}
