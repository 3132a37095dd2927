//! The description of a workload: plain data, which reads no file and runs nothing.
//!
//! The harness builds a [`Workload`] from each entry of a suite, the user's YAML file of
//! benchmarks. A *key* is one of the settings of such an entry. `Job::load` validates the result.

mod info;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

pub(crate) use info::check_range;
pub use info::{Key, KeyKind, PatternInfo};

/// The most threads that a workload may have at once.
pub const MAX_THREADS: usize = 1024;
/// The most allocations that a pattern may ask of one thread.
pub const MAX_OPS: u64 = 1_000_000_000_000;
/// The most blocks that a pattern may keep alive in one thread.
pub const MAX_LIVE: u64 = 1_000_000_000;
/// The most times that a trace may be replayed.
pub(crate) const MAX_REPEAT: u64 = 1_000_000;
/// The largest block, in bytes.
pub const MAX_BLOCK_SIZE: u64 = 2 << 30;

/// What to run. Start from [`Workload::pattern`] or [`Workload::trace`], and change the fields.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Workload {
    /// Where the operations come from. A trace ignores `threads`, `ops`, `live` and `sizes`.
    pub source: Source,
    /// Threads that run at once.
    pub threads: usize,
    /// Allocations by each allocating thread.
    pub ops: u64,
    /// Blocks that each thread keeps alive.
    pub live: u64,
    /// The sizes of the blocks.
    pub sizes: Sizes,
    /// Decides every random choice, and so the checksum.
    pub seed: u64,
}

/// Where a workload's operations come from.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Source {
    /// A synthetic pattern.
    Pattern {
        /// Its [`PatternInfo::name`].
        name: String,
        /// The values of its own [`PatternInfo::keys`]. One that is left out has its default.
        keys: BTreeMap<String, Value>,
    },
    /// A recording of a real program.
    Trace {
        /// The file, in any format and compression that weir reads.
        path: PathBuf,
        /// How many times it is replayed.
        repeat: u64,
    },
}

/// The five forms of a suite's `sizes`. Sizes are in bytes, and ranges include both ends.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[expect(missing_docs, reason = "the fields' names say it all")]
pub enum Sizes {
    /// One size.
    Fixed(u64),
    /// Every size in the range is as likely as any other.
    Uniform { min: u64, max: u64 },
    /// Log-uniform: a size from 16 to 32 is as likely as one from 1024 to 2048.
    Log { min: u64, max: u64 },
    /// Sizes, each with its weight.
    Weights(Vec<(u64, f64)>),
    /// A CSV file of size, allocation rate and live count.
    Profile(PathBuf),
}

/// The value of a key that only some patterns have.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Value {
    /// A count, or a size in bytes.
    Number(u64),
    /// One of a key's choices.
    Word(String),
}

impl Workload {
    /// A pattern with all its defaults.
    pub fn pattern(info: &PatternInfo) -> Self {
        let keys = info.keys.iter().map(|key| (key.name.to_owned(), key.default())).collect();
        Self {
            source: Source::Pattern { name: info.name.to_owned(), keys },
            threads: info.threads,
            ops: info.ops,
            live: info.live,
            sizes: info.sizes.clone(),
            seed: 0,
        }
    }

    /// A trace, replayed `repeat` times.
    pub fn trace(path: impl Into<PathBuf>, repeat: u64) -> Self {
        let source = Source::Trace { path: path.into(), repeat };
        // A trace ignores these values, so they need only be valid.
        Self { source, threads: 1, ops: 1, live: 1, sizes: Sizes::Fixed(1), seed: 0 }
    }

    /// The workload to run in place of this trace, when its file turns out to be a size profile.
    ///
    /// A profile has no events to replay, so it becomes `churn` with the profile's sizes and
    /// lifetimes.
    pub(crate) fn as_churn_on(&self, profile: &Path, repeat: u64) -> Self {
        let churn = Self::pattern(&PatternInfo::new("churn", ""));
        Self {
            sizes: Sizes::Profile(profile.into()),
            ops: churn.ops * repeat,
            seed: self.seed,
            ..churn
        }
    }

    /// Sets one of the pattern's own keys, for [`Job::load`](crate::Job::load) to check.
    /// A trace has none, and is left as it is.
    pub fn set(&mut self, key: &str, value: Value) {
        if let Source::Pattern { keys, .. } = &mut self.source {
            keys.insert(key.to_owned(), value);
        }
    }

    /// The value of one of the pattern's own keys.
    pub fn get(&self, key: &str) -> Option<&Value> {
        match &self.source {
            Source::Pattern { keys, .. } => keys.get(key),
            Source::Trace { .. } => None,
        }
    }
}
