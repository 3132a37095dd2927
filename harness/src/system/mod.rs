//! What is read from the machine: its description, counters, processes and malloc libraries.

pub(crate) mod barrier;
pub(crate) mod cgroups;
pub(crate) mod counters;
pub(crate) mod huge_pages;
pub(crate) mod libraries;
pub(crate) mod machine;
#[cfg(test)]
pub(crate) mod made_up;
pub(crate) mod processes;
pub(crate) mod symbols;
pub(crate) mod sysfs;
pub(crate) mod topology;
