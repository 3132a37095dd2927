//! The general parameters: those of the arena, of buffers and of thread caches, which apply whatever
//! the pool class. `docs/pools.md` explains them to users.
//!
//! The arguments of each declaration are its name, its unit and range, its default, and its help.
//! `searched` gives the part of the range that the tuner tries.

use super::{Kind, Param, WHOLE};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

/// The low-memory reservoir's limit. See [`Config`](super::Config) for how to set it.
pub static RESERVOIR: Param = Param::new(
    "reservoir",
    Kind::Size(0, 1 << 40),
    0,
    "Memory kept for allocations that have a permit",
);

/// The arena's commit limit. See [`Config`](super::Config) for how to set it.
pub static COMMIT_LIMIT: Param = Param::new(
    "commit_limit",
    Kind::Size(0, 1 << 47),
    0,
    "The most memory to hold, metadata included; 0 is no limit",
);

/// How long free memory stays with the arena. See [`Config`](super::Config) for how to set it.
pub static PURGE_DELAY: Param = Param::new(
    "purge_delay",
    Kind::Millis(0, 86_400_000),
    2000,
    "How long free memory waits before it goes back to the system",
)
.searched(10, 60_000);

/// Whether a thread of weir's own purges. See [`Config`](super::Config) for how to set it.
pub static PURGE_THREAD: Param = Param::new(
    "purge_thread",
    Kind::Choice(&["auto", "always", "never"]),
    0,
    "A thread that gives memory back while the program is idle; auto if the program has threads",
);

/// The memory near which nothing free is kept. See [`Config`](super::Config) for how to set it.
pub static SOFT_LIMIT: Param = Param::new(
    "soft_limit",
    Kind::Size(0, 1 << 47),
    0,
    "Resident memory near which no free memory is kept; 0 is the cgroup's limit",
);

/// When to ask for transparent huge pages. See [`Config`](super::Config) for how to set it.
pub static HUGE_PAGES: Param = Param::new(
    "huge_pages",
    Kind::Choice(&["auto", "always", "never"]),
    0,
    "Transparent huge pages; auto asks for them once the heap is large",
)
.searched(0, 2);

/// The heap's size at which huge pages stop. See [`Config`](super::Config) for how to set it.
pub static HUGE_PAGES_LIMIT: Param = Param::new(
    "huge_pages_limit",
    Kind::Size(0, 1 << 47),
    0,
    "The heap's size beyond which huge_pages:auto asks for small pages; 0 is no limit",
);

/// The spare memory that a growing heap keeps. See [`Config`](super::Config) for how to set it.
pub static SPARE_RATIO: Param = Param::new(
    "spare_ratio",
    Kind::Ratio,
    WHOLE / 2,
    "How far free memory that fits no request may swell the heap beyond its peak",
)
.searched(0, WHOLE);

/// Size classes that are fitted to a program. See [`Config`](super::Config) for how to set it.
pub static SIZE_CLASSES: Param =
    Param::new("size_classes", Kind::SizeClasses, 0, "Further size classes for C and C++");

/// Whether threads allocate through buffers. See [`Config`](super::Config) for how to set it.
pub static BUFFERED: Param = Param::new(
    "buffered",
    Kind::Flag,
    1,
    "Allocate through a buffer for each thread, not from the shared pool",
)
.searched(0, 1);

/// How much a buffer takes from its pool at once. See [`Config`](super::Config) for how to set it.
pub static BUFFER_SIZE: Param = Param::new(
    "buffer_size",
    Kind::Size(64, 64 * MIB),
    64 * KIB,
    "The most that a buffer takes from its pool at once",
)
.searched(KIB, MIB);

/// The bound on a thread's cache. See [`Config`](super::Config) for how to set it.
pub static CACHE_SIZE: Param = Param::new(
    "cache_size",
    Kind::Size(KIB, 16 * MIB),
    64 * KIB,
    "The most that a thread's cache holds of one size class",
)
.searched(4 * KIB, 4 * MIB);

/// The largest block in a thread's cache. See [`Config`](super::Config) for how to set it.
pub static MAX_CACHED_BLOCK: Param = Param::new(
    "max_cached_block",
    Kind::Size(64, 64 * KIB),
    64 * KIB,
    "The largest block that a thread's cache holds",
)
.searched(KIB, 64 * KIB);

/// The rate of the heap profile. See [`Config`](super::Config) for how to set it.
pub static SAMPLE_EVERY: Param = Param::new(
    "sample_every",
    Kind::Size(0, 1 << 40),
    0,
    "The mean bytes between samples of the heap profile; 0 is off",
);

/// The signal that asks for a heap profile. See [`Config`](super::Config) for how to set it.
pub static PROFILE_SIGNAL: Param = Param::new(
    "profile_signal",
    Kind::Choice(&["none", "usr1", "usr2", "urg"]),
    0,
    "The signal at which a heap profile is written beside profile_file",
);

/// The rate of guarded blocks. See [`Config`](super::Config) for how to set it.
pub static GUARD_EVERY: Param = Param::new(
    "guard_every",
    Kind::Size(0, 1 << 40),
    0,
    "The mean bytes between blocks that get guard pages; 0 is off",
);

/// The statistics to print at exit. See [`Config`](super::Config) for how to set it.
pub static PRINT_STATISTICS: Param = Param::new(
    "print_statistics",
    Kind::Choice(&["never", "text", "json"]),
    0,
    "How to print the heap's statistics on standard error at exit",
);

/// The parameters that do not belong to a pool class. [`Config::params`](super::Config::params)
/// lists them with those of one.
pub static GENERAL: &[&Param] = &[
    &BUFFERED,
    &BUFFER_SIZE,
    &CACHE_SIZE,
    &PURGE_DELAY,
    &HUGE_PAGES,
    &RESERVOIR,
    &COMMIT_LIMIT,
    &PURGE_THREAD,
    &SOFT_LIMIT,
    &SAMPLE_EVERY,
    &PROFILE_SIGNAL,
    &GUARD_EVERY,
    &PRINT_STATISTICS,
    &HUGE_PAGES_LIMIT,
    &SPARE_RATIO,
    &MAX_CACHED_BLOCK,
    &SIZE_CLASSES,
];
