//! The process's arena, and its shards: the `msc` pools behind the thread caches.
//!
//! Threads spread over several shards, so that a shard's lock is seldom wanted by two. Any thread
//! can free into any shard, so memory comes back even if the thread that took it is idle or gone.
//! A shard's lock is only taken inside the fork gate.

use std::sync::OnceLock;

use super::standalone::{self, NO_SHARD};
use crate::arch::CacheLine;
use crate::arena::map;
use crate::classes::Msc;
use crate::params::Config;
use crate::size_class::block_size;
use crate::{Arena, Pool, os};

/// The most shards, however many processors there are.
pub(super) const MAX_SHARDS: usize = 128;

pub(super) static ARENA: Arena = Arena::for_process();

pub(super) type Shard = Pool<'static, Msc>;

/// The place of a shard, in cache lines of its own.
struct Slot {
    shard: OnceLock<Shard>,
    _line: CacheLine,
}

static SLOTS: [Slot; MAX_SHARDS] = [const { Slot { shard: OnceLock::new(), _line: CacheLine } }; _];

/// Creates a shard, unless it exists. Shards are opened in the order of their numbers.
#[inline(never)]
pub(super) fn open(number: u8, config: &Config) {
    let slot = &SLOTS[usize::from(number)];
    slot.shard.get_or_init(|| Pool::with_class(&ARENA, Msc::with_owner(config, number)));
}

/// A shard that is open.
#[inline]
pub(super) fn get(number: u8) -> &'static Shard {
    let shard = SLOTS.get(usize::from(number)).and_then(|slot| slot.shard.get());
    shard.unwrap_or_else(|| os::die(format_args!("the heap is corrupt")))
}

/// The shards that are open.
pub(super) fn all() -> impl Iterator<Item = &'static Shard> {
    SLOTS.iter().map_while(|slot| slot.shard.get())
}

/// Where blocks that go back to their shards come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    /// A thread cache, which counts as a buffer that is being emptied.
    Cache,
    /// A free that used no cache.
    Program,
}

/// Gives blocks back to the shards that they came from, and takes each of those locks once.
///
/// # Safety
/// The blocks have this class, and are not used again.
#[inline]
pub(super) unsafe fn give_blocks(class: usize, mut blocks: &mut [usize], origin: Origin) {
    while let Some(&first) = blocks.first() {
        // SAFETY: the caller owns the block.
        let owner = unsafe { map::span(first) }.owner.get();
        if owner == NO_SHARD {
            // SAFETY: only a standalone block has this owner.
            unsafe { standalone::free(first) };
            blocks = &mut blocks[1..];
            continue;
        }
        let mut shard = get(owner).lock();
        // SAFETY: the caller's promise.
        let foreign = unsafe { shard.class.give_blocks(&ARENA, class, blocks) };
        if origin == Origin::Cache {
            let given = blocks.len() - foreign;
            shard.counts.empty_mutator += (given * block_size(class)) as u64;
        }
        blocks = &mut blocks[..foreign];
    }
}
