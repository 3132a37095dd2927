//! The heap's fork handlers. They close and open the gate of `sync::gate`, which says why that
//! works wherever they stand among the program's own handlers.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use super::shards::ARENA;
use super::{cache, guards, low_memory, profiling, purge_thread, registry, standalone, usage};
use crate::arena::Purger;
use crate::os;
use crate::sync::gate;

/// Under a commit limit, a `fork` purges to leave this much for standalone blocks: some 250 of them.
const ROOM_FOR_STANDALONE: usize = 4 << 20;

/// Registers the handlers when the program or the library is loaded. The first `malloc` would be
/// no safe time: it may come from within `pthread_atfork`, which holds the lock on the list.
#[used]
#[unsafe(link_section = ".init_array")]
static AT_LOAD: extern "C" fn() = register_handlers;

/// Registers the handlers, unless that has been done. It may allocate.
pub(super) extern "C" fn register_handlers() {
    static ARE_REGISTERED: AtomicBool = AtomicBool::new(false);
    if ARE_REGISTERED.load(Relaxed) {
        return;
    }
    let were_registered = ARE_REGISTERED.swap(true, Relaxed);
    if !were_registered {
        // SAFETY: the C library drops the handlers when the library that has them is unloaded.
        os::preserving_errno(|| unsafe {
            libc::pthread_atfork(Some(before_fork), Some(in_parent), Some(in_child))
        });
    }
}

extern "C" fn before_fork() {
    gate::close();
    if gate::has_heap_to_itself() {
        // Threads that the gate turns away cannot ask the heap what the commit limit leaves, or for
        // its figures. So both are noted now.
        standalone::set_room(ARENA.room_without_purge(ROOM_FOR_STANDALONE));
        usage::take_snapshot();
    }
}

extern "C" fn in_parent() {
    gate::open_in_parent();
    profiling::write_if_requested();
}

extern "C" fn in_child() {
    // This is skipped for a nested fork, and for one from a signal handler. That may have
    // interrupted this very thread while it held a lock that these calls take.
    if gate::has_heap_to_itself() {
        registry::keep_only(cache::current());
        usage::forget_other_threads();
        ARENA.set_purger(Purger::None);
        ARENA.abandon_locked_pools();
    }
    purge_thread::forget_in_child(gate::has_heap_to_itself() && cache::current().is_some());
    low_memory::forget_other_threads();
    profiling::forget_in_child();
    guards::forget_report_in_child();
    gate::open_in_child();
}
