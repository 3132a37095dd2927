//! Every class, in every mode, from several threads, against the shadow allocator.

mod common;

use std::alloc::Layout;
use std::cell::Cell;
use std::ptr::NonNull;
use std::thread;

use common::{Shadow, Subject, any_layout};
use weir_alloc::classes::{Mbr, Mfs, Msc, Mvff, Mvt};
use weir_alloc::params::Config;
use weir_alloc::pool::{Buffered, Direct, Manual};
use weir_alloc::{AllocationPoint, Arena, Pool};

type Layouts = fn(&mut fastrand::Rng) -> Layout;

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

/// While the threads work, another keeps trapping, trimming and checking.
fn race<C: Manual>(settings: &str, work: impl Fn(&Pool<'_, C>, &Shadow, u64) + Sync) {
    let mut config = Config::new();
    config.set_all(&format!("pool.class:{},{settings}", C::NAME), |error| panic!("{error}"));
    let (arena, shadow) = (Arena::new(&config), Shadow::default());
    let pool = Pool::<C>::new(&arena, &config).unwrap();
    thread::scope(|scope| {
        let (pool, shadow, work) = (&pool, &shadow, &work);
        let threads = [1, 2, 3].map(|seed| scope.spawn(move || work(pool, shadow, seed)));
        while !threads.iter().all(|thread| thread.is_finished()) {
            pool.trap_buffers();
            pool.trim();
            pool.check().and(arena.check()).unwrap();
            thread::sleep(std::time::Duration::from_millis(20));
        }
    });
    pool.trim();
    pool.check().unwrap();
    assert!(C::NAME == "mbr" || pool.stats().total_size == 0, "{pool:?}");
    drop(pool);
    assert_eq!(arena.stats().in_use, 0);
}

fn direct<C: Direct>(settings: &str, layouts: Layouts) {
    race::<C>(settings, |pool, shadow, seed| shadow.drive(pool, seed, 20_000, layouts));
}

fn buffered<C: Buffered + Manual>(settings: &str, layouts: Layouts) {
    race::<C>(settings, |pool, shadow, seed| {
        let point = pool.allocation_point().unwrap();
        shadow.drive(&point, seed, 20_000, layouts);
        point.check().unwrap();
    });
}

fn up_to_48(rng: &mut fastrand::Rng) -> Layout {
    Layout::from_size_align(rng.usize(1..=48), 1 << rng.u32(..5)).unwrap()
}

#[test]
fn msc() {
    direct::<Msc>("", any_layout);
    direct::<Msc>("pool.retain:0,purge_delay:0", any_layout);
}

#[test]
fn mfs() {
    direct::<Mfs>("pool.unit_size:48", up_to_48);
    buffered::<Mfs>("pool.unit_size:48", up_to_48);
    buffered::<Mfs>("pool.unit_size:20000,buffer_size:64,pool.extend_by:4k", up_to_48);
    buffered::<Mfs>("pool.unit_size:48,buffer_size:256", up_to_48);
}

#[test]
fn mvff() {
    for settings in [
        "",
        "pool.first_fit:false,pool.slot_high:true,pool.alignment:64,pool.spare:0,buffer_size:100",
    ] {
        direct::<Mvff>(settings, any_layout);
        buffered::<Mvff>(settings, any_layout);
    }
}

#[test]
fn mvt() {
    buffered::<Mvt>("", any_layout);
    buffered::<Mvt>("pool.frag_limit:1,pool.max_size:100,pool.alignment:32", any_layout);
}

#[test]
fn mbr() {
    buffered::<Mbr>("", any_layout);
    // Each frame has a shadow of its own, so what is live in an outer one is checked by its contents.
    race::<Mbr>("buffer_size:16k,pool.retain:64k", |pool, _, seed| {
        fn nest(point: &mut AllocationPoint<'_, Mbr>, rng: &mut fastrand::Rng, depth: u32) {
            let mark = [rng.u64(..); 20];
            let outer = NonNull::from(point.place(mark).unwrap());
            for _ in 0..depth {
                if rng.bool() {
                    point.detach();
                }
                point.frame(|point| {
                    Shadow::default().drive(point, rng.u64(..), rng.usize(1..60), any_layout);
                    nest(point, rng, depth - 1);
                });
            }
            // SAFETY: the block's frame is still open.
            assert_eq!(unsafe { outer.read() }, mark);
        }
        let mut point = pool.allocation_point().unwrap();
        point.frame(|point| nest(point, &mut fastrand::Rng::with_seed(seed), 5));
    });
}

#[test]
#[should_panic(expected = "overlaps a live block")]
fn the_shadow_catches_a_planted_overlap() {
    struct Overlapping(*mut u8, Cell<usize>);
    impl Subject for Overlapping {
        fn alloc(&self, _: Layout) -> *mut u8 {
            self.0.wrapping_add(self.1.replace(self.1.get() + 32))
        }

        unsafe fn free(&self, _: *mut u8, _: Layout) {}
    }
    let mut memory = vec![0u128; 1000];
    Shadow::default().drive(
        &Overlapping(memory.as_mut_ptr().cast(), Cell::new(0)),
        0,
        100,
        up_to_48,
    );
}
