//! A small client of `ams` for the tests: one object format, and helpers to make objects and roots.

use std::alloc::Layout;
use std::ptr::null_mut;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::SeqCst;

use weir_alloc::classes::Ams;
use weir_alloc::collect::{Format, Rank, RankBuffer, Root, SegmentBuffer};
use weir_alloc::params::Config;
use weir_alloc::{AllocationPoint, Arena, Error, Pool};

/// The header of an object. Its slots follow it in memory.
#[repr(C)]
pub struct Object {
    /// The bytes in the header and the slots together.
    pub size: u32,
    pub slot_count: u32,
    /// A number by which a test recognizes the object.
    pub id: u64,
}

/// A place for one reference, in an object or in a root.
pub type Slot = AtomicPtr<Object>;
pub type TestPool<'p> = Pool<'p, Ams<Object>>;
pub type Point<'p> = AllocationPoint<'p, Ams<Object>>;

// SAFETY: each header has the object's size, and is followed by as many slots as it says.
unsafe impl Format for Object {
    unsafe fn skip(object: *mut u8) -> usize {
        header(object.cast()).size as usize
    }

    unsafe fn scan(object: *mut u8, mut fix: impl FnMut(*mut *mut u8)) {
        for slot in slots(object.cast()) {
            fix(slot.as_ptr().cast());
        }
    }

    unsafe fn pad(start: *mut u8, size: usize) {
        assert!(size >= size_of::<Self>(), "`pad` was given less room than any object takes");
        // SAFETY: there is room for a header.
        unsafe { start.cast::<Self>().write(Self { size: size as u32, slot_count: 0, id: 0 }) }
    }
}

/// A copy of an object's header.
pub fn header(object: *mut Object) -> Object {
    // SAFETY: the tests pass only objects that should be alive, in segments that stay mapped.
    unsafe { object.read_volatile() }
}

pub fn slots<'a>(object: *mut Object) -> &'a [Slot] {
    let count = header(object).slot_count as usize;
    // SAFETY: as in `header`; and that many slots follow the header.
    unsafe { std::slice::from_raw_parts(object.add(1).cast(), count) }
}

/// The object in an object's first slot, or null.
pub fn first_child(object: *mut Object) -> *mut Object {
    slots(object)[0].load(SeqCst)
}

pub fn empty_slots(count: usize) -> Vec<Slot> {
    (0..count).map(|_| Slot::default()).collect()
}

/// The layout of an object with this many slots.
pub fn layout_of(slot_count: usize) -> Layout {
    Layout::from_size_align(size_of::<Object>() + slot_count * size_of::<Slot>(), 8).unwrap()
}

/// Makes an object whose slots are null. If `root` is given, the object is stored there before its
/// commit, so that it is reachable from its first moment.
pub fn make(
    point: &mut Point,
    id: u64,
    slot_count: usize,
    root: Option<&Slot>,
) -> Result<*mut Object, Error> {
    let layout = layout_of(slot_count);
    loop {
        let reservation = point.reserve(layout)?;
        let object = reservation.start().cast::<Object>().as_ptr();
        // SAFETY: the reserved memory has this layout.
        unsafe {
            object.cast::<u8>().write_bytes(0, layout.size());
            object.write(Object { size: layout.size() as u32, slot_count: slot_count as u32, id });
        }
        if let Some(root) = root {
            root.store(object, SeqCst);
        }
        if reservation.commit().is_some() {
            return Ok(object);
        }
        if let Some(root) = root {
            root.store(null_mut(), SeqCst);
        }
    }
}

/// Runs `test` on a new pool, and then checks the pool and that it gives all its memory back.
/// `settings` are as in `WEIR_CONF`.
pub fn with_pool(settings: &str, test: impl for<'a> FnOnce(&'a TestPool<'a>)) {
    let mut config = Config::new();
    config.set_all(&format!("pool.class:ams,{settings}"), |error| panic!("{error}"));
    let arena = Arena::new(&config);
    let pool = Pool::new(&arena, &config).unwrap();
    test(&pool);
    pool.check().unwrap();
    drop(pool);
    assert_eq!(arena.stats().in_use, 0);
}

pub fn new_point<'p>(pool: &'p TestPool<'p>, buffer: impl Into<SegmentBuffer>) -> Point<'p> {
    // SAFETY: each test keeps the guarantees, or has only one thread and roots for all it needs.
    unsafe { pool.object_point(buffer) }.unwrap()
}

/// A point for objects whose references are exact.
pub fn exact_point<'p>(pool: &'p TestPool<'p>) -> Point<'p> {
    new_point(pool, RankBuffer(Rank::Exact))
}

pub fn add_root<'p>(pool: &'p TestPool<'p>, table: &[Slot], rank: Rank) -> Root<'p> {
    let words = std::ptr::slice_from_raw_parts(table.as_ptr().cast::<usize>(), table.len());
    // SAFETY: each test's table outlives the result, and holds what the rank says.
    unsafe { pool.add_root(words, rank) }.unwrap()
}
