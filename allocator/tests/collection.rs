//! The collected pool: nothing that is reachable is lost, and all else is reclaimed.

use std::alloc::Layout;
use std::hint::black_box;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicBool, AtomicPtr, Ordering::SeqCst};
use std::sync::mpsc;
use std::thread;

use weir_alloc::classes::Ams;
use weir_alloc::collect::{Format, Rank, RankBuffer, RankSet, SegmentBuffer, Stack};
use weir_alloc::params::Config;
use weir_alloc::{AllocationPoint, Arena, Error, Pool};

/// `count` references follow.
#[repr(C)]
struct Object {
    size: u32,
    count: u32,
    id: u64,
}

type Slot = AtomicPtr<Object>;
type Point<'p> = AllocationPoint<'p, Ams<Object>>;

// SAFETY: each object has its size, and is followed by as many references as it says.
unsafe impl Format for Object {
    unsafe fn skip(object: *mut u8) -> usize {
        header(object.cast()).size as usize
    }

    unsafe fn scan(object: *mut u8, fix: impl FnMut(*mut *mut u8)) {
        slots(object.cast()).iter().map(|slot| slot.as_ptr().cast()).for_each(fix);
    }

    unsafe fn pad(start: *mut u8, size: usize) {
        // SAFETY: there is room for a header.
        unsafe { start.cast::<Self>().write(Self { size: size as u32, count: 0, id: 0 }) }
    }
}

fn header(object: *mut Object) -> Object {
    // SAFETY: the tests pass only objects that should be alive, in segments that stay mapped.
    unsafe { object.read_volatile() }
}

fn slots<'a>(object: *mut Object) -> &'a [Slot] {
    // SAFETY: as above.
    unsafe { std::slice::from_raw_parts(object.add(1).cast(), header(object).count as usize) }
}

fn words(table: &[Slot]) -> *const [usize] {
    std::ptr::slice_from_raw_parts(table.as_ptr().cast(), table.len())
}

/// Makes an object with empty slots. It is in `root`, if that is given, before it is committed.
fn make(
    point: &mut Point,
    id: u64,
    count: usize,
    root: Option<&Slot>,
) -> Result<*mut Object, Error> {
    let size = size_of::<Object>() + 8 * count;
    loop {
        let reservation = point.reserve(Layout::from_size_align(size, 8).unwrap())?;
        let object = reservation.start().cast::<Object>().as_ptr();
        // SAFETY: the memory has this size.
        unsafe {
            object.cast::<u8>().write_bytes(0, size);
            object.write(Object { size: size as u32, count: count as u32, id });
        }
        root.inspect(|root| root.store(object, SeqCst));
        if reservation.commit().is_some() {
            return Ok(object);
        }
        root.inspect(|root| root.store(null_mut(), SeqCst));
    }
}

fn with_pool(settings: &str, test: impl for<'a> FnOnce(&'a Pool<'a, Ams<Object>>)) {
    let mut config = Config::new();
    config.set_all(&format!("pool.class:ams,{settings}"), |error| panic!("{error}"));
    let arena = Arena::new(&config);
    let pool = Pool::new(&arena, &config).unwrap();
    test(&pool);
    pool.check().unwrap();
    drop(pool);
    assert_eq!(arena.stats().in_use, 0);
}

fn point<'p>(pool: &'p Pool<'p, Ams<Object>>, buffer: impl Into<SegmentBuffer>) -> Point<'p> {
    // SAFETY: each test keeps the guarantees, or has only one thread and roots for all it needs.
    unsafe { pool.object_point(buffer) }.unwrap()
}

fn rooted<'p>(
    pool: &'p Pool<'p, Ams<Object>>,
    table: &[Slot],
    rank: Rank,
) -> weir_alloc::collect::Root<'p> {
    // SAFETY: each test's table outlives the result, and holds what the rank says.
    unsafe { pool.add_root(words(table), rank) }.unwrap()
}

