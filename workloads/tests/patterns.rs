//! Tests of the built-in patterns: each does the work that it predicts, does the same work however
//! it is sliced, and notices a faulty heap.

use std::alloc::{GlobalAlloc, Layout, System};
use std::mem::discriminant;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use weir_workloads::*;

/// A fault to plant in one allocation.
struct Fault {
    /// Which allocation, counting from 1.
    allocation: u64,
    /// What the allocator returns in place of the good block.
    spoil: fn(*mut u8) -> *mut u8,
}

/// The system's allocator, with counters and perhaps one planted fault.
#[derive(Default)]
struct Counting {
    allocations: AtomicU64,
    live_bytes: AtomicI64,
    peak_bytes: AtomicI64,
    fault: Option<Fault>,
}

// SAFETY: it is the system's allocator, but for the faults that the tests plant.
unsafe impl GlobalAlloc for &'static Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let size = layout.size() as i64;
        let live_bytes = self.live_bytes.fetch_add(size, Relaxed) + size;
        self.peak_bytes.fetch_max(live_bytes, Relaxed);
        // SAFETY: the caller's promise.
        let block = unsafe { System.alloc(layout) };
        let number = self.allocations.fetch_add(1, Relaxed) + 1;
        match &self.fault {
            Some(fault) if fault.allocation == number => (fault.spoil)(block),
            _ => block,
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        self.live_bytes.fetch_sub(layout.size() as i64, Relaxed);
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(block, layout) }
    }
}

/// Gives a value the `'static` lifetime that a heap needs.
fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

fn faulty_heap(fault: Fault) -> &'static impl Heap {
    let allocator = leak(Counting { fault: Some(fault), ..Counting::default() });
    leak(Global(allocator))
}

/// A short job of a pattern. Its counts are not round, so that its last batch or tree is partial.
fn small_job(info: &PatternInfo, threads: usize) -> Job {
    let mut workload = Workload::pattern(info);
    workload.threads = threads;
    workload.ops = 5003;
    workload.live = info.live.min(301);
    if info.name == "server" {
        workload.set("lifetime", Value::Number(700));
    }
    Job::load::<Builtin>(&workload, &std::env::temp_dir()).unwrap()
}

/// A short job of each pattern, with the pattern's name. `low-memory` is left out, since it needs
/// a heap with a limit.
fn small_jobs(threads: usize) -> impl Iterator<Item = (&'static str, Job)> {
    let patterns = Builtin::list().into_iter().filter(|info| info.name != "low-memory");
    patterns.map(move |info| (info.name, small_job(&info, threads)))
}

fn run(job: &Job, slices: u32, heap: &'static impl Heap) -> Result<Outcome, Failure> {
    job.prepare::<Builtin>(slices)?.start(heap, NoHooks)?.finish()
}

#[test]
fn the_work_depends_on_the_seed_and_not_on_the_slices() {
    for (name, job) in [1, 2, 3].into_iter().flat_map(small_jobs) {
        let counter = leak(Counting::default());
        let outcome = run(&job, 1, leak(Global(counter))).unwrap();
        assert_eq!(Some(outcome.ops), job.ops(), "{name}");
        assert_eq!(counter.allocations.load(Relaxed), outcome.ops, "{name}");
        assert_eq!(counter.live_bytes.load(Relaxed), 0, "{name}");
        assert!(counter.peak_bytes.load(Relaxed) as u64 <= 4 * job.live_bytes(), "{name}");

        for slices in [7, 200] {
            assert_eq!(run(&job, slices, &Global(System)).unwrap(), outcome, "{name} in {slices}");
        }

        let with_other_seed = run(&job.with_seed(1), 1, &Global(System)).unwrap();
        assert_ne!(with_other_seed.checksum, outcome.checksum, "{name}");
    }
}

#[test]
fn a_refusal_ends_every_thread_of_every_pattern() {
    for (name, job) in small_jobs(4) {
        for allocation in [1, 3000] {
            let heap = faulty_heap(Fault { allocation, spoil: |_| std::ptr::null_mut() });
            let result = run(&job, 3, heap);
            assert!(matches!(result, Err(Failure::OutOfMemory { .. })), "{name}");
        }
    }
}

