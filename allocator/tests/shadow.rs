//! Every manual class, through each of its interfaces and from several threads, against the shadow
//! allocator of `common`.

mod common;

use std::alloc::Layout;
use std::cell::{Cell, RefCell};
use std::ptr::NonNull;
use std::thread;
use std::time::Duration;

use allocator_api2::alloc::Allocator;
use common::{Shadow, Subject, any_layout};
use fastrand::Rng;
use weir_alloc::classes::{Mbr, Mfs, Msc, Mvff, Mvt};
use weir_alloc::params::Config;
use weir_alloc::pool::{Buffered, Direct, Manual, PoolClass};
use weir_alloc::{AllocationPoint, Arena, Pool};

/// The calls that each thread makes, in each test of a class's own interface.
const STEPS: usize = 20_000;
/// The same for the interfaces that are thin layers over that.
const FEW_STEPS: usize = 4000;

type RandomLayout = fn(&mut Rng) -> Layout;

impl<C: Direct> Subject for Pool<'_, C> {
    fn alloc(&self, layout: Layout) -> *mut u8 {
        Pool::alloc(self, layout).unwrap().as_ptr()
    }

    unsafe fn free(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the two contracts are the same.
        unsafe { Pool::free(self, NonNull::new(block).unwrap(), layout) }
    }
}

impl<C: Buffered + Manual> Subject for AllocationPoint<'_, C> {
    fn alloc(&self, layout: Layout) -> *mut u8 {
        AllocationPoint::alloc(self, layout).unwrap().as_ptr()
    }

    unsafe fn free(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the two contracts are the same.
        unsafe { AllocationPoint::free(self, NonNull::new(block).unwrap(), layout) }
    }
}

/// Allocates by reserve and commit, after one reservation that is dropped and one that is forgotten.
struct Reserving<'p, C: Buffered>(RefCell<AllocationPoint<'p, C>>);

impl<C: Buffered + Manual> Subject for Reserving<'_, C> {
    fn alloc(&self, layout: Layout) -> *mut u8 {
        let mut point = self.0.borrow_mut();
        drop(point.reserve(layout).unwrap());
        std::mem::forget(point.reserve(Layout::new::<()>()).unwrap());
        point.reserve(layout).unwrap().commit().unwrap().as_ptr()
    }

    unsafe fn free(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the two contracts are the same.
        unsafe { Subject::free(&*self.0.borrow(), block, layout) }
    }
}

/// Calls an allocator as the collections of `allocator-api2` do.
struct Api2<A>(A);

impl<A: Allocator> Subject for Api2<A> {
    fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.size() == 0 {
            // An empty `Box` has such a pointer, which it never asked for and yet frees.
            return std::ptr::without_provenance_mut(layout.align());
        }
        self.0.allocate(layout).unwrap().cast().as_ptr()
    }

    unsafe fn free(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the two contracts are the same.
        unsafe { self.0.deallocate(NonNull::new(block).unwrap(), layout) }
    }

    fn alloc_zeroed(&self, layout: Layout) -> Option<*mut u8> {
        Some(self.0.allocate_zeroed(layout).unwrap().cast().as_ptr())
    }

    unsafe fn realloc(&self, block: *mut u8, old: Layout, size: usize) -> Option<*mut u8> {
        let block = NonNull::new(block).unwrap();
        let new = Layout::from_size_align(size, old.align()).unwrap();
        // SAFETY: the block is live with the old layout, and the sizes suit each call.
        let resized = unsafe {
            if size < old.size() {
                self.0.shrink(block, old, new)
            } else if size.is_multiple_of(2) {
                self.0.grow(block, old, new)
            } else {
                self.0.grow_zeroed(block, old, new)
            }
        };
        Some(resized.unwrap().cast().as_ptr())
    }
}

