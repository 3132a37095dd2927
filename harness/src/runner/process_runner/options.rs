//! Checks that the options of glibc and mimalloc took effect.
//!
//! Both ignore an option that they do not know, so a misspelt one would be measured as if it were
//! set. Both can list their settings, and each option is looked up in that listing.

use std::process::Command;

use crate::model::protocol::Fault;
use crate::model::suite::AllocatorSpec;
use crate::runner::launch_config::{LaunchConfig, glibc_tunable};
use crate::runner::worker_process::without_inherited_settings;
use crate::system::libraries::elf_kind;

/// Asks glibc's loader for its tunables, which it lists as `NAME: VALUE (min: …)`.
pub(super) fn verify_glibc(spec: &AllocatorSpec, config: &LaunchConfig) -> Result<(), Fault> {
    let executable = elf_kind(&config.program).map_err(Fault::not_loaded)?;
    let loader = executable
        .interpreter
        .ok_or_else(|| Fault::not_loaded("a static build has no tunables"))?;
    let output = without_inherited_settings(Command::new(loader))
        .arg("--list-tunables")
        .envs(config.variables.iter().cloned())
        .output()?;
    let listing = String::from_utf8_lossy(&output.stdout);
    verify_listing(spec, &listing, |name| format!("{}: ", glibc_tunable(name)))
}

/// Reads the error output of a process that ran with `MIMALLOC_VERBOSE`, which lists each option as
/// `option 'NAME': VALUE`.
pub(super) fn verify_mimalloc(spec: &AllocatorSpec, error_output: &[u8]) -> Result<(), Fault> {
    let listing = String::from_utf8_lossy(error_output);
    verify_listing(spec, &listing, |name| format!("option '{}': ", name.to_lowercase()))
}

/// Checks each option against a listing in which its value follows `label_of(name)`.
fn verify_listing(
    spec: &AllocatorSpec,
    listing: &str,
    label_of: impl Fn(&str) -> String,
) -> Result<(), Fault> {
    for (name, wanted) in &spec.options {
        let label = label_of(name);
        let Some((_, after_label)) = listing.lines().find_map(|line| line.split_once(&label))
        else {
            return Err(Fault::not_loaded(format!("{} has no option `{name}`", spec.name)));
        };
        // A size in KiB is rounded, so only its presence can be checked.
        if after_label.contains("KiB") {
            continue;
        }
        let actual = after_label.split_whitespace().next().unwrap_or_default();
        if parse_number(actual) != parse_number(wanted) {
            return Err(Fault::not_loaded(format!(
                "the option {name}:{wanted} did not take effect: {} has {actual}",
                spec.name
            )));
        }
    }
    Ok(())
}

/// Reads a decimal or hexadecimal number, or a flag such as `true` as 0 or 1.
fn parse_number(text: &str) -> Option<i128> {
    match text.strip_prefix("0x") {
        Some(digits) => i128::from_str_radix(digits, 16).ok(),
        None => text.parse().ok().or(weir_alloc::params::parse_flag(text).map(i128::from)),
    }
}
