//! The map from an address to its span, shared by all arenas.
//!
//! It has two levels, so that it needs no vast reservation and works under `ulimit -v`. A span's
//! descriptor lies in the map itself, so making a span never needs another allocation.

use core::cell::Cell;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Relaxed};

use super::span::Span;
use crate::os;
use crate::range::{Range, align_up, pointer};
use crate::sync::protocol;

/// The map's unit. An arena's grain is this or the page, whichever is larger.
pub(crate) const GRANULE: usize = 16 << 10;
/// What the map takes for each granule that is used.
pub(super) const BYTES_PER_GRANULE: usize = size_of::<Tag>() + size_of::<Span>();

const LEAF_BITS: u32 = 30;
const GRANULES: usize = (1 << LEAF_BITS) / GRANULE;
/// Linux gives no higher address unless it is asked to.
const ADDRESS_BITS: u32 = 48;

/// All that a free needs to know of a granule. It is zero where no span is registered.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(crate) struct Tag {
    /// A size class, or another kind of span. Always below 64.
    pub kind: u8,
    /// Granules since the start of the span.
    pub offset: u8,
}

#[repr(C)]
struct Leaf {
    tags: [Cell<Tag>; GRANULES],
    spans: [Span; GRANULES],
}

static ROOT: [AtomicUsize; 1 << (ADDRESS_BITS - LEAF_BITS)] = [const { AtomicUsize::new(0) }; _];

/// Makes sure that the map has entries for the range.
pub(super) fn cover(range: Range) -> bool {
    let slots = ROOT.get(range.base >> LEAF_BITS..=(range.limit - 1) >> LEAF_BITS);
    slots.is_some_and(|slots| slots.iter().all(|slot| slot.load(Acquire) != 0 || add_leaf(slot)))
}

fn add_leaf(slot: &AtomicUsize) -> bool {
    let Some(leaf) = os::map(align_up(size_of::<Leaf>(), os::page_size()), 1) else { return false };
    // A small heap touches a few pages of it.
    os::prefer_huge_pages(leaf, false);
    if protocol::publish(slot, leaf.base).is_err() {
        // SAFETY: another arena was first, so nobody has seen this leaf.
        unsafe { os::unmap(leaf) };
    }
    true
}

/// # Safety
/// The address lies in memory that came from an arena.
#[inline(always)]
unsafe fn entry(address: usize) -> (&'static Leaf, usize) {
    // SAFETY: the arena covered the address before it gave it out. Leaves are never unmapped, and
    // all zeros is a valid one.
    let leaf = unsafe { &*pointer::<Leaf>(ROOT.get_unchecked(address >> LEAF_BITS).load(Relaxed)) };
    (leaf, address / GRANULE % GRANULES)
}

/// # Safety
/// The address lies in a block that the caller owns, or in a span whose lock it holds.
#[inline(always)]
pub(crate) unsafe fn tag(address: usize) -> Tag {
    // SAFETY: such memory came from an arena, and its tag does not change meanwhile.
    let (leaf, index) = unsafe { entry(address) };
    leaf.tags[index].get()
}

/// The descriptor of the granule that has this address.
///
/// # Safety
/// As for [`tag`].
#[inline(always)]
pub(crate) unsafe fn descriptor(address: usize) -> &'static Span {
    // SAFETY: such memory came from an arena.
    let (leaf, index) = unsafe { entry(address) };
    &leaf.spans[index]
}

/// The registered span that has this address.
///
/// # Safety
/// As for [`tag`].
#[inline(always)]
pub(crate) unsafe fn span(address: usize) -> &'static Span {
    // SAFETY: the start of the span is in the same piece of memory.
    unsafe { descriptor(address - usize::from(tag(address).offset) * GRANULE) }
}

/// Tags up to 256 granules as one span of a kind. The kind 0 clears them.
///
/// # Safety
/// The caller has the range from an arena, and no block in it is live.
#[inline]
pub(crate) unsafe fn register(range: Range, kind: u8) {
    for offset in 0..range.size() / GRANULE {
        // SAFETY: the caller's promise.
        let (leaf, index) = unsafe { entry(range.base + offset * GRANULE) };
        leaf.tags[index].set(Tag { kind, offset: if kind == 0 { 0 } else { offset as u8 } });
    }
}
