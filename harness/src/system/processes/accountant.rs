//! Samples a tree of processes, as often as it can without slowing the tree down.
//!
//! Each sample makes a *reading*: it gets each process's processor time and *counters*, which here
//! are the kernel's totals of its resident memory, and not hardware counters. That is cheap, but
//! counts a shared page in every process that maps it. So a sample may add a *walk*, in which the
//! kernel goes through the page tables and divides each page among those that share it. A walk is
//! slow and holds up the process's `mmap`, so walks are rationed.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::cgroup::Cgroup;
use super::cpu::{CpuTally, WaitedFor};
use super::memory::MemoryTally;
use super::process::read_clock;
use super::tree::descendants;

/// A tree can touch only some tens of MiB in this time, so more frequent samples would add little.
const SHORTEST_PAUSE: Duration = Duration::from_millis(5);
/// However large the tree is, it is sampled this often.
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

// The measuring may cost a command 1% of its time. Readings and walks each get less than half.
/// The share of one core that reading the counters may take from a tree that could use that core.
const READING_SHARE: f64 = 0.004;
/// The share that it may take while the tree leaves a core free. It takes no lock that the tree
/// waits for, so it then costs the tree next to nothing.
const READING_SHARE_OF_FREE_CORE: f64 = 0.02;
/// The share of the time for which walks may hold up a tree that is at work.
const WALK_SHARE: f64 = 0.004;
/// The share of the time that walks may take while the whole tree sleeps, and so is held up by
/// none.
const WALK_SHARE_WHILE_ASLEEP: f64 = 0.1;
/// A tree that used less than this share of a core since the last sample counts as asleep.
const ASLEEP_BELOW: f64 = 0.02;
/// How often, between two samples, a busy tree is checked for having fallen asleep. A check is a
/// wake-up and two system calls for each process, which is under 0.1% of this.
const SLEEP_CHECK_PERIOD: Duration = Duration::from_millis(25);
/// The period grows by this much for each process, to keep that share.
const SLEEP_CHECK_PERIOD_PER_PROCESS: Duration = Duration::from_millis(1);
/// A guess at a walk's cost for each byte, for use until one has been timed: 40 ns for each page.
const FIRST_WALK_SECONDS_PER_BYTE: f64 = 1e-11;

/// Whether the cost of sampling matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Budget {
    /// The tree is being timed.
    Limited,
    /// The tree is stopped, or its time is of no interest.
    Unlimited,
}

/// Where the processor time comes from. Memory always comes from `/proc`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum AccountingMethod {
    Cgroup,
    Proc,
}

/// How a tree was measured, and how exact the figures are.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Accounting {
    pub method: AccountingMethod,
    /// False if there was no cgroup and some process ignored `SIGCHLD`. The kernel discards the
    /// times of such a process's children when they end, so only what the samples saw is counted.
    pub cpu_is_exact: bool,
    /// False if the kernel would not tell what some process shares. The total may then be too low.
    pub sharing_is_known: bool,
    pub samples: u64,
    /// A peak that several processes make together can be missed if it is shorter than this.
    pub longest_gap_ns: u64,
    /// The highest sum of the processes' resident sizes, in which a shared page counts once for
    /// each process. It is an upper bound on the true total at every sample.
    pub peak_unshared_bytes: u64,
    /// The processor time that the sampling took, on whichever core was free.
    pub sampling_cpu_ns: u64,
}

/// What a tree has used so far.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Usage {
    pub cpu: Duration,
    /// The peak of the largest process.
    pub peak_rss_bytes: u64,
    pub peak_total_bytes: u64,
    /// The total at the last sample.
    pub total_bytes: u64,
    pub accounting: Accounting,
}

/// Accounts for all the descendants of this process.
pub(crate) struct Accountant {
    cgroup: Option<Cgroup>,
    cpu: CpuTally,
    memory: MemoryTally,
    /// The cores that nothing but the tree is expected to use.
    cores: f64,
    /// The processor time that the last reading took. It starts at the maximum, so as not to cap
    /// the first.
    last_reading_cost: Duration,
    last_sample: Instant,
    /// The time for which the tree has run, without the times when it was stopped.
    running_time: Duration,
    samples: u64,
    longest_gap: Duration,
    sampling_cpu: Duration,
    /// The seconds that walks may still take while the tree is at work. It grows with the running
    /// time, and is below 0 after a walk that cost more than was left.
    walk_allowance: f64,
    /// The running time before which a sleeping tree is not walked again.
    next_free_walk: Duration,
    walk_seconds_per_byte: f64,
    /// When the tree was last checked for sleep, and its processes' time then.
    last_sleep_check: Option<(Instant, Duration)>,
    /// Whether that check found it asleep.
    was_asleep: bool,
}

