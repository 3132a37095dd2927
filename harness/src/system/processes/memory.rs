//! The resident memory of a tree of processes together, with shared pages counted once.
//!
//! The kernel has two kinds of figure. A process's *counters* are cheap to read, but count a shared
//! page in each process that maps it. A *walk* of its page tables divides each page among those
//! that share it, but takes milliseconds for each GiB, and holds up the process's `mmap` meanwhile.
//!
//! So the counters are read often, and walks are made only where sharing could matter. In between,
//! each process is taken to share as much as it did at the last walk, which errs on the low side.

use std::collections::HashMap;

use super::process::{Process, ProcessKey, number_in};

/// The *doubt* is the sum of the counters less the estimated total: the most that a walk could add.
/// No walk is made to settle a doubt of less than this share of the total…
const NEGLIGIBLE_SHARE: f64 = 0.02;
/// …or of less than this, which is about the C library's pages in a few small processes.
const NEGLIGIBLE_BYTES: u64 = 1 << 20;

/// Resident bytes, by what backs them.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Resident {
    /// Heaps and stacks, which are shared only after a fork.
    anonymous: u64,
    /// Shared memory, and mapped files of a `tmpfs`.
    shared: u64,
    /// Mapped files. The page cache that no process maps is not counted.
    files: u64,
    /// Hugetlb pages, which the kernel leaves out of all its other figures.
    hugetlb: u64,
}

impl Resident {
    /// Reads the lines `PREFIXAnon`, `PREFIXShmem` and `PREFIXFile`, which are in KiB, and the line
    /// `hugetlb_name`, which a kernel may lack.
    fn parse(text: &str, prefix: &str, hugetlb_name: &str) -> Option<Self> {
        let bytes = |kind| Some(number_in(text, &format!("{prefix}{kind}"))? * 1024);
        Some(Self {
            anonymous: bytes("Anon")?,
            shared: bytes("Shmem")?,
            files: bytes("File")?,
            hugetlb: number_in(text, hugetlb_name).unwrap_or(0) * 1024,
        })
    }

    fn sum(self) -> u64 {
        self.anonymous + self.shared + self.files + self.hugetlb
    }

    fn at_most(self, limit: Self) -> Self {
        Self {
            anonymous: self.anonymous.min(limit.anonymous),
            shared: self.shared.min(limit.shared),
            files: self.files.min(limit.files),
            hugetlb: self.hugetlb.min(limit.hugetlb),
        }
    }
}

/// A process's counters.
#[derive(Clone, Copy, Debug, Default)]
struct Counters {
    resident: Resident,
    /// The most that it has had resident, without hugetlb pages.
    high_water: u64,
    virtual_bytes: u64,
}

impl Counters {
    /// `None` once the process has given up its memory.
    fn read(process: &Process) -> Option<Self> {
        Self::parse(&process.read_memory_file("status")?)
    }

    fn parse(text: &str) -> Option<Self> {
        Some(Self {
            resident: Resident::parse(text, "Rss", "HugetlbPages")?,
            high_water: number_in(text, "VmHWM")? * 1024,
            virtual_bytes: number_in(text, "VmSize")? * 1024,
        })
    }
}

/// What a walk of one process finds.
#[derive(Clone, Copy, Debug, Default)]
struct Walked {
    /// Its part of the pages that it maps: a page that N processes map counts as 1/N. The kernel
    /// does not divide hugetlb pages, so of those this has only the ones that no other process
    /// maps.
    part: Resident,
    /// All the anonymous memory that it maps, shared or not.
    anonymous: u64,
    shared_hugetlb: u64,
}

impl Walked {
    /// Reads `smaps_rollup`.
    fn parse(text: &str) -> Option<Self> {
        Some(Self {
            part: Resident::parse(text, "Pss_", "Private_Hugetlb")?,
            anonymous: number_in(text, "Anonymous")? * 1024,
            shared_hugetlb: number_in(text, "Shared_Hugetlb").unwrap_or(0) * 1024,
        })
    }
}

/// What is known of one process's memory.
#[derive(Clone, Debug)]
struct Member {
    process: Process,
    counters: Counters,
    /// How much of its anonymous memory is counted for other processes.
    anonymous_elsewhere: u64,
    /// As of the last walk.
    walked: Walked,
}

impl Member {
    /// Both figures come from the walk. The counters are older, so with those, whatever the process
    /// has touched since would be counted twice from the next reading on.
    fn take_walk(&mut self, walked: Walked) {
        self.anonymous_elsewhere = walked.anonymous.saturating_sub(walked.part.anonymous);
        self.walked = walked;
    }

    fn own_anonymous(&self) -> u64 {
        self.counters.resident.anonymous.saturating_sub(self.anonymous_elsewhere)
    }
}

