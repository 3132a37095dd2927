//! Microbenchmarks of the lands: the allocator's sets of free address ranges.
//!
//! `Cbs` is a tree, `Freelist` a linked list, and `Failover` a tree that falls back on a list. Each
//! is measured with few ranges and with many, to show how its cost grows. Run:
//! `cargo bench -p weir-bench --bench lands`.

use std::hint::black_box;

use criterion::Criterion;
use weir_alloc::land::{Cbs, Failover, Freelist, Land};
use weir_alloc::params::Config;
use weir_alloc::{Arena, Range};

/// The distance between the starts of ranges. It is more than any range's size, so none merge.
const RANGE_SPACING: usize = 1024;
/// Ample memory for a tree's node, for each range.
const NODE_BYTES_PER_RANGE: usize = 256;

/// A multiple of 8, from 8 to 792.
fn random_size(rng: &mut fastrand::Rng) -> usize {
    8 * rng.usize(1..100)
}

/// Fills an empty land with `count` ranges, and times changing it and searching it.
fn measure(
    criterion: &mut Criterion,
    name: &str,
    mut land: impl Land,
    arena: &Arena,
    count: usize,
) {
    let memory = arena.alloc(count * RANGE_SPACING).unwrap();
    let mut rng = fastrand::Rng::with_seed(0);
    let ranges: Vec<_> = (0..count)
        .map(|index| Range::at(memory.base + index * RANGE_SPACING, random_size(&mut rng)))
        .collect();
    // From the highest address down, so that the list need not be walked for each.
    for &range in ranges.iter().rev() {
        // SAFETY: the memory is used for nothing else.
        unsafe { land.insert(range) }.unwrap();
    }

    criterion.bench_function(&format!("delete_and_insert/{name}/{count}"), |bencher| {
        bencher.iter(|| {
            let range = ranges[rng.usize(..count)];
            let deleted = land.delete(range).unwrap();
            // SAFETY: the memory is used for nothing else.
            unsafe { land.insert(deleted) }.unwrap()
        });
    });
    criterion.bench_function(&format!("find_first/{name}/{count}"), |bencher| {
        bencher.iter(|| black_box(land.find_first(random_size(&mut rng))));
    });
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    let arena = Arena::new(&Config::new());
    for count in [100, 10_000] {
        let mut cbs = Cbs::new();
        let mut failover = Failover::new();
        // A tree allocates nothing itself, and must be given the memory for its nodes.
        for tree in [&mut cbs, failover.primary()] {
            let node_memory = arena.alloc(count * NODE_BYTES_PER_RANGE).unwrap();
            // SAFETY: the memory is used for nothing else.
            unsafe { tree.replenish(node_memory) };
        }
        measure(&mut criterion, "cbs", cbs, &arena, count);
        measure(&mut criterion, "failover", failover, &arena, count);
        measure(&mut criterion, "freelist", Freelist::new(), &arena, count);
    }
    criterion.final_summary();
}
