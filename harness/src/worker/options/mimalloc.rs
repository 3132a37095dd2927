//! Asks mimalloc what it made of its options.
//!
//! When it is verbose, it lists every option at its start, as `option 'NAME': VALUE`. It holds some
//! values within limits only where it uses them, so those limits are repeated here.

use std::ops::RangeInclusive;

use weir_alloc::params::parse_flag;

use super::{Check, no_effect, variables};
use crate::model::suite::mimalloc_option;
use crate::worker::allocators::Mimalloc;

const KIB_PER_MIB: i64 = 1 << 10;
const KIB_PER_GIB: i64 = 1 << 20;

/// Options that every build lists, and that only another operating system reads.
const NOT_FOR_LINUX: &[&str] = &["os_tag", "retry_on_oom"];

pub(super) fn verify(mimalloc: &Mimalloc) -> Check {
    let text = mimalloc.output_so_far();
    let listing = Listing { text: &text, version: &mimalloc.version() };
    for (variable, value) in variables() {
        if let Some(name) = mimalloc_option(&variable) {
            listing.check(&name, &value)?;
        }
    }
    Ok(())
}

/// What one copy of mimalloc printed at its start.
pub(super) struct Listing<'a> {
    pub text: &'a str,
    pub version: &'a str,
}

impl Listing<'_> {
    /// Checks the option that the user calls `name`.
    pub fn check(&self, name: &str, value: &str) -> Check {
        // Old versions do not list this one, but a listing shows that it is on.
        if name == "verbose" {
            let is_on = self.text.contains("option '");
            return if is_on { Ok(()) } else { Err(no_effect(name, value, "it is no number")) };
        }
        let current_name = self.current_name(name).unwrap_or(name);
        let Some(listed) = self.rest_of_line(&format!("option '{current_name}': ")) else {
            return Err(format!("mimalloc {} has no option `{name}`", self.version));
        };
        self.check_used(current_name)
            .and_then(|()| self.check_value(current_name, value, listed))
            .map_err(|reason| no_effect(name, value, reason))
    }

    fn rest_of_line(&self, label: &str) -> Option<&str> {
        self.text.lines().find_map(|line| Some(line.split_once(label)?.1))
    }

    /// The name of the option that mimalloc set for a variable with an older name.
    fn current_name(&self, old_name: &str) -> Option<&str> {
        let warning = format!("\"mimalloc_{old_name}\" is deprecated -- use \"mimalloc_");
        self.rest_of_line(&warning)?.split('"').next()
    }

    /// Fails for an option that this copy lists, but never reads.
    fn check_used(&self, name: &str) -> Check {
        if name.starts_with("deprecated_") {
            return Err(format!("mimalloc {} has retired it", self.version));
        }
        if NOT_FOR_LINUX.contains(&name) {
            return Err("mimalloc does not use it on Linux".into());
        }
        if name.starts_with("guarded_") && !self.text.contains("guarded build") {
            return Err("this mimalloc is not a guarded build".into());
        }
        Ok(())
    }

    /// `listed` is the rest of the option's line.
    fn check_value(&self, name: &str, value: &str, listed: &str) -> Check {
        // Version 2.0 has one option that is a size, `reserve_os_memory`, and lists it with no
        // unit.
        let is_size = listed.contains("KiB") || name == "reserve_os_memory";
        let unit = if is_size { " KiB" } else { "" };
        let actual = listed.split_whitespace().next().unwrap_or_default();
        let wanted = if is_size { parse_kib(value) } else { parse_number(value) };
        let Some(wanted) = wanted.filter(|wanted| wanted.to_string() == actual) else {
            return Err(format!("mimalloc has {actual}{unit}"));
        };
        if let Some(range) = self.range_in_use(name, wanted)
            && !range.contains(&wanted)
        {
            let (low, high) = range.into_inner();
            return Err(format!("mimalloc keeps it from {low} to {high}{unit}"));
        }
        let failure = self.text.lines().find(|line| line.contains("failed to reserve"));
        match failure {
            Some(line) if name.starts_with("reserve_") => Err(line.trim().into()),
            _ => Ok(()),
        }
    }

    /// The range into which mimalloc moves `value` where it uses it. The limits are from the source
    /// of mimalloc 3.
    fn range_in_use(&self, name: &str, value: i64) -> Option<RangeInclusive<i64>> {
        let is_version_3 = self.version.starts_with("3.");
        match name {
            "page_full_retain" => Some(-1..=32),
            "generic_collect" => Some(1..=1_000_000),
            "max_vabits" => Some(0..=64),
            // 0 turns the reserving of arenas off.
            "arena_reserve" if is_version_3 && value != 0 => {
                Some(32 * KIB_PER_MIB..=16 * KIB_PER_GIB)
            }
            "arena_max_object_size" if is_version_3 => Some(64..=16 * KIB_PER_GIB),
            _ => None,
        }
    }
}

fn parse_number(text: &str) -> Option<i64> {
    text.parse().ok().or(parse_flag(text).map(i64::from))
}

/// Reads a size as mimalloc spells it, such as `65536`, `64k` or `64KiB`, and rounds it up to KiB.
fn parse_kib(text: &str) -> Option<i64> {
    let text = text.to_ascii_lowercase();
    let digits = text.trim_end_matches(char::is_alphabetic);
    let Ok(number) = digits.parse::<u64>() else { return parse_flag(&text).map(i64::from) };
    let unit = &text[digits.len()..];
    let prefix = unit.strip_suffix("ib").or(unit.strip_suffix('b')).unwrap_or(unit);
    let kib = match prefix {
        "" => number.div_ceil(1024),
        "k" => number,
        "m" => number.checked_mul(1 << 10)?,
        "g" => number.checked_mul(1 << 20)?,
        "t" => number.checked_mul(1 << 30)?,
        _ => return None,
    };
    kib.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_mimalloc_reads_them() {
        for text in ["65536", "65535B", "64k", "64KB", "64KiB"] {
            assert_eq!(parse_kib(text), Some(64), "{text}");
        }
        assert_eq!(parse_kib("2GiB"), Some(2 << 20));
        for text in ["banana", "64 MiB", "1.5G", "-1", "64x", "99999999999T"] {
            assert_eq!(parse_kib(text), None, "{text}");
        }
    }

    #[test]
    fn huge_pages_that_could_not_be_reserved_are_no_setting() {
        let listed = "mimalloc: option 'reserve_huge_os_pages': 2\n";
        let check = |text| Listing { text, version: "2.0.9" }.check("reserve_huge_os_pages", "2");
        assert_eq!(check(listed), Ok(()));
        let failed = format!("{listed}mimalloc: warning: failed to reserve 2 GiB huge pages\n");
        assert!(check(&failed).unwrap_err().ends_with("failed to reserve 2 GiB huge pages"));
    }
}
