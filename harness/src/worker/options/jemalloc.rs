//! Asks jemalloc what it made of its options.
//!
//! With `confirm_conf`, it prints each option that it could parse. That leaves out those that it
//! skips in silence, such as the ones that 5.4 retired. It also moves some numbers into their range
//! in silence, so each option is then read back, if it can be.

use indexmap::IndexMap;

use super::{Check, no_effect, own_output, parse_c_integer, require_transparent_huge_pages};
use crate::worker::allocators::{Control, RawSetting};

/// Options that jemalloc reads back as the address of their text.
const TEXT_OPTIONS: &[&str] = &[
    "dss",
    "hpa_hugify_style",
    "junk",
    "metadata_thp",
    "percpu_arena",
    "prof_prefix",
    "prof_time_resolution",
    "thp",
    "zero_realloc",
];

/// Options that are read back in another form than they are given, and which it never changes.
const RECODED_OPTIONS: &[&str] = &["hpa_dirty_mult", "stats_interval_opts", "stats_print_opts"];

/// Pairs of a prefix and a *switch*. An option with that prefix does nothing unless the switch,
/// which is another option, is true.
const SWITCHES: &[(&str, &str)] = &[("hpa_", "hpa"), ("prof_", "prof"), ("lg_prof_", "prof")];

/// Checks the options in `variable`, which is the one that this copy of jemalloc reads.
pub(super) fn verify(control: &Control, variable: &str) -> Check {
    let Ok(text) = std::env::var(variable) else { return Ok(()) };
    let settings = parse_settings(&text)?;
    // This starts jemalloc if nothing has, so it comes before the output is read.
    let version = control.version().unwrap_or_default();
    let can_confirm = control.read("opt.confirm_conf").is_some();
    let output = own_output()?;
    for (&name, &value) in &settings {
        // The harness adds this one, and jemalloc before 5.2.1 lacks it.
        if name == "confirm_conf" {
            continue;
        }
        // A jemalloc that cannot confirm an option only complains of those that it refuses.
        let is_accepted = if can_confirm {
            output.contains(&format!("Set conf value: {name}:{value}\n"))
        } else {
            !output.contains(&format!(": {name}:{value}\n"))
        };
        let check = if is_accepted {
            check_value(control, name, value, &output)
                .and_then(|()| check_switch(control, name, &settings))
        } else if control.read(&format!("opt.{name}")).is_some() {
            Err(format!("jemalloc {version} does not take that value"))
        } else {
            Err(format!("jemalloc {version} has no such option, or does not take that value"))
        };
        check.map_err(|reason| no_effect(name, value, reason))?;
    }
    Ok(())
}

/// Reads `NAME:VALUE,NAME:VALUE`. Of two values for one name, jemalloc keeps the later.
pub(super) fn parse_settings(text: &str) -> Result<IndexMap<&str, &str>, String> {
    let is_name = |name: &str| name.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'_');
    let mut settings = IndexMap::new();
    for entry in text.split_terminator(',') {
        match entry.split_once(':') {
            Some((name, value)) if is_name(name) => settings.insert(name, value),
            _ => {
                return Err(format!(
                    "jemalloc stops reading at `{entry}`, which is not name:value"
                ));
            }
        };
    }
    Ok(settings)
}

/// Compares an option that jemalloc has parsed with the value that it uses.
fn check_value(control: &Control, name: &str, value: &str, output: &str) -> Check {
    if RECODED_OPTIONS.contains(&name) {
        return Ok(());
    }
    if TEXT_OPTIONS.contains(&name) {
        return check_text(control, name, value);
    }
    // `opt.narenas` keeps the number that was asked for.
    if name == "narenas"
        && let Some((_, rest)) = output.split_once("Reducing narenas to limit (")
    {
        return Err(format!("jemalloc has {}", rest.split(')').next().unwrap_or_default()));
    }
    let wanted = match value {
        "false" => Some(0),
        "true" => Some(1),
        _ => parse_c_integer(value),
    };
    // Any other value is a word that jemalloc has confirmed, as in `narenas:default`.
    let Some(wanted) = wanted else { return Ok(()) };
    match read_number(control, name) {
        Some(actual) if actual != wanted => Err(format!("jemalloc has {}", actual as i64)),
        _ => Ok(()),
    }
}

/// `None` for an option that cannot be read back.
fn read_number(control: &Control, name: &str) -> Option<u64> {
    match control.read(&format!("opt.{name}")) {
        Some(RawSetting(number)) => Some(number),
        // From 5.3, this option only sets `tcache_max`, so it is worked out from that.
        None if name == "lg_tcache_max" => {
            read_number(control, "tcache_max")?.checked_ilog2().map(u64::from)
        }
        None => None,
    }
}

fn check_text(control: &Control, name: &str, value: &str) -> Check {
    // SAFETY: each of `TEXT_OPTIONS` is a string.
    let Some(actual) = (unsafe { control.read_text(&format!("opt.{name}")) }) else {
        return Ok(());
    };
    // jemalloc takes the start of some words for the whole.
    if value.is_empty() || !actual.starts_with(value) {
        return Err(format!("jemalloc has `{actual}`"));
    }
    match (name, actual.as_str()) {
        ("thp", "always") | ("metadata_thp", "auto" | "always") => require_transparent_huge_pages(),
        _ => Ok(()),
    }
}

/// Fails if the option belongs to a feature that is off. A feature that the user has turned off by
/// name is let pass, since a sweep may try it both ways.
fn check_switch(control: &Control, name: &str, settings: &IndexMap<&str, &str>) -> Check {
    for &(prefix, switch) in SWITCHES {
        let is_off = || read_number(control, switch) == Some(0);
        if name.starts_with(prefix) && !settings.contains_key(switch) && is_off() {
            return Err(format!("it needs {switch}:true"));
        }
    }
    Ok(())
}
