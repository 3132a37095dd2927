//! What each rank of reference keeps alive, and marking with no memory to spare.

use std::hint::black_box;
use std::ptr::null_mut;
use std::sync::atomic::Ordering::SeqCst;

use weir_alloc::Error;
use weir_alloc::collect::{Rank, RankBuffer, Stack};

use crate::client::{
    Point, add_root, empty_slots, exact_point, first_child, header, layout_of, make, new_point,
    slots, with_pool,
};

#[test]
fn weak_references_follow_their_objects_and_any_ambiguous_word_is_harmless() {
    with_pool("", |pool| {
        let exact = empty_slots(1);
        let weak = empty_slots(1);
        let ambiguous = empty_slots(5000);
        let _exact_root = add_root(pool, &exact, Rank::Exact);
        let _weak_root = add_root(pool, &weak, Rank::Weak);
        let _ambiguous_root = add_root(pool, &ambiguous, Rank::Ambiguous);

        // A table refers weakly to three small objects and a large one.
        let mut weak_point = new_point(pool, RankBuffer(Rank::Weak));
        let weak_table = make(&mut weak_point, 0, 4, Some(&exact[0])).unwrap();
        drop(weak_point);
        let mut point = exact_point(pool);
        let objects = [9, 9, 9, 50_000].map(|count| make(&mut point, 1, count, None).unwrap());
        drop(point);
        for (slot, object) in slots(weak_table).iter().zip(objects) {
            slot.store(object, SeqCst);
        }
        weak[0].store(objects[0], SeqCst);

        // Ambiguous words point to the last byte of a small object, and into the large one.
        ambiguous[0].store(objects[1].wrapping_byte_add(layout_of(9).size() - 1), SeqCst);
        ambiguous[1].store(objects[3].wrapping_byte_add(300_001), SeqCst);
        pool.collect();
        let survived: Vec<_> =
            slots(weak_table).iter().map(|slot| !slot.load(SeqCst).is_null()).collect();
        assert_eq!(survived, [false, true, false, true]);
        assert!(weak[0].load(SeqCst).is_null());

        // The other ambiguous words get addresses near the objects, and random bits.
        let mut rng = fastrand::Rng::with_seed(0);
        for slot in &ambiguous[2..] {
            let word = if rng.bool() {
                objects[rng.usize(..4)].wrapping_byte_offset(rng.isize(-9000..9000))
            } else {
                rng.usize(..) as *mut _
            };
            slot.store(word, SeqCst);
        }
        pool.collect();
        assert_eq!(header(objects[1]).id, 1);
        assert_eq!(header(objects[3]).id, 1);

        for slot in ambiguous.iter().chain(&exact) {
            slot.store(null_mut(), SeqCst);
        }
        pool.collect();
        pool.trim();
        assert_eq!(pool.stats().total_size, 0);
    });
}

#[test]
fn it_collects_at_the_commit_limit_with_no_memory_to_spare_and_a_full_mark_stack() {
    // With this `min_volume`, only a refusal starts a collection.
    with_pool("commit_limit:6M,pool.min_volume:1T", |pool| {
        let table = empty_slots(1);
        let _root = add_root(pool, &table, Rank::Exact);
        let mut point = exact_point(pool);

        // It has more children than the mark stack has room for, and each has a child of its own.
        let wide = make(&mut point, 0, 30_000, Some(&table[0])).unwrap();
        for (slot, id) in slots(wide).iter().zip(1..) {
            let child = make(&mut point, id, 1, Some(slot)).unwrap();
            make(&mut point, id, 0, Some(&slots(child)[0])).unwrap();
        }
        for _ in 0..200_000 {
            make(&mut point, 0, 10, None).unwrap();
        }
        assert!(pool.collections().count >= 3);
        for (slot, id) in slots(wide).iter().zip(1..) {
            let grandchild = first_child(slot.load(SeqCst));
            assert_eq!(header(grandchild).id, id);
        }

        // Live objects do reach the limit.
        let filled =
            slots(wide).iter().try_for_each(|slot| make(&mut point, 0, 500, Some(slot)).map(drop));
        assert_eq!(filled, Err(Error::CommitLimit));
    });
}

/// Goes down `depth` frames of 64 KiB, and collects there with an object in a local variable.
#[inline(never)]
fn collect_deep_in_the_stack(point: &mut Point, depth: usize) {
    let frame = [0u8; 64 << 10];
    black_box(&frame);
    if depth > 0 {
        collect_deep_in_the_stack(point, depth - 1);
    } else {
        let weak = empty_slots(1);
        let _root = add_root(point.pool(), &weak, Rank::Weak);
        let object = make(point, 1, 0, Some(&weak[0])).unwrap();
        point.pool().collect();
        assert_eq!(weak[0].load(SeqCst), object);
    }
    black_box(&frame);
}

#[test]
fn a_stack_may_grow_after_its_thread_is_registered() {
    with_pool("", |pool| {
        let _thread = pool.register_thread(Stack::Scanned).unwrap();
        collect_deep_in_the_stack(&mut exact_point(pool), 8);
    });
}