#[test]
fn the_placement_check_finds_a_misaligned_block() {
    for (name, job) in small_jobs(2) {
        let heap = faulty_heap(Fault { allocation: 900, spoil: |block| block.wrapping_add(4) });
        let watched = leak(Watched::new(heap, Watch::Placement));
        assert!(run(&job, 1, watched).is_err());
        assert!(watched.fault().unwrap().to_string().ends_with("is misaligned"), "{name}");
    }
}

/// A faulty allocator, which returns the same block for every request.
struct SameBlock;

/// Held by the test that uses [`SameBlock`].
static SAME_BLOCK_USER: Mutex<()> = Mutex::new(());

// SAFETY: none. This is the planted fault, and one thread uses it at a time.
unsafe impl GlobalAlloc for SameBlock {
    unsafe fn alloc(&self, _: Layout) -> *mut u8 {
        static mut MEMORY: [u64; 1024] = [0; _];
        (&raw mut MEMORY).cast()
    }

    unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}
}

#[test]
fn canaries_and_the_placement_check_both_find_a_block_that_is_given_twice() {
    let churn = small_job(&Builtin::find("churn").unwrap(), 1);
    let _alone = SAME_BLOCK_USER.lock().unwrap();
    assert!(matches!(run(&churn, 1, &Global(SameBlock)), Err(Failure::Corrupt { .. })));

    let watched = leak(Watched::new(&Global(SameBlock), Watch::Placement));
    assert!(run(&churn, 1, watched).is_err());
    assert!(watched.fault().unwrap().to_string().ends_with("overlaps a live block"));
}

#[test]
fn a_profile_gives_each_size_its_own_rate_and_lifetime() {
    // Size, rate and live count: large blocks are 1% of the allocations, but 90% of what is live.
    let folder = tempfile::tempdir().unwrap();
    let profile = folder.path().join("sizes.csv");
    std::fs::write(&profile, "16,99,100\n1024,1,900\n").unwrap();
    let mut workload = Workload::pattern(&Builtin::find("churn").unwrap());
    workload.sizes = Sizes::Profile(profile);
    workload.ops = 200_000;
    workload.live = 1000;
    let job = Job::load::<Builtin>(&workload, folder.path()).unwrap();

    let large_allocations = job.sizes(0).take(100_000).filter(|&size| size == 1024).count();
    assert!((900..1100).contains(&large_allocations), "{large_allocations}");

    // Stop halfway through, while the live set is full.
    let counter = leak(Counting::default());
    let mut run = job.prepare::<Builtin>(2).unwrap().start(leak(Global(counter)), NoHooks).unwrap();
    run.slice().unwrap();
    let large_live = counter.live_bytes.load(Relaxed) / 1024;
    assert!((850..950).contains(&large_live), "{large_live}");
}

/// The system's allocator, with a log of its calls. Its blocks start out zeroed.
#[derive(Default)]
struct Logging {
    calls: Mutex<Vec<Call>>,
}

#[derive(Debug, PartialEq)]
enum Call {
    Alloc { address: usize },
    Free { address: usize, is_middle_written: bool },
}

// SAFETY: it is the system's allocator.
unsafe impl GlobalAlloc for &'static Logging {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        let block = unsafe { System.alloc_zeroed(layout) };
        self.calls.lock().unwrap().push(Call::Alloc { address: block.addr() });
        block
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block is live, and `alloc` initialized it.
        let bytes = unsafe { std::slice::from_raw_parts(block, layout.size()) };
        let is_middle_written = bytes[4..bytes.len() - 4].iter().any(|&byte| byte != 0);
        self.calls.lock().unwrap().push(Call::Free { address: block.addr(), is_middle_written });
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(block, layout) }
    }
}

