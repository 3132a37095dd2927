//! The worker: the process in which a trial is measured.
//!
//! For each trial of each allocator, the harness starts its own program again with [`ARGUMENT`], so
//! that every measurement begins with a fresh heap. The two talk over a socket, as
//! `model::protocol` describes. A worker serves one request, which is one of:
//!
//! - a job: run a workload in this process, on one allocator (see [`session`]);
//! - a thread: the same, but only one of the workload's threads, while other workers run the rest;
//! - a probe: only check that an allocator loads with its options (see [`options`]);
//! - a command: run and measure another program (see [`launcher`]).

pub(crate) mod allocators;
mod launcher;
mod locks;
mod memory;
pub(crate) mod options;
mod session;

use std::os::fd::FromRawFd;
use std::os::unix::net::UnixStream;
use std::process::ExitCode;

use weir_workloads::{NullHeap, PatternSet};

pub(crate) use session::Session;

use crate::model::protocol::{
    AllocatorChoice, Channel, Fault, Pass, Reply, Request, RequestKind, VERSION,
};
use crate::system::barrier::Barrier;
use crate::system::libraries::verify_own_malloc;
use crate::system::machine;
use crate::worker::allocators::{BuiltinAllocators, Preloaded};

/// The first argument, which makes the program a worker.
pub(crate) const ARGUMENT: &str = "__worker";

/// A worker's `main`, with the patterns `S`. It ends the process itself, and so never returns.
pub(crate) fn main<S: PatternSet>(mut allocators: BuiltinAllocators) -> ExitCode {
    // Read first, so that it shows what an allocator took while it was loaded.
    let start_bytes = machine::bytes_in("/proc/self/smaps_rollup", "Anonymous").unwrap_or(0);
    // SAFETY: nothing else in a worker uses its standard input.
    let mut channel = Channel::new(unsafe { UnixStream::from_raw_fd(0) });
    if let Err(fault) = serve::<S>(&mut allocators, &mut channel, start_bytes) {
        // If the harness has gone, there is nobody left to tell.
        let _ = channel.send(&Reply::Failed(fault));
    }
    // SAFETY: ends the process. Destructors would run a suspect allocator once more.
    unsafe { libc::_exit(0) }
}

/// Reads the request. Its version is checked first, because the harness may be another build of
/// weir, whose request would fail to parse with a misleading error.
fn receive_request(channel: &mut Channel) -> Result<Request, Fault> {
    let request: serde_json::Value = channel.receive()?;
    if request["protocol"] != VERSION {
        return Err(Fault::not_loaded(format!(
            "this build of weir speaks protocol {VERSION}, not {}",
            request["protocol"]
        )));
    }
    serde_json::from_value(request).map_err(Fault::not_loaded)
}

/// Receives the one request and carries it out.
fn serve<S: PatternSet>(
    allocators: &mut BuiltinAllocators,
    channel: &mut Channel,
    start_bytes: u64,
) -> Result<(), Fault> {
    let Request { counters, cpus, kind, .. } = receive_request(channel)?;
    let mut barrier = None;
    let (allocator, job) = match kind {
        RequestKind::Command(launch) => {
            return launcher::serve(channel, &launch, &counters);
        }
        RequestKind::Probe(allocator) => (allocator, None),
        RequestKind::Job(allocator, job, pass) => (allocator, Some((*job, pass))),
        RequestKind::Thread(allocator, job, spec) => {
            barrier = Some(Barrier::open(spec.barrier.as_ref(), job.threads() as u32)?);
            let Some(job) = job.only_thread(spec.index) else {
                return Err(Fault::unsupported("the workload cannot run as processes"));
            };
            (allocator, Some((job, Pass::Timed { slices: spec.slices })))
        }
    };
    match &allocator {
        AllocatorChoice::Null => Ok(()),
        AllocatorChoice::Preloaded { library, .. } => verify_own_malloc(Some(library)),
        AllocatorChoice::Builtin { .. } => verify_own_malloc(None),
    }
    .map_err(Fault::not_loaded)?;
    let is_probe = job.is_none();
    if is_probe {
        options::verify(&allocator)?;
    }
    let session = &mut Session {
        channel,
        counters,
        job,
        barrier,
        read_locks: None,
        start_bytes,
        version: None,
        cpus,
    };
    match allocator {
        AllocatorChoice::Null => session.run::<S, _>(NullHeap),
        AllocatorChoice::Preloaded { library, .. } => Preloaded::serve::<S>(library, session),
        AllocatorChoice::Builtin { name, .. } => allocators.serve(&name, session),
    }
}
