//! The harness's data and its validation: suites, plans, results, and the messages between the
//! harness and its workers.

pub(crate) mod command;
pub(crate) mod command_plan;
pub(crate) mod heap_profile;
pub(crate) mod launch;
pub(crate) mod metric;
pub(crate) mod plan;
pub(crate) mod process_end;
pub(crate) mod protocol;
pub(crate) mod registry;
pub(crate) mod resource;
pub(crate) mod result;
pub(crate) mod suite;
