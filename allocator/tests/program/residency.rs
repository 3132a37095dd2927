//! Scenarios that check which memory is resident or committed, and that freed memory goes back.

use std::alloc::{GlobalAlloc, Layout};
use std::sync::mpsc;
use std::{hint::black_box, thread};

use weir_alloc::Weir;

use crate::MIB;

pub fn growth() {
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

pub fn sparse_tables() {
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
pub fn roomy_buffers() {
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

fn committed() -> usize {
    Weir.arena().stats().committed
}

/// Many threads come and go, and then a consumer frees the backlog of an idle producer.
fn free_a_backlog() {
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
}

/// It runs with no decay. That could hide a fault, and memory that the purge thread is just then
/// purging would count beside what is kept.
pub fn what_is_kept_has_a_cap() {
    free_a_backlog();
    assert!(committed() < 70 * MIB, "{:?}", Weir.arena());
}

pub fn memory_is_given_back() {
    free_a_backlog();
    assert_decays_under(|| drop(black_box(vec![0u8; 100_000])), 2000);
}

/// Does `light_work` every 10 ms, until nearly all memory has gone back. That must take no more than
/// this many rounds.
fn assert_decays_under(light_work: impl Fn(), most_rounds: usize) {
    for _ in 0..most_rounds {
        thread::sleep(std::time::Duration::from_millis(10));
        light_work();
        if committed() < 10 * MIB {
            return;
        }
    }
    panic!("{:?}", Weir.arena());
}

/// Each block that stayed in a cache would keep a span, and no later call need reach a slow path.
pub fn peak_freed_at_random() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut peak: Vec<_> = (0..600_000).map(|_| vec![1u8; rng.usize(16..1000)]).collect();
    rng.shuffle(&mut peak);
    drop(peak);
    assert!(committed() < 70 * MIB, "{:?}", Weir.arena());
    assert_decays_under(|| drop(black_box(vec![1u8; 100])), 1000);
}

/// Every slow call is a free that reaches the arena, and so is the first to see a period of decay end.
pub fn idle_shard_decays_under_frees_alone() {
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

/// Each part is planted with a known size.
pub fn breakdown() {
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