#[test]
fn swell_has_varying_peaks_frees_the_oldest_first_and_writes_only_the_ends() {
    let mut workload = Workload::pattern(&Builtin::find("swell").unwrap());
    workload.ops = 500;
    workload.live = 20;
    workload.sizes = Sizes::Fixed(9000);
    let job = Job::load::<Builtin>(&workload, &std::env::temp_dir()).unwrap();
    let log = leak(Logging::default());
    run(&job, 7, leak(Global(log))).unwrap();

    let calls = log.calls.lock().unwrap();
    let passes: Vec<_> = calls.chunk_by(|a, b| discriminant(a) == discriminant(b)).collect();
    let mut peaks = Vec::new();
    for round in passes.chunks(2) {
        let free_of = |call: &Call| match *call {
            Call::Alloc { address } => Call::Free { address, is_middle_written: false },
            Call::Free { .. } => panic!("a round starts with a free"),
        };
        assert_eq!(round[1], round[0].iter().map(free_of).collect::<Vec<_>>());
        peaks.push(round[0].len());
    }
    // The last round is cut short.
    peaks.pop();
    assert_eq!(peaks[0], 20);
    assert!(peaks.iter().all(|peak| (10..=20).contains(peak)), "{peaks:?}");
    assert!(peaks.iter().any(|&peak| peak < 15), "{peaks:?}");
}

#[test]
fn swell_finds_a_block_that_is_given_twice() {
    let swell = small_job(&Builtin::find("swell").unwrap(), 1);
    let _alone = SAME_BLOCK_USER.lock().unwrap();
    assert!(matches!(run(&swell, 1, &Global(SameBlock)), Err(Failure::Corrupt { .. })));
}

#[test]
fn the_threads_of_a_job_do_the_same_work_when_each_runs_alone() {
    let mut split = Vec::new();
    for (name, job) in small_jobs(3).filter(|(_, job)| job.can_be_split()) {
        let mut ops = 0;
        let mut checksum = 0u64;
        for index in 0..3 {
            let part = run(&job.clone().only_thread(index).unwrap(), 5, &Global(System)).unwrap();
            ops += part.ops;
            checksum = checksum.wrapping_add(part.checksum.unwrap());
        }
        let whole = run(&job, 1, &Global(System)).unwrap();
        assert_eq!((ops, Some(checksum)), (whole.ops, whole.checksum), "{name}");
        assert!(job.only_thread(3).is_none(), "{name}");
        split.push(name);
    }
    assert_eq!(split, ["churn", "batch", "swell", "grow", "phases", "requests", "graph"]);
}

/// Notes the heap's live bytes at the end of each timed stretch.
struct LiveAtEachPause {
    counter: &'static Counting,
    live_bytes: Mutex<Vec<i64>>,
}

impl Hooks for LiveAtEachPause {
    fn timing_ended(&self) {
        self.live_bytes.lock().unwrap().push(self.counter.live_bytes.load(Relaxed));
    }
}

#[test]
fn the_warm_time_starts_when_the_heap_is_first_full() {
    for pattern in ["churn", "batch", "swell", "graph", "trees"] {
        // With these numbers of slices, the heap fills up within the first.
        for slices in [1, 2] {
            let mut workload = Workload::pattern(&Builtin::find(pattern).unwrap());
            workload.threads = 1;
            workload.sizes = Sizes::Fixed(32);
            workload.live = 1020;
            workload.ops = 3060;
            let job = Job::load::<Builtin>(&workload, &std::env::temp_dir()).unwrap();
            let counter = leak(Counting::default());
            let pauses = Arc::new(LiveAtEachPause { counter, live_bytes: Mutex::default() });
            let prepared = job.prepare::<Builtin>(slices).unwrap();
            let mut run = prepared.start(leak(Global(counter)), pauses.clone()).unwrap();
            assert_eq!(run.warm_time(), None);

            let time = run.slice().unwrap();
            assert_eq!(pauses.live_bytes.lock().unwrap()[0], 1020 * 32, "{pattern}");
            assert!(run.warm_time().unwrap() < time, "{pattern}");
            let cold_time = time - run.warm_time().unwrap();
            let rest = run.slice().unwrap();
            assert_eq!(run.warm_time(), Some(time + rest - cold_time), "{pattern}");
        }
    }
}

#[test]
fn a_heap_that_grows_to_the_end_has_no_warm_time() {
    let mut workload = Workload::pattern(&Builtin::find("churn").unwrap());
    workload.ops = workload.live;
    let job = Job::load::<Builtin>(&workload, &std::env::temp_dir()).unwrap();
    let mut run = job.prepare::<Builtin>(1).unwrap().start(&Global(System), NoHooks).unwrap();
    run.slice().unwrap();
    assert_eq!(run.warm_time(), None);
}
