//! Suites, plans, results and the protocol: data and its validation.

pub(crate) mod plan;
pub(crate) mod process_end;
pub(crate) mod protocol;
pub(crate) mod registry;
pub(crate) mod resource;
pub(crate) mod result;
pub(crate) mod suite;
