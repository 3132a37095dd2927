//! The heap of a library that the harness put in this worker's `LD_PRELOAD`.
//!
//! Blocks come from `malloc`, which is that library's. If the library has jemalloc's, mimalloc's or
//! weir's own functions, they are used too: for its version, its options and its reservoir.

use std::alloc::System;
use std::ffi::{CStr, c_int, c_void};
use std::path::PathBuf;

use weir_workloads::{GlobalThread, Heap, PatternSet};

use super::jemalloc::{Control, Mallctl};
use crate::model::protocol::Fault;
use crate::worker::Session;

/// `weir_with_permit(callback, argument)`, which lets the callback allocate from weir's reservoir:
/// the memory that is set aside for handling a lack of memory.
type WithPermit = unsafe extern "C" fn(extern "C" fn(*mut c_void), *mut c_void);

pub(crate) struct Preloaded {
    /// `None` unless the library is weir.
    with_permit: Option<WithPermit>,
}

/// Looks a function up in the loaded libraries.
///
/// # Safety
/// `F` must be the pointer type of any function of this name.
unsafe fn find_function<F>(name: &CStr) -> Option<F> {
    // SAFETY: the name ends in a zero.
    let address = unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) };
    if address.is_null() {
        return None;
    }
    // SAFETY: the caller guarantees the type.
    Some(unsafe { std::mem::transmute_copy(&address) })
}

/// Formats the result of `mi_version`, whose number of digits depends on the release: 212, 2102
/// and 20102 all mean 2.1.2.
pub(super) fn format_mimalloc_version(number: c_int) -> String {
    match number {
        ..1000 => format!("{}.{}.{}", number / 100, number / 10 % 10, number % 10),
        1000..10_000 => format!("{}.{}.{}", number / 1000, number / 100 % 10, number % 100),
        _ => format!("{}.{}.{}", number / 10_000, number / 100 % 100, number % 100),
    }
}

impl Preloaded {
    /// Runs the session on `malloc`, which the caller has checked to be that of `library`.
    pub fn serve<S: PatternSet>(library: PathBuf, session: &mut Session) -> Result<(), Fault> {
        // The file's real name usually has the version, for a library that cannot be asked.
        session.version = library
            .canonicalize()
            .ok()
            .and_then(|path| Some(path.file_name()?.to_string_lossy().into()));
        // SAFETY: this is the type that jemalloc's header declares.
        if let Some(mallctl) = unsafe { find_function::<Mallctl>(c"mallctl") } {
            Control { mallctl }.identify_and_check(session)?;
        }
        // SAFETY: this is the type that mimalloc's header declares.
        if let Some(version) = unsafe { find_function::<extern "C" fn() -> c_int>(c"mi_version") } {
            session.version = Some(format_mimalloc_version(version()));
        }
        // SAFETY: this is the type that weir's header declares.
        let with_permit = unsafe { find_function::<WithPermit>(c"weir_with_permit") };
        session.run::<S, _>(Self { with_permit })
    }
}

// SAFETY: any thread may free what `malloc` gave.
unsafe impl Heap for Preloaded {
    type Thread = GlobalThread<System>;

    fn thread(&'static self) -> Self::Thread {
        GlobalThread(&System)
    }

    fn with_permit(&self, mut handler: &mut dyn FnMut()) {
        /// Lets C call the closure, which it passes back as a plain pointer.
        extern "C" fn call(handler: *mut c_void) {
            // SAFETY: this is the argument below, which outlives the call.
            unsafe { (*handler.cast::<&mut dyn FnMut()>())() }
        }
        match self.with_permit {
            // SAFETY: `call` takes this argument.
            Some(with_permit) => unsafe { with_permit(call, (&raw mut handler).cast()) },
            None => handler(),
        }
    }
}
