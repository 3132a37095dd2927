//! Tuning, gates, comparisons, history and replays: plans in, findings out.

pub(crate) mod diagnosis;
pub(crate) mod event_log;
pub(crate) mod regression;
pub(crate) mod trace;
pub(crate) mod tune;
