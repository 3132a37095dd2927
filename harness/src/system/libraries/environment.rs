//! Finds the environment variables that configure an allocator. If workers inherited them from the
//! user's shell, a result would show other settings than its suite says.

/// Settings that are known by their whole name.
const NAMES: &[&str] =
    &["LD_PRELOAD", "GLIBC_TUNABLES", "WEIR_CONF", "HEAPPROFILE", "HEAPCHECK", "SCUDO_OPTIONS"];

/// `MALLOC_` covers jemalloc's `MALLOC_CONF` and glibc's `MALLOC_ARENA_MAX` and the like.
const PREFIXES: &[&str] = &["MALLOC_", "MIMALLOC_", "TCMALLOC_", "SNMALLOC_", "TBB_MALLOC_"];

/// The names of the allocator settings in this process's environment, sorted.
///
/// Remove each from a worker's or a command's environment, and tell the user once.
pub fn inherited_settings() -> Vec<String> {
    let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    let mut settings: Vec<_> = names.filter(|name| is_allocator_setting(name)).collect();
    settings.sort();
    settings
}

/// Whether a variable of this name changes some allocator.
pub fn is_allocator_setting(name: &str) -> bool {
    NAMES.contains(&name)
        || PREFIXES.iter().any(|prefix| name.starts_with(prefix))
        // A jemalloc that was built with a prefix reads, say, `_RJEM_MALLOC_CONF`.
        || name.ends_with("_MALLOC_CONF")
        // mimalloc takes its names in any letter case.
        || name.to_uppercase().starts_with("MIMALLOC_")
}
