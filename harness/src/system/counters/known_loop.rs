//! A loop of known length, against which the counters are tested.

/// Executes `instructions` instructions, an even number above 0.
pub fn run(instructions: u64) {
    // Each iteration is a decrement and a branch.
    let iterations = instructions / 2;
    // SAFETY: counts down a register of its own.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        std::arch::asm!("2: dec {0}", "jnz 2b", inout(reg) iterations => _, options(nomem, nostack));
        #[cfg(target_arch = "aarch64")]
        std::arch::asm!("2: subs {0}, {0}, 1", "b.ne 2b", inout(reg) iterations => _, options(nomem, nostack));
    }
}