impl Accountant {
    /// `cores` are those that the tree has to itself. One that it leaves idle is used for sampling.
    pub fn new(cgroup: Option<Cgroup>, cores: usize) -> Self {
        Self {
            cgroup,
            cpu: CpuTally::default(),
            memory: MemoryTally::default(),
            cores: cores as f64,
            last_reading_cost: Duration::MAX,
            last_sample: Instant::now(),
            running_time: Duration::ZERO,
            samples: 0,
            longest_gap: Duration::ZERO,
            sampling_cpu: Duration::ZERO,
            walk_allowance: 0.0,
            next_free_walk: Duration::ZERO,
            walk_seconds_per_byte: FIRST_WALK_SECONDS_PER_BYTE,
            last_sleep_check: None,
            was_asleep: false,
        }
    }

    /// Call it when the tree is continued. The time since the last sample, for which it was
    /// stopped, then counts neither as running time nor as a gap between samples.
    pub fn resume(&mut self) {
        self.last_sample = Instant::now();
        self.last_sleep_check = None;
        self.was_asleep = false;
    }

    pub fn running_time(&self) -> Duration {
        self.running_time
    }

    /// The memory of all the processes together, at the last sample.
    pub fn total_bytes(&self) -> u64 {
        self.memory.current
    }

    /// Call it once all the processes have ended.
    pub fn remove_cgroup(&mut self) {
        self.cgroup = None;
    }

    /// How often to call [`Self::has_fallen_asleep`] while waiting for the next sample.
    pub fn sleep_check_period(&self) -> Duration {
        SLEEP_CHECK_PERIOD + SLEEP_CHECK_PERIOD_PER_PROCESS * self.cpu.living_count() as u32
    }

    /// Whether the tree has gone to sleep since the last call. That is a moment to sample early:
    /// it costs the tree nothing, and a tree often rests at its peak.
    pub fn has_fallen_asleep(&mut self) -> bool {
        let cpu = self.cpu.own_time_of_living();
        // The sum falls when a process ends. That is activity too, hence `abs_diff`.
        let is_asleep = self.last_sleep_check.is_some_and(|(then, cpu_then)| {
            cpu.abs_diff(cpu_then).div_duration_f64(then.elapsed()) < ASLEEP_BELOW
        });
        self.last_sleep_check = Some((Instant::now(), cpu));
        let has_fallen_asleep = is_asleep && !self.was_asleep;
        self.was_asleep = is_asleep;
        has_fallen_asleep
    }

