//! Reading how near the process is to its soft limit: `soft_limit`, or else its cgroup's limit. The
//! arena decides what follows from that, in `arena/headroom.rs`.

use super::process::Process;
use super::shards::ARENA;
use crate::os::{self, MemoryLimit};
use crate::params::SOFT_LIMIT;

/// Reads the limit, and tells the arena. Says whether the process is near it.
pub(super) fn read_limit() -> bool {
    let limit = match Process::get().config.size(&SOFT_LIMIT) {
        0 => os::cgroup_limit(),
        limit => {
            let used = os::anonymous_resident_size().unwrap_or_else(|| ARENA.stats().committed);
            Some(MemoryLimit { limit, used })
        }
    };
    ARENA.set_soft_limit(limit)
}

/// Reads the limit again if there was one, since other processes may have used its room.
pub(super) fn read_limit_if_any() {
    if ARENA.has_soft_limit() {
        read_limit();
    }
}