/// Keeps boxes, each with a list, and a plain record of the ids that each list should have. It
/// makes new lists, and moves lists between boxes through a third place.
fn mutate<'p>(pool: &'p Pool<'p, Ams<Object>>, stack: Stack, seed: u64, is_over: &AtomicBool) {
    const BOXES: usize = 8;
    let _thread = pool.register_thread(stack).unwrap();
    let (mut point, mut rng, table) = (
        point(pool, RankBuffer(Rank::Exact)),
        fastrand::Rng::with_seed(seed),
        black_box([const { Slot::new(null_mut()) }; BOXES + 2]),
    );
    // With a scanned stack nothing but the stack holds the table, or an object in the making.
    let _root = (stack == Stack::Ignored).then(|| rooted(pool, &table, Rank::Exact));
    let ([boxes @ .., newest, in_transit], mut expected) =
        (black_box(&table), [const { Vec::new() }; BOXES]);
    boxes.iter().for_each(|place| _ = make(&mut point, 0, 1, Some(place)).unwrap());
    let list = |index: usize| &slots(boxes[index].load(SeqCst))[0];
    while !is_over.load(SeqCst) {
        let (a, b, id) = (rng.usize(..BOXES), rng.usize(..BOXES), rng.u64(1..));
        let object =
            make(&mut point, id, rng.usize(1..12), (stack == Stack::Ignored).then_some(newest))
                .unwrap();
        if expected[a].len() < 6 {
            slots(object)[0].store(list(a).load(SeqCst), SeqCst)
        } else {
            expected[a].clear()
        }
        list(a).store(object, SeqCst);
        expected[a].push(id);

        in_transit.store(list(a).load(SeqCst), SeqCst);
        list(a).store(list(b).load(SeqCst), SeqCst);
        list(b).store(in_transit.load(SeqCst), SeqCst);
        expected.swap(a, b);
        let checked = rng.usize(..BOXES);
        let objects = std::iter::successors(Some(list(checked).load(SeqCst)), |&it| {
            (!it.is_null()).then(|| slots(it)[0].load(SeqCst))
        });
        assert!(
            objects.take_while(|it| !it.is_null()).take(9).map(|it| header(it).id).eq(expected
                [checked]
                .iter()
                .rev()
                .copied())
        );
    }
}

fn stress(stack: Stack, collections: u64) {
    with_pool("pool.min_volume:16k,buffer_size:2k,commit_limit:8M", |pool| {
        let (is_over, (wake, sleep)) = (&AtomicBool::new(false), mpsc::channel::<()>());
        thread::scope(|scope| {
            // Each of these two has one object that only it can reach.
            let holder = |wait: Box<dyn FnOnce() + Send>| {
                move || {
                    let (_thread, table) =
                        (pool.register_thread(stack).unwrap(), [Slot::default()]);
                    let _root =
                        (stack == Stack::Ignored).then(|| rooted(pool, &table, Rank::Exact));
                    let object = make(
                        &mut point(pool, RankBuffer(Rank::Exact)),
                        77,
                        3,
                        (stack == Stack::Ignored).then_some(&table[0]),
                    )
                    .unwrap();
                    wait();
                    assert_eq!(header(object).id, 77);
                }
            };
            scope.spawn(holder(Box::new(move || _ = sleep.recv())));
            let busy = holder(Box::new(|| ()));
            scope.spawn(move || {
                busy();
                let _thread = pool.register_thread(stack).unwrap();
                while !is_over.load(SeqCst) {
                    std::hint::spin_loop();
                }
            });
            let mutators =
                [1, 2, 3, 4].map(|seed| scope.spawn(move || mutate(pool, stack, seed, is_over)));
            let is_enough =
                || pool.collections().count >= collections && pool.collections().failed_commits > 0;
            while !is_enough() && !mutators.iter().any(|it| it.is_finished()) {
                thread::sleep(std::time::Duration::from_millis(20));
            }
            is_over.store(true, SeqCst);
            drop(wake);
        });
        let (stats, done) = (pool.stats(), pool.collections());
        println!(
            "{} collections, {} failed commits, {} bytes through {}",
            done.count, done.failed_commits, stats.counts.alloc_mutator, stats.total_size
        );
        assert!(
            stats.counts.alloc_mutator > 8 * stats.total_size as u64 && stats.total_size <= 1 << 20
        );
    });
}

#[test]
fn threads_lose_nothing() {
    [Stack::Ignored, Stack::Scanned].into_iter().for_each(|stack| stress(stack, 500));
}

#[test]
#[ignore = "takes some seconds"]
fn threads_lose_nothing_in_ten_thousand_collections() {
    [Stack::Ignored, Stack::Scanned].into_iter().for_each(|stack| stress(stack, 10_000));
}

#[test]
fn a_commit_across_a_collection_fails_unless_the_object_has_no_references() {
    with_pool("", |pool| {
        for (buffer, stands) in
            [(RankBuffer(Rank::Exact).into(), false), (SegmentBuffer::new(RankSet::EMPTY), true)]
        {
            let mut point = point(pool, buffer);
            let reservation = point.reserve(Layout::new::<Object>()).unwrap();
            (0..2).for_each(|_| pool.collect());
            // SAFETY: the memory fits a header.
            unsafe { Object::pad(reservation.start().as_ptr(), size_of::<Object>()) };
            assert_eq!(reservation.commit().is_some(), stands);
        }
        assert_eq!(pool.collections().failed_commits, 1);
        assert!(matches!(pool.allocation_point(), Err(Error::Unsupported(_))));
    });
}

