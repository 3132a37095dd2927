//! Where each class puts a block.

use std::alloc::Layout;

use weir_alloc::classes::{Mbr, Mfs, Mvff, Mvt};
use weir_alloc::params::Config;
use weir_alloc::{Arena, Error, Pool};

use crate::{KIB, bytes, config};

/// Where `mvff` puts 80 bytes, when its only holes are 200 bytes at the offsets 1000 and 5000.
fn mvff_offset(settings: &str) -> usize {
    let arena = Arena::new(&Config::new());
    let pool = Pool::<Mvff>::new(&arena, &config(&format!("pool.class:mvff,{settings}"))).unwrap();
    let all = pool.alloc(bytes(64 * KIB)).unwrap();
    for offset in [1000, 5000] {
        // SAFETY: the hole is a part of the block, which this class can free by itself.
        unsafe { pool.free(all.add(offset), bytes(200)) };
    }
    pool.alloc(bytes(80)).unwrap().addr().get() - all.addr().get()
}

#[test]
fn mvff_places_as_its_parameters_say() {
    assert_eq!(mvff_offset(""), 1000);
    assert_eq!(mvff_offset("pool.first_fit:no"), 5000);
    assert_eq!(mvff_offset("pool.slot_high:yes"), 1200 - 80);
}

#[test]
fn mvt_reuses_the_range_that_died_first() {
    let arena = Arena::new(&Config::new());
    let config = config("pool.class:mvt,pool.max_size:1k,pool.frag_limit:1");
    let pool = Pool::<Mvt>::new(&arena, &config).unwrap();
    let point = pool.allocation_point().unwrap();
    let blocks: Vec<_> = (0..16).map(|_| point.alloc(bytes(4 * KIB)).unwrap()).collect();
    let order_of_death = [9, 2, 5];
    for index in order_of_death {
        // SAFETY: each block is freed once.
        unsafe { pool.free(blocks[index], bytes(4 * KIB)) };
    }
    for index in order_of_death {
        // Each hole takes two blocks of half the size.
        assert_eq!(point.alloc(bytes(2 * KIB)), Ok(blocks[index]));
        point.alloc(bytes(2 * KIB)).unwrap();
    }
}

#[test]
fn mfs_is_last_in_first_out_and_refuses_what_does_not_fit() {
    let arena = Arena::new(&Config::new());
    let pool = Pool::<Mfs>::new(&arena, &config("pool.class:mfs,pool.unit_size:24")).unwrap();
    let first = pool.alloc(bytes(24)).unwrap();
    let second = pool.alloc(bytes(24)).unwrap();
    // SAFETY: each block is freed once.
    unsafe {
        pool.free(first, bytes(24));
        pool.free(second, bytes(24));
    }
    assert_eq!(pool.alloc(bytes(1)), Ok(second));

    assert!(matches!(pool.alloc(bytes(25)), Err(Error::Unsupported(_))));
    let point = pool.allocation_point().unwrap();
    assert!(matches!(point.alloc(Layout::new::<u128>()), Err(Error::Unsupported(_))));
}

#[test]
fn popped_frames_keep_an_mbr_pool_flat() {
    let arena = Arena::new(&Config::new());
    let pool = Pool::<Mbr>::new(&arena, &Config::new()).unwrap();
    let mut point = pool.allocation_point().unwrap();
    for _ in 0..1000 {
        point.frame(|point| {
            for _ in 0..150 {
                point.alloc(bytes(KIB)).unwrap();
            }
        });
    }
    // One frame needs three chunks.
    assert_eq!(pool.stats().total_size, 3 * 64 * KIB);
}

#[test]
fn place_serves_empty_and_very_aligned_types() {
    #[derive(Clone, Copy)]
    #[repr(align(8192))]
    struct Aligned<T>(T);

    let arena = Arena::new(&Config::new());
    let pool = Pool::<Mbr>::new(&arena, &Config::new()).unwrap();
    let point = pool.allocation_point().unwrap();
    let byte = point.place(1u8).unwrap();
    let empty = point.place(Aligned(())).unwrap();
    let number = point.place(Aligned(2u8)).unwrap();
    assert_eq!(std::hint::black_box(&raw const *empty).addr() % 8192, 0);
    assert_eq!(std::hint::black_box(&raw const *number).addr() % 8192, 0);
    assert_eq!(*byte + number.0, 3);
}
