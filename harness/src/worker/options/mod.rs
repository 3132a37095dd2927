//! Checks, in a probe, that the allocator took the settings in its environment.
//!
//! Every allocator runs on with its default in place of a setting that it cannot use. That default
//! would then be measured under the user's label. So the copy that will be measured, built in or
//! preloaded, is asked what it took. A suite's `options` and its `env` are both variables by now,
//! and so are checked alike.
//!
//! `runner::launch_config` makes jemalloc and mimalloc verbose in a probe. Some checks change the
//! allocator's state, which does no harm, since a probe runs no job.

mod glibc;
mod jemalloc;
mod mimalloc;
mod weir;

use crate::model::protocol::{AllocatorChoice, Fault};
use crate::model::suite::{JEMALLOC_BUILTIN_VARIABLE, JEMALLOC_LIBRARY_VARIABLE};
use crate::system::huge_pages;
use crate::system::sysfs::real_root;
use crate::worker::allocators::{Control, Mimalloc, Preloaded};

/// The outcome of checking settings. An error says why one is refused.
type Check = Result<(), String>;

/// Fails unless each of the allocator's settings has taken effect.
pub(super) fn verify(allocator: &AllocatorChoice) -> Result<(), Fault> {
    let check = match allocator {
        AllocatorChoice::Builtin { name, .. } => verify_builtin(name),
        AllocatorChoice::Preloaded { options, .. } => match verify_preloaded() {
            Some(check) => check,
            None if options.is_empty() => Ok(()),
            None => Err("the library is not what its name says, and takes no such options".into()),
        },
        AllocatorChoice::Null => Ok(()),
    };
    check.map_err(Fault::not_loaded)
}

fn verify_builtin(name: &str) -> Check {
    match name {
        "system" => glibc::verify(),
        "jemalloc" => jemalloc::verify(&Control::builtin(), JEMALLOC_BUILTIN_VARIABLE),
        "mimalloc" => mimalloc::verify(&Mimalloc::builtin()),
        "weir" => weir::verify_builtin(),
        _ => Ok(()),
    }
}

/// Knows the library by the functions that it exports. `None` if it cannot be asked.
fn verify_preloaded() -> Option<Check> {
    if let Some(control) = Control::preloaded() {
        return Some(jemalloc::verify(&control, JEMALLOC_LIBRARY_VARIABLE));
    }
    if let Some(library) = Mimalloc::preloaded() {
        return Some(mimalloc::verify(&library));
    }
    Preloaded::find().is_weir().then(weir::verify_preloaded)
}

/// This process's environment, without what is not text.
fn variables() -> impl Iterator<Item = (String, String)> {
    std::env::vars_os()
        .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
}

/// All that this process has printed. The harness sends a worker's output to a file.
fn own_output() -> Result<String, String> {
    match std::fs::read("/proc/self/fd/2") {
        Ok(bytes) => Ok(String::from_utf8_lossy(&bytes).into_owned()),
        Err(error) => Err(format!("what the allocator printed cannot be read: {error}")),
    }
}

/// The cause for which an option is refused.
fn no_effect(name: &str, value: &str, reason: impl std::fmt::Display) -> String {
    format!("the option {name}:{value} did not take effect: {reason}")
}

/// Fails unless an option that asks for transparent huge pages can get any.
fn require_transparent_huge_pages() -> Check {
    if huge_pages::has_transparent(real_root()) {
        return Ok(());
    }
    Err("this machine has transparent huge pages turned off".into())
}

/// Reads an integer as jemalloc and glibc do: decimal, hexadecimal after `0x`, or octal after `0`.
/// A negative one wraps around, as it does in their unsigned settings.
fn parse_c_integer(text: &str) -> Option<u64> {
    if let Some(magnitude) = text.strip_prefix('-') {
        return parse_magnitude(magnitude).map(u64::wrapping_neg);
    }
    parse_magnitude(text)
}

fn parse_magnitude(text: &str) -> Option<u64> {
    match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(digits) => u64::from_str_radix(digits, 16).ok(),
        None if text.starts_with('0') => u64::from_str_radix(text, 8).ok(),
        None => text.parse().ok(),
    }
}

/// Gives `text` to each parser of this folder, as a setting and as a listing. None may panic.
pub(crate) fn fuzz(text: &str) {
    parse_c_integer(text);
    let _ = jemalloc::parse_settings(text);
    for (name, value) in glibc::parse_tunables(text).unwrap_or_default() {
        let _ = glibc::check_listed(text, &name, &value);
    }
    let value = text.lines().next().unwrap_or_default();
    let _ = mimalloc::Listing { text, version: "3.0.0" }.check("arena_reserve", value);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_are_read_as_c_reads_them() {
        let read = ["0", "10", "010", "0x1F", "-1"].map(parse_c_integer);
        assert_eq!(read, [0, 10, 8, 31, u64::MAX].map(Some));
        for text in ["", "1k", "08", "0x", "--1", "true", "18446744073709551616"] {
            assert_eq!(parse_c_integer(text), None, "{text}");
        }
    }
}
