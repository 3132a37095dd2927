//! Checks the parameters in `WEIR_CONF`, which may hold more than the suite's reader has seen: the
//! user can set that variable too.

use std::hint::black_box;

use weir_alloc::classes::{ALIGNMENT, Msc};
use weir_alloc::params::{
    Config, GUARD_EVERY, HUGE_PAGES, PURGE_THREAD, Param, SAMPLE_EVERY, SOFT_LIMIT,
};
use weir_alloc::pool::PoolClass;

use super::{Check, no_effect, own_output, require_transparent_huge_pages};
use crate::model::suite::why_unused;
use crate::worker::allocators::MALLOC_ALIGNMENT;

/// Checks the built-in weir's settings. An entry that cannot be parsed is skipped here, since it is
/// refused when the allocator is set up.
pub(super) fn verify_builtin() -> Check {
    let config = parsable_settings();
    if config.class().name != Msc::NAME {
        check_without_process_heap(&config)?;
    }
    check_used(&config)
}

/// Built in, any class but `msc` runs in a pool of its own. Such a pool has no purge thread, soft
/// limit, sampling or guards, which only a process's heap has, so those settings are refused.
fn check_without_process_heap(config: &Config) -> Check {
    let reason = format!("built in, {} runs in a pool of its own", config.class().name);
    if shown(&PURGE_THREAD, config) == "always" {
        return Err(no_effect(PURGE_THREAD.name, "always", reason));
    }
    let heap_params = [&SOFT_LIMIT, &SAMPLE_EVERY, &GUARD_EVERY];
    if let Some(param) = heap_params.into_iter().find(|param| config.get(param) != 0) {
        return Err(no_effect(param.name, &shown(param, config), reason));
    }
    Ok(())
}

/// A parameter's value, as a user would type it.
fn shown(param: &Param, config: &Config) -> String {
    param.kind.show(config.get(param)).to_string()
}

/// The library may be of another build, so what it cannot parse is taken from its own complaint.
pub(super) fn verify_preloaded() -> Check {
    // weir reads its settings at the first allocation.
    // SAFETY: frees the block that was just allocated.
    unsafe { libc::free(black_box(libc::malloc(1))) };
    let output = own_output()?;
    if let Some(line) = output.lines().find(|line| line.starts_with("weir: WEIR_CONF")) {
        return Err(format!("the library says: {}", line.trim_start_matches("weir: ")));
    }
    let config = parsable_settings();
    if let Some(alignment) = config.given(&ALIGNMENT)
        && alignment < MALLOC_ALIGNMENT
    {
        let reason = format!("malloc aligns every block to {MALLOC_ALIGNMENT}");
        return Err(no_effect(ALIGNMENT.name, &alignment.to_string(), reason));
    }
    check_used(&config)
}

fn parsable_settings() -> Config {
    let mut config = Config::new();
    config.set_all(&std::env::var("WEIR_CONF").unwrap_or_default(), |_| ());
    config
}

fn check_used(config: &Config) -> Check {
    if let Some(cause) = config.iter().find_map(|(param, _)| why_unused(param, config)) {
        return Err(cause);
    }
    if shown(&HUGE_PAGES, config) == "always" {
        require_transparent_huge_pages()
            .map_err(|reason| no_effect(HUGE_PAGES.name, "always", reason))?;
    }
    Ok(())
}
