//! Checks the parameters in `WEIR_CONF`, which may hold more than the suite's reader has seen: the
//! user can set that variable too.

use std::hint::black_box;

use weir_alloc::classes::ALIGNMENT;
use weir_alloc::params::{Config, HUGE_PAGES};

use super::{Check, no_effect, own_output, require_transparent_huge_pages};
use crate::model::suite::why_unused;
use crate::worker::allocators::MALLOC_ALIGNMENT;

/// The built-in weir refuses an entry that it cannot parse when it is set up.
pub(super) fn verify_builtin() -> Check {
    check_used(&parsable_settings())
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
    let huge_pages = HUGE_PAGES.kind.show(config.get(&HUGE_PAGES)).to_string();
    if huge_pages == "always" {
        require_transparent_huge_pages()
            .map_err(|reason| no_effect(HUGE_PAGES.name, &huge_pages, reason))?;
    }
    Ok(())
}
