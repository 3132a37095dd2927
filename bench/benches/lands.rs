//! A delete and an insert, and a search, in each land with few ranges and with many.

use std::hint::black_box;

use criterion::Criterion;
use weir_alloc::land::{Cbs, Failover, Freelist, Land};
use weir_alloc::params::Config;
use weir_alloc::{Arena, Range};

fn measure(
    criterion: &mut Criterion,
    name: &str,
    mut land: impl Land,
    arena: &Arena,
    count: usize,
) {
    let (memory, mut rng) = (arena.alloc(count * 1024).unwrap(), fastrand::Rng::with_seed(0));
    let ranges: Vec<_> = (0..count)
        .map(|index| Range::at(memory.base + index * 1024, 8 * rng.usize(1..100)))
        .collect();
    // SAFETY: the memory is used for nothing else.
    unsafe {
        ranges.iter().rev().for_each(|&range| _ = land.insert(range).unwrap());
        criterion.bench_function(&format!("delete_and_insert/{name}/{count}"), |bencher| {
            bencher.iter(|| {
                let range = ranges[rng.usize(..count)];
                land.delete(range).and_then(|range| land.insert(range)).unwrap()
            });
        });
    }
    criterion.bench_function(&format!("find_first/{name}/{count}"), |bencher| {
        bencher.iter(|| black_box(land.find_first(8 * rng.usize(1..100))));
    });
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    let arena = Arena::new(&Config::new());
    for count in [100, 10_000] {
        let (mut tree, mut failover) = (Cbs::new(), Failover::new());
        for tree in [&mut tree, failover.primary()] {
            // SAFETY: the memory is used for nothing else.
            unsafe { tree.replenish(arena.alloc(count * 256).unwrap()) };
        }
        measure(&mut criterion, "cbs", tree, &arena, count);
        measure(&mut criterion, "failover", failover, &arena, count);
        measure(&mut criterion, "freelist", Freelist::new(), &arena, count);
    }
    criterion.final_summary();
}
