//! Tests of the collected pool, `ams`: nothing that is reachable is lost, and all else is reclaimed.
//!
//! `client` has the object format and the helpers that the other modules share.

mod client;
mod events;
mod faults;
mod fork;
mod marking;
mod ranks;
mod reservations;
mod stress;
