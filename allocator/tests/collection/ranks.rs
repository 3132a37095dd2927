//! The segment and the rank set of a point on a collected pool.

use weir_alloc::Error;
use weir_alloc::collect::{Format, Rank, RankBuffer, RankSet};

use crate::client::{Object, Point, exact_point, layout_of, make, with_pool};

/// Whether a commit succeeds when a collection has come after its reserve.
fn commits_across_a_collection(point: &mut Point) -> bool {
    let pool = point.pool();
    let reservation = point.reserve(layout_of(0)).unwrap();
    // SAFETY: the memory fits a header.
    unsafe { Object::pad(reservation.start().as_ptr(), reservation.size()) };
    pool.collect();
    reservation.commit().is_some()
}

#[test]
fn a_point_is_trapped_by_collections_as_its_present_rank_set_says() {
    with_pool("", |pool| {
        let mut point = exact_point(pool);
        assert!(!commits_across_a_collection(&mut point));
        point.set_rank_set(RankSet::EMPTY);
        assert!(commits_across_a_collection(&mut point));
        point.set_rank_set(RankSet::of(Rank::Ambiguous));
        assert!(!commits_across_a_collection(&mut point));
    });
}

#[test]
fn an_object_lies_in_its_points_segment_which_has_its_rank_set() {
    with_pool("", |pool| {
        let mut point = exact_point(pool);
        for rank_set in [RankSet::of(Rank::Weak), RankSet::EMPTY] {
            point.set_rank_set(rank_set);
            assert_eq!(point.segment(), None);
            // The second object is so large that it gets a segment of its own.
            for slot_count in [1, 50_000] {
                let object = make(&mut point, 1, slot_count, None).unwrap();
                let segment = point.segment().unwrap();
                assert_eq!(segment.rank_set, rank_set);
                assert!((segment.range.base..segment.range.limit).contains(&object.addr()));
                assert_eq!(point.check(), Ok(()));
            }
        }
    });
}

#[test]
fn safe_code_gets_no_segment_point_on_a_collected_pool() {
    with_pool("", |pool| {
        assert!(matches!(pool.segment_point(RankBuffer(Rank::Exact)), Err(Error::Unsupported(_))));
    });
}
