//! Every pattern does the work that it says, the same on every heap, and notices a bad one.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};

use weir_workloads::*;

/// Counts calls, and spoils the `faulty`th block in the way that `spoil` says.
#[derive(Default)]
struct Counting {
    allocations: AtomicU64,
    live_bytes: AtomicI64,
    peak_bytes: AtomicI64,
    faulty: u64,
    spoil: Option<fn(*mut u8) -> *mut u8>,
}

// SAFETY: it is the system's allocator, but for the faults that the tests plant.
unsafe impl GlobalAlloc for &'static Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let size = layout.size() as i64;
        self.peak_bytes.fetch_max(self.live_bytes.fetch_add(size, Relaxed) + size, Relaxed);
        // SAFETY: the caller's promise.
        let block = unsafe { System.alloc(layout) };
        let is_faulty = self.allocations.fetch_add(1, Relaxed) + 1 == self.faulty;
        self.spoil.filter(|_| is_faulty).map_or(block, |spoil| spoil(block))
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        self.live_bytes.fetch_sub(layout.size() as i64, Relaxed);
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(block, layout) }
    }
}

fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

fn jobs(threads: usize) -> impl Iterator<Item = (&'static str, Job)> {
    Builtin::list().into_iter().filter(|info| info.name != "low-memory").map(move |info| {
        let mut workload = Workload::pattern(&info);
        (workload.threads, workload.ops, workload.live) = (threads, 5003, info.live.min(301));
        if info.name == "server" {
            workload.set("lifetime", Value::Number(700));
        }
        (info.name, Job::load::<Builtin>(&workload, &std::env::temp_dir()).unwrap())
    })
}

fn run(job: &Job, slices: u32, heap: &'static impl Heap) -> Result<Outcome, Failure> {
    job.prepare::<Builtin>(slices)?.start(heap, NoHooks)?.finish()
}

#[test]
fn the_work_depends_on_the_seed_and_not_on_the_slices() {
    for (name, job) in [1, 2, 3].into_iter().flat_map(jobs) {
        let counter = leak(Counting::default());
        let outcome = run(&job, 1, leak(Global(counter))).unwrap();
        assert_eq!(Some(outcome.ops), job.ops(), "{name}");
        assert_eq!(counter.allocations.load(Relaxed), outcome.ops, "{name}");
        assert_eq!(counter.live_bytes.load(Relaxed), 0, "{name}");
        assert!(counter.peak_bytes.load(Relaxed) as u64 <= 4 * job.live_bytes(), "{name}");
        for slices in [7, 200] {
            assert_eq!(run(&job, slices, &Global(System)).unwrap(), outcome, "{name} in {slices}");
        }
        assert_ne!(
            run(&job.with_seed(1), 1, &Global(System)).unwrap().checksum,
            outcome.checksum,
            "{name}"
        );
    }
}

#[test]
fn a_refusal_ends_every_thread_of_every_pattern() {
    for (name, job) in jobs(4) {
        for faulty in [1, 3000] {
            let heap = leak(Counting {
                faulty,
                spoil: Some(|_| std::ptr::null_mut()),
                ..Counting::default()
            });
            assert!(
                matches!(run(&job, 3, leak(Global(heap))), Err(Failure::OutOfMemory { .. })),
                "{name}"
            );
        }
    }
}

#[test]
fn the_exact_check_finds_a_misaligned_block() {
    for (name, job) in jobs(2) {
        let heap = leak(Counting {
            faulty: 900,
            spoil: Some(|block| block.wrapping_add(4)),
            ..Counting::default()
        });
        let watched = leak(Watched::new(leak(Global(heap)), Watch::Placement));
        assert!(run(&job, 1, watched).is_err());
        assert!(watched.fault().unwrap().to_string().ends_with("is misaligned"), "{name}");
    }
}

#[test]
fn stamps_and_the_exact_check_both_find_a_block_that_is_given_twice() {
    struct Repeating;
    static mut MEMORY: [u64; 1024] = [0; _];
    // SAFETY: none. This is the planted fault, and one thread uses it at a time.
    unsafe impl GlobalAlloc for Repeating {
        unsafe fn alloc(&self, _: Layout) -> *mut u8 {
            (&raw mut MEMORY).cast()
        }

        unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}
    }
    let (_, churn) = jobs(1).next().unwrap();
    assert!(matches!(run(&churn, 1, &Global(Repeating)), Err(Failure::Corrupt { .. })));
    let watched = leak(Watched::new(&Global(Repeating), Watch::Placement));
    assert!(run(&churn, 1, watched).is_err());
    assert!(watched.fault().unwrap().to_string().ends_with("overlaps a live block"));
}

#[test]
fn a_profile_gives_each_size_its_own_rate_and_lifetime() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("sizes.csv"), "16,99,100\n1024,1,900\n").unwrap();
    let mut workload = Workload::pattern(&Builtin::find("churn").unwrap());
    (workload.sizes, workload.ops, workload.live) =
        (Sizes::Profile(folder.path().join("sizes.csv")), 200_000, 1000);
    let job = Job::load::<Builtin>(&workload, folder.path()).unwrap();
    let large = job.sizes(0).take(100_000).filter(|&size| size == 1024).count();
    assert!((900..1100).contains(&large), "{large}");

    let counter = leak(Counting::default());
    let mut run = job.prepare::<Builtin>(2).unwrap().start(leak(Global(counter)), NoHooks).unwrap();
    run.slice().unwrap();
    let large_live = counter.live_bytes.load(Relaxed) / 1024;
    assert!((850..950).contains(&large_live), "{large_live}");
}
