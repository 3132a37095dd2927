//! Reservations that do not become objects, of every size, and what is allocated after them.

use std::alloc::Layout;
use std::sync::atomic::Ordering::SeqCst;

use weir_alloc::Error;
use weir_alloc::collect::{Format, Rank, RankBuffer, RankSet, SegmentBuffer};

use crate::client::{
    Object, Point, Slot, add_root, empty_slots, exact_point, header, layout_of, make, new_point,
    with_pool,
};

/// Slot counts of objects that get a segment of their own: one that is shorter than an ordinary
/// segment, and one that is longer.
const LARGE_SLOT_COUNTS: [usize; 2] = [10_000, 64_000];

/// The ways in which a reservation can end with no object.
#[derive(Clone, Copy, Debug)]
enum Ending {
    Dropped,
    Forgotten,
    FailedCommit,
}

const ENDINGS: [Ending; 3] = [Ending::Dropped, Ending::Forgotten, Ending::FailedCommit];

/// Reserves room for an object, and ends the reservation with no object.
fn abandon(point: &mut Point, slot_count: usize, ending: Ending) {
    let pool = point.pool();
    let reservation = point.reserve(layout_of(slot_count)).unwrap();
    match ending {
        Ending::Dropped => drop(reservation),
        Ending::Forgotten => std::mem::forget(reservation),
        Ending::FailedCommit => {
            // SAFETY: the memory is reserved, and has an object's size.
            unsafe { Object::pad(reservation.start().as_ptr(), reservation.size()) };
            pool.collect();
            assert_eq!(reservation.commit(), None);
        }
    }
}

fn id_in(slot: &Slot) -> u64 {
    header(slot.load(SeqCst)).id
}

#[test]
fn a_commit_across_a_collection_fails_unless_the_object_has_no_references() {
    with_pool("", |pool| {
        let commit_stands = |buffer: SegmentBuffer| {
            let mut point = new_point(pool, buffer);
            let reservation = point.reserve(Layout::new::<Object>()).unwrap();
            pool.collect();
            pool.collect();
            // SAFETY: the memory fits a header.
            unsafe { Object::pad(reservation.start().as_ptr(), size_of::<Object>()) };
            reservation.commit().is_some()
        };
        assert!(!commit_stands(RankBuffer(Rank::Exact).into()));
        assert!(commit_stands(SegmentBuffer::new(RankSet::EMPTY)));
        assert_eq!(pool.collections().failed_commits, 1);
        assert!(matches!(pool.allocation_point(), Err(Error::Unsupported(_))));
    });
}

/// Abandons a large reservation, and checks that the small objects which follow it survive.
fn small_objects_survive_after(slot_count: usize, ending: Ending, rank: Rank) {
    with_pool("", |pool| {
        let table = empty_slots(12_000);
        let _root = add_root(pool, &table, rank);
        let mut point = exact_point(pool);
        abandon(&mut point, slot_count, ending);
        // Garbage comes first: a large object's segment lives or dies with its first object.
        make(&mut point, 0, 1, None).unwrap();
        for (slot, id) in table.iter().zip(1..) {
            make(&mut point, id, 1, Some(slot)).unwrap();
        }
        pool.collect();
        // This overwrites whatever was wrongly freed.
        for _ in 0..50_000 {
            make(&mut point, 0, 1, None).unwrap();
        }
        for (slot, id) in table.iter().zip(1..) {
            assert_eq!(id_in(slot), id, "{slot_count} slots, {ending:?}, {rank:?}");
        }
    });
}

#[test]
fn small_objects_survive_after_a_large_reservation_is_abandoned() {
    for slot_count in LARGE_SLOT_COUNTS {
        for ending in ENDINGS {
            small_objects_survive_after(slot_count, ending, Rank::Ambiguous);
            small_objects_survive_after(slot_count, ending, Rank::Exact);
        }
    }
}

