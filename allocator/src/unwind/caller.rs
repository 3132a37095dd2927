//! Whose code has called `libweir.so`. The loader and the C library call `malloc` and `free` while
//! their own state is half changed, and the allocator must then not call back into them.

use super::registers::Registers;
use super::{MAX_STEPS, Object, step, use_loader};
use crate::os;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Caller {
    Loader,
    CLibrary,
    /// The program, or any other library.
    Other,
}

/// Whether this code is `libweir.so`, which alone sets that feature.
pub(super) const IS_LIBWEIR: bool = cfg!(feature = "static-tls");

/// Lets [`caller`] work without `/proc` and without system calls. Call it from a constructor. It
/// does nothing if the allocator is linked into the program, where `caller` looks at no frame.
pub(crate) fn prepare_caller() {
    if IS_LIBWEIR {
        use_loader();
    }
}

/// Whose code has made the current call. `None` if that cannot be told, as when the allocator is
/// linked into the program. It unwinds only the allocator's own frames.
#[inline(never)]
pub(crate) fn caller() -> Option<Caller> {
    if !IS_LIBWEIR {
        return None;
    }
    let mut registers = Registers::here()?;
    let own = Object::at(registers.pc).filter(|object| !object.is_executable())?;
    for _ in 0..MAX_STEPS {
        step(&own, None, &mut registers)?;
        if !own.range.has(registers.instruction()) {
            return Object::at(registers.instruction()).map(|object| classify(&object));
        }
    }
    None
}

fn classify(object: &Object) -> Caller {
    if object.range.has(os::address_in_loader()) {
        Caller::Loader
    } else if object.range.has(os::address_in_c_library()) {
        Caller::CLibrary
    } else {
        Caller::Other
    }
}
