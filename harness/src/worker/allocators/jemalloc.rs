//! The built-in jemalloc, and a handle that reads the settings of a jemalloc, built in or preloaded.

use std::ffi::{CStr, CString, c_char, c_int, c_void};

use weir_workloads::{Global, PatternSet};

use super::Allocator;
use super::symbols::find_function;
use crate::model::protocol::Fault;
use crate::model::registry::AllocatorInfo;
use crate::worker::Session;

pub(super) struct Jemalloc;

impl Allocator for Jemalloc {
    fn info(&self) -> AllocatorInfo {
        AllocatorInfo {
            name: "jemalloc".into(),
            summary: "jemalloc 5, from the tikv-jemallocator crate",
        }
    }

    fn serve<S: PatternSet>(self, session: &mut Session) -> Result<(), Fault> {
        session.version = Control::builtin().version();
        session.run::<S, _>(Global(tikv_jemallocator::Jemalloc))
    }
}

/// jemalloc's `mallctl(name, old_value, old_length, new_value, new_length)`.
type Mallctl =
    unsafe extern "C" fn(*const c_char, *mut c_void, *mut usize, *mut c_void, usize) -> c_int;

/// Reads the settings of one copy of jemalloc.
pub(in crate::worker) struct Control {
    mallctl: Mallctl,
}

/// The bits of a setting whose type is not known, with zeros above its width.
pub(in crate::worker) struct RawSetting(pub u64);

impl Control {
    pub fn builtin() -> Self {
        Self { mallctl: tikv_jemalloc_sys::mallctl }
    }

    /// `None` unless the preloaded library is jemalloc.
    pub fn preloaded() -> Option<Self> {
        // SAFETY: this is the type that jemalloc's header declares.
        let control = Self { mallctl: unsafe { find_function(c"mallctl") }? };
        // Some other allocators export a `mallctl` that knows no settings.
        control.version().is_some().then_some(control)
    }

    /// The version, such as `5.3.0`, without the commit that follows it.
    pub fn version(&self) -> Option<String> {
        // SAFETY: this setting is a string.
        let full_version = unsafe { self.read_text("version") }?;
        full_version.split('-').next().map(str::to_owned)
    }

    /// Reads a setting that is a string.
    ///
    /// # Safety
    /// If jemalloc has the setting `name`, its type must be `const char *`.
    pub unsafe fn read_text(&self, name: &str) -> Option<String> {
        let address = self.read(name)?.0 as *const c_char;
        if address.is_null() {
            return None;
        }
        // SAFETY: the caller guarantees the type, and jemalloc's strings are static.
        Some(unsafe { CStr::from_ptr(address) }.to_string_lossy().into_owned())
    }

    /// Reads a setting. jemalloc refuses a buffer of the wrong width, so each width is tried in turn.
    pub fn read(&self, name: &str) -> Option<RawSetting> {
        let name = CString::new(name).ok()?;
        for width_bytes in [8, 4, 1] {
            let mut buffer = 0u64;
            let mut length = width_bytes;
            // SAFETY: the call writes at most `length` bytes, and sets nothing.
            let error = unsafe {
                (self.mallctl)(
                    name.as_ptr(),
                    (&raw mut buffer).cast(),
                    &mut length,
                    std::ptr::null_mut(),
                    0,
                )
            };
            if error == 0 {
                return Some(RawSetting(u64::from_le(buffer)));
            }
        }
        None
    }
}
