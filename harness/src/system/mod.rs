//! What is read from the machine: its description, counters and malloc libraries.

pub(crate) mod counters;
pub(crate) mod libraries;
pub(crate) mod machine;
