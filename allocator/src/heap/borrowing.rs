//! What a shard's lease asks of the other shards before it makes the heap grow.
//!
//! An idle shard lends its free memory, so that one thread's peak is of use to the next. A busy one
//! lends only what it has not needed for a while. It would soon take the rest back, and both would
//! lose their warm cache lines.

use super::shards::{self, ARENA, Shard};
use crate::Range;

/// A shard that takes or gives back no span during this many spins counts as idle. That is a few
/// microseconds, which is less than the page faults of one new span cost.
const IDLE_TEST_SPINS: usize = 256;
/// Memory that a busy shard has not needed for this many milliseconds is lent too. That is several
/// ticks of the clock, and several rounds of the slowest case of `bench/swell.yaml`.
const UNNEEDED_FOR: u64 = 12;

fn others(asker: u8) -> impl Iterator<Item = &'static Shard> {
    let asker = shards::get(asker);
    shards::all().filter(move |&shard| !core::ptr::eq(shard, asker))
}

/// Takes a free range of `least` to `most` bytes from an idle shard, or has idle shards give theirs
/// to the arena. The asker holds its own shard's lock, so waiting for another's could deadlock. A
/// locked shard is skipped.
pub(super) fn borrow(asker: u8, least: usize, most: usize) -> Option<Range> {
    // A lease with less than `least` is worth a look too: the free memory of several may join into
    // one range in the arena.
    let has_free_memory = |shard: &&Shard| shard.lendable_size() > least / shards::MAX_SHARDS;
    for shard in others(asker).filter(has_free_memory) {
        if !shard.has_not_needed(least, UNNEEDED_FOR) && !is_idle(shard) {
            continue;
        }
        let lent = shard.try_with(|pool| {
            let range = pool.class.lend(&ARENA, least, most);
            if range.is_none() {
                pool.class.return_lease(&ARENA);
            }
            range
        });
        if let Some(Some(range)) = lent {
            return Some(range);
        }
        if ARENA.may_have_spare(least) {
            break;
        }
    }
    None
}

fn is_idle(shard: &Shard) -> bool {
    let activity = shard.activity();
    for _ in 0..IDLE_TEST_SPINS {
        core::hint::spin_loop();
        if shard.activity() != activity {
            return false;
        }
    }
    true
}
