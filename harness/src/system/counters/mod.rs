//! Event counts: from the processor, from the kernel, or simulated by callgrind.
//!
//! 1. The harness calls [`Setup::choose`] once, stores it in the result and sends it to each worker.
//! 2. A worker opens a [`Meter`] and brackets each timed slice with `start` and `stop`. A command's
//!    launcher opens a [`ChildMeter`] instead. Either gives a [`Reading`].
//! 3. If the source is [`CounterSource::Simulated`], the harness runs the trial again in a
//!    [`Simulation`], throws that run's times away, and adds its counts with [`Counts::fill_from`].

mod callgrind;
mod client_request;
mod event;
mod hardware;
mod known_work;
mod meaning;
mod meter;
mod setup;
mod software;
mod units;

pub(crate) use callgrind::Totals;
pub use callgrind::{Scope, Simulation, valgrind_version};
pub use event::{Counts, Event};
pub use meter::{ChildMeter, Meter};
pub use setup::{CounterSource, Mode, Setup};

#[cfg(test)]
mod tests;
