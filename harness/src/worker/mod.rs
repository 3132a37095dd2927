//! A worker: a fresh process that runs one trial under one allocator, or launches one command.

pub(crate) mod allocators;
mod launcher;
mod memory;
mod session;

use std::os::fd::FromRawFd;
use std::os::unix::net::UnixStream;
use std::process::ExitCode;

use weir_workloads::{NullHeap, PatternSet};

pub(crate) use session::Session;

use crate::model::protocol::{
    AllocatorChoice, Channel, Fault, Reply, Request, RequestKind, VERSION,
};
use crate::system::libraries::verify_own_malloc;
use crate::system::machine;
use crate::worker::allocators::{BuiltinAllocators, Preloaded};

/// The first argument, which makes the program a worker.
pub(crate) const ARGUMENT: &str = "__worker";

pub(crate) fn main<S: PatternSet>(mut allocators: BuiltinAllocators) -> ExitCode {
    let start_bytes = machine::bytes_in("/proc/self/smaps_rollup", "Anonymous").unwrap_or(0);
    // SAFETY: nothing else in a worker uses its standard input.
    let mut channel = Channel::new(unsafe { UnixStream::from_raw_fd(0) });
    if let Err(fault) = serve::<S>(&mut allocators, &mut channel, start_bytes) {
        let _ = channel.send(&Reply::Failed(fault));
    }
    // SAFETY: ends the process. Destructors would run a suspect allocator once more.
    unsafe { libc::_exit(0) }
}

fn serve<S: PatternSet>(
    allocators: &mut BuiltinAllocators,
    channel: &mut Channel,
    start_bytes: u64,
) -> Result<(), Fault> {
    let request: serde_json::Value = channel.receive()?;
    if request["protocol"] != VERSION {
        return Err(Fault::not_loaded(format!(
            "this build of weir speaks protocol {VERSION}, not {}",
            request["protocol"]
        )));
    }
    let Request { counters, kind, .. } =
        serde_json::from_value(request).map_err(Fault::not_loaded)?;
    let (allocator, job) = match kind {
        RequestKind::Command(command_spec) => {
            return launcher::serve(channel, &command_spec, &counters);
        }
        RequestKind::Probe(allocator) => (allocator, None),
        RequestKind::Job(allocator, job, pass) => (allocator, Some((*job, pass))),
    };
    let session = &mut Session {
        channel,
        counters,
        job,
        start_bytes,
        version: None,
        options: Default::default(),
    };
    match allocator {
        AllocatorChoice::Null => session.run::<S, _>(NullHeap, |_, _| ()),
        AllocatorChoice::Preloaded { library, options } => {
            verify_own_malloc(Some(&library)).map_err(Fault::not_loaded)?;
            session.options = options;
            Preloaded::serve::<S>(library, session)
        }
        AllocatorChoice::Builtin { name, options } => {
            verify_own_malloc(None).map_err(Fault::not_loaded)?;
            session.options = options;
            allocators.serve(&name, session)
        }
    }
}
