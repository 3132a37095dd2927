//! A worker: a fresh process that runs one trial under one allocator, or launches one command.

pub(crate) mod allocators;
mod launcher;
mod memory;
mod session;

use std::os::fd::FromRawFd;
use std::os::unix::net::UnixStream;
use std::process::ExitCode;

use weir_workloads::{Hollow, PatternSet};

pub(crate) use session::Session;

use crate::harness::Registry;
use crate::model::protocol::{Channel, Fault, Heap, Reply, Request, VERSION, Work};
use crate::system::libraries::verify_own_malloc;
use crate::system::machine;
use crate::worker::allocators::Preloaded;

/// The first argument, which makes the program a worker.
pub(crate) const ARGUMENT: &str = "__worker";

pub(crate) fn main<S: PatternSet>(registry: Registry) -> ExitCode {
    let start_bytes = machine::bytes_in("/proc/self/smaps_rollup", "Anonymous").unwrap_or(0);
    // SAFETY: nothing else in a worker uses its standard input.
    let mut channel = Channel::new(unsafe { UnixStream::from_raw_fd(0) });
    if let Err(fault) = serve::<S>(registry, &mut channel, start_bytes) {
        let _ = channel.send(&Reply::Failed(fault));
    }
    // SAFETY: ends the process. Destructors would run a suspect allocator once more.
    unsafe { libc::_exit(0) }
}

fn serve<S: PatternSet>(
    registry: Registry,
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
    let Request { counters, work, .. } =
        serde_json::from_value(request).map_err(Fault::not_loaded)?;
    let (heap, job) = match work {
        Work::Command(launch) => return launcher::serve(channel, &launch, &counters),
        Work::Probe(heap) => (heap, None),
        Work::Job(heap, job, pass) => (heap, Some((*job, pass))),
    };
    let session = &mut Session {
        channel,
        counters,
        job,
        start_bytes,
        version: None,
        options: Default::default(),
    };
    match heap {
        Heap::Hollow => session.run::<S, _>(Hollow, |_, _| ()),
        Heap::Preloaded { library, options } => {
            verify_own_malloc(Some(&library)).map_err(Fault::not_loaded)?;
            session.options = options;
            Preloaded::serve::<S>(library, session)
        }
        Heap::Builtin { name, options } => {
            verify_own_malloc(None).map_err(Fault::not_loaded)?;
            session.options = options;
            let found = registry.allocators.into_iter().find(|(about, _)| about.name == name);
            found
                .ok_or_else(|| Fault::not_loaded(format!("this build has no allocator `{name}`")))?
                .1(session)
        }
    }
}
