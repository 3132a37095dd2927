//! Fails each system call in turn, and all from each on. Node blocks come from those calls too.

use core::alloc::Layout;
use core::ptr::NonNull;

use crate::classes::{Mbr, Mfs, Msc, Mvff, Mvt};
use crate::os::faults::failing;
use crate::params::{Config, PURGE_DELAY, RESERVOIR};
use crate::pool::{Buffered, Direct, Manual};
use crate::{Arena, Error, Pool, with_permit};

/// Allocates, frees every other block so that many ranges need nodes, and allocates again.
fn exercise<C: Manual>(
    pool: &Pool<'_, C>,
    alloc: impl Fn(Layout) -> Result<NonNull<u8>, Error>,
) -> bool {
    let (mut live, mut refused) = (Vec::new(), false);
    for round in 0..2 {
        for index in 0..1200 {
            let size = if C::IS_FIXED {
                64
            } else if index % 400 == 0 {
                3 << 20
            } else {
                16 + index % 300
            };
            let layout = Layout::from_size_align(size, 8).unwrap();
            match if round == 0 { alloc(layout) } else { with_permit(|| alloc(layout)) } {
                Ok(block) => live.push((block.cast::<usize>(), layout)),
                Err(_) => refused = true,
            }
        }
        // SAFETY: each block is live until it is freed, once.
        unsafe {
            live.iter().for_each(|(block, _)| block.write(block.addr().get()));
            let mut index = 0;
            for (block, layout) in
                live.extract_if(.., |_| (index += 1, round == 1 || index % 2 == 0).1)
            {
                assert_eq!(block.read(), block.addr().get());
                pool.free(block.cast(), layout);
            }
        }
        pool.check().and(pool.arena().check()).unwrap();
    }
    refused
}

fn survives_every_fault<C: Manual>(run: impl Fn(&Pool<'_, C>) -> bool) {
    let config =
        Config::new().with(&RESERVOIR, 128 << 10).and_then(|it| it.with(&PURGE_DELAY, 0)).unwrap();
    let refusals = std::cell::Cell::new(0);
    let scenario = || {
        let arena = Arena::new(&config);
        let pool = Pool::<C>::new(&arena, &config).unwrap();
        refusals.update(|count| count + u64::from(run(&pool)));
        pool.check().unwrap();
        drop(pool);
        arena.check().unwrap();
        assert_eq!(arena.stats().in_use, 0);
    };
    let calls = failing(0..0, scenario);
    assert_eq!(refusals.get(), 0);
    for call in 0..calls {
        failing(call..call + 1, scenario);
        failing(call..u64::MAX, scenario);
    }
    assert!(refusals.get() > 0);
}

fn directly<C: Direct>(pool: &Pool<'_, C>) -> bool {
    exercise(pool, |layout| pool.alloc(layout))
}

fn through_a_buffer<C: Buffered + Manual>(pool: &Pool<'_, C>) -> bool {
    pool.allocation_point().map_or(true, |point| exercise(pool, |layout| point.alloc(layout)))
}

#[test]
fn every_class_stays_consistent_whichever_call_fails() {
    survives_every_fault(directly::<Msc>);
    survives_every_fault(directly::<Mfs>);
    survives_every_fault(directly::<Mvff>);
    survives_every_fault(through_a_buffer::<Mfs>);
    survives_every_fault(through_a_buffer::<Mvff>);
    survives_every_fault(through_a_buffer::<Mvt>);
    survives_every_fault(through_a_buffer::<Mbr>);
}
