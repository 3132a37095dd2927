//! What is read from the machine: its description, counters, processes and malloc libraries.

pub(crate) mod barrier;
pub(crate) mod counters;
pub(crate) mod libraries;
pub(crate) mod machine;
pub(crate) mod processes;
