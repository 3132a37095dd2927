//! jemalloc, and reading its options back.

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
        Control(tikv_jemalloc_sys::mallctl).prove(session)?;
        session.run::<S, _>(Global(tikv_jemallocator::Jemalloc), |_, _| ())
    }
}

pub(super) type Mallctl =
    unsafe extern "C" fn(*const c_char, *mut c_void, *mut usize, *mut c_void, usize) -> c_int;

pub(super) struct Control(pub Mallctl);

impl Control {
    /// A setting of any width, which jemalloc tells by refusing the others.
    fn word(&self, name: &str) -> Option<(u64, usize)> {
        let name = CString::new(name).ok()?;
        [8, 4, 1].into_iter().find_map(|width| {
            let (mut bytes, mut length) = ([0u64], width);
            // SAFETY: the call writes at most `length` bytes, and sets nothing.
            let code = unsafe {
                self.0(
                    name.as_ptr(),
                    bytes.as_mut_ptr().cast(),
                    &mut length,
                    std::ptr::null_mut(),
                    0,
                )
            };
            (code == 0).then_some((u64::from_le(bytes[0]), width))
        })
    }

    /// jemalloc has already stopped at an option that it cannot read, since it is told to. But it
    /// moves a number that is out of range to the nearest that is not.
    pub fn prove(&self, session: &mut Session) -> Result<(), Fault> {
        // SAFETY: this setting is a pointer to a static string.
        let text =
            |(address, _)| unsafe { CStr::from_ptr(address as *const c_char) }.to_string_lossy();
        session.version =
            self.word("version").map(text).and_then(|it| Some(it.split('-').next()?.into()));
        for (name, value) in &session.options {
            let is_decimal = value == "0" || !value.starts_with('0');
            let asked = value
                .parse::<bool>()
                .map(i64::from)
                .ok()
                .or(value.parse().ok().filter(|_| is_decimal));
            if let (Some(asked), Some((actual, width))) = (asked, self.word(&format!("opt.{name}")))
                && (asked as u64 ^ actual) << (64 - 8 * width) != 0
            {
                return Err(Fault::not_loaded(format!(
                    "the option {name}:{value} did not take effect: jemalloc has {}",
                    actual as i64
                )));
            }
        }
        Ok(())
    }
}
