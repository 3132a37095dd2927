//! A launcher: the worker that runs one command, server or hook, as its parent.
//!
//! A process's peak memory starts from its parent's, so the parent is this small process and not the
//! harness. It adopts the program's orphans, and so can account for every descendant. It outlives
//! the harness, however that dies, for long enough to end them all.
//!
//! A *hook* is a workload's `prepare`, `setup` or `cleanup`. Hooks and a service's load are
//! *helpers*: their processes are not accounted for.

mod output;
mod program;
mod reaper;
mod sampler;
mod spawn;

use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rustix::process::{getpid, set_child_subreaper, set_parent_process_death_signal};

use crate::base::interrupt;
use crate::model::launch::{Launch, LauncherOrder, LauncherReply};
use crate::model::protocol::{Channel, Fault, Order, Reply};
use crate::model::result::Status;
use crate::system::counters;
use program::RunningProgram;

/// How often a waiting launcher looks whether a signal has told it to end.
const SIGNAL_CHECK_PERIOD: Duration = Duration::from_millis(200);

/// Locks a mutex, even if a thread has panicked with it: the program must still be ended.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs the program as the harness orders, until the harness hangs up.
pub(super) fn serve(
    channel: &mut Channel,
    launch: &Launch,
    counters: &counters::Setup,
) -> Result<(), Fault> {
    set_child_subreaper(Some(getpid())).map_err(io::Error::from)?;
    // Other workers die with the harness. This one must stay to end the program.
    let _ = set_parent_process_death_signal(None);
    interrupt::catch();
    // Under weir's own name, `killall -9 weir` would end this process too, and leave the servers.
    // SAFETY: the name ends in a zero.
    unsafe { libc::prctl(libc::PR_SET_NAME, c"launcher".as_ptr()) };
    channel.socket().set_read_timeout(Some(SIGNAL_CHECK_PERIOD))?;
    // These fields describe a worker's allocator, and a launcher tests none in its own process.
    channel.send(&Reply::Ready { version: None, start_bytes: 0 })?;

    let cannot_start = |cause: io::Error| {
        let program = launch.words[0].display();
        Fault::new(Status::Crashed, format!("{program} cannot start: {cause}"))
    };
    // The program starts only at the first order, since its time counts from its start.
    let mut order = next_order(channel)?;
    let mut program = RunningProgram::start(launch, counters).map_err(cannot_start)?;
    loop {
        let harness = channel.socket();
        let reply = match order {
            LauncherOrder::Run(limit) => {
                LauncherReply::Progress { has_ended: program.run(limit, harness)? }
            }
            LauncherOrder::TakeTurn(length) => {
                LauncherReply::Progress { has_ended: program.take_turn(length, harness)? }
            }
            LauncherOrder::Poll => LauncherReply::Server(program.poll_server()),
            LauncherOrder::Pause => {
                let not_measured = || io::Error::other("a helper cannot be measured");
                let usage = program.pause().ok_or_else(not_measured)?;
                LauncherReply::Paused { usage, has_ended: program.has_server_ended() }
            }
            LauncherOrder::Resume => {
                program.resume();
                LauncherReply::Progress { has_ended: program.has_server_ended() }
            }
            LauncherOrder::Stop(limit) => {
                LauncherReply::Progress { has_ended: program.stop(limit, Some(harness))? }
            }
            LauncherOrder::Report => {
                LauncherReply::Report(Box::new(program.report().map_err(cannot_start)?))
            }
        };
        channel.send(&Reply::Launcher(reply))?;
        order = next_order(channel)?;
    }
}

fn next_order(channel: &mut Channel) -> io::Result<LauncherOrder> {
    while interrupt::status().is_none() {
        match channel.receive() {
            Ok(Order::Launcher(order)) => return Ok(order),
            Ok(other) => return Err(io::Error::other(format!("a launcher cannot {other:?}"))),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
    }
    Err(io::Error::other("the launcher was told to end by a signal"))
}
