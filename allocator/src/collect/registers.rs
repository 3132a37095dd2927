//! Puts the collecting thread's registers on its stack, where the marker scans them.
//!
//! A caller of the collector may hold its only reference to an object in a callee-saved register.
//! The other threads need nothing from here: the signal that stops them saves their registers.
//!
//! On x86-64 and aarch64 a few instructions do it. Elsewhere, and with the feature `portable`, the
//! thread sends itself that same signal and collects inside the handler. The C library is of no
//! use: musl has no `getcontext`, and glibc's `setjmp` scrambles the frame pointer's register.

pub(super) use implementation::{run_pending_work, with_registers_on_stack};

#[cfg(all(not(feature = "portable"), any(target_arch = "x86_64", target_arch = "aarch64")))]
mod implementation {
    use core::arch::asm;
    use core::ffi::c_int;

    /// Runs `work` while this thread's callee-saved registers are on its stack.
    ///
    /// A register that this function has already changed is there too: its prologue pushed it.
    #[inline(never)]
    pub fn with_registers_on_stack(_signal: c_int, work: &mut dyn FnMut()) {
        let mut registers = [0; CALLEE_SAVED];
        store_callee_saved(&mut registers);
        work();
        // Keeps the array in this frame until the work is done.
        core::hint::black_box(&registers);
    }

    /// Does nothing: no work runs in the signal handler.
    pub fn run_pending_work() {}

    #[cfg(target_arch = "x86_64")]
    const CALLEE_SAVED: usize = 6;

    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    fn store_callee_saved(registers: &mut [usize; CALLEE_SAVED]) {
        // SAFETY: the instructions write the six words of the array, and change no register.
        unsafe {
            asm!(
                "mov [rax], rbx",
                "mov [rax + 8], rbp",
                "mov [rax + 16], r12",
                "mov [rax + 24], r13",
                "mov [rax + 32], r14",
                "mov [rax + 40], r15",
                in("rax") registers.as_mut_ptr(),
                options(nostack, preserves_flags),
            );
        }
    }

    /// `x18` to `x29`, and `d8` to `d15`: a compiler may keep a pointer in a floating-point register.
    #[cfg(target_arch = "aarch64")]
    const CALLEE_SAVED: usize = 20;

    #[cfg(target_arch = "aarch64")]
    #[inline(always)]
    fn store_callee_saved(registers: &mut [usize; CALLEE_SAVED]) {
        // SAFETY: the instructions write the twenty words of the array, and change no register.
        unsafe {
            asm!(
                "stp x18, x19, [x0]",
                "stp x20, x21, [x0, #16]",
                "stp x22, x23, [x0, #32]",
                "stp x24, x25, [x0, #48]",
                "stp x26, x27, [x0, #64]",
                "stp x28, x29, [x0, #80]",
                "stp d8, d9, [x0, #96]",
                "stp d10, d11, [x0, #112]",
                "stp d12, d13, [x0, #128]",
                "stp d14, d15, [x0, #144]",
                in("x0") registers.as_mut_ptr(),
                options(nostack, preserves_flags),
            );
        }
    }
}

#[cfg(not(all(not(feature = "portable"), any(target_arch = "x86_64", target_arch = "aarch64"))))]
mod implementation {
    use core::ffi::c_int;
    use core::sync::atomic::Ordering::SeqCst;
    use core::sync::atomic::{AtomicI32, AtomicPtr};

    use crate::os;

    /// The thread whose signal handler should run [`PENDING_WORK`], or 0.
    static PENDING_THREAD: AtomicI32 = AtomicI32::new(0);
    /// Points to a `&mut dyn FnMut()` on that thread's stack.
    static PENDING_WORK: AtomicPtr<()> = AtomicPtr::new(core::ptr::null_mut());

    /// Runs `work` in this thread's handler of `signal`, which must call [`run_pending_work`]. The
    /// kernel saves every register on the stack before it starts a handler.
    ///
    /// Only one thread at a time may be in this function.
    pub fn with_registers_on_stack(signal: c_int, mut work: &mut dyn FnMut()) {
        let thread = os::thread_id();
        PENDING_WORK.store((&raw mut work).cast(), SeqCst);
        PENDING_THREAD.store(thread, SeqCst);
        // A signal that a thread sends itself is handled before the call returns.
        os::signal_thread(thread, signal);
        if PENDING_THREAD.load(SeqCst) != 0 {
            os::die(format_args!("a registered thread blocks or handles the collector's signal"));
        }
    }

    /// Runs the work that this thread has left for its signal handler, if there is any.
    pub fn run_pending_work() {
        if PENDING_THREAD.compare_exchange(os::thread_id(), 0, SeqCst, SeqCst).is_ok() {
            // SAFETY: this thread stored the pointer, in the call that the signal interrupted.
            let work = unsafe { &mut *PENDING_WORK.load(SeqCst).cast::<&mut dyn FnMut()>() };
            work();
        }
    }
}

#[cfg(all(test, not(feature = "portable"), any(target_arch = "x86_64", target_arch = "aarch64")))]
mod tests {
    use core::arch::asm;

    use super::with_registers_on_stack;
    use crate::collect::stack::stack_pointer;
    use crate::range::pointer;

    /// The test's value is made in a register from this, by inverting it. So it is nowhere else.
    const INVERTED: usize = 0x1234_5678_9abc_def1;

    /// Whether the test's value is on the stack below `top`, once the registers are there.
    extern "C" fn is_found_below(top: usize) -> usize {
        let mut is_found = false;
        with_registers_on_stack(0, &mut || {
            let mut addresses = (stack_pointer()..top).step_by(size_of::<usize>());
            // SAFETY: each address is in the part of this thread's stack that is in use.
            is_found =
                addresses.any(|at| !unsafe { pointer::<usize>(at).read_volatile() } == INVERTED);
        });
        is_found.into()
    }

    #[test]
    fn a_value_that_is_only_in_a_register_is_found_on_the_stack() {
        let is_found: usize;
        // SAFETY: the instructions call a C function as the ABI says, and declare what they change.
        #[cfg(target_arch = "x86_64")]
        unsafe {
            asm!(
                "not r13",
                "mov rdi, rsp",
                "call {function}",
                function = sym is_found_below,
                inout("r13") INVERTED => _,
                out("rax") is_found,
                clobber_abi("C"),
            );
        }
        // SAFETY: as above.
        #[cfg(target_arch = "aarch64")]
        unsafe {
            asm!(
                "mvn x27, x27",
                "mov x0, sp",
                "bl {function}",
                function = sym is_found_below,
                inout("x27") INVERTED => _,
                out("x0") is_found,
                clobber_abi("C"),
            );
        }
        assert_eq!(is_found, 1);
    }
}
