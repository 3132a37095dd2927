//! What this machine can measure and what makes it noisy, for `weir doctor`.

use std::hint::black_box;
use std::time::Instant;

use serde::Serialize;

use crate::base::units::size;
use crate::stats;
use crate::system::counters::{Mode, Setup, valgrind_version};
use crate::system::libraries::{KNOWN, Library, inherited_settings};
use crate::system::machine::{self, read};

/// What was found about one topic.
#[derive(Serialize)]
pub(crate) struct Diagnosis {
    pub topic: &'static str,
    pub found: String,
    /// What to do, unless all is well.
    pub remedy: Option<String>,
}

fn diagnosis(topic: &'static str, found: impl ToString, is_well: bool, remedy: &str) -> Diagnosis {
    Diagnosis { topic, found: found.to_string(), remedy: (!is_well).then(|| remedy.into()) }
}

fn counters() -> [Diagnosis; 3] {
    let paranoid = read("/proc/sys/kernel/perf_event_paranoid");
    let sees_kernel = rustix::process::geteuid().is_root()
        || paranoid.as_ref().and_then(|it| it.parse::<i32>().ok()).is_some_and(|it| it <= 1);
    let (permission, valgrind) = (
        format!("perf_event_paranoid is {}", paranoid.as_deref().unwrap_or("absent")),
        valgrind_version(),
    );
    [
        match Setup::choose(Mode::Hardware, &[]) {
            Ok(setup) => diagnosis("counters", setup.note, true, ""),
            Err(error) => diagnosis("counters", error.cause, false, &error.remedy),
        },
        diagnosis(
            "permissions",
            permission,
            sees_kernel,
            "to count the kernel's work too, run `sysctl kernel.perf_event_paranoid=1` as root",
        ),
        diagnosis(
            "valgrind",
            valgrind.as_deref().unwrap_or("not found"),
            valgrind.is_ok(),
            "for --counters simulated: apt-get install valgrind",
        ),
    ]
}

fn surroundings() -> [Diagnosis; 5] {
    let governor = read("/sys/devices/system/cpu/cpu0/cpufreq/scaling_governor");
    let (huge_pages, cores) = (machine::huge_page_mode(), machine::cores());
    let load: f64 =
        read("/proc/loadavg").and_then(|it| it.split(' ').next()?.parse().ok()).unwrap_or(0.0);
    let (quota, memory) = (
        machine::cgroup_files("cpu.max").into_iter().find(|it| !it.starts_with("max")),
        machine::cgroup_memory_limit(),
    );
    let limits = format!(
        "processor quota {}, memory limit {}",
        quota.as_deref().unwrap_or("none"),
        memory.map_or("none".into(), |it| size(it as f64))
    );
    let settings = inherited_settings();
    [
        diagnosis(
            "governor",
            governor.as_deref().unwrap_or("not under this system's control"),
            governor.as_ref().is_none_or(|it| it == "performance"),
            "run `cpupower frequency-set -g performance` as root",
        ),
        diagnosis(
            "huge pages",
            huge_pages.as_deref().unwrap_or("not in this kernel"),
            huge_pages.as_deref() == Some("madvise"),
            "the mode moves time and memory a lot: use that of production, in \
                /sys/kernel/mm/transparent_hugepage/enabled",
        ),
        diagnosis(
            "load",
            format!("{load} on {cores} cores"),
            load < 0.25 * cores as f64,
            "stop other work, or add --trials",
        ),
        diagnosis(
            "cgroup",
            limits,
            quota.is_none(),
            "a quota stalls a worker in mid-slice: give the container whole cores (--cpuset-cpus)",
        ),
        diagnosis(
            "environment",
            if settings.is_empty() { "no allocator settings".into() } else { settings.join(", ") },
            settings.is_empty(),
            "workers run without these: put them under `env` in the suite",
        ),
    ]
}

/// Times the same work in turns of a few milliseconds, as two allocators would take them.
fn noise() -> Diagnosis {
    let mut table = vec![1u64; 1 << 17];
    let mut turn = || {
        let (start, mut rng) = (Instant::now(), fastrand::Rng::with_seed(0));
        (0..if cfg!(debug_assertions) { 20_000 } else { 1_000_000 })
            .for_each(|_| table[rng.usize(..1 << 17)] += 1);
        black_box(&table);
        start.elapsed().as_secs_f64()
    };
    let trials: Vec<_> =
        (0..12).map(|_| (0..16).fold((0.0, 0.0), |(a, b), _| (a + turn(), b + turn()))).collect();
    let deviation = |of: fn(&(f64, f64)) -> f64| {
        100.0 * stats::variance(&trials.iter().map(|it| of(it).ln()).collect::<Vec<_>>()).sqrt()
    };
    let (raw, paired) = (deviation(|it| it.0), deviation(|it| it.0 / it.1));
    diagnosis(
        "noise",
        format!("the same work varies by {raw:.1}%, and its ratio in slices by {paired:.1}%"),
        paired < 3.0,
        "add --trials: four times as many halve an interval",
    )
}

/// Examines the machine, topic by topic.
pub(crate) fn diagnose() -> Vec<Diagnosis> {
    let libraries = KNOWN.iter().map(|known| match Library::known(known) {
        Ok(library) => diagnosis(known.name, library.path().display(), true, ""),
        Err(_) => {
            diagnosis(known.name, "no shared library, which `weir exec` needs", false, known.remedy)
        }
    });
    counters().into_iter().chain(surroundings()).chain(libraries).chain([noise()]).collect()
}
