//! Tuning, gates, comparisons, history and replays: plans in, findings out.

pub(crate) mod event_log;
pub(crate) mod track;
pub(crate) mod tune;
