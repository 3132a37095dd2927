//! Whatever library was preloaded into this worker, reached through `malloc`.

use std::alloc::System;
use std::ffi::{CStr, c_int, c_void};
use std::path::PathBuf;

use weir_workloads::{GlobalThread, Heap, PatternSet};

use super::jemalloc::{Control, Mallctl};
use crate::model::protocol::Fault;
use crate::worker::Session;

type WithPermit = unsafe extern "C" fn(extern "C" fn(*mut c_void), *mut c_void);

pub(crate) struct Preloaded(Option<WithPermit>);

/// # Safety
/// `F` is the type of any function of this name.
unsafe fn function<F>(name: &CStr) -> Option<F> {
    // SAFETY: the name ends in a zero, and the caller vouches for the type.
    unsafe {
        let address = libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr());
        (!address.is_null()).then(|| std::mem::transmute_copy(&address))
    }
}

/// The major version has had two digits after it, and then more.
pub(super) fn mimalloc_version(number: c_int) -> String {
    match number {
        ..1000 => format!("{}.{}.{}", number / 100, number / 10 % 10, number % 10),
        1000..10_000 => format!("{}.{}.{}", number / 1000, number / 100 % 10, number % 100),
        _ => format!("{}.{}.{}", number / 10_000, number / 100 % 100, number % 100),
    }
}

impl Preloaded {
    pub fn serve<S: PatternSet>(library: PathBuf, session: &mut Session) -> Result<(), Fault> {
        session.version = library
            .canonicalize()
            .ok()
            .and_then(|path| Some(path.file_name()?.to_string_lossy().into()));
        // SAFETY: these are the types that the libraries' headers declare.
        let (control, version, with_permit) = unsafe {
            (
                function::<Mallctl>(c"mallctl"),
                function::<extern "C" fn() -> c_int>(c"mi_version"),
                function(c"weir_with_permit"),
            )
        };
        control.map_or(Ok(()), |it| Control(it).prove(session))?;
        version.inspect(|version| session.version = Some(mimalloc_version(version())));
        session.run::<S, _>(Self(with_permit), |_, _| ())
    }
}

// SAFETY: any thread may free what `malloc` gave.
unsafe impl Heap for Preloaded {
    type Thread = GlobalThread<System>;

    fn thread(&'static self) -> Self::Thread {
        GlobalThread(&System)
    }

    fn with_permit(&self, mut handler: &mut dyn FnMut()) {
        extern "C" fn call(handler: *mut c_void) {
            // SAFETY: this is the argument below, which outlives the call.
            unsafe { (*handler.cast::<&mut dyn FnMut()>())() }
        }
        match self.0 {
            // SAFETY: `call` takes this argument.
            Some(with_permit) => unsafe { with_permit(call, (&raw mut handler).cast()) },
            None => handler(),
        }
    }
}
