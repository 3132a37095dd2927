//! What is known of an allocator's settings without running it: which allocator each environment
//! variable belongs to, and which of weir's parameters have no effect. Everything else is checked
//! by asking the running allocator, in `worker::options`.

use weir_alloc::classes::Msc;
use weir_alloc::params::{BUFFER_SIZE, BUFFERED, CACHE_SIZE, Config, Param};
use weir_alloc::pool::PoolClass;

/// The variable that a jemalloc library reads.
pub(crate) const JEMALLOC_LIBRARY_VARIABLE: &str = "MALLOC_CONF";
/// The one that the built-in jemalloc reads, since its crate puts a prefix on all names.
pub(crate) const JEMALLOC_BUILTIN_VARIABLE: &str = "_RJEM_MALLOC_CONF";

/// The variables that are older names of glibc's tunables, with those tunables.
pub(crate) const GLIBC_ALIASES: &[(&str, &str)] = &[
    ("MALLOC_ARENA_MAX", "glibc.malloc.arena_max"),
    ("MALLOC_ARENA_TEST", "glibc.malloc.arena_test"),
    ("MALLOC_CHECK_", "glibc.malloc.check"),
    ("MALLOC_MMAP_MAX_", "glibc.malloc.mmap_max"),
    ("MALLOC_MMAP_THRESHOLD_", "glibc.malloc.mmap_threshold"),
    ("MALLOC_PERTURB_", "glibc.malloc.perturb"),
    ("MALLOC_TOP_PAD_", "glibc.malloc.top_pad"),
    ("MALLOC_TRIM_THRESHOLD_", "glibc.malloc.trim_threshold"),
];

/// Which kind of settings an allocator takes. A built-in copy and a library are of one family.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Family {
    Weir,
    Glibc,
    Jemalloc,
    Mimalloc,
    Other,
}

impl Family {
    /// The family whose allocators this variable sets. `None` for any other variable.
    pub fn of_variable(name: &str, value: &str) -> Option<Self> {
        match name {
            "WEIR_CONF" => Some(Self::Weir),
            JEMALLOC_LIBRARY_VARIABLE | JEMALLOC_BUILTIN_VARIABLE => Some(Self::Jemalloc),
            // Other tunables, such as those of threads, hold under any allocator.
            "GLIBC_TUNABLES" if value.contains("glibc.malloc.") => Some(Self::Glibc),
            _ if GLIBC_ALIASES.iter().any(|(alias, _)| *alias == name) => Some(Self::Glibc),
            _ if mimalloc_option(name).is_some() => Some(Self::Mimalloc),
            _ => None,
        }
    }
}

/// The option of mimalloc that a variable of this name would set. It reads them in any letter case.
pub(crate) fn mimalloc_option(variable: &str) -> Option<String> {
    variable.to_ascii_lowercase().strip_prefix("mimalloc_").map(str::to_owned)
}

/// Why `param` makes no difference beside the other values of `config`, if it makes none.
pub(crate) fn why_unused(param: &Param, config: &Config) -> Option<String> {
    let name = param.name;
    let is_of_buffers = name == BUFFER_SIZE.name || name == CACHE_SIZE.name;
    if is_of_buffers && config.get(&BUFFERED) == 0 {
        return Some(format!("`{name}` has no effect with `buffered: false`"));
    }
    let class = config.class().name;
    if name == CACHE_SIZE.name && class != Msc::NAME {
        return Some(format!("`{name}` has no effect on {class}, which has no thread cache"));
    }
    if !config.params().any(|accepted| accepted.name == name) {
        return Some(format!("`{name}` is no parameter of {class}"));
    }
    None
}

/// A copy of `config` without the parameters that make no difference.
pub(crate) fn without_unused(config: &Config) -> Config {
    let mut used = Config::new();
    for (param, value) in config.iter().filter(|(param, _)| why_unused(param, config).is_none()) {
        used = used.with(param, value).expect("the value comes from another configuration");
    }
    used
}
