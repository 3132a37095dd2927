//! weir as an allocator under test. `WEIR_CONF` chooses its pool class and parameters.
//!
//! The default class, `msc`, is measured through weir's global allocator, as programs use it. Any
//! other class gets a pool of its own, behind one of the adapters in `pools` and `collected`. So does
//! `msc` with `pool.private`.

use weir_alloc::classes::{ALIGNMENT, Mbr, Mfs, Msc, Mvff, Mvt, PRIVATE, UNIT_SIZE};
use weir_alloc::params::{BUFFERED, Config};
use weir_alloc::pool::PoolClass;
use weir_alloc::{Arena, PoolStats};
use weir_workloads::{GlobalThread, Heap, Needs, PatternSet};

use super::Allocator;
use super::collected::CollectedHeap;
use super::pools::{BufferedHeap, DirectHeap};
use crate::model::protocol::Fault;
use crate::model::registry::AllocatorInfo;
use crate::model::result::{LOCK_STATS_MARK, Trial};
use crate::worker::Session;
use crate::worker::locks::ReadLocks;

/// The alignment of `malloc`'s blocks, which recorded traces ask for.
pub(in crate::worker) const MALLOC_ALIGNMENT: u64 = 16;
/// `mfs` rounds its unit up to a multiple of this, and to at least [`MFS_MIN_UNIT`].
const MFS_UNIT_MULTIPLE: u64 = 8;
const MFS_MIN_UNIT: u64 = 16;

/// Reads the totals of the global allocator's locks, in a build that keeps them.
#[cfg(feature = "lock-stats")]
const READ_LOCKS: Option<ReadLocks> = Some(|| {
    let (arena, shards_waited) = weir_alloc::raw::lock_times();
    crate::model::result::LockTotals {
        holdings: arena.holdings,
        held_ns: arena.held_ns,
        waited_ns: arena.waited_ns,
        shards_waited_ns: shards_waited.as_nanos() as u64,
    }
});
#[cfg(not(feature = "lock-stats"))]
const READ_LOCKS: Option<ReadLocks> = None;

pub(super) struct Weir;

// SAFETY: any thread may free a block of a global allocator.
unsafe impl Heap for Weir {
    type Thread = GlobalThread<weir_alloc::Weir>;

    fn thread(&'static self) -> Self::Thread {
        GlobalThread(&weir_alloc::Weir)
    }

    fn with_permit(&self, handler: &mut dyn FnMut()) {
        weir_alloc::with_permit(handler);
    }
}

/// Adds the statistics of a pool and its arena to `trial`.
pub(super) fn add_pool_metrics(trial: &mut Trial, pool: PoolStats, arena: &Arena) {
    let counts = pool.counts;
    let arena = arena.stats();
    for (name, value) in [
        ("buffer_fills", counts.fills),
        ("bytes_filled", counts.fill_mutator + counts.fill_internal),
        ("bytes_emptied", counts.empty_mutator + counts.empty_internal),
        ("pool_total_size", pool.total_size as u64),
        ("pool_free_size", pool.free_size as u64),
        ("ranges_failed_over", pool.failed_over + arena.failed_over),
        ("reservoir_withdrawals", arena.reservoir_withdrawals),
    ] {
        trial.note(name, value as f64);
    }
}

/// Sets the unit of `mfs`, the class whose blocks all have one size. The unit is the one that the
/// user gave, or else the workload's only size. Fails if some block would not fit in it.
fn with_unit_size(config: Config, needs: Needs) -> Result<Config, Fault> {
    let Some(unit) = config.given(&UNIT_SIZE).or(needs.one_size()) else {
        return Err(Fault::unsupported(format!(
            "mfs has one size, and the workload has {} to {} bytes",
            needs.min_size, needs.max_size
        )));
    };
    // Units lie this far apart, so it decides how they are aligned.
    let stride = unit.next_multiple_of(MFS_UNIT_MULTIPLE).max(MFS_MIN_UNIT);
    if needs.max_size > unit || !stride.is_multiple_of(needs.max_align) {
        return Err(Fault::unsupported(format!(
            "a unit of {unit} bytes does not hold {} bytes aligned to {}",
            needs.max_size, needs.max_align
        )));
    }
    config.with(&UNIT_SIZE, unit).map_err(Fault::unsupported)
}

/// Parses `WEIR_CONF`. A bad setting is an error, so that no figure is reported under its name.
fn config_from_environment() -> Result<Config, Fault> {
    let settings = std::env::var("WEIR_CONF").unwrap_or_default();
    let mut config = Config::new();
    let mut last_fault = None;
    config.set_all(&settings, |error| {
        last_fault = Some(Fault::not_loaded(format!("WEIR_CONF: {error}")));
    });
    match last_fault {
        Some(fault) => Err(fault),
        None => Ok(config),
    }
}

impl Allocator for Weir {
    fn info(&self) -> AllocatorInfo {
        AllocatorInfo { name: "weir".into(), summary: "weir, with any pool class" }
    }

    fn serve<S: PatternSet>(self, session: &mut Session) -> Result<(), Fault> {
        let mark = if READ_LOCKS.is_some() { LOCK_STATS_MARK } else { "" };
        session.version =
            Some(format!("{} {}{mark}", env!("CARGO_PKG_VERSION"), weir_alloc::Weir::ARCH));
        let mut config = config_from_environment()?;
        let Some(needs) = session.needs() else {
            // A probe runs no job, so it needs no pool.
            return session.run::<S, _>(Self);
        };

        // If the workload needs `malloc`'s alignment, make that the pool's own. Otherwise each
        // block would be padded to reach it, which costs more.
        if config.given(&ALIGNMENT).is_none() && needs.max_align >= MALLOC_ALIGNMENT {
            config = config.with(&ALIGNMENT, MALLOC_ALIGNMENT).map_err(Fault::unsupported)?;
        }
        let class = config.class().name;
        if class == Mfs::NAME {
            config = with_unit_size(config, needs)?;
        }
        let is_global = class == Msc::NAME && config.get(&PRIVATE) == 0;
        if is_global {
            // Any other pool has an arena of its own, whose lock is not read.
            session.read_locks = READ_LOCKS;
        }
        let is_buffered = config.get(&BUFFERED) != 0;
        match class {
            Msc::NAME if is_global => session.run_with_metrics::<S, _>(Self, |_, trial| {
                add_pool_metrics(trial, weir_alloc::Weir.stats(), weir_alloc::Weir.arena());
            }),
            Msc::NAME if is_buffered => BufferedHeap::<Msc>::serve::<S>(&config, session),
            Msc::NAME => DirectHeap::<Msc>::serve::<S>(&config, session),
            Mfs::NAME if is_buffered => BufferedHeap::<Mfs>::serve::<S>(&config, session),
            Mfs::NAME => DirectHeap::<Mfs>::serve::<S>(&config, session),
            Mvff::NAME if is_buffered => BufferedHeap::<Mvff>::serve::<S>(&config, session),
            Mvff::NAME => DirectHeap::<Mvff>::serve::<S>(&config, session),
            Mvt::NAME if is_buffered => BufferedHeap::<Mvt>::serve::<S>(&config, session),
            Mbr::NAME if is_buffered => BufferedHeap::<Mbr>::serve::<S>(&config, session),
            "ams" if is_buffered => CollectedHeap::serve::<S>(&config, session),
            _ => Err(Fault::unsupported(format!("{class} allocates only through buffers"))),
        }
    }
}
