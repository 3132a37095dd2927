//! The fast paths, each beside what it is to be compared with. Times are for 1000 blocks.

use std::alloc::{GlobalAlloc, Layout, System};
use std::hint::black_box;

use criterion::Criterion;
use weir_alloc::classes::Mbr;
use weir_alloc::params::Config;
use weir_alloc::{Arena, Pool, Weir};

const BLOCKS: usize = 1000;
type Object = [u64; 4];

fn global<A: GlobalAlloc>(criterion: &mut Criterion, name: &str, heap: &A) {
    let mut rng = fastrand::Rng::with_seed(0);
    let mixed: Vec<_> =
        (0..BLOCKS).map(|_| Layout::from_size_align(rng.usize(1..=1024), 8).unwrap()).collect();
    let fixed = Layout::new::<Object>();
    let mut blocks = vec![std::ptr::null_mut(); BLOCKS];
    // SAFETY: no size is 0, and each block is freed once with its own layout.
    unsafe {
        criterion.bench_function(&format!("one_size/{name}"), |bencher| {
            bencher.iter(|| {
                (0..BLOCKS).for_each(|_| heap.dealloc(black_box(heap.alloc(fixed)), fixed))
            });
        });
        criterion.bench_function(&format!("mixed_sizes/{name}"), |bencher| {
            bencher.iter(|| {
                mixed.iter().for_each(|&layout| heap.dealloc(black_box(heap.alloc(layout)), layout))
            });
        });
        criterion.bench_function(&format!("zeroed/{name}"), |bencher| {
            bencher.iter(|| {
                for layout in
                    mixed.iter().map(|it| Layout::from_size_align_unchecked(it.size() % 32 + 33, 8))
                {
                    heap.dealloc(black_box(heap.alloc_zeroed(layout)), layout);
                }
            });
        });
        criterion.bench_function(&format!("refill_and_flush/{name}"), |bencher| {
            bencher.iter(|| {
                blocks.fill_with(|| black_box(heap.alloc(fixed)));
                blocks.iter().for_each(|&block| heap.dealloc(block, fixed));
            });
        });
    }
}

fn bump(criterion: &mut Criterion) {
    let arena = Arena::new(&Config::new());
    let pool = Pool::<Mbr>::new(&arena, &Config::new()).unwrap();
    let mut point = pool.allocation_point().unwrap();
    criterion.bench_function("bump/reserve_and_commit", |bencher| {
        bencher.iter(|| {
            point.frame(|point| {
                for number in 0..BLOCKS as u64 {
                    black_box(loop {
                        let reservation = point.reserve(Layout::new::<Object>()).unwrap();
                        // SAFETY: the memory fits an object.
                        unsafe { reservation.start().cast::<Object>().write([number; 4]) };
                        if let Some(object) = reservation.commit() {
                            break object;
                        }
                    });
                }
            });
        });
    });
    let mut bump = bumpalo::Bump::with_capacity(64 << 10);
    criterion.bench_function("bump/bumpalo", |bencher| {
        bencher.iter(|| {
            (0..BLOCKS as u64).for_each(|number| _ = black_box(bump.alloc::<Object>([number; 4])));
            bump.reset();
        });
    });
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    global(&mut criterion, "weir", &Weir);
    global(&mut criterion, "system", &System);
    bump(&mut criterion);
    criterion.final_summary();
}
