//! What is read from the kernel about a tree of processes: all the descendants of this one.
//!
//! The reader is a launcher, which is a *subreaper*: an orphan becomes its child. So no process
//! leaves the tree, whether it is waited for or not, and even if it becomes a daemon.
//!
//! - An [`Accountant`] measures the tree's processor time and memory, cheaply enough for a timed run.
//! - A [`Census`] and a [`Tracer`] see each program and each crash. They are for untimed runs.

mod process;

mod tree;

mod cgroup;

mod cpu;

mod memory;

mod accountant;

mod census;

mod tracer;

mod ports;

mod users;

pub(crate) use accountant::{Accountant, Accounting, AccountingMethod, Budget, Usage};
pub(crate) use census::{Census, Crash, Execution, is_fault_signal, signal_name};
pub(crate) use cgroup::Cgroup;
pub(crate) use ports::{Listener, free_port, is_port_free, listener_on};
pub(crate) use process::Process;
pub(crate) use tracer::Tracer;
pub(crate) use tree::{Paused, descendants, kill_descendants, kill_strays};
pub(crate) use users::User;
