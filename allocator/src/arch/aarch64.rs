//! The code for aarch64. The parent module says what each item is for.

use core::arch::aarch64::*;
use core::arch::asm;
use core::cell::Cell;

pub(crate) const NAME: &str = "aarch64";

pub(crate) const ADDRESS_BITS: u32 = 48;

/// `clz` and shifts are single instructions.
pub(crate) const HAS_FAST_LOG2: bool = true;

/// The longest cache line of common cores.
#[repr(align(128))]
pub(crate) struct CacheLine;

/// Thread-local words at a fixed distance from the thread pointer, which is `tpidr_el0`.
#[cfg(feature = "static-tls")]
pub(crate) mod static_tls {
    use core::arch::asm;

    #[inline(always)]
    fn words_address() -> *mut usize {
        let offset: usize;
        let thread_pointer: *mut u8;
        // SAFETY: reads a table entry that never changes once the program is loaded, and the thread
        // pointer. That read is not `nomem`, so that it is repeated after a call: a coroutine may
        // have moved to another thread.
        unsafe {
            asm!(
                concat!("adrp {0}, :gottprel:", thread_words_symbol!()),
                concat!("ldr {0}, [{0}, :gottprel_lo12:", thread_words_symbol!(), "]"),
                out(reg) offset,
                options(pure, nomem, nostack, preserves_flags),
            );
            asm!(
                "mrs {}, tpidr_el0", out(reg) thread_pointer,
                options(pure, readonly, nostack, preserves_flags),
            );
        }
        thread_pointer.wrapping_add(offset).cast()
    }

    /// Reads the calling thread's word at the byte offset `AT`.
    #[inline(always)]
    pub(crate) fn read<const AT: usize>() -> usize {
        // SAFETY: reads one of this thread's words.
        unsafe { words_address().byte_add(AT).read() }
    }

    /// Writes the calling thread's word at the byte offset `AT`.
    #[inline(always)]
    pub(crate) fn write<const AT: usize>(value: usize) {
        // SAFETY: writes one of this thread's words.
        unsafe { words_address().byte_add(AT).write(value) }
    }
}

#[inline(always)]
pub(crate) fn opaque(value: usize) -> usize {
    value
}

#[inline(always)]
pub(crate) fn prefetch(address: usize) {
    // SAFETY: a prefetch never faults.
    unsafe { asm!("prfm pstl1keep, [{}]", in(reg) address, options(readonly, nostack, preserves_flags)) }
}

/// Clears up to 128 bytes by stores of two words, which needs no call.
///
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

/// Compares eight words at a time with NEON, and then the rest one by one.
#[inline]
pub(crate) fn count_leading(words: &[Cell<u64>], value: u64) -> usize {
    // SAFETY: each load is of two of the eight words, and every such processor has NEON.
    let all_match = |eight: &&[Cell<u64>; 8]| unsafe {
        let wanted = vdupq_n_u64(value);
        let differences = |at| veorq_u64(vld1q_u64(eight.as_ptr().add(at).cast()), wanted);
        let first_half = vorrq_u64(differences(0), differences(2));
        let second_half = vorrq_u64(differences(4), differences(6));
        vmaxvq_u32(vreinterpretq_u32_u64(vorrq_u64(first_half, second_half))) == 0
    };
    let (groups, _) = words.as_chunks();
    let passed = 8 * groups.iter().take_while(all_match).count();
    passed + words[passed..].iter().take_while(|word| word.get() == value).count()
}

/// # Safety
/// The memory below `top` is an unused stack that is large enough, and `top` is aligned to 16.
pub(crate) unsafe fn call_on_stack<T>(top: usize, function: extern "C" fn(&mut T), argument: &mut T) {
    // SAFETY: the caller's promise. The function preserves `x20`, which has the old stack pointer.
    unsafe {
        asm!(
            "mov x20, sp", "mov sp, {top}", "blr {function}", "mov sp, x20",
            top = in(reg) top, function = in(reg) function, in("x0") core::ptr::from_mut(argument),
            out("x20") _, clobber_abi("C"),
        );
    }
}
