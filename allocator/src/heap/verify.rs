//! The checks that a slow path makes on a pointer which the program frees or resizes. Each stops
//! the program at a fault. The fast paths only suspect one, and leave the verdict to these.

use super::guards::GUARDED;
use super::process::Process;
use super::standalone::NO_SHARD;
use crate::arena::map::{self, NO_SPAN};
use crate::classes::msc::is_free_in_slab;
use crate::size_class::block_size;
use crate::{misuse, thread};

/// Gives the kind of a block. It stops the program if no block starts at the address, or if that
/// block is the newest in the calling thread's bin.
#[inline]
pub(super) fn kind_of_live(address: usize) -> u8 {
    let Some(tag) = map::find_tag(address) else { misuse::not_live(address) };
    if tag.kind == NO_SPAN {
        // Only the blocks of a configured pool have no tags.
        if Process::if_started().is_none_or(|process| process.configured_pool.is_none()) {
            misuse::not_live(address);
        }
        return NO_SPAN;
    }
    // `guards` checks its own blocks, since it can say more of a fault.
    if tag.kind == GUARDED {
        return GUARDED;
    }
    let has_class = block_size(tag.kind.into()) != 0;
    let is_start =
        if has_class { map::may_start_block(tag, address) } else { tag.offset_of(address) == 0 };
    if !is_start {
        misuse::not_a_start(address);
    }
    if thread::bins().get(tag.kind.into()).is_newest(address) {
        misuse::double_free(address);
    }
    tag.kind
}

/// Stops the program if a block is free in its slab. It is there after a free that bypassed the
/// thread's cache, and after that cache was emptied.
///
/// # Safety
/// [`kind_of_live`] has given this class for the address.
pub(super) unsafe fn not_free_in_slab(address: usize, class: usize) {
    // SAFETY: the address has a tag. A standalone block has a class, but lies in no slab.
    let is_free = unsafe {
        let span = map::span(address);
        span.owner.get() != NO_SHARD && is_free_in_slab(span, class, address)
    };
    if is_free {
        misuse::double_free(address);
    }
}
