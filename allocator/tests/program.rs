//! `Weir` as a program's allocator. Each scenario is a process of its own, with its own `WEIR_CONF`.

mod common;

use std::alloc::{GlobalAlloc, Layout, System};
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::process::{Command, Output};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, mpsc};
use std::{env, hint::black_box, thread};

use common::{Shadow, Subject, any_layout};
use weir_alloc::{Weir, with_permit};

const MIB: usize = 1 << 20;

/// `Weir`, unless `ON_SYSTEM` is set.
struct Either;

#[global_allocator]
static GLOBAL: Either = Either;

fn chosen() -> &'static dyn GlobalAlloc {
    static IS_SYSTEM: std::sync::OnceLock<bool> = std::sync::OnceLock::new();
    // SAFETY: the name ends in a zero, and nothing changes the environment.
    let is_system =
        IS_SYSTEM.get_or_init(|| unsafe { !libc::getenv(c"ON_SYSTEM".as_ptr()).is_null() });
    if *is_system { &System } else { &Weir }
}

// SAFETY: every call goes to the same allocator.
unsafe impl GlobalAlloc for Either {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { chosen().alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { chosen().dealloc(block, layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { chosen().realloc(block, layout, size) }
    }
}

impl Subject for Weir {
    fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: no size is 0.
        unsafe { GlobalAlloc::alloc(self, layout) }
    }

    unsafe fn free(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { self.dealloc(block, layout) }
    }

