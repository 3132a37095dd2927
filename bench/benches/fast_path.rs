//! Microbenchmarks of the global allocator's fast paths, beside the system's. Every time is for 1000
//! blocks. Run:
//! `cargo bench -p weir-bench --bench fast_path`.

use std::alloc::{GlobalAlloc, Layout, System};
use std::hint::black_box;

use criterion::Criterion;
use weir_alloc::Weir;

const BLOCKS: usize = 1000;

/// A typical small object, of 32 bytes.
type Object = [u64; 4];
const OBJECT: Layout = Layout::new::<Object>();

/// Layouts of 1 to 1024 bytes, the same in every run.
fn random_layouts() -> Vec<Layout> {
    let mut rng = fastrand::Rng::with_seed(0);
    (0..BLOCKS).map(|_| Layout::from_size_align(rng.usize(1..=1024), 8).unwrap()).collect()
}

/// The benchmarks of one global allocator, which `name` labels.
fn global_allocator<A: GlobalAlloc>(criterion: &mut Criterion, name: &str, heap: &A) {
    let layouts = random_layouts();
    let mut blocks = vec![std::ptr::null_mut(); BLOCKS];

    // Each block is freed at once, so the thread's cache serves every call.
    criterion.bench_function(&format!("one_size/{name}"), |bencher| {
        bencher.iter(|| {
            for _ in 0..BLOCKS {
                // SAFETY: the size is not 0, and the block is freed once with its own layout.
                unsafe {
                    let block = black_box(heap.alloc(OBJECT));
                    heap.dealloc(block, OBJECT);
                }
            }
        });
    });

    // The same, with sizes that the compiler cannot know.
    criterion.bench_function(&format!("mixed_sizes/{name}"), |bencher| {
        bencher.iter(|| {
            for &layout in &layouts {
                // SAFETY: the size is not 0, and the block is freed once with its own layout.
                unsafe {
                    let block = black_box(heap.alloc(layout));
                    heap.dealloc(block, layout);
                }
            }
        });
    });

    // Zeroed blocks of 33 to 64 bytes.
    criterion.bench_function(&format!("zeroed/{name}"), |bencher| {
        bencher.iter(|| {
            for random in &layouts {
                // SAFETY: the layout is valid and not empty, and the block is freed once with it.
                unsafe {
                    let layout = Layout::from_size_align_unchecked(33 + random.size() % 32, 8);
                    let block = black_box(heap.alloc_zeroed(layout));
                    heap.dealloc(block, layout);
                }
            }
        });
    });

    // All the blocks are live at once, so the thread's cache is refilled and then flushed.
    criterion.bench_function(&format!("refill_and_flush/{name}"), |bencher| {
        bencher.iter(|| {
            // SAFETY: the size is not 0.
            blocks.fill_with(|| black_box(unsafe { heap.alloc(OBJECT) }));
            for &block in &blocks {
                // SAFETY: each block is freed once, with its own layout.
                unsafe { heap.dealloc(block, OBJECT) };
            }
        });
    });
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    global_allocator(&mut criterion, "weir", &Weir);
    global_allocator(&mut criterion, "system", &System);
    criterion.final_summary();
}
