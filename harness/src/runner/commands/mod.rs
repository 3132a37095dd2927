//! Runs the workloads that are real programs: commands, and services with their loads.
//!
//! Each allocator first has one run that is *watched* and not timed (`watch`), which `proof` and
//! `crashes` judge. The timed runs follow (`command`, `service`), and `doubts` compares them with it.
//! Every program runs below a launcher of its own, which accounts for it and ends it.

mod launcher;

mod instance;

mod command;

mod server;

mod service;

mod proof;

mod crashes;

mod doubts;

mod watch;

mod session;

pub(crate) use session::Findings;
pub(super) use session::{CommandSession, Contender, SessionSettings};
