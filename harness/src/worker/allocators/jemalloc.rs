//! The built-in jemalloc, and the check that a jemalloc, built in or preloaded, took its options.

use std::ffi::{CStr, CString, c_char, c_int, c_void};

use weir_workloads::{Global, PatternSet};

use super::Allocator;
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
        Control { mallctl: tikv_jemalloc_sys::mallctl }.identify_and_check(session)?;
        session.run::<S, _>(Global(tikv_jemallocator::Jemalloc))
    }
}

/// jemalloc's `mallctl(name, old_value, old_length, new_value, new_length)`.
pub(super) type Mallctl =
    unsafe extern "C" fn(*const c_char, *mut c_void, *mut usize, *mut c_void, usize) -> c_int;

/// Reads the settings of one copy of jemalloc.
pub(super) struct Control {
    pub mallctl: Mallctl,
}

/// A setting's value, whose type is not known.
struct RawSetting {
    bits: u64,
    width_bytes: usize,
}

impl RawSetting {
    /// Whether it is `number`. Only the setting's own width is compared, so that -1 matches in any.
    fn equals(&self, number: i64) -> bool {
        let mask = u64::MAX >> (64 - 8 * self.width_bytes);
        number as u64 & mask == self.bits & mask
    }
}

impl Control {
    /// Puts jemalloc's version in the session, and checks that the session's options took effect.
    ///
    /// jemalloc is told to abort at an option that it cannot parse. But it silently moves a number
    /// that is out of range to the nearest valid one, so numbers and booleans are read back.
    pub fn identify_and_check(&self, session: &mut Session) -> Result<(), Fault> {
        session.version = self.version();
        for (name, value) in &session.options {
            let Some(requested) = parse_number(value) else { continue };
            let Some(actual) = self.read(&format!("opt.{name}")) else { continue };
            if !actual.equals(requested) {
                return Err(Fault::not_loaded(format!(
                    "the option {name}:{value} did not take effect: jemalloc has {}",
                    actual.bits as i64
                )));
            }
        }
        Ok(())
    }

    /// The version, such as `5.3.0`, without the commit that follows it.
    fn version(&self) -> Option<String> {
        let address = self.read("version")?.bits as *const c_char;
        // SAFETY: this setting is a pointer to a static string.
        let full_version = unsafe { CStr::from_ptr(address) }.to_string_lossy();
        full_version.split('-').next().map(str::to_owned)
    }

    /// Reads a setting. jemalloc refuses a buffer of the wrong width, so each width is tried in turn.
    fn read(&self, name: &str) -> Option<RawSetting> {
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
                return Some(RawSetting { bits: u64::from_le(buffer), width_bytes });
            }
        }
        None
    }
}

/// An option's value as a number, if it is a boolean or a decimal number.
fn parse_number(value: &str) -> Option<i64> {
    match value {
        "false" | "0" => Some(0),
        "true" => Some(1),
        // jemalloc reads these as octal or hexadecimal.
        _ if value.starts_with('0') => None,
        _ => value.parse().ok(),
    }
}
