//! A handle on one copy of mimalloc. A worker always has the built-in one, and may have another
//! preloaded. Both read the same variables, and print to the same place.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::{Mutex, PoisonError};

use super::symbols::find_function;

/// What mimalloc calls with each piece of its output.
type Output = unsafe extern "C" fn(message: *const c_char, argument: *mut c_void);

unsafe extern "C" {
    safe fn mi_version() -> c_int;
    fn mi_register_output(output: Output, argument: *mut c_void);
}

pub(in crate::worker) struct Mimalloc {
    version: extern "C" fn() -> c_int,
    register_output: unsafe extern "C" fn(Output, *mut c_void),
}

impl Mimalloc {
    pub fn builtin() -> Self {
        Self { version: mi_version, register_output: mi_register_output }
    }

    /// `None` unless the preloaded library is mimalloc.
    pub fn preloaded() -> Option<Self> {
        // SAFETY: these are the types that mimalloc's header declares.
        unsafe {
            Some(Self {
                version: find_function(c"mi_version")?,
                register_output: find_function(c"mi_register_output")?,
            })
        }
    }

    /// The number of digits in `mi_version` depends on the release: 212, 2102 and 20102 all mean
    /// 2.1.2.
    pub fn version(&self) -> String {
        let number = (self.version)();
        match number {
            ..1000 => format!("{}.{}.{}", number / 100, number / 10 % 10, number % 10),
            1000..10_000 => format!("{}.{}.{}", number / 1000, number / 100 % 10, number % 100),
            _ => format!("{}.{}.{}", number / 10_000, number / 100 % 100, number % 100),
        }
    }

    /// What this copy has printed so far. mimalloc buffers its early output, and hands it to the
    /// first output function that is registered. So call this only once. From then on, its output
    /// is not shown.
    pub fn output_so_far(&self) -> String {
        static OUTPUT: Mutex<String> = Mutex::new(String::new());
        unsafe extern "C" fn collect(message: *const c_char, _argument: *mut c_void) {
            // SAFETY: mimalloc passes a string that ends in a zero.
            let message = unsafe { CStr::from_ptr(message) }.to_string_lossy();
            OUTPUT.lock().unwrap_or_else(PoisonError::into_inner).push_str(&message);
        }
        // SAFETY: any thread may call `collect` at any time.
        unsafe { (self.register_output)(collect, std::ptr::null_mut()) };
        OUTPUT.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}
