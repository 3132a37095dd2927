//! aarch64.

use core::arch::aarch64::*;
use core::arch::asm;
use core::cell::Cell;

/// `clz` and shifts are single instructions, so the formula needs no table.
pub(crate) use super::compute_size_class as size_class;

pub(crate) const NAME: &str = "aarch64";

/// The longest line of common cores.
#[repr(align(128))]
pub(crate) struct CacheLine;

super::define_thread_words!();

#[inline(always)]
fn words_address() -> *mut usize {
    let (offset, thread): (usize, *mut u8);
    // SAFETY: reads a table entry that never changes once the program is loaded, and the thread
    // pointer. That read is not `nomem`, so that it is repeated after a call: a coroutine may
    // have moved to another thread.
    unsafe {
        asm!(
            concat!("adrp {0}, :gottprel:", words!()),
            concat!("ldr {0}, [{0}, :gottprel_lo12:", words!(), "]"),
            out(reg) offset,
            options(pure, nomem, nostack, preserves_flags),
        );
        asm!("mrs {}, tpidr_el0", out(reg) thread, options(pure, readonly, nostack, preserves_flags));
    }
    thread.wrapping_add(offset).cast()
}

#[inline(always)]
pub(crate) fn thread_word<const AT: usize>() -> usize {
    // SAFETY: reads one of this thread's words.
    unsafe { words_address().byte_add(AT).read() }
}

#[inline(always)]
pub(crate) fn set_thread_word<const AT: usize>(value: usize) {
    // SAFETY: writes one of this thread's words.
    unsafe { words_address().byte_add(AT).write(value) }
}

#[inline(always)]
pub(crate) fn prefetch(address: usize) {
    // SAFETY: a prefetch never faults.
    unsafe { asm!("prfm pstl1keep, [{}]", in(reg) address, options(readonly, nostack, preserves_flags)) }
}

/// # Safety
/// `block` is valid for `size` bytes, a multiple of 8 above 0.
#[inline(always)]
pub(crate) unsafe fn zero(block: *mut u8, size: usize) {
    // SAFETY: each pair of words lies within the block; the last may overlap the one before.
    // Larger blocks go to the C library, which knows whether `dc zva` is allowed.
    unsafe {
        if !(16..=128).contains(&size) {
            return block.write_bytes(0, size);
        }
        for at in (0..size - 16).step_by(16).chain([size - 16]) {
            asm!("stp xzr, xzr, [{}]", in(reg) block.add(at), options(nostack, preserves_flags));
        }
    }
}

#[inline(always)]
pub(crate) fn full_barrier() {
    // SAFETY: changes no value.
    unsafe { asm!("dmb ish", options(nostack, preserves_flags)) }
}

/// Eight words at a time.
#[inline]
pub(crate) fn count_leading(words: &[Cell<u64>], value: u64) -> usize {
    // SAFETY: each load is of two of the eight words, and every such processor has these instructions.
    let is_uniform = |eight: &&[Cell<u64>; 8]| unsafe {
        let pair = |at| vld1q_u64(eight.as_ptr().add(at).cast());
        let [a, b, c, d] = [0, 2, 4, 6].map(|at| veorq_u64(pair(at), vdupq_n_u64(value)));
        vmaxvq_u32(vreinterpretq_u32_u64(vorrq_u64(vorrq_u64(a, b), vorrq_u64(c, d)))) == 0
    };
    let passed = 8 * words.as_chunks().0.iter().take_while(is_uniform).count();
    passed + words[passed..].iter().take_while(|word| word.get() == value).count()
}
