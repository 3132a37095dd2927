//! What happens when the code of the allocator goes away: at the end of the process, or when a shared
//! library that contains it is unloaded by `dlclose`.
//!
//! An unloaded library must give its heap back, or each reload would leak one. At the end of the
//! process it must not, since other threads may still be allocating.

use super::{guards, profiling, purge_thread, statistics, threads};

/// The section's number makes this the last of the library's destructors, since they may allocate.
#[used]
#[unsafe(link_section = ".fini_array.00000")]
static AT_UNLOAD: extern "C" fn() = at_unload;

extern "C" fn at_unload() {
    profiling::at_exit();
    statistics::at_exit();
    guards::uninstall();
    purge_thread::stop();
    threads::delete_exit_key();
    // musl never unloads a library, and `static-tls` is for code that is loaded with the program.
    #[cfg(all(target_env = "gnu", not(feature = "static-tls")))]
    library::release_heap_if_unloading();
}

#[cfg(all(target_env = "gnu", not(feature = "static-tls")))]
mod library {
    use core::ffi::{c_int, c_void};
    use core::time::Duration;

    use crate::arena::map;
    use crate::bins::NO_BINS;
    use crate::heap::process::Process;
    use crate::heap::shards::{self, ARENA};
    use crate::heap::{reclaim, registry};
    use crate::sync::gate;
    use crate::{os, thread};

    /// How long the unload waits for a thread that had just begun to exit when the exit key was
    /// deleted. The C library has no way to wait for a key's destructors.
    const WAIT_FOR_EXITING_THREADS: Duration = Duration::from_millis(1);

    /// Unmaps all but the spans of blocks that are still live. The host may yet read those.
    pub(super) fn release_heap_if_unloading() {
        if Process::if_started().is_none() || is_in_executable() || !is_called_by_dlclose() {
            return;
        }
        os::sleep(WAIT_FOR_EXITING_THREADS);
        // Closing the gate waits for any thread that is still destroying its cache.
        gate::close();
        let _pass = gate::enter();
        // SAFETY: no code of the library runs again, so nothing uses a cache, the arena or the map.
        unsafe {
            thread::set_bins(&raw const NO_BINS);
            registry::destroy_caches_if(|_| true);
            reclaim::reclaim_all();
            shards::unmap_all();
            ARENA.unmap_all();
            map::unmap_all();
        }
    }

    /// Whether this code is part of the program itself, which is never unloaded.
    fn is_in_executable() -> bool {
        // SAFETY: the kernel gives every program the address and the number of its headers.
        let headers = unsafe {
            let first = libc::getauxval(libc::AT_PHDR) as *const libc::Elf64_Phdr;
            core::slice::from_raw_parts(first, libc::getauxval(libc::AT_PHNUM) as usize)
        };
        // Only a statically linked program lacks `PT_PHDR`, which describes the headers themselves.
        let Some(table) = headers.iter().find(|header| header.p_type == libc::PT_PHDR) else {
            return true;
        };
        let load_offset = (headers.as_ptr().addr() as u64).wrapping_sub(table.p_vaddr);
        let own_address = (is_in_executable as *const () as u64).wrapping_sub(load_offset);
        let mut segments = headers.iter().filter(|header| header.p_type == libc::PT_LOAD);
        segments.any(|segment| own_address.wrapping_sub(segment.p_vaddr) < segment.p_memsz)
    }

    /// Whether the nearest call of `dlclose` or `exit` on the stack is `dlclose`. The loader tells a
    /// destructor nothing of why it runs. If the stack cannot be read, the answer is no.
    fn is_called_by_dlclose() -> bool {
        type Visit = extern "C" fn(frame: *mut c_void, answer: *mut c_void) -> c_int;
        unsafe extern "C" {
            // The standard library links the unwinder that has these.
            fn _Unwind_Backtrace(visit: Visit, answer: *mut c_void) -> c_int;
            fn _Unwind_GetRegionStart(frame: *mut c_void) -> usize;
        }
        const GO_ON: c_int = 0;
        const STOP: c_int = 4;

        extern "C" fn visit(frame: *mut c_void, answer: *mut c_void) -> c_int {
            // SAFETY: the unwinder gives a valid frame.
            let function = unsafe { _Unwind_GetRegionStart(frame) };
            let is_dlclose = function == libc::dlclose as *const () as usize;
            // SAFETY: the answer is the local below.
            unsafe { answer.cast::<bool>().write(is_dlclose) };
            if is_dlclose || function == libc::exit as *const () as usize { STOP } else { GO_ON }
        }

        let mut answer = false;
        // SAFETY: `visit` writes only to the answer.
        unsafe { _Unwind_Backtrace(visit, (&raw mut answer).cast()) };
        answer
    }
}
