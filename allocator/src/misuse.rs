//! The misuses of memory that every build detects. Each function prints one line to standard error,
//! and stops the program.
//!
//! The checks lie where the facts are at hand: in `heap::fast` and `heap::verify` for a call, and in
//! `classes::msc` for a block that goes back to its span. `docs/misuse.md` says what they catch.

use crate::os::die;

#[cold]
#[inline(never)]
pub(crate) fn double_free(block: usize) -> ! {
    die(format_args!("double free of {block:#x}"))
}

/// Nothing is recorded of memory that is in no span, so the two faults look the same there.
#[cold]
#[inline(never)]
pub(crate) fn not_live(address: usize) -> ! {
    die(format_args!("invalid pointer or double free: {address:#x} is not a live block"))
}

#[cold]
#[inline(never)]
pub(crate) fn not_a_start(address: usize) -> ! {
    die(format_args!("invalid pointer: {address:#x} is not the start of a block"))
}

/// After a first free, the block's span may have been emptied and given to another size class.
#[cold]
#[inline(never)]
pub(crate) fn wrong_class(block: usize, size: usize) -> ! {
    die(format_args!("wrong size or double free: {block:#x} is not a block of {size} bytes"))
}

#[cold]
#[inline(never)]
pub(crate) fn wrong_pool(block: usize) -> ! {
    die(format_args!("invalid pointer: {block:#x} belongs to a pool, and not to the heap"))
}