    fn alloc_zeroed(&self, layout: Layout) -> Option<*mut u8> {
        // SAFETY: no size is 0.
        Some(unsafe { GlobalAlloc::alloc_zeroed(self, layout) })
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> Option<*mut u8> {
        // SAFETY: the caller's promise.
        Some(unsafe { GlobalAlloc::realloc(self, block, layout, size) })
    }
}

fn everyday() {
    static FAREWELLS: Mutex<Vec<String>> = Mutex::new(Vec::new());
    struct Farewell(Vec<String>);
    impl Drop for Farewell {
        fn drop(&mut self) {
            FAREWELLS.lock().unwrap().push(self.0.concat().to_uppercase());
        }
    }
    /// Sets itself again, and so runs in every round of destructors, also after weir's own.
    extern "C" fn late(key: *mut libc::c_void) {
        assert_eq!(black_box(vec![7u8; 100]), [7; 100]);
        // SAFETY: the value is the key, plus one.
        unsafe { libc::pthread_setspecific(key as libc::pthread_key_t - 1, key) };
    }
    thread_local!(static LAST: std::cell::RefCell<Farewell> = const { std::cell::RefCell::new(Farewell(Vec::new())) });
    let mut key = 0;
    // SAFETY: writes only to `key`.
    unsafe { libc::pthread_key_create(&mut key, Some(late)) };

    let (sender, receiver) = mpsc::sync_channel::<(usize, VecDeque<String>)>(16);
    let threads: Vec<_> = (0..12usize)
        .map(|id| {
            let sender = sender.clone();
            thread::spawn(move || {
                // SAFETY: the key is valid.
                unsafe { libc::pthread_setspecific(key, (key as usize + 1) as *mut _) };
                for round in 0..100 {
                    let words: HashMap<_, _> =
                        (0..round).map(|n| (n, format!("{id}-{n}").repeat(n % 7))).collect();
                    sender.send((id * round % 31, words.into_values().collect())).unwrap();
                    LAST.with_borrow_mut(|last| last.0.push(format!("x{}", id * round)));
                }
            })
        })
        .collect();
    drop(sender);
    let mut totals = BTreeMap::<usize, String>::new();
    receiver.into_iter().for_each(|(key, words)| totals.entry(key).or_default().extend(words));
    threads.into_iter().for_each(|thread| thread.join().unwrap());
    for (key, text) in totals {
        println!("{key} {} {}", text.len(), text.bytes().map(u64::from).sum::<u64>());
    }
    let mut farewells = FAREWELLS.lock().unwrap();
    farewells.sort();
    println!("{farewells:?}");
}

fn stress() {
    let shadow = Shadow::default();
    for wave in 0..3 {
        thread::scope(|scope| {
            for seed in 0..24 {
                let shadow = &shadow;
                scope.spawn(move || shadow.drive(&Weir, wave * 100 + seed, 1500, any_layout));
            }
            shadow.drive(&Weir, wave, 10_000, any_layout);
            Weir.trim();
        });
        Weir.check().unwrap();
    }
}

fn growth() {
    let mut numbers = Vec::new();
    let mut obstacles = Vec::new();
    for number in 0..6_000_000u64 {
        if numbers.len() == numbers.capacity() {
            obstacles.push(vec![1u8; 100_000]);
        }
        numbers.push(number);
    }
    assert!(numbers.iter().copied().eq(0..6_000_000));
    let place = numbers.as_ptr();
    numbers.truncate(100_000);
    numbers.shrink_to_fit();
    numbers.reserve_exact(1_000_000);
    assert_eq!(numbers.as_ptr(), place);
    assert!(Vec::<u8>::new().try_reserve(1 << 60).is_err());
    Weir.check().unwrap();
}

fn page_size() -> usize {
    // SAFETY: reads a value that the loader stored.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

fn resident_pages(block: *const [u8]) -> usize {
    // An emulator answers in its host's pages.
    let mut states = vec![0u8; block.len() / 4096];
    // SAFETY: there is a byte for each page.
    assert_eq!(unsafe { libc::mincore(block as *mut _, block.len(), states.as_mut_ptr()) }, 0);
    states[..block.len() / page_size()].iter().filter(|&state| state & 1 != 0).count()
}

fn sparse_tables() {
    let table = || {
        // SAFETY: the layout is that of the vector, and zeros are bytes.
        unsafe {
            let layout = Layout::array::<u8>(32 * MIB).unwrap();
            Vec::from_raw_parts(GlobalAlloc::alloc_zeroed(&Weir, layout), 32 * MIB, 32 * MIB)
        }
    };
    for _ in 0..3 {
        let mut table = table();
        table.iter_mut().step_by(MIB).for_each(|byte| *byte += 1);
        assert!(resident_pages(&table[..]) <= 32);
        assert!(table.iter().step_by(MIB).all(|&byte| byte == 1));
    }
    for _ in 0..2 {
        let mut table = table();
        assert!(table.iter().step_by(1021).all(|&byte| byte == 0));
        black_box(&mut table).fill(7);
    }
}

/// Barely used buffers stay mostly unbacked, and huge pages are then asked for full ones.
fn roomy_buffers() {
    let buffers = |used: usize| {
        let buffer = |_| {
            let mut buffer = Vec::<u8>::with_capacity(MIB);
            buffer.resize(used, 1);
            black_box(buffer)
        };
        (0..100).map(buffer).collect::<Vec<_>>()
    };
    let barely_used = buffers(1);
    let whole = |buffer: &Vec<u8>| std::ptr::slice_from_raw_parts(buffer.as_ptr(), MIB);
    let resident: usize = barely_used.iter().map(whole).map(resident_pages).sum();
    assert!(resident * page_size() < 20 * MIB, "{resident} pages");

    let full = buffers(MIB);
    let (mut mapping, mut huge) = (0..0, 0);
    for line in std::fs::read_to_string("/proc/self/smaps").unwrap().lines() {
        let address = |text| usize::from_str_radix(text, 16).unwrap();
        if let Some((base, limit)) = line.split(' ').next().unwrap().split_once('-') {
            mapping = address(base)..address(limit);
        } else if line.starts_with("VmFlags:") && line.contains(" hg") {
            huge += full.iter().filter(|it| mapping.contains(&it.as_ptr().addr())).count();
        }
    }
    assert!(huge > 70, "{huge} of 100");
}

fn pinned_threads() {
    // SAFETY: the set is plain bits, and the call reads within the size given.
    unsafe {
        let mut one: libc::cpu_set_t = std::mem::zeroed();
        libc::CPU_SET(libc::sched_getcpu() as usize, &mut one);
        assert_eq!(libc::sched_setaffinity(0, size_of_val(&one), &one), 0);
    }
    let all_hold = std::sync::Barrier::new(7);
    let grain_of_a_block = || {
        let block = black_box(vec![1u8; 3000]);
        all_hold.wait();
        block.as_ptr().addr() / Weir.arena().grain()
    };
    let grains: std::collections::BTreeSet<_> = thread::scope(|scope| {
        [(); 7].map(|()| scope.spawn(grain_of_a_block)).map(|it| it.join().unwrap()).into()
    });
    println!("{}", grains.len());
}

fn memory_comes_home() {
    let committed = || Weir.arena().stats().committed;
    for _ in 0..500 {
        drop(thread::spawn(|| vec![vec![1u8; 300]; 300]).join().unwrap());
    }
    assert!(committed() < 8 * MIB, "{:?}", Weir.arena());
    // The producer stays alive and idle while its blocks are freed.
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || {
        sender.send(vec![vec![1u8; 1000]; 200_000]).unwrap();
        loop {
            thread::park();
        }
    });
    drop(receiver.recv().unwrap());
    assert!(committed() < 70 * MIB, "{:?}", Weir.arena());
    for _ in 0..2000 {
        thread::sleep(std::time::Duration::from_millis(10));
        black_box(vec![0u8; 100_000]);
        if committed() < 10 * MIB {
            return;
        }
    }
    panic!("{:?}", Weir.arena());
}

/// Each block that stayed in a cache would keep a span, and no later call need reach a slow path.
fn peak_freed_at_random() {
    let committed = || Weir.arena().stats().committed;
    let mut rng = fastrand::Rng::with_seed(1);
    let mut peak: Vec<_> = (0..600_000).map(|_| vec![1u8; rng.usize(16..1000)]).collect();
    rng.shuffle(&mut peak);
    drop(peak);
    assert!(committed() < 70 * MIB, "{:?}", Weir.arena());
    for _ in 0..1000 {
        thread::sleep(std::time::Duration::from_millis(10));
        black_box(vec![1u8; 100]);
        if committed() < 10 * MIB {
            return;
        }
    }
    panic!("{:?}", Weir.arena());
}

/// Every slow call is a free that reaches the arena, and so is the first to see a period of decay end.
fn idle_shard_decays_under_frees_alone() {
    let old_blocks: Vec<_> = (0..400).map(|_| Vec::<u8>::with_capacity(MIB)).collect();
    let swell = || (0..100).map(|_| Vec::<u8>::with_capacity(MIB)).collect::<Vec<_>>();
    thread::spawn(move || (0..4).for_each(|_| drop(black_box(swell())))).join().unwrap();
    for block in old_blocks {
        thread::sleep(std::time::Duration::from_millis(50));
        drop(black_box(block));
        if Weir.stats().free_size < 10 * MIB {
            return;
        }
    }
    panic!("{:?}", Weir.stats());
}

/// Under the commit limit there is room for the growth only once the empty spans have gone back.
fn growth_after_reclaim() {
    let mut block = Vec::<u8>::with_capacity(40 * MIB);
    drop(black_box(vec![vec![1u8; 1000]; 16_000]));
    block.try_reserve_exact(56 * MIB).unwrap();
}

/// Each part is planted with a known size.
fn breakdown() {
    let is_near =
        |found: usize, expected: usize| found.abs_diff(expected) < expected / 20 + MIB / 8;
    let mut blocks: Vec<_> = (0..8000).map(|_| Vec::<u8>::with_capacity(4200)).collect();
    let table_size = size_of_val(&blocks[..]);
    let parts = Weir.breakdown();
    let rounded_size = 4608;
    assert!(is_near(parts.live, 8000 * 4200 + table_size), "{parts:?}");
    assert!(is_near(parts.rounding, 8000 * (rounded_size - 4200)), "{parts:?}");

    let mut indices = 0..;
    blocks.retain(|_| indices.next().unwrap() % 8 == 0);
    drop(black_box([(); 4].map(|()| Vec::<u8>::with_capacity(64 << 10))));
    let before_trim = Weir.breakdown();
    assert!(before_trim.thread_caches >= 128 << 10, "{before_trim:?}");
    assert!(before_trim.free_in_spans >= 6900 * rounded_size, "{before_trim:?}");

    assert!(Weir.trim());
    let parts = Weir.breakdown();
    assert!(is_near(parts.live, 1000 * 4200 + table_size), "{parts:?}");
    assert_eq!((parts.thread_caches, parts.spare), (0, 0));
    let free_size = parts.free_in_spans + parts.purged_in_spans;
    assert!(is_near(free_size, before_trim.free_in_spans), "{parts:?}");
    // A live block keeps at most two pages beyond its own size.
    assert!(parts.free_in_spans < 1000 * 2 * page_size() + MIB, "{parts:?}");
    Weir.check().unwrap();
}

fn low_memory() {
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    static SURVIVED: AtomicUsize = AtomicUsize::new(0);
    fn block(size: usize) -> Option<Vec<u8>> {
        let mut block = Vec::new();
        block.try_reserve_exact(size).ok().map(|()| black_box(block))
    }
    let (mut rng, mut live) = (fastrand::Rng::with_seed(1), Vec::with_capacity(100_000));
    Weir.set_low_memory_handler(Some(|_| {
        CALLS.fetch_add(1, SeqCst);
        assert!(block(64 * MIB).is_none());
        SURVIVED.fetch_add(block(256 << 10).is_some().into(), SeqCst);
    }));
    for episode in 1..=40 {
        while let Some(block) = block(rng.usize(64..4096)) {
            live.push(block);
        }
        assert!(CALLS.load(SeqCst) >= episode);
        live.retain(|_| rng.u8(..4) > 0);
    }
    Weir.set_low_memory_handler(None);
    drop(live);
    assert!(with_permit(|| block(MIB)).is_some());
    Weir.check().unwrap();
    println!("{}", SURVIVED.load(SeqCst) * 100 / CALLS.load(SeqCst));
}

/// A block of the reservoir that is freed must not wait in the thread's cache for any request.
fn freed_reservoir_block() {
    let layout = Layout::new::<[u64; 8]>();
    let alloc = || black_box(Subject::alloc(&Weir, layout));
    while !alloc().is_null() {}
    let [freed, _kept] = with_permit(|| [alloc(), alloc()]);
    // SAFETY: the block is live, unless it is null.
    unsafe { Weir.dealloc(std::ptr::NonNull::new(freed).unwrap().as_ptr(), layout) };
    let unpermitted = alloc();
    // Printing needs memory. The parent asserts, since a backtrace would need more than there is.
    Weir.arena().set_reservoir_limit(0).unwrap();
    println!("{}", if unpermitted.is_null() { "refused" } else { "served" });
}

/// The heap takes back the free memory of a pool that shares its arena, before it refuses.
fn shared_arena() {
    let config = weir_alloc::params::Config::new();
    let pool = weir_alloc::Pool::<weir_alloc::classes::Mfs>::new(Weir.arena(), &config).unwrap();
    let layout = Layout::new::<[u64; 8]>();
    let blocks: Vec<_> = (0..10 * MIB / 64).map(|_| pool.alloc(layout).unwrap()).collect();
    for block in blocks {
        // SAFETY: each block is freed once.
        unsafe { pool.free(block, layout) };
    }
    black_box(Vec::<u8>::new()).try_reserve_exact(10 * MIB).unwrap();
    assert_eq!(pool.stats().total_size, 0);
}

fn forking() {
    static STOP: AtomicBool = AtomicBool::new(false);
    let churn = || _ = black_box((0..300).map(|n| vec![0u8; n * n]).collect::<Vec<_>>());
    thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                while !STOP.load(SeqCst) {
                    churn();
                }
            });
        }
        for _ in 0..40 {
            let mut status = 1;
            // SAFETY: the child only allocates, and exits without unwinding.
            unsafe {
                let child = libc::fork();
                if child == 0 {
                    libc::alarm(60);
                    churn();
                    libc::_exit(Weir.check().is_err().into());
                }
                libc::waitpid(child, &mut status, 0);
            }
            STOP.store(status != 0, SeqCst);
            assert_eq!(status, 0);
        }
        STOP.store(true, SeqCst);
    });
}