type Members = HashMap<ProcessKey, Member>;

/// Follows the memory of a tree, and keeps its peak.
#[derive(Default)]
pub(super) struct MemoryTally {
    members: Members,
    /// The state of the tree at the last walk. While that lasts, another walk would find nothing
    /// new.
    walked_state: Option<TreeState>,
    /// Whether nothing changed between the last two readings.
    pub is_steady: bool,
    /// The total at the last reading.
    pub current: u64,
    pub peak: u64,
    /// The peak of the largest process.
    pub largest_process: u64,
    /// The highest sum of the counters at any reading, where shared pages count many times.
    pub peak_of_counters: u64,
    /// Whether the kernel refused to walk some process, as it does for another user's.
    pub was_refused: bool,
}

/// A few totals of the tree. While they stay the same, its sharing of pages is taken to be the same
/// too.
#[derive(Clone, Copy, PartialEq)]
struct TreeState {
    processes: usize,
    page_faults: u64,
    resident: u64,
}

impl MemoryTally {
    /// Reads the counters of a tree, whose parents come before their children.
    pub fn update(&mut self, tree: &[Process]) {
        let mut readings: Vec<(Process, Counters)> = Vec::new();
        let mut counters_by_pid = HashMap::new();
        for process in tree {
            let Some(counters) = Counters::read(process) else { continue };
            // A child that runs in its parent's address space is left out, or that memory would
            // count twice.
            let is_borrowed = counters_by_pid
                .get(&process.parent)
                .is_some_and(|parent| borrows_parents_memory(process, &counters, parent));
            if !is_borrowed {
                counters_by_pid.insert(process.pid, counters);
                readings.push((process.clone(), counters));
            }
        }
        let state_before = self.state();
        self.take_readings(readings);
        self.is_steady = self.state() == state_before;
    }

    fn take_readings(&mut self, readings: Vec<(Process, Counters)>) {
        let before = std::mem::take(&mut self.members);
        let mut keys_by_pid = HashMap::new();
        for (process, counters) in readings {
            let key = process.key();
            // `is_plain_fork` holds from a `fork` until an `exec`, which ends all sharing.
            let earlier =
                before.get(&key).filter(|it| it.process.is_plain_fork == process.is_plain_fork);
            let anonymous_elsewhere = match earlier {
                Some(earlier) => earlier.anonymous_elsewhere,
                None if process.is_plain_fork => {
                    most_inherited(keys_by_pid.get(&process.parent), &before, &self.members)
                }
                None => 0,
            };
            keys_by_pid.insert(process.pid, key);
            let member = Member {
                process,
                counters,
                anonymous_elsewhere: anonymous_elsewhere.min(counters.resident.anonymous),
                walked: earlier.map(|it| it.walked).unwrap_or_default(),
            };
            self.members.insert(key, member);
        }
        // A lone process has no other to share with.
        if let [only] = &mut self.members.values_mut().collect::<Vec<_>>()[..] {
            only.anonymous_elsewhere = 0;
        }
        self.note_total();
        self.note_peak_since(&before);
    }

    fn note_total(&mut self) {
        self.current = total(self.members.values());
        self.peak = self.peak.max(self.current);
        self.peak_of_counters = self.peak_of_counters.max(self.sum_of_counters());
        for Member { counters, .. } in self.members.values() {
            let peak = counters.high_water.max(counters.resident.sum());
            self.largest_process = self.largest_process.max(peak);
        }
    }

    /// Finds a peak that came and went between two readings, by a process's high-water mark.
    ///
    /// Only one process is taken at its mark, since nothing shows that two were there at once.
    fn note_peak_since(&mut self, before: &Members) {
        // Each process that lived through both readings, at the lesser of its two sizes.
        let mut throughout = Vec::new();
        // The most by which one of their heaps rose above that size in between.
        let mut largest_excess = 0;
        for (key, member) in &self.members {
            let Some(earlier) = before.get(key) else { continue };
            let mut least = member.clone();
            least.counters.resident = member.counters.resident.at_most(earlier.counters.resident);
            // Skip a process with much shared memory. It may have reached its mark by mapping pages
            // that are already counted for another.
            let shared = member.counters.resident.shared.max(earlier.counters.resident.shared);
            let has_new_mark = member.counters.high_water > earlier.counters.high_water;
            if has_new_mark && shared < NEGLIGIBLE_BYTES {
                // Count only the heap, since its pages of files and shared memory may already be
                // counted for other processes.
                let not_heap = member.counters.resident.shared + member.counters.resident.files;
                let heap_at_mark = member.counters.high_water.saturating_sub(not_heap);
                let excess = heap_at_mark.saturating_sub(least.counters.resident.anonymous);
                largest_excess = largest_excess.max(excess);
            }
            throughout.push(least);
        }
        self.peak = self.peak.max(total(throughout.iter()) + largest_excess);
    }

