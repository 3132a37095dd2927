//! Sampled blocks, and their part in the process's heap profile.
//!
//! A sampled block is always a span of its own, as a large block is, however small it may be. So its
//! tag sends its free to the slow path, and its descriptor has room for its [`Sample`]. Blocks that
//! are not sampled cost no look-up.

use core::alloc::Layout;

use super::process::Process;
use super::shards::ARENA;
use crate::arena::map;
use crate::arena::span::Span;
use crate::profile::{Amount, Profile, Site};
use crate::size_class::{block_size, class_of};
use crate::sync::{Lock, gate};
use crate::unwind::Stack;

/// Only a thread that is inside the fork gate locks it.
pub(super) static PROFILE: Lock<Profile> = Lock::new(Profile::new(&ARENA));

/// A descriptor has a sample if its first word of bits is the block's address mixed with this. A
/// large block has no other use for those bits, which hold what some slab left there.
const MARK: u64 = 0x5a3d_9c17_e84b_62f1;

/// What is known of a sampled block. It lies in the bits after the mark.
#[derive(Clone, Copy)]
pub(super) struct Sample {
    site: &'static Site,
    amount: Amount,
    /// The size class that the block would have had.
    pub class: Option<usize>,
}

const _: () = assert!(size_of::<Sample>() < Span::WORDS * size_of::<u64>());

fn place_of_sample(span: &Span) -> *mut Sample {
    span.bits[1..].as_ptr().cast_mut().cast()
}

/// The size that decides a block's chance. All blocks of a class have the same.
#[inline]
pub(super) fn counted_size(layout: Layout) -> usize {
    class_of(layout).map_or(layout.size(), block_size)
}

/// Adds a new block to the profile. The stack starts at the caller of the function that has `local`.
///
/// # Safety
/// The block is a span of its own, and is the caller's.
#[cold]
#[inline(never)]
pub(super) unsafe fn add(block: usize, layout: Layout, local: &u8) {
    let mut stack = Stack::EMPTY;
    stack.capture(local);
    let Some(_pass) = gate::try_enter() else { return };
    let chance = Process::get().rates.chance_of_sample(counted_size(layout));
    let amount = Amount::of_sample(layout.size(), chance);
    let mut profile = PROFILE.lock();
    let site = profile.site_of(stack.frames());
    profile.count_allocation(site, amount);
    // SAFETY: the caller's promise.
    Sample { site, amount, class: class_of(layout) }.attach(unsafe { map::descriptor(block) });
}

/// Takes a large block that is being freed out of the profile, if it is in it. The caller is inside
/// the fork gate.
#[inline]
pub(super) fn remove(span: &Span) {
    if let Some(sample) = Sample::detach(span) {
        sample.count_free();
    }
}

/// The size class that a sampled block would have had.
///
/// # Safety
/// The block is a span of its own, and is the caller's.
#[inline(never)]
pub(super) unsafe fn class_of_block(block: *mut u8) -> Option<usize> {
    // SAFETY: the caller's promise.
    Sample::of(unsafe { map::descriptor(block.addr()) })?.class
}

/// Records that a block has a new size, and is otherwise as it was. A sampled one keeps its site,
/// and stands for as many blocks as before. That is right because an unsampled block gets no new
/// chance of a sample in such a resize either.
///
/// # Safety
/// As for [`class_of_block`].
#[inline(never)]
pub(super) unsafe fn note_size(block: *mut u8, size: usize) {
    // SAFETY: the caller's promise.
    let span = unsafe { map::descriptor(block.addr()) };
    let Some(sample) = Sample::of(span) else { return };
    let Some(_pass) = gate::try_enter() else { return };
    let amount = sample.amount.with_size(size);
    PROFILE.lock().count_resize(sample.site, sample.amount, amount);
    Sample { amount, ..sample }.attach(span);
}

impl Sample {
    /// The sample of a large block that is the caller's, if it has one.
    #[inline]
    pub fn of(span: &Span) -> Option<Self> {
        let is_marked = Process::is_picking() && span.bits[0].get() == span.base() as u64 ^ MARK;
        // SAFETY: `attach` wrote the sample with the mark.
        is_marked.then(|| unsafe { place_of_sample(span).read() })
    }

    /// As [`of`](Self::of), and the block then has none.
    #[inline]
    pub fn detach(span: &Span) -> Option<Self> {
        let sample = Self::of(span)?;
        span.bits[0].set(0);
        Some(sample)
    }

    pub fn attach(self, span: &Span) {
        span.bits[0].set(span.base() as u64 ^ MARK);
        // SAFETY: the bits are cells, with room for a sample.
        unsafe { place_of_sample(span).write(self) };
    }

    /// The caller is inside the fork gate.
    #[cold]
    pub fn count_free(self) {
        PROFILE.lock().count_free(self.site, self.amount);
    }
}