fn run(scenario: &str, variable: &str, value: &str) -> (String, String) {
    // Under emulation, the emulator has to be named.
    let mut words: Vec<_> = env::var("WEIR_TEST_EMULATED")
        .unwrap_or_default()
        .split_whitespace()
        .map(Into::into)
        .collect();
    words.push(env::current_exe().unwrap());
    let mut command = Command::new(&words[0]);
    let Output { status, stdout, stderr } =
        command.args(&words[1..]).env("SCENARIO", scenario).env(variable, value).output().unwrap();
    let [stdout, stderr] = [stdout, stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(status.success(), "{scenario} with {variable}={value}: {status}\n{stderr}");
    println!("{scenario} with {variable}={value} ... ok");
    (stdout, stderr)
}

fn main() {
    match env::var("SCENARIO").as_deref() {
        Ok("everyday") => return everyday(),
        Ok("stress") => return stress(),
        Ok("growth") => return growth(),
        Ok("sparse_tables") => return sparse_tables(),
        Ok("roomy_buffers") => return roomy_buffers(),
        Ok("pinned_threads") => return pinned_threads(),
        Ok("memory_comes_home") => return memory_comes_home(),
        Ok("peak_freed_at_random") => return peak_freed_at_random(),
        Ok("idle_shard_decays") => return idle_shard_decays_under_frees_alone(),
        Ok("growth_after_reclaim") => return growth_after_reclaim(),
        Ok("breakdown") => return breakdown(),
        Ok("low_memory") => return low_memory(),
        Ok("freed_reservoir_block") => return freed_reservoir_block(),
        Ok("shared_arena") => return shared_arena(),
        Ok("forking") => return forking(),
        Ok("config") => return println!("{}", Weir.config()),
        _ if env::args().any(|word| word == "--list" || word == "--ignored") => return,
        _ => {}
    }
    let weir = |scenario, conf| run(scenario, "WEIR_CONF", conf);
    let expected = run("everyday", "ON_SYSTEM", "1");
    for conf in [
        "",
        "buffered:false",
        "cache_size:1k,buffer_size:64,purge_delay:0,huge_pages:always,reservoir:1M",
        "max_cached_block:1k,spare_ratio:0,huge_pages_limit:6M,size_classes:208+1040",
        "pool.class:mfs,pool.unit_size:48",
        "pool.class:mfs,buffered:false",
        "pool.class:mvff",
        "pool.class:mvff,buffered:false",
        "pool.class:mvt",
        "sample_every:16k",
        "sample_every:64k,buffered:false",
        "sample_every:64k,pool.class:mvff",
    ] {
        assert_eq!(weir("everyday", conf), expected);
        weir("stress", conf);
    }
    weir("growth", "");
    weir("breakdown", "purge_delay:1h");
    weir("sparse_tables", "");
    // An emulator does not pass the advice on, and a kernel may be built without huge pages.
    if env::var("WEIR_TEST_EMULATED").is_err()
        && std::fs::exists("/sys/kernel/mm/transparent_hugepage").unwrap()
    {
        weir("roomy_buffers", "");
    }
    if thread::available_parallelism().unwrap().get() > 1 {
        assert_eq!(weir("pinned_threads", "").0, "7\n", "each thread has a pool of its own");
    }
    weir("memory_comes_home", "purge_delay:100ms");
    weir("peak_freed_at_random", "purge_delay:100ms");
    weir("idle_shard_decays", "purge_delay:100ms");
    // An emulator cannot move pages.
    if env::var("WEIR_TEST_EMULATED").is_err() {
        weir("growth_after_reclaim", "commit_limit:64M,pool.retain:32M");
    }
    weir("forking", "");
    weir("forking", "sample_every:16k");
    weir("memory_comes_home", "purge_delay:100ms,sample_every:512k");
    weir("low_memory", "commit_limit:64M,reservoir:1M,sample_every:512k");
    let sampled = "commit_limit:8M,reservoir:256k,sample_every:512k";
    assert_eq!(weir("freed_reservoir_block", sampled).0, "refused\n");
    weir("forking", "pool.class:mvff");
    assert_eq!(weir("low_memory", "commit_limit:64M,reservoir:1M").0, "100\n");
    assert_ne!(weir("low_memory", "commit_limit:64M").0, "100\n");
    assert_eq!(weir("freed_reservoir_block", "commit_limit:8M,reservoir:256k").0, "refused\n");
    weir("shared_arena", "commit_limit:16M");

    let (config, complaints) =
        weir("config", "pool.class:mbr,cache_size:1,nonsense:3,reservoir:64k");
    assert_eq!(config, "pool.class:msc,reservoir:64KiB\n");
    assert_eq!(complaints.lines().count(), 3, "{complaints}");
}
