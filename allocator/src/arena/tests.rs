//! Tests of a whole arena, through the calls that pools make.

use super::*;
use crate::land::Land;
use crate::params::{COMMIT_LIMIT, PURGE_DELAY, RESERVOIR};

const MIB: usize = 1 << 20;

fn arena(settings: &[(&'static params::Param, usize)]) -> Arena {
    let set =
        |config: Config, &(param, value): &(_, usize)| config.with(param, value as u64).unwrap();
    Arena::new(&settings.iter().fold(Config::new(), set))
}

fn free(arena: &Arena, ranges: impl IntoIterator<Item = Range>) {
    // SAFETY: each test frees what it has from this arena, once.
    ranges.into_iter().for_each(|range| unsafe { arena.free(range) });
}

fn bytes<'a>(range: Range) -> &'a mut [u8] {
    // SAFETY: the test owns the range.
    unsafe { std::slice::from_raw_parts_mut(range.start(), range.size()) }
}

/// The bytes of the range that the system backs.
fn resident(range: Range) -> usize {
    let mut pages = vec![0; range.size() / os::page_size()];
    // SAFETY: the vector has a byte for each page.
    assert_eq!(unsafe { libc::mincore(range.start().cast(), range.size(), pages.as_mut_ptr()) }, 0);
    pages.iter().filter(|&&page| page & 1 != 0).count() * os::page_size()
}

/// User-mode emulation answers `mincore` for the host's pages, and may ignore a purge.
fn is_emulated() -> bool {
    std::env::var_os("WEIR_TEST_EMULATED").is_some()
}

#[test]
fn grants_are_aligned_apart_and_zero_where_they_say_so() {
    let (arena, mut rng) = (arena(&[(&COMMIT_LIMIT, 48 * MIB)]), fastrand::Rng::with_seed(1));
    let mut live = Vec::<(Range, u8)>::new();
    for _ in 0..3000 {
        let align = 1 << rng.u32(0..22);
        if let Ok(Grant { range, dirty }) = arena.grant(rng.usize(1..MIB), align, Density::Sparse) {
            assert!(range.base.is_multiple_of(align.max(grain())));
            let mark = rng.u8(1..);
            for (index, grain) in bytes(range).chunks_mut(grain()).enumerate() {
                assert!(index * grain.len() < dirty || grain[..32] == [0; 32]);
                grain[..32].fill(mark);
            }
            live.push((range, mark));
        }
        if rng.u8(..5) < 2 && !live.is_empty() {
            let (range, mark) = live.swap_remove(rng.usize(..live.len()));
            assert!(bytes(range).chunks(grain()).all(|grain| grain[..32] == [mark; 32]));
            free(&arena, [range]);
        }
        if rng.u8(..50) == 0 {
            arena.trim();
        }
        arena.check().unwrap();
    }
    assert_eq!(arena.stats().in_use, live.iter().map(|it| it.0.size()).sum::<usize>());
}

#[test]
fn nearly_all_of_the_commit_limit_can_be_used_in_any_size() {
    let arena = arena(&[(&COMMIT_LIMIT, 64 * MIB)]);
    for size in [grain(), 60 * MIB, MIB] {
        let ranges: Vec<_> = std::iter::from_fn(|| arena.alloc(size).ok()).collect();
        assert!((60 * MIB..64 * MIB).contains(&(ranges.len() * size)), "{size}: {arena:?}");
        assert_eq!(arena.alloc(size), Err(Error::CommitLimit));
        free(&arena, ranges);
    }
}

#[test]
fn memory_goes_back_to_the_system_after_the_delay() {
    let arena = arena(&[(&PURGE_DELAY, 20)]);
    let range = arena.alloc(2 * MIB).unwrap();
    bytes(range).fill(1);
    free(&arena, [range]);
    assert_eq!(arena.stats().spare, 2 * MIB);
    while !arena.is_decay_due() {
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    arena.decay();
    assert_eq!(arena.stats().spare, 0);
    assert!(is_emulated() || resident(range) == 0);
}

#[test]
fn the_reservoir_is_whole_grains_with_one_more_for_each_mutator_buffer() {
    let arena = arena(&[]);
    let sizes =
        || (arena.stats().reservoir_size / grain(), arena.stats().reservoir_limit / grain());
    arena.count_mutator_buffer(2);
    assert_eq!(sizes(), (0, 0));
    arena.set_reservoir_limit(3 * grain() + 1).unwrap();
    assert_eq!(sizes(), (6, 6));
    let held = arena.with_state(|state| state.reservoir.land.find_largest()).unwrap();
    assert!(is_emulated() || resident(held) == 6 * grain());
    arena.count_mutator_buffer(-1);
    assert_eq!(sizes(), (5, 5));
    arena.set_reservoir_limit(0).unwrap();
    assert_eq!(sizes(), (0, 0));
}

#[test]
fn a_large_withdrawal_works_after_deposits_in_scattered_grains() {
    let arena = arena(&[(&COMMIT_LIMIT, 16 * MIB), (&RESERVOIR, MIB)]);
    let mut rng = fastrand::Rng::with_seed(2);
    let mut live = Vec::new();
    for episode in 1..=100 {
        live.extend(std::iter::from_fn(|| arena.alloc(1).ok()));
        assert_eq!(arena.stats().reservoir_size, MIB);
        let block = with_permit(|| arena.alloc(MIB / 2)).unwrap();
        assert_eq!(arena.stats().reservoir_withdrawals, episode);
        assert_eq!(arena.admit(), Err(Error::CommitLimit));
        // The block stays, so the reservoir is made up from single grains.
        live.extend(
            (0..block.size()).step_by(grain()).map(|at| Range::at(block.base + at, grain())),
        );
        rng.shuffle(&mut live);
        free(&arena, live.drain(..MIB / grain()));
        assert_eq!(arena.admit(), Ok(()));
        arena.check().unwrap();
    }
}

#[test]
fn a_remapped_range_keeps_its_contents() {
    let arena = arena(&[]);
    let old = arena.alloc(8 * MIB).unwrap();
    bytes(old).fill(7);
    // SAFETY: the test owns the range.
    let Some(new) = (unsafe { arena.remap(old, 80 * MIB) }) else { return assert!(is_emulated()) };
    assert!(bytes(new.head(8 * MIB)).iter().all(|&byte| byte == 7));
    assert_eq!(arena.stats().in_use, 80 * MIB);
    free(&arena, [new]);
    arena.check().unwrap();
}
