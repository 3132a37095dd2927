//! The work behind the commands that reach a conclusion: tuning, regression checks, replays of
//! event logs, advice on a trace, and the diagnosis of a machine.
//!
//! This layer takes plans and results and returns findings. It prints nothing: `render` formats
//! them.

pub(crate) mod advice;
pub(crate) mod diagnosis;
pub(crate) mod event_log;
pub(crate) mod heap_profile;
pub(crate) mod regression;
pub(crate) mod standings;
pub(crate) mod trace;
pub(crate) mod tune;