#[test]
fn weak_references_follow_their_objects_and_any_ambiguous_word_is_harmless() {
    with_pool("", |pool| {
        let ([exact, weak, ambiguous], mut rng) = (
            [1, 1, 5000].map(|len| (0..len).map(|_| Slot::default()).collect::<Vec<_>>()),
            fastrand::Rng::with_seed(0),
        );
        let _roots = [(&exact, Rank::Exact), (&weak, Rank::Weak), (&ambiguous, Rank::Ambiguous)]
            .map(|(table, rank)| rooted(pool, table, rank));
        let mut strong = point(pool, RankBuffer(Rank::Exact));
        let table = make(&mut point(pool, RankBuffer(Rank::Weak)), 0, 4, Some(&exact[0])).unwrap();
        let objects = [9, 9, 9, 50_000].map(|count| make(&mut strong, 1, count, None).unwrap());
        slots(table).iter().zip(objects).for_each(|(slot, object)| slot.store(object, SeqCst));
        weak[0].store(objects[0], SeqCst);
        // The last byte of one object, and the middle of a large one.
        ambiguous[0].store(objects[1].wrapping_byte_add(87), SeqCst);
        ambiguous[1].store(objects[3].wrapping_byte_add(300_001), SeqCst);
        drop(strong);
        pool.collect();
        assert_eq!(
            slots(table).iter().map(|it| !it.load(SeqCst).is_null()).collect::<Vec<_>>(),
            [false, true, false, true]
        );
        assert!(weak[0].load(SeqCst).is_null());

        let near = |rng: &mut fastrand::Rng| {
            objects[rng.usize(..4)].wrapping_byte_offset(rng.isize(-9000..9000))
        };
        ambiguous[2..].iter().for_each(|word| {
            word.store(if rng.bool() { near(&mut rng) } else { rng.usize(..) as *mut _ }, SeqCst)
        });
        pool.collect();
        assert_eq!(header(objects[1]).id + header(objects[3]).id, 2);
        ambiguous.iter().chain(&exact).for_each(|word| word.store(null_mut(), SeqCst));
        pool.collect();
        pool.trim();
        assert_eq!(pool.stats().total_size, 0);
    });
}

#[test]
fn it_collects_at_the_commit_limit_with_no_memory_to_spare_and_a_full_mark_stack() {
    with_pool("commit_limit:6M,pool.min_volume:1T", |pool| {
        let (table, mut point) = ([Slot::default()], point(pool, RankBuffer(Rank::Exact)));
        let _root = rooted(pool, &table, Rank::Exact);
        let wide = make(&mut point, 0, 30_000, Some(&table[0])).unwrap();
        for (slot, id) in slots(wide).iter().zip(1..) {
            let child = make(&mut point, id, 1, Some(slot)).unwrap();
            make(&mut point, id, 0, Some(&slots(child)[0])).unwrap();
        }
        (0..200_000).for_each(|_| _ = make(&mut point, 0, 10, None).unwrap());
        assert!(pool.collections().count >= 3);
        assert!(
            slots(wide)
                .iter()
                .zip(1..)
                .all(|(slot, id)| header(slots(slot.load(SeqCst))[0].load(SeqCst)).id == id)
        );
        let refusal =
            slots(wide).iter().find_map(|slot| make(&mut point, 0, 500, Some(slot)).err());
        assert_eq!(refusal, Some(Error::CommitLimit));
    });
}

#[test]
#[cfg(debug_assertions)]
fn a_faulty_client_is_stopped_with_the_name_of_its_fault() {
    let Ok(fault) = std::env::var("FAULT") else {
        for fault in ["wrong size at commit", "does not add up", "is to no object"] {
            let mut words: Vec<_> = std::env::var("WEIR_TEST_EMULATED")
                .unwrap_or_default()
                .split_whitespace()
                .map(Into::into)
                .collect();
            words.push(std::env::current_exe().unwrap());
            let output = std::process::Command::new(&words[0])
                .args(&words[1..])
                .arg("a_faulty_client")
                .env("FAULT", fault)
                .output()
                .unwrap();
            assert!(
                !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(fault),
                "{output:?}"
            );
        }
        return;
    };
    with_pool("", |pool| {
        let (table, mut point) = ([Slot::default()], point(pool, RankBuffer(Rank::Exact)));
        let (_root, object) =
            (rooted(pool, &table, Rank::Exact), make(&mut point, 1, 1, Some(&table[0])).unwrap());
        match &*fault {
            "wrong size at commit" => _ = point.reserve(Layout::new::<Object>()).unwrap().commit(),
            // SAFETY: the object is alive.
            "does not add up" => unsafe { (*object).size = 1 << 30 },
            _ => slots(object)[0].store(std::ptr::dangling_mut(), SeqCst),
        }
        pool.collect();
    });
}