/// Runs `work` on three threads, each with its own seed, while this one traps, trims and checks
/// the pool. Afterwards all memory must be free.
fn run_threads<C: Manual>(settings: &str, work: impl Fn(&Pool<'_, C>, &Shadow, u64) + Sync) {
    let mut config = Config::new();
    config.set_all(&format!("pool.class:{},{settings}", C::NAME), |error| panic!("{error}"));
    let arena = Arena::new(&config);
    let pool = Pool::<C>::new(&arena, &config).unwrap();
    let shadow = Shadow::default();
    let work_with_seed = |seed| work(&pool, &shadow, seed);
    thread::scope(|scope| {
        let threads = [1, 2, 3].map(|seed| scope.spawn(move || work_with_seed(seed)));
        while !threads.iter().all(|thread| thread.is_finished()) {
            pool.trap_buffers();
            pool.trim();
            pool.check().unwrap();
            arena.check().unwrap();
            thread::sleep(Duration::from_millis(20));
        }
    });
    pool.trim();
    pool.check().unwrap();
    // A free gives `mbr` nothing back.
    if C::NAME != Mbr::NAME {
        assert_eq!(pool.stats().total_size, 0, "{pool:?}");
    }
    drop(pool);
    assert_eq!(arena.stats().in_use, 0);
}

fn directly<C: Direct>(settings: &str, layouts: RandomLayout) {
    run_threads::<C>(settings, |pool, shadow, seed| shadow.drive(pool, seed, STEPS, layouts));
}

fn through_points<C: Buffered + Manual>(settings: &str, layouts: RandomLayout) {
    run_threads::<C>(settings, |pool, shadow, seed| {
        let point = pool.allocation_point().unwrap();
        shadow.drive(&point, seed, STEPS, layouts);
        point.check().unwrap();
    });
}

fn up_to_48(rng: &mut Rng) -> Layout {
    Layout::from_size_align(rng.usize(1..=48), 1 << rng.u32(..5)).unwrap()
}

/// The same layout, but one time in four with a size of 0.
fn often_empty(layout: Layout, rng: &mut Rng) -> Layout {
    let size = if rng.u8(..4) == 0 { 0 } else { layout.size() };
    Layout::from_size_align(size, layout.align()).unwrap()
}

fn any_or_empty(rng: &mut Rng) -> Layout {
    often_empty(any_layout(rng), rng)
}

fn up_to_48_or_empty(rng: &mut Rng) -> Layout {
    often_empty(up_to_48(rng), rng)
}

#[test]
fn msc() {
    directly::<Msc>("", any_layout);
    directly::<Msc>("pool.retain:0,purge_delay:0", any_layout);
    through_points::<Msc>("", any_layout);
    through_points::<Msc>("cache_size:1k,buffer_size:64,pool.retain:0", any_layout);
}

#[test]
fn mfs() {
    directly::<Mfs>("pool.unit_size:48", up_to_48);
    through_points::<Mfs>("pool.unit_size:48", up_to_48);
    through_points::<Mfs>("pool.unit_size:20000,buffer_size:64,pool.extend_by:4k", up_to_48);
    through_points::<Mfs>("pool.unit_size:48,buffer_size:256", up_to_48);
}

#[test]
fn mvff() {
    let unusual =
        "pool.first_fit:false,pool.slot_high:true,pool.alignment:64,pool.spare:0,buffer_size:100";
    for settings in ["", unusual] {
        directly::<Mvff>(settings, any_layout);
        through_points::<Mvff>(settings, any_layout);
    }
}

#[test]
fn mvt() {
    through_points::<Mvt>("", any_layout);
    through_points::<Mvt>("pool.frag_limit:1,pool.max_size:100,pool.alignment:32", any_layout);
}

/// Opens frames within frames, down to `depth`. Each frame has a shadow of its own, so a block of
/// the outer frame is checked by its contents instead.
fn nest_frames(point: &mut AllocationPoint<'_, Mbr>, rng: &mut Rng, depth: u32) {
    let contents = [rng.u64(..); 20];
    let outer = NonNull::from(point.place(contents).unwrap());
    for _ in 0..depth {
        if rng.bool() {
            point.detach();
        }
        point.frame(|point| {
            Shadow::default().drive(point, rng.u64(..), rng.usize(1..60), any_layout);
            nest_frames(point, rng, depth - 1);
        });
    }
    // SAFETY: the block's frame is still open.
    assert_eq!(unsafe { outer.read() }, contents);
}

#[test]
fn mbr() {
    through_points::<Mbr>("", any_layout);
    run_threads::<Mbr>("buffer_size:16k,pool.retain:64k", |pool, _, seed| {
        let mut point = pool.allocation_point().unwrap();
        point.frame(|point| nest_frames(point, &mut Rng::with_seed(seed), 5));
    });
}

#[test]
fn allocator_api2_with_sizes_of_zero() {
    fn of_pool<C: Direct>(layouts: RandomLayout) {
        run_threads::<C>("", |pool, shadow, seed| {
            shadow.drive(&Api2(pool), seed, FEW_STEPS, layouts);
        });
    }
    fn of_points<C: Buffered + Manual>(layouts: RandomLayout) {
        run_threads::<C>("", |pool, shadow, seed| {
            let point = pool.allocation_point().unwrap();
            shadow.drive(&Api2(&point), seed, FEW_STEPS, layouts);
        });
    }
    of_pool::<Msc>(any_or_empty);
    of_pool::<Mfs>(up_to_48_or_empty);
    of_pool::<Mvff>(any_or_empty);
    of_points::<Msc>(any_or_empty);
    of_points::<Mfs>(up_to_48_or_empty);
    of_points::<Mvff>(any_or_empty);
    of_points::<Mvt>(any_or_empty);
    of_points::<Mbr>(any_or_empty);
}

#[test]
fn abandoned_reservations_with_sizes_of_zero() {
    /// A reservation may be no more aligned than its pool.
    fn unaligned(rng: &mut Rng) -> Layout {
        Layout::array::<u8>(any_or_empty(rng).size()).unwrap()
    }
    fn reserving<C: Buffered + Manual>(layouts: RandomLayout) {
        run_threads::<C>("", |pool, shadow, seed| {
            let subject = Reserving(RefCell::new(pool.allocation_point().unwrap()));
            shadow.drive(&subject, seed, FEW_STEPS, layouts);
        });
    }
    reserving::<Msc>(any_or_empty);
    reserving::<Mfs>(up_to_48_or_empty);
    reserving::<Mvff>(unaligned);
    reserving::<Mvt>(unaligned);
    reserving::<Mbr>(unaligned);
}

#[test]
#[should_panic(expected = "overlaps a live block")]
fn the_shadow_catches_a_planted_overlap() {
    /// Puts blocks 32 bytes apart, however large they are.
    struct Overlapping {
        next: Cell<*mut u8>,
    }
    impl Subject for Overlapping {
        fn alloc(&self, _: Layout) -> *mut u8 {
            let block = self.next.get();
            self.next.set(block.wrapping_add(32));
            block
        }

        unsafe fn free(&self, _: *mut u8, _: Layout) {}
    }
    let mut memory = vec![0u128; 1000];
    let subject = Overlapping { next: Cell::new(memory.as_mut_ptr().cast()) };
    Shadow::default().drive(&subject, 0, 100, up_to_48);
}
