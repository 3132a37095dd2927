//! Fuzzes the allocator's pools: one pool of any class whose blocks are freed by hand.
//!
//! The input chooses the class, its parameters, and then operations until it ends. A pool is used
//! in one of three ways: directly, through allocation points (per-thread buffers), or through an
//! allocation point within frames. Its arena has a low commit limit, so that refusals are common.
//! In each `match` on a choice, the width of a range says how often its operation is chosen.

use weir_alloc::classes::{CLASS, Mbr, Mfs, Msc, Mvff, Mvt};
use weir_alloc::params::{COMMIT_LIMIT, Config, Kind};
use weir_alloc::pool::{Buffered, Direct, Manual, PoolClass};
use weir_alloc::{AllocationPoint, Arena, Pool, with_permit};

use super::program::Program;

/// Blocks have up to 2 MiB, a good part of the largest commit limit.
const MAX_SIZE_LOG2: usize = 21;
/// The arena's commit limit is 1 to 128 of these.
const LIMIT_UNIT: u64 = 64 << 10;
const MAX_FRAME_DEPTH: u32 = 20;

/// Runs the input's operations on one pool of any class without a collector, with any parameters,
/// on an arena that runs out. Returns whether any block was allocated.
pub fn pools(input: &[u8]) -> bool {
    let program = &mut Program::new(input);
    match program.choose_below(7) {
        0 => with_new_pool::<Msc>(program, use_directly),
        1 => with_new_pool::<Mfs>(program, use_directly),
        2 => with_new_pool::<Mvff>(program, use_directly),
        3 => with_new_pool::<Mfs>(program, use_through_points),
        4 => with_new_pool::<Mvff>(program, use_through_points),
        5 => with_new_pool::<Mvt>(program, use_through_points),
        _ => with_new_pool::<Mbr>(program, use_in_frames),
    }
    program.has_allocated()
}

