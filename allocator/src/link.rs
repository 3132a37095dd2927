//! The links of free lists, which are stored in the free memory itself.
//!
//! A program that writes to a block after freeing it overwrites such a link. With the feature
//! `checked`, links are stored scrambled, so that what the program wrote almost never decodes to a
//! plausible address, and the fault is reported. Without that feature, links are stored as they are.

use crate::os;

/// 2^64 divided by the golden ratio. Multiplying by it spreads nearby addresses over all 64 bits.
const HASH_MULTIPLIER: usize = 0x9e37_79b9_7f4a_7c15;
/// Bits that no link has: an address is below 2^48 and a multiple of 8, and bit 0 is free for a tag.
const IMPOSSIBLE_BITS: usize = (usize::MAX << 48) | 0b110;
/// Two of those, which every key has. So a plain pointer or a zero never decodes to a link.
const ALWAYS_FLIPPED: usize = (1 << 63) | 0b10;

/// The word to store at the address `place`, for a link with this value.
#[inline(always)]
pub(crate) fn encode_link(link: usize, place: usize) -> usize {
    if cfg!(feature = "checked") {
        let key = place.wrapping_mul(HASH_MULTIPLIER) | ALWAYS_FLIPPED;
        link ^ key
    } else {
        link
    }
}

/// The link that is stored at `place`. With the feature `checked`, this stops the program if the
/// word was overwritten.
#[inline(always)]
pub(crate) fn decode_link(stored: usize, place: usize) -> usize {
    // The encoding is its own inverse.
    let link = encode_link(stored, place);
    if cfg!(feature = "checked") && link & IMPOSSIBLE_BITS != 0 {
        os::die(format_args!("write after free: the free block at {place:#x} was changed"));
    }
    link
}
