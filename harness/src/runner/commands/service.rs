//! One trial of a service: a fresh server under each allocator, loaded in turns.
//!
//! A *round* is one run of the load, which is the user's client command. The rounds against one
//! server share its heap, its addresses and its state, so they are not independent. They only make
//! one trial more exact. Confidence intervals are taken over the trials.

use std::time::{Duration, Instant};

use super::instance::{Run, RunSettings};
use super::server::Server;
use crate::base::interrupt;
use crate::model::command::Service;
use crate::model::protocol::Fault;
use crate::runner::TrialSeed;
use crate::runner::launch_config::LaunchConfig;

/// How often the idle wait looks for Ctrl-C.
const INTERRUPT_POLL: Duration = Duration::from_millis(100);

/// Runs a server for each of `configs`, and gives their runs in the same order.
///
/// Only the server under load runs. The others are paused, so that their timers and background
/// threads take nothing from it, and each does its deferred work in its own time.
pub(super) fn run_in_turns(
    settings: RunSettings,
    service: &Service,
    configs: &[&LaunchConfig],
    seed: TrialSeed,
) -> Vec<Run> {
    let mut runs = Vec::new();
    let mut servers = Vec::new();
    for index in seed.starting_order(configs.len()) {
        match Server::start(settings, service, configs[index]) {
            Ok(server) => servers.push((index, server)),
            Err(fault) => runs.push((index, Run::failed(fault))),
        }
    }
    fastrand::Rng::with_seed(seed.seed).shuffle(&mut servers);
    for _ in 0..settings.plan.workload.warmup {
        each(&mut servers, Server::warm_up);
    }
    for _ in 0..service.rounds {
        each(&mut servers, Server::run_round);
        // Each server has every place in the order in turn, so that a steady drift falls on all
        // alike.
        if !servers.is_empty() {
            servers.rotate_left(1);
        }
    }

    // Nothing is timed now, so they can all be idle at once.
    each(&mut servers, Server::resume);
    if servers.iter().any(|(_, server)| !server.has_failed()) {
        sleep(service.idle);
    }
    each(&mut servers, Server::pause);
    each(&mut servers, Server::stop);

    runs.extend(servers.into_iter().map(|(index, server)| (index, server.finish())));
    runs.sort_by_key(|&(index, _)| index);
    runs.into_iter().map(|(_, run)| run).collect()
}

fn each<'a>(servers: &mut [(usize, Server<'a>)], step: fn(&mut Server<'a>) -> Result<(), Fault>) {
    for (_, server) in servers {
        server.attempt(step);
    }
}

/// Sleeps, but not through Ctrl-C.
fn sleep(length: Duration) {
    let start = Instant::now();
    while start.elapsed() < length && interrupt::status().is_none() {
        std::thread::sleep(length.saturating_sub(start.elapsed()).min(INTERRUPT_POLL));
    }
}