    fn sum_of_counters(&self) -> u64 {
        self.members.values().map(|member| member.counters.resident.sum()).sum()
    }

    fn state(&self) -> TreeState {
        TreeState {
            processes: self.members.len(),
            page_faults: self.members.values().map(|member| member.process.page_faults).sum(),
            resident: self.sum_of_counters(),
        }
    }

    /// Whether a walk could find a total that is much above the current one.
    pub fn needs_walk(&self) -> bool {
        let doubt = self.sum_of_counters().saturating_sub(self.current);
        let negligible = NEGLIGIBLE_BYTES.max((self.current as f64 * NEGLIGIBLE_SHARE) as u64);
        doubt > negligible && self.walked_state != Some(self.state())
    }

    /// The resident bytes whose pages a walk would have to visit.
    pub fn bytes_to_walk(&self) -> u64 {
        self.sum_of_counters()
    }

    /// Walks the page tables of the processes of the last update.
    pub fn walk(&mut self) {
        self.walked_state = Some(self.state());
        let mut parts = HashMap::new();
        for (key, member) in &self.members {
            let text = member.process.read_memory_file("smaps_rollup");
            parts.insert(*key, text.and_then(|text| Walked::parse(&text)));
        }
        // A process that ends during the walk leaves its part to those that are walked after it.
        // Its counters can then no longer be read, so it is dropped and no page counts twice.
        for (key, part) in parts {
            let Some(mut member) = self.members.remove(&key) else { continue };
            let Some(counters) = Counters::read(&member.process) else { continue };
            match part {
                Some(walked) => member.take_walk(walked),
                None => self.was_refused = true,
            }
            // It may have grown or shrunk during the walk. Keep the lesser size, to err low.
            member.counters.resident = member.counters.resident.at_most(counters.resident);
            self.members.insert(key, member);
        }
        self.note_total();
    }
}

/// The most anonymous memory that a newly forked process can share with its parent.
fn most_inherited(parent: Option<&ProcessKey>, before: &Members, now: &Members) -> u64 {
    let anonymous = |member: &Member| member.counters.resident.anonymous;
    let Some(parent) = parent else {
        // Its parent has ended, so any process may be its ancestor or its sibling.
        return before.values().chain(now.values()).map(anonymous).max().unwrap_or(0);
    };
    [before, now].iter().filter_map(|members| members.get(parent)).map(anonymous).max().unwrap_or(0)
}

/// The memory of these processes together.
fn total<'a>(members: impl Iterator<Item = &'a Member>) -> u64 {
    let mut anonymous = 0;
    let mut walked = Resident::default();
    let mut largest = Resident::default();
    let mut shared_hugetlb = 0;
    for member in members {
        let resident = member.counters.resident;
        let part = member.walked.part.at_most(resident);
        anonymous += member.own_anonymous();
        walked.shared += part.shared;
        walked.files += part.files;
        walked.hugetlb += part.hugetlb;
        // Processes that share hugetlb pages are taken to share the same ones.
        let rest = resident.hugetlb - part.hugetlb;
        shared_hugetlb = member.walked.shared_hugetlb.min(rest).max(shared_hugetlb);
        largest.anonymous = largest.anonymous.max(resident.anonymous);
        largest.shared = largest.shared.max(resident.shared);
        largest.files = largest.files.max(resident.files);
        largest.hugetlb = largest.hugetlb.max(resident.hugetlb);
    }
    // The tree has at least the pages of any one process. That also keeps a library's pages from
    // counting for less whenever some program outside the tree maps them.
    anonymous.max(largest.anonymous)
        + walked.shared.max(largest.shared)
        + walked.files.max(largest.files)
        + (walked.hugetlb + shared_hugetlb).max(largest.hugetlb)
}

