//! The links of free lists, which are stored in the free memory itself.

/// A free-list link as it is stored at `place`. With the feature `checked` it is scrambled, so that
/// what a program writes to freed memory does not read back as an address.
#[inline(always)]
pub(crate) fn encode_link(link: usize, place: usize) -> usize {
    if cfg!(feature = "checked") {
        link ^ (place.wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1 << 63 | 2)
    } else {
        link
    }
}

/// The low bit is free for a tag.
#[inline(always)]
pub(crate) fn decode_link(stored: usize, place: usize) -> usize {
    let link = encode_link(stored, place);
    if cfg!(feature = "checked") && (link >> 48 != 0 || link & 6 != 0) {
        crate::os::die(format_args!("write after free: the free block at {place:#x} was changed"));
    }
    link
}
