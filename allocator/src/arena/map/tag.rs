//! A granule's tag, and the test of whether an address is the start of a block.
//!
//! C's `free` makes that test at every call, so it is one multiplication and one comparison. Take a
//! slab of `n` blocks of `size` bytes, and a multiplier `m` for which `m * size` is `2^64 + excess`.
//! An offset of `q * size + r`, times `m`, wraps to `q * excess + r * m`. That is huge unless `r` is
//! 0. And the excess is chosen so that `q * excess` is below [`PRODUCT_LIMIT`] just if `q` is below `n`.

use crate::arch;

/// The first block of a span lies at a multiple of this, which leaves a tag's low byte for the kind.
pub(crate) const FIRST_BLOCK_ALIGN: usize = 256;

/// It must exceed `n * n * size` for every slab, and fit in an instruction as an immediate operand.
const PRODUCT_LIMIT: u64 = 1 << 30;

/// All that a free needs to know of a granule. It is zero where no span is registered.
#[derive(Clone, Copy, Default)]
#[repr(C, align(4))]
pub(crate) struct Tag {
    /// A size class, or another kind of span. Always below `size_class::KINDS`.
    pub kind: u8,
    /// Bits 8 to 31 of the negated address of the span's first block, lowest byte first. Adding
    /// takes one instruction less than subtracting would.
    minus_first_block: [u8; 3],
}

impl Tag {
    #[inline(always)]
    pub(super) fn new(kind: u8, first_block: usize) -> Self {
        debug_assert!(first_block.is_multiple_of(FIRST_BLOCK_ALIGN));
        let [_, minus_first_block @ ..] = (first_block as u32).wrapping_neg().to_le_bytes();
        Self { kind, minus_first_block }
    }

    /// The kind as an index. Without `opaque`, the compiler widens it anew for each use.
    #[inline(always)]
    pub fn index(self) -> usize {
        arch::opaque(self.kind.into())
    }

    /// The distance from the span's first block to an address in this granule. It wraps for an
    /// address in a slab's header.
    #[inline(always)]
    pub fn offset_of(self, address: usize) -> u32 {
        // SAFETY: a tag is four bytes with no padding. Reading them as one takes one instruction.
        let whole = u32::from_le(unsafe { core::mem::transmute::<Self, u32>(self) });
        (address as u32).wrapping_add(whole & !0xff)
    }
}

/// The multiplier for slabs of `blocks` blocks of `size` bytes.
pub(super) fn multiplier(size: u32, blocks: u32) -> u64 {
    let least_excess = PRODUCT_LIMIT.div_ceil(blocks.into());
    ((1 << u64::BITS) + u128::from(least_excess)).div_ceil(size.into()) as u64
}

/// Whether a block starts at this offset. With a multiplier of 0, every offset passes.
#[inline(always)]
pub(super) fn is_start(offset: u32, multiplier: u64) -> bool {
    u64::from(offset).wrapping_mul(multiplier) < PRODUCT_LIMIT
}

#[cfg(test)]
pub(crate) fn is_start_in_slab(
    first_block: usize,
    size: u32,
    blocks: u32,
) -> impl Fn(usize) -> bool {
    let tag = Tag::new(1, first_block);
    let multiplier = multiplier(size, blocks);
    move |address| is_start(tag.offset_of(address), multiplier)
}