#[test]
fn a_buffer_may_outlive_the_segment_that_it_used_up() {
    with_pool("", |pool| {
        let mut point = exact_point(pool);
        make(&mut point, 0, LARGE_SLOT_COUNTS[0], None).unwrap();
        // The object is garbage, so its segment goes back to the arena.
        pool.collect();
        assert_eq!(pool.stats().total_size, 0);

        // Another user of the arena gets that memory, and overwrites the segment's header.
        let arena = pool.arena();
        let mut taken = Vec::new();
        while arena.stats().spare > 0 {
            let grain = arena.alloc(1).unwrap();
            // SAFETY: the grain is this test's.
            unsafe { grain.start().write_bytes(0xff, grain.size()) };
            taken.push(grain);
        }
        make(&mut exact_point(pool), 0, 1, None).unwrap();
        pool.collect();
        for grain in taken {
            // SAFETY: the grain came from this arena, and is not used again.
            unsafe { arena.free(grain) };
        }
    });
}

#[test]
fn a_reservation_smaller_than_any_object_harms_no_neighbour() {
    with_pool("buffer_size:64", |pool| {
        let table = empty_slots(2);
        let _root = add_root(pool, &table, Rank::Exact);
        let mut point = exact_point(pool);
        // The first object leaves 8 bytes of its buffer, which become a hole before the second.
        make(&mut point, 1, 5, Some(&table[0])).unwrap();
        make(&mut point, 2, 0, Some(&table[1])).unwrap();
        point.detach();
        pool.collect();
        drop(point.reserve(Layout::new::<()>()).unwrap());
        assert_eq!(id_in(&table[1]), 2);
    });
}

/// Mostly small, and now and then just below or well above the size that gets a segment of its own.
fn random_slot_count(rng: &mut fastrand::Rng) -> usize {
    match rng.u8(..40) {
        0 => rng.usize(8180..8200),
        1 => rng.usize(8200..70_000),
        _ => rng.usize(..100),
    }
}

/// Makes and abandons objects at random, and checks the roots against a plain record of their ids.
fn mix_sizes_and_endings(seed: u64, buffer: SegmentBuffer, rank: Rank) {
    let can_fail = buffer.rank_set() != RankSet::EMPTY;
    let endings = if can_fail { &ENDINGS[..] } else { &[Ending::Dropped, Ending::Forgotten] };
    with_pool("buffer_size:4k", |pool| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let table = empty_slots(64);
        let mut expected = vec![None; table.len()];
        let _root = add_root(pool, &table, rank);
        let mut point = new_point(pool, buffer);
        for id in 1..3000 {
            let slot_count = random_slot_count(&mut rng);
            match rng.u8(..20) {
                0 => drop(point.reserve(Layout::new::<()>()).unwrap()),
                1 => pool.collect(),
                2 => pool.trim(),
                3..8 => abandon(&mut point, slot_count, *rng.choice(endings).unwrap()),
                8..12 => _ = make(&mut point, 0, slot_count, None).unwrap(),
                _ => {
                    let index = rng.usize(..table.len());
                    make(&mut point, id, slot_count, Some(&table[index])).unwrap();
                    expected[index] = Some(id);
                }
            }
            for (slot, &expected_id) in table.iter().zip(&expected) {
                if let Some(expected_id) = expected_id {
                    assert_eq!(id_in(slot), expected_id, "seed {seed}, step {id}");
                }
            }
            pool.check().unwrap();
        }
        // A point may not be dropped with a reservation open, and one may have been forgotten.
        point.detach();
    });
}

#[test]
fn random_sizes_and_endings_lose_nothing() {
    mix_sizes_and_endings(0, RankBuffer(Rank::Exact).into(), Rank::Exact);
    mix_sizes_and_endings(1, RankBuffer(Rank::Exact).into(), Rank::Ambiguous);
    mix_sizes_and_endings(2, SegmentBuffer::new(RankSet::EMPTY), Rank::Ambiguous);
}