    /// Takes a sample, and says how long to wait for the next.
    pub fn sample(&mut self, budget: Budget) -> Duration {
        let cpu_at_start = own_thread_cpu();
        let gap = self.last_sample.elapsed();
        self.last_sample += gap;
        self.running_time += gap;
        self.longest_gap = self.longest_gap.max(gap);
        self.samples += 1;

        let tree = descendants();
        // The argument is the time of the children that this process has waited for. It is left out
        // here, since only the change between samples is wanted, and only roughly.
        let tree_cpu_before = self.cpu.total(Duration::ZERO);
        self.cpu.update(&tree);
        self.memory.update(&tree);
        let measured_cost = own_thread_cpu() - cpu_at_start;
        // One reading that the machine happened to hold up must not open a long gap.
        let reading_cost = measured_cost.min(self.last_reading_cost.saturating_mul(2));
        self.last_reading_cost = measured_cost;

        // The total can fall when such a child is waited for. That is activity too, hence
        // `abs_diff`.
        let busy_cores =
            self.cpu.total(Duration::ZERO).abs_diff(tree_cpu_before).div_duration_f64(gap);
        let is_fresh = |(then, _): (Instant, _)| then.elapsed() < self.sleep_check_period();
        let was_just_asleep = self.was_asleep && self.last_sleep_check.is_some_and(is_fresh);
        // A tree that only waits for a core uses no time either, but is not asleep.
        let is_anyone_runnable = tree.iter().any(|process| process.state == 'R');
        let is_asleep = (busy_cores < ASLEEP_BELOW || was_just_asleep) && !is_anyone_runnable;
        self.was_asleep = is_asleep;
        self.walk_allowance += gap.as_secs_f64() * WALK_SHARE;
        if self.memory.needs_walk() {
            let expected_cost = self.memory.bytes_to_walk() as f64 * self.walk_seconds_per_byte;
            // A tree whose memory is steady is not held up by a walk, and needs only the one. So
            // that walk may exceed the allowance, which then stays below 0 for a while.
            let is_on_credit = self.memory.is_steady && self.walk_allowance >= 0.0;
            if budget == Budget::Unlimited {
                self.walk();
            } else if is_asleep && self.running_time >= self.next_free_walk {
                let cost = self.walk();
                self.next_free_walk = self.running_time + cost.div_f64(WALK_SHARE_WHILE_ASLEEP);
            } else if expected_cost <= self.walk_allowance || is_on_credit {
                self.walk_allowance -= self.walk().as_secs_f64();
            }
        }
        let whole_cost = own_thread_cpu() - cpu_at_start;
        self.sampling_cpu += whole_cost;

        let pause = match budget {
            // Pausing as long as the sample took uses half a core at most, so that the tree is not
            // starved.
            Budget::Unlimited => whole_cost,
            Budget::Limited if self.is_a_core_free(busy_cores) => {
                reading_cost.div_f64(READING_SHARE_OF_FREE_CORE)
            }
            Budget::Limited => reading_cost.div_f64(READING_SHARE),
        };
        pause.clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
    }

    /// Whether sampling runs on a core that would be idle. A tree may also use few cores because
    /// other programs have the rest, so the machine's runnable threads are counted too.
    fn is_a_core_free(&self, busy_cores: f64) -> bool {
        // A whole core must be left, less 0.1 for noise: a tree with one busy thread measures a
        // little above or below 1.
        let leaves_a_core = busy_cores <= self.cores - 0.9;
        leaves_a_core && runnable_threads().is_some_and(|count| count <= self.cores)
    }

    /// Walks the tree's page tables, and says what that cost.
    fn walk(&mut self) -> Duration {
        let cpu_at_start = own_thread_cpu();
        let bytes = self.memory.bytes_to_walk().max(1);
        self.memory.walk();
        let cost = own_thread_cpu() - cpu_at_start;
        self.walk_seconds_per_byte = cost.as_secs_f64() / bytes as f64;
        cost
    }

    /// The figures as of the last sample. Take that one while the tree is stopped or has ended:
    /// a process that is waited for in between would be counted twice.
    pub fn usage(&self) -> Usage {
        let waited_for = WaitedFor::now();
        let cpu_by_proc = self.cpu.total(waited_for.cpu);
        let cpu_by_cgroup = self.cgroup.as_ref().and_then(Cgroup::cpu_time);
        let peak_rss_bytes = waited_for.peak_rss_bytes.max(self.memory.largest_process);
        let peak_total_bytes = self.memory.peak.max(peak_rss_bytes);
        let method = match cpu_by_cgroup {
            Some(_) => AccountingMethod::Cgroup,
            None => AccountingMethod::Proc,
        };
        Usage {
            // A process may move itself to another group, and is then counted only by `/proc`.
            cpu: cpu_by_cgroup.unwrap_or_default().max(cpu_by_proc),
            peak_rss_bytes,
            peak_total_bytes,
            total_bytes: self.memory.current,
            accounting: Accounting {
                method,
                cpu_is_exact: cpu_by_cgroup.is_some() || !self.cpu.is_lower_bound,
                sharing_is_known: !self.memory.was_refused,
                samples: self.samples,
                longest_gap_ns: self.longest_gap.as_nanos() as u64,
                peak_unshared_bytes: self.memory.peak_of_counters.max(peak_total_bytes),
                sampling_cpu_ns: self.sampling_cpu.as_nanos() as u64,
            },
        }
    }
}

fn own_thread_cpu() -> Duration {
    read_clock(libc::CLOCK_THREAD_CPUTIME_ID).unwrap_or_default()
}

/// How many threads on the machine are running or waiting to, including this one.
fn runnable_threads() -> Option<f64> {
    let text = std::fs::read_to_string("/proc/loadavg").ok()?;
    let (runnable, _all) = text.split(' ').nth(3)?.split_once('/')?;
    runnable.parse().ok()
}
