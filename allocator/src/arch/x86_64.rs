//! The code for x86-64. The parent module says what each item is for.

use core::arch::asm;
use core::arch::x86_64::*;
use core::cell::Cell;

pub(crate) const NAME: &str = "x86-64";

pub(crate) const ADDRESS_BITS: u32 = 47;

/// Baseline x86-64 has no `lzcnt`, and its shifts by a variable are slow.
pub(crate) const HAS_FAST_LOG2: bool = false;

/// Two lines, since the prefetcher fetches them in pairs.
#[repr(align(128))]
pub(crate) struct CacheLine;

/// Thread-local words at a fixed distance from the thread pointer, which is the `fs` register.
#[cfg(feature = "static-tls")]
pub(crate) mod static_tls {
    use core::arch::asm;

    /// The distance of the words from the thread pointer. In an executable, the linker turns this
    /// into a constant.
    #[inline(always)]
    fn words_offset() -> usize {
        let offset;
        // SAFETY: reads a table entry that never changes once the program is loaded.
        unsafe {
            asm!(
                concat!("mov {}, qword ptr [rip + ", thread_words_symbol!(), "@GOTTPOFF]"),
                out(reg) offset,
                options(pure, nomem, nostack, preserves_flags),
            );
        }
        offset
    }

    /// Reads the calling thread's word at the byte offset `AT`.
    #[inline(always)]
    pub(crate) fn read<const AT: usize>() -> usize {
        let value;
        // SAFETY: reads one of this thread's words.
        unsafe {
            asm!(
                "mov {}, qword ptr fs:[{} + {}]", lateout(reg) value, in(reg) words_offset(), const AT,
                options(pure, readonly, nostack, preserves_flags),
            );
        }
        value
    }

    /// Writes the calling thread's word at the byte offset `AT`.
    #[inline(always)]
    pub(crate) fn write<const AT: usize>(value: usize) {
        // SAFETY: writes one of this thread's words.
        unsafe {
            asm!(
                "mov qword ptr fs:[{} + {}], {}", in(reg) words_offset(), const AT, in(reg) value,
                options(nostack, preserves_flags),
            );
        }
    }
}

/// Hides where a value came from. Without that, the compiler turns a comparison of a shifted value
/// into a copy and a second shift.
#[inline(always)]
pub(crate) fn opaque(mut value: usize) -> usize {
    // SAFETY: there is no instruction.
    unsafe { asm!("/* {} */", inout(reg) value, options(pure, nomem, nostack, preserves_flags)) };
    value
}

#[inline(always)]
pub(crate) fn prefetch(address: usize) {
    // SAFETY: a prefetch never faults.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address as *const i8) }
}

/// Clears up to 64 bytes by two stores of a fixed size, one at each end, which needs no call.
///
/// # Safety
/// `block` is valid for `size` bytes, a multiple of 8 above 0.
#[inline(always)]
pub(crate) unsafe fn zero(block: *mut u8, size: usize) {
    // SAFETY: the two stores of each arm overlap or meet, within the block.
    unsafe {
        match size {
            16..=32 => {
                block.write_bytes(0, 16);
                block.add(size - 16).write_bytes(0, 16);
            }
            33..=64 => {
                block.write_bytes(0, 32);
                block.add(size - 32).write_bytes(0, 32);
            }
            _ => block.write_bytes(0, size),
        }
    }
}

#[inline(always)]
pub(crate) fn full_barrier() {
    // SAFETY: changes no value. A locked instruction orders as `mfence` does for ordinary memory.
    unsafe { asm!("lock or qword ptr [rsp], 0", options(nostack)) }
}

/// Compares eight words at a time with SSE2, and then the rest one by one.
#[inline]
pub(crate) fn count_leading(words: &[Cell<u64>], value: u64) -> usize {
    // SAFETY: each load is of two of the eight words, and every such processor has SSE2.
    let all_match = |eight: &&[Cell<u64>; 8]| unsafe {
        let wanted = _mm_set1_epi64x(value as i64);
        let matches = |at| _mm_cmpeq_epi8(_mm_loadu_si128(eight.as_ptr().add(at).cast()), wanted);
        let first_half = _mm_and_si128(matches(0), matches(2));
        let second_half = _mm_and_si128(matches(4), matches(6));
        _mm_movemask_epi8(_mm_and_si128(first_half, second_half)) == 0xffff
    };
    let (groups, _) = words.as_chunks();
    let passed = 8 * groups.iter().take_while(all_match).count();
    passed + words[passed..].iter().take_while(|word| word.get() == value).count()
}

/// # Safety
/// The memory below `top` is an unused stack that is large enough, and `top` is aligned to 16.
pub(crate) unsafe fn call_on_stack<T>(top: usize, function: extern "C" fn(&mut T), argument: &mut T) {
    // SAFETY: the caller's promise. The function preserves `r12`, which has the old stack pointer.
    unsafe {
        asm!(
            "mov r12, rsp", "mov rsp, {top}", "call {function}", "mov rsp, r12",
            top = in(reg) top, function = in(reg) function, in("rdi") core::ptr::from_mut(argument),
            out("r12") _, clobber_abi("C"),
        );
    }
}
