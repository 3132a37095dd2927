//! x86-64.

use core::arch::asm;
use core::arch::x86_64::*;
use core::cell::Cell;

use super::{MAX_SMALL, compute_size_class};

pub(crate) const NAME: &str = "x86-64";

/// Two lines, since the prefetcher fetches them in pairs.
#[repr(align(128))]
pub(crate) struct CacheLine;

super::define_thread_words!();

/// In an executable the linker turns this into a constant.
#[inline(always)]
fn words_offset() -> usize {
    let offset;
    // SAFETY: reads a table entry that never changes once the program is loaded.
    unsafe {
        asm!(
            concat!("mov {}, qword ptr [rip + ", words!(), "@GOTTPOFF]"),
            out(reg) offset,
            options(pure, nomem, nostack, preserves_flags),
        );
    }
    offset
}

#[inline(always)]
pub(crate) fn thread_word<const AT: usize>() -> usize {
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

#[inline(always)]
pub(crate) fn set_thread_word<const AT: usize>(value: usize) {
    // SAFETY: writes one of this thread's words.
    unsafe {
        asm!(
            "mov qword ptr fs:[{} + {}], {}", in(reg) words_offset(), const AT, in(reg) value,
            options(nostack, preserves_flags),
        );
    }
}

/// A table, since baseline x86-64 has no `lzcnt` and its variable shifts are slow. It is a
/// constant, so that a constant size still folds away.
#[inline(always)]
pub(crate) fn size_class(last_byte: usize) -> usize {
    const CLASSES: &[u8; MAX_SMALL / 8] = &{
        let (mut classes, mut index) = ([0; MAX_SMALL / 8], 0);
        while index < classes.len() {
            classes[index] = compute_size_class(index * 8) as u8;
            index += 1;
        }
        classes
    };
    CLASSES[last_byte % MAX_SMALL / 8].into()
}

#[inline(always)]
pub(crate) fn prefetch(address: usize) {
    // SAFETY: a prefetch never faults.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address as *const i8) }
}

/// # Safety
/// `block` is valid for `size` bytes, a multiple of 8 above 0.
#[inline(always)]
pub(crate) unsafe fn zero(block: *mut u8, size: usize) {
    // SAFETY: the two stores of each arm overlap or meet, within the block.
    unsafe {
        match size {
            16..=32 => [0, size - 16].into_iter().for_each(|at| block.add(at).write_bytes(0, 16)),
            33..=64 => [0, size - 32].into_iter().for_each(|at| block.add(at).write_bytes(0, 32)),
            _ => block.write_bytes(0, size),
        }
    }
}

#[inline(always)]
pub(crate) fn full_barrier() {
    // SAFETY: changes no value. A locked instruction orders as `mfence` does for ordinary memory.
    unsafe { asm!("lock or qword ptr [rsp], 0", options(nostack)) }
}

/// Eight words at a time.
#[inline]
pub(crate) fn count_leading(words: &[Cell<u64>], value: u64) -> usize {
    // SAFETY: each load is of two of the eight words, and every such processor has these instructions.
    let is_uniform = |eight: &&[Cell<u64>; 8]| unsafe {
        let pair = |at| _mm_loadu_si128(eight.as_ptr().add(at).cast());
        let [a, b, c, d] = [0, 2, 4, 6].map(|at| _mm_cmpeq_epi8(pair(at), _mm_set1_epi64x(value as i64)));
        _mm_movemask_epi8(_mm_and_si128(_mm_and_si128(a, b), _mm_and_si128(c, d))) == 0xffff
    };
    let passed = 8 * words.as_chunks().0.iter().take_while(is_uniform).count();
    passed + words[passed..].iter().take_while(|word| word.get() == value).count()
}
