//! The heap of a library that the harness put in this worker's `LD_PRELOAD`.
//!
//! Blocks come from `malloc`, which is that library's. If the library has jemalloc's, mimalloc's or
//! weir's own functions, they are used too: for its version and its reservoir.

use std::alloc::System;
use std::ffi::c_void;
use std::path::PathBuf;

use weir_workloads::{GlobalThread, Heap, PatternSet};

use super::jemalloc::Control;
use super::mimalloc::Mimalloc;
use super::symbols::find_function;
use crate::model::protocol::Fault;
use crate::worker::Session;

/// `weir_with_permit(callback, argument)`, which lets the callback allocate from weir's reservoir:
/// the memory that is set aside for handling a lack of memory.
type WithPermit = unsafe extern "C" fn(extern "C" fn(*mut c_void), *mut c_void);

pub(crate) struct Preloaded {
    /// `None` unless the library is weir.
    with_permit: Option<WithPermit>,
}

impl Preloaded {
    pub fn find() -> Self {
        // SAFETY: this is the type that weir's header declares.
        Self { with_permit: unsafe { find_function(c"weir_with_permit") } }
    }

    pub fn is_weir(&self) -> bool {
        self.with_permit.is_some()
    }

    /// Runs the session on `malloc`, which the caller has checked to be that of `library`.
    pub fn serve<S: PatternSet>(library: PathBuf, session: &mut Session) -> Result<(), Fault> {
        // The file's real name usually has the version, for a library that cannot be asked.
        session.version = library
            .canonicalize()
            .ok()
            .and_then(|path| Some(path.file_name()?.to_string_lossy().into()));
        if let Some(jemalloc) = Control::preloaded() {
            session.version = jemalloc.version();
        }
        if let Some(mimalloc) = Mimalloc::preloaded() {
            session.version = Some(mimalloc.version());
        }
        session.run::<S, _>(Self::find())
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
