//! A frame's registers, by their DWARF numbers, and all of unwinding that depends on the processor.
//! On others than x86-64 and aarch64, no registers can be had, and so every stack is empty.

use super::Object;

/// How many registers are followed: the general ones, and on x86-64 the return address.
pub(super) const COUNT: usize = if cfg!(target_arch = "x86_64") { 17 } else { 32 };

/// The number of the stack pointer.
pub(super) const SP: usize = if cfg!(target_arch = "x86_64") { 7 } else { 31 };

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Registers {
    pub values: [usize; COUNT],
    pub pc: usize,
    /// Whether `pc` is the address after a call, and not that of an interrupted instruction.
    pub is_after_call: bool,
}

impl Registers {
    const ZERO: Self = Self { values: [0; _], pc: 0, is_after_call: false };

    pub fn sp(&self) -> usize {
        self.values[SP]
    }

    /// An address in the instruction that the frame is executing.
    pub fn instruction(&self) -> usize {
        self.pc.wrapping_sub(self.is_after_call.into())
    }

    /// The callee-saved registers, stack pointer and `pc` of the function that this is inlined
    /// into. `None` on a processor that is not supported.
    #[inline(always)]
    pub fn here() -> Option<Self> {
        let mut registers = Self::ZERO;
        #[cfg(target_arch = "x86_64")]
        // SAFETY: writes only to `values`.
        unsafe {
            core::arch::asm!(
                "mov [rdi + 3 * 8], rbx", "mov [rdi + 6 * 8], rbp", "mov [rdi + 7 * 8], rsp",
                "mov [rdi + 12 * 8], r12", "mov [rdi + 13 * 8], r13",
                "mov [rdi + 14 * 8], r14", "mov [rdi + 15 * 8], r15",
                "lea rax, [rip]", "nop",
                in("rdi") registers.values.as_mut_ptr(), out("rax") registers.pc,
                options(nostack, preserves_flags),
            );
        }
        #[cfg(target_arch = "aarch64")]
        // SAFETY: writes only to `values`.
        unsafe {
            core::arch::asm!(
                "stp x19, x20, [x0, 19 * 8]", "stp x21, x22, [x0, 21 * 8]",
                "stp x23, x24, [x0, 23 * 8]", "stp x25, x26, [x0, 25 * 8]",
                "stp x27, x28, [x0, 27 * 8]", "stp x29, x30, [x0, 29 * 8]",
                "mov x1, sp", "str x1, [x0, 31 * 8]", "adr x1, .",
                in("x0") registers.values.as_mut_ptr(), out("x1") registers.pc,
                options(nostack, preserves_flags),
            );
        }
        (registers.pc != 0).then_some(registers)
    }

    /// The registers that the kernel saved for a signal.
    ///
    /// # Safety
    /// The context is one that the kernel wrote.
    pub unsafe fn of_context(context: *const libc::ucontext_t) -> Option<Self> {
        // SAFETY: the caller's promise.
        let saved = unsafe { &(*context).uc_mcontext };
        let mut registers = Self::ZERO;
        #[cfg(target_arch = "x86_64")]
        {
            use libc::*;
            const IN_DWARF_ORDER: [c_int; COUNT] = [
                REG_RAX, REG_RDX, REG_RCX, REG_RBX, REG_RSI, REG_RDI, REG_RBP, REG_RSP, REG_R8,
                REG_R9, REG_R10, REG_R11, REG_R12, REG_R13, REG_R14, REG_R15, REG_RIP,
            ];
            registers.values = IN_DWARF_ORDER.map(|index| saved.gregs[index as usize] as usize);
            registers.pc = saved.gregs[REG_RIP as usize] as usize;
        }
        #[cfg(target_arch = "aarch64")]
        {
            registers.values[..SP].copy_from_slice(&saved.regs.map(|value| value as usize));
            registers.values[SP] = saved.sp as usize;
            registers.pc = saved.pc as usize;
        }
        (registers.pc != 0).then_some(registers)
    }

    /// If this frame is the code that a signal handler returns to, the registers of the code that
    /// was interrupted. The code that a handler returns to is recognized by its instructions, since
    /// aarch64 and musl have no unwind table for it.
    ///
    /// # Safety
    /// The frame is on this thread's stack, and its code is in the object.
    pub unsafe fn before_signal(&self, object: &Object) -> Option<Self> {
        /// The call of `rt_sigreturn`.
        const CODE: &[u8] = if cfg!(target_arch = "x86_64") {
            &[0x48, 0xc7, 0xc0, 0x0f, 0x00, 0x00, 0x00, 0x0f, 0x05]
        } else {
            &[0x68, 0x11, 0x80, 0xd2, 0x01, 0x00, 0x00, 0xd4]
        };
        /// On aarch64, a `siginfo_t` lies between the stack pointer and the context.
        const CONTEXT_OFFSET: usize = if cfg!(target_arch = "x86_64") { 0 } else { 128 };

        // glibc has a table on x86-64.
        if cfg!(all(target_arch = "x86_64", target_env = "gnu")) {
            return None;
        }
        if object.code_at(self.pc, CODE.len())? != CODE {
            return None;
        }
        // SAFETY: the kernel put a context there before it called the handler.
        unsafe { Self::of_context(crate::range::pointer(self.sp() + CONTEXT_OFFSET)) }
    }
}

/// A return address without the signature that aarch64's pointer authentication may have put in it.
pub(super) fn without_signature(address: usize) -> usize {
    #[cfg(target_arch = "aarch64")]
    let address = {
        let mut address = address;
        // SAFETY: this is `xpaclri`, which changes only `lr`. Older processors ignore it.
        unsafe { core::arch::asm!("hint 7", inout("lr") address, options(nomem, nostack)) };
        address
    };
    address
}
