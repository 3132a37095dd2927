//! Replays an event log, for `weir replay`.
//!
//! An event log is a text file in which an arena has recorded each call made to it and to its pools
//! (see `docs/formats.md`). A replay makes the same calls, in order, on a new arena, and reports
//! each pool's final figures beside the logged ones. With other parameters, it shows what they
//! would change.

mod arguments;
mod collected;
mod file;
mod held_point;
mod live_objects;
mod pools;
mod replayer;

use serde::Serialize;
use weir_alloc::PoolStats;
use weir_alloc::classes::Collections;

pub(crate) use file::{Replay, replay};
pub(crate) use replayer::Replayer;

/// A pool's sizes and the traffic through its buffers, in bytes. JSON has them as a list, in this
/// order.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(into = "[u64; 6]")]
pub(crate) struct PoolFigures {
    total_size: u64,
    free_size: u64,
    /// Put into the program's buffers. `emptied` is what came back from them unused.
    filled: u64,
    emptied: u64,
    /// The same two counts, for the pool's internal buffers.
    filled_internal: u64,
    emptied_internal: u64,
}

impl PoolFigures {
    /// The figures' names for people, in the order of the list.
    pub const NAMES: [&str; 6] =
        ["total", "free", "filled", "emptied", "filled int.", "emptied int."];
}

impl From<PoolStats> for PoolFigures {
    fn from(stats: PoolStats) -> Self {
        Self {
            total_size: stats.total_size as u64,
            free_size: stats.free_size as u64,
            filled: stats.counts.fill_mutator,
            emptied: stats.counts.empty_mutator,
            filled_internal: stats.counts.fill_internal,
            emptied_internal: stats.counts.empty_internal,
        }
    }
}

impl From<PoolFigures> for [u64; 6] {
    fn from(figures: PoolFigures) -> Self {
        [
            figures.total_size,
            figures.free_size,
            figures.filled,
            figures.emptied,
            figures.filled_internal,
            figures.emptied_internal,
        ]
    }
}

/// The collections of a collected pool.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub(crate) struct CollectionFigures {
    pub count: u64,
    /// Commits that a collection made fail.
    pub failed_commits: u64,
    /// What the last collection kept.
    pub kept_bytes: u64,
}

impl From<Collections> for CollectionFigures {
    fn from(collections: Collections) -> Self {
        Self {
            count: collections.count,
            failed_commits: collections.failed_commits,
            kept_bytes: collections.kept_bytes as u64,
        }
    }
}

/// A pool's collections in the log, and in the replay.
#[derive(Clone, Copy, Serialize)]
pub(crate) struct Compared {
    pub logged: CollectionFigures,
    pub replayed: CollectionFigures,
}

/// A pool's figures at the moment it was dropped, or at the end of the log.
#[derive(Serialize)]
pub(crate) struct Ending {
    /// The pool's number in the log.
    pub pool: u64,
    pub class: &'static str,
    /// `None` if the log ends before the pool is dropped.
    pub logged: Option<PoolFigures>,
    pub replayed: PoolFigures,
    /// `None` for a manual pool.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub collections: Option<Compared>,
}

impl Ending {
    fn matches_log(&self) -> bool {
        let collections_match =
            self.collections.is_none_or(|compared| compared.logged == compared.replayed);
        self.logged == Some(self.replayed) && collections_match
    }
}