/// Runs `work` on a new pool, which must then pass its checks and give all its memory back.
fn with_new_pool<C: Manual>(program: &mut Program, work: impl FnOnce(&mut Program, &Pool<'_, C>)) {
    let class_index =
        weir_alloc::classes::ALL.iter().position(|class| class.name == C::NAME).unwrap();
    let config = choose_config(program, class_index);
    let arena = Arena::new(&config);
    // The chosen parameters may not go together, and the pool may then refuse them.
    if let Ok(pool) = Pool::<C>::new(&arena, &config) {
        work(program, &pool);
        pool.check().unwrap();
        // SAFETY: each block is this pool's, and is freed once.
        program.free_all_after(0, |block, layout| unsafe { pool.free(block, layout) });
        pool.trim();
        pool.check().unwrap();
        // `Mbr` ignores frees, and so may keep memory until it is dropped.
        assert!(C::NAME == Mbr::NAME || pool.stats().total_size == 0, "{pool:?}");
    }
    arena.check().unwrap();
    assert_eq!(arena.stats().in_use, 0);
}

/// Chooses a commit limit, and values for about half of a class's parameters.
fn choose_config(program: &mut Program, class_index: usize) -> Config {
    let limit = (1 + program.choose_below(128) as u64) * LIMIT_UNIT;
    let mut config = Config::new().with(&CLASS, class_index as u64).unwrap();
    // The first parameter is the class itself.
    for param in config.params().skip(1) {
        let keeps_default = program.choose_below(2) == 0;
        if keeps_default {
            continue;
        }
        let value = match param.kind {
            Kind::Alignment(..) => 1 << program.choose_below(13),
            // Only the process's heap has fitted classes.
            Kind::SizeClasses => continue,
            Kind::Flag | Kind::Choice(_) => program.choose_below(3),
            _ => program.choose_size(MAX_SIZE_LOG2) - 1,
        };
        let (min, max) = param.kind.bounds();
        config = config.with(param, (value as u64).clamp(min, max)).unwrap();
    }
    config.with(&COMMIT_LIMIT, limit).unwrap()
}

/// One operation on the pool or its arena that allocates and frees no block.
fn maintenance_step<C: Manual>(program: &mut Program, pool: &Pool<'_, C>) {
    let arena = pool.arena();
    match program.choose_below(6) {
        0 => pool.trim(),
        1 => pool.trap_buffers(),
        2 => _ = arena.trim(),
        // At the commit limit the next two may fail, which is no fault.
        3 => _ = arena.set_reservoir_limit(program.choose_size(20) - 1),
        4 => _ = arena.ensure_reservoir_full(),
        _ => {
            pool.check().unwrap();
            arena.check().unwrap();
        }
    }
}

/// Allocates from the pool itself.
fn use_directly<C: Direct>(program: &mut Program, pool: &Pool<'_, C>) {
    while let Some(step) = program.choose_step() {
        match step {
            0..7 => program.allocate_run(MAX_SIZE_LOG2, |layout| pool.alloc(layout).ok()),
            // A permit lets an allocation use the memory that is kept for emergencies.
            7 => program
                .allocate_run(MAX_SIZE_LOG2, |layout| with_permit(|| pool.alloc(layout).ok())),
            // SAFETY: the block is this pool's, and is freed once.
            8..14 => program.free_some(|block, layout| unsafe { pool.free(block, layout) }),
            _ => maintenance_step(program, pool),
        }
    }
}

/// Allocates through either of two allocation points, and frees through either or the pool.
fn use_through_points<C: Buffered + Manual>(program: &mut Program, pool: &Pool<'_, C>) {
    let Ok(first) = pool.allocation_point() else { return };
    let Ok(second) = pool.internal_allocation_point() else { return };
    let mut points = [first, second];
    while let Some(step) = program.choose_step() {
        let point = &mut points[step % 2];
        match step {
            0..10 => point_step(program, point),
            // SAFETY: the block is this pool's, and is freed once.
            10..14 => program.free_some(|block, layout| unsafe { point.free(block, layout) }),
            // SAFETY: as above.
            14 => program.free_some(|block, layout| unsafe { pool.free(block, layout) }),
            _ => maintenance_step(program, pool),
        }
    }
}

/// One operation on an allocation point, other than a free.
fn point_step<C: Buffered + Manual>(program: &mut Program, point: &mut AllocationPoint<'_, C>) {
    let pool = point.pool();
    match program.choose_below(8) {
        0..3 => program.allocate_run(MAX_SIZE_LOG2, |layout| point.alloc(layout).ok()),
        3 => program.allocate_run(MAX_SIZE_LOG2, |layout| with_permit(|| point.alloc(layout).ok())),
        4 => program.allocate_run(MAX_SIZE_LOG2, |layout| point.reserve(layout).ok()?.commit()),
        // Something happens to the pool while a block is reserved, and the block is then abandoned.
        5 => {
            let reservation = point.reserve(program.choose_layout(MAX_SIZE_LOG2));
            maintenance_step(program, pool);
            drop(reservation);
        }
        6 => point.detach(),
        _ => point.check().unwrap(),
    }
}

/// Allocates within nested frames, each of which frees its blocks when it ends.
fn use_in_frames(program: &mut Program, pool: &Pool<'_, Mbr>) {
    let Ok(mut point) = pool.allocation_point() else { return };
    while program.has_input() {
        point.frame(|point| run_frame(program, point, 0));
    }
}

/// The operations of one frame, which is `depth` frames deep.
fn run_frame(program: &mut Program, point: &mut AllocationPoint<'_, Mbr>, depth: u32) {
    let outer_blocks = program.live_count();
    while let Some(step) = program.choose_step() {
        match step {
            0..2 => break,
            2..5 if depth < MAX_FRAME_DEPTH => {
                point.frame(|point| run_frame(program, point, depth + 1))
            }
            5 => maintenance_step(program, point.pool()),
            _ => point_step(program, point),
        }
    }
    // The end of the frame frees its blocks, so they need only be checked and forgotten.
    program.free_all_after(outer_blocks, |_, _| ());
}