/// Whether a process runs in its parent's address space, as it does between `vfork` and `exec`.
fn borrows_parents_memory(process: &Process, own: &Counters, parents: &Counters) -> bool {
    const KCMP_VM: libc::c_int = 1;
    if !process.is_plain_fork {
        return false;
    }
    // SAFETY: the call only compares two processes.
    let order =
        unsafe { libc::syscall(libc::SYS_kcmp, process.pid, process.parent, KCMP_VM, 0, 0) };
    // 0 says that the address space is the same. Below 0 the call failed, and the counters must
    // decide.
    if order >= 0 {
        return order == 0;
    }
    // A child with an address space of its own starts with almost none of its parent's pages of
    // files resident. So equal figures mean that the space is shared.
    own.virtual_bytes == parents.virtual_bytes && own.resident.files == parents.resident.files
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// A process that has executed a program, with this much of a heap.
    fn program(pid: i32, heap: u64) -> (Process, Counters) {
        let resident = Resident { anonymous: heap * MIB, ..Resident::default() };
        let counters = Counters { resident, high_water: resident.sum(), virtual_bytes: 0 };
        (Process { pid, ..Process::default() }, counters)
    }

    fn fork_of(parent: i32, pid: i32, heap: u64) -> (Process, Counters) {
        let (process, counters) = program(pid, heap);
        (Process { parent, is_plain_fork: true, ..process }, counters)
    }

    fn peak_after(readings: Vec<Vec<(Process, Counters)>>) -> u64 {
        let mut tally = MemoryTally::default();
        for reading in readings {
            tally.take_readings(reading);
        }
        tally.peak / MIB
    }

    #[test]
    fn separate_programs_add_up_only_while_they_live_together() {
        assert_eq!(peak_after(vec![vec![program(1, 50), program(2, 70)]]), 120);
        assert_eq!(peak_after(vec![vec![program(1, 50)], vec![program(2, 70)]]), 70);
    }

    #[test]
    fn what_a_fork_inherits_counts_once_and_what_it_adds_counts() {
        let forked = vec![program(1, 100), fork_of(1, 2, 100), fork_of(1, 3, 100)];
        let grown = vec![program(1, 100), fork_of(1, 2, 130), fork_of(1, 3, 110)];
        assert_eq!(peak_after(vec![forked.clone()]), 100);
        assert_eq!(peak_after(vec![forked, grown]), 140);
    }

    #[test]
    fn orphans_of_one_parent_are_not_counted_twice() {
        assert_eq!(peak_after(vec![vec![fork_of(1, 2, 100), fork_of(1, 3, 100)]]), 100);
    }

    #[test]
    fn a_peak_between_two_readings_is_found() {
        let mut spiked = program(2, 10);
        spiked.1.high_water = 200 * MIB;
        let before = vec![program(1, 50), program(2, 10)];
        assert_eq!(peak_after(vec![before, vec![program(1, 50), spiked]]), 250);
    }

    #[test]
    fn memory_that_moves_from_one_process_to_another_is_no_peak() {
        let mut emptied = program(1, 0);
        emptied.1.high_water = 100 * MIB;
        let before = vec![program(1, 100), program(2, 0)];
        assert_eq!(peak_after(vec![before, vec![emptied, program(2, 100)]]), 100);
    }

    #[test]
    fn what_a_process_touches_just_before_a_walk_counts_once() {
        let mut tally = MemoryTally::default();
        tally.take_readings(vec![program(1, 60), fork_of(1, 2, 60)]);
        for member in tally.members.values_mut() {
            // The two share 60 MiB, and the child has 40 more by now.
            let own = if member.process.is_plain_fork { 40 * MIB } else { 0 };
            let part = Resident { anonymous: 30 * MIB + own, ..Resident::default() };
            member.take_walk(Walked { part, anonymous: 60 * MIB + own, shared_hugetlb: 0 });
        }
        tally.take_readings(vec![program(1, 60), fork_of(1, 2, 100)]);
        assert_eq!(tally.peak / MIB, 100);
    }

    #[test]
    fn hugetlb_pages_count_and_shared_ones_count_once() {
        let status = "VmSize:\t 900000 kB\nVmHWM:\t 1024 kB\nRssAnon:\t 1024 kB\n\
                      RssFile:\t 0 kB\nRssShmem:\t 0 kB\nHugetlbPages:\t 102400 kB\n";
        let rollup = "Anonymous: 1024 kB\nPss_Anon: 1024 kB\nPss_File: 0 kB\nPss_Shmem: 0 kB\n\
                      Shared_Hugetlb: 61440 kB\nPrivate_Hugetlb: 40960 kB\n";
        let reading =
            |pid| (Process { pid, ..Process::default() }, Counters::parse(status).unwrap());
        let mut tally = MemoryTally::default();
        tally.take_readings(vec![reading(1)]);
        assert_eq!((tally.peak / MIB, tally.largest_process / MIB), (101, 101));

        tally.take_readings(vec![reading(1), reading(2)]);
        assert!(tally.needs_walk());
        for member in tally.members.values_mut() {
            member.walked = Walked::parse(rollup).unwrap();
        }
        tally.note_total();
        assert_eq!(tally.peak / MIB, 2 * (1 + 40) + 60);
    }

    #[test]
    fn only_sharing_calls_for_a_walk() {
        let mut tally = MemoryTally::default();
        tally.take_readings(vec![program(1, 100), program(2, 100)]);
        assert!(!tally.needs_walk());
        tally.take_readings(vec![program(1, 100), fork_of(1, 3, 100)]);
        assert!(tally.needs_walk());
    }
}
