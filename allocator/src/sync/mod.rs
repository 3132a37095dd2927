//! How threads keep out of each other's way: the lock, the fork gate, and the protocols under them.
//!
//! Each protocol is generic over its atomic [`Word`](crate::word::Word), so that the loom models check the very code
//! that runs.

#[cfg(test)]
mod cache_models;
pub(crate) mod gate;
mod lock;
#[cfg(test)]
mod models;
mod once;
pub(crate) mod protocol;
mod stall;
#[cfg(feature = "lock-stats")]
mod times;

pub(crate) use lock::{Guard, Lock};
pub(crate) use once::OnceInPlace;
#[cfg(feature = "lock-stats")]
pub use times::LockTimes;
