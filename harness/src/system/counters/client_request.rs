//! Tells callgrind where a timed slice begins and ends, through valgrind's *client requests*:
//! sequences of instructions that valgrind recognizes, and that do nothing on a real processor.
//!
//! Callgrind's own collection switch belongs to one thread, and would miss the threads that a
//! workload or an allocator starts. Two other requests act on all threads: one zeroes the counts,
//! and one *dumps* them to the output file. So a slice begins with a zeroing, and ends with a dump
//! that has our label.

use std::ffi::CStr;

/// Marks the dumps that hold a timed slice.
pub(super) const SLICE_LABEL: &CStr = c"weir-slice";

/// Request numbers, from `valgrind/callgrind.h`.
const CALLGRIND: usize = (b'C' as usize) << 24 | (b'T' as usize) << 16;
const ZERO_STATS: usize = CALLGRIND + 1;
const DUMP_STATS_AT: usize = CALLGRIND + 3;

/// Whether requests can be made on this architecture.
pub(super) const SUPPORTED: bool = cfg!(any(target_arch = "x86_64", target_arch = "aarch64"));

/// Discards what was counted so far.
pub(super) fn begin_slice() {
    send(&[ZERO_STATS, 0, 0, 0, 0, 0]);
}

/// Writes out what was counted since [`begin_slice`], under [`SLICE_LABEL`].
pub(super) fn end_slice() {
    send(&[DUMP_STATS_AT, SLICE_LABEL.as_ptr() as usize, 0, 0, 0, 0]);
}

/// Makes a request, in the layout that valgrind reads: its number, and then five arguments.
#[cfg(target_arch = "x86_64")]
fn send(request: &[usize; 6]) {
    // SAFETY: the rotations add up to two whole turns and the exchange is of a register with
    // itself, so only the flags change. Valgrind knows the sequence: it reads the request and
    // answers in rdx.
    unsafe {
        std::arch::asm!(
            "rol rdi, 3", "rol rdi, 13", "rol rdi, 61", "rol rdi, 51", "xchg rbx, rbx",
            in("rax") request.as_ptr(), inout("rdx") 0usize => _, options(nostack),
        );
    }
}

#[cfg(target_arch = "aarch64")]
fn send(request: &[usize; 6]) {
    // SAFETY: the rotations add up to two whole turns and the `orr` is of a register with itself,
    // so nothing changes. Valgrind knows the sequence: it reads the request and answers in x3.
    unsafe {
        std::arch::asm!(
            "ror x12, x12, #3", "ror x12, x12, #13", "ror x12, x12, #51", "ror x12, x12, #61",
            "orr x10, x10, x10",
            in("x4") request.as_ptr(), inout("x3") 0usize => _, options(nostack),
        );
    }
}

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
fn send(_request: &[usize; 6]) {}
